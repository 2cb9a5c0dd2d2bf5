"""The drift of steady values, relaxing before the noise, and the times that runs take to settle."""

import json
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import bml
from bml.analysis.ensemble_tests import censored_median
from bml.rules import SlowToStart


@pytest.mark.parametrize("every", [2, 3, "log"])
@pytest.mark.parametrize(
    "model", [{}, {"turn": 0.1}, {"inflow": 0.3}, {"rule": SlowToStart(0.3)}], ids=str
)
def test_the_drift_is_the_change_between_the_halves(model, every):
    axes = {f"{name}s": [value] for name, value in model.items()}
    result = bml.sweep([(13, 21)], 0.3, 5, cycles=20, every=every, **axes)
    drifts = []
    for k in range(5):
        run = result.run((13, 21), 0.3, k, **model)
        begin = run.t.searchsorted(420, "right") - 1
        middle = run.t.searchsorted((run.t[begin] + run.t[-1]) // 2, "right") - 1

        def half(first, last, run=run):
            gaps, later = np.diff(run.t[first : last + 1]), slice(first + 1, last + 1)
            moves, due = (x[last] - x[first] for x in (run.moves, run.free_moves))
            p = np.average(run.cars[later], weights=gaps) / 273 if "inflow" in model else 0.3
            parallel, perp = (
                np.average(x[later], weights=gaps) for x in (run.d_parallel, run.d_perp)
            )
            return np.array([moves / due, 2 * parallel / (273 * p**2) + perp / (273 * p)])

        drifts.append(
            [0, 0] if run.settled_at else half(middle, len(run.t) - 1) - half(begin, middle)
        )
    [row] = result.summary.to_dict("records")
    for name, values in zip(["velocity", "D"], np.transpose(drifts), strict=True):
        found = row[f"late_{name}_drift"], row[f"late_{name}_drift_sem"]
        assert found == pytest.approx((values.mean(), stats.sem(values)), abs=1e-12)


def test_a_transient_is_flagged_wherever_it_is_printed(cli, tmp_path):
    command = "sweep --size 256 --density 0.25 --skip 1e-6 --instances 16 --every log --cycles 20"
    assert "raise the cycles" in cli(*command.split(), "--out", tmp_path).out
    [row] = json.loads(cli(*command.split(), "--out", tmp_path, "--json").out)
    assert (row["drifting"], "raise the cycles" in row["advice"]) == (True, True)
    [legend] = bml.open_sweep(tmp_path).plot("late_D").legends
    assert "drifting" in legend.get_texts()[0].get_text()


def test_late_points_are_seldom_flagged():
    densities, skips = np.linspace(0.05, 0.15, 40), np.linspace(0.2, 0.5, 10)
    drifting = bml.sweep(16, densities, 16, cycles=20, every=8, skips=skips).summary["drifting"]
    assert not drifting.isna().any()
    assert drifting.mean() < 0.02


def test_the_drift_is_unknown_without_the_data():
    noisy = bml.open_sweep(Path(__file__).with_name("version4")).summary
    assert noisy["drifting"].isna().all()
    assert bml.sweep(8, 0.2, 1, skips=0.1, cycles=2).summary["drifting"].isna().all()
    assert bml.sweep(8, 0.01, 1).summary["drifting"].tolist() == [False]


@pytest.mark.parametrize("noise", ["per-cell", "sparse"])
def test_relaxing_comes_before_the_noise(noise, tmp_path):
    bml.sweep(16, 0.28, 10, cycles=3, relax=4.1, skips=0.01, noise=noise, out=tmp_path)
    result, runs, flowing = bml.open_sweep(tmp_path), [], 0
    for k in range(10):
        before = bml.simulate(bml.random_lattice(16, 0.28, instance=k), 132)
        options = {"skip": 0.01, "noise": noise, "instance": k, "density": 0.28}
        runs.append(bml.simulate(before.lattice, cycles=3, start_time=0, **options))
        flowing += before.outcome == "free-flow"
    assert 0 < flowing < 10
    assert result.summary["relaxed"].tolist() == [flowing]
    assert result.curves()["D"].to_numpy() == pytest.approx(
        np.mean([run.D for run in runs], axis=0)
    )
    assert result.run(16, 0.28, 3, skip=0.01).lattice.tolist() == runs[3].lattice.tolist()
    with pytest.raises(ValueError, match="holds a sweep with"):
        bml.sweep(16, 0.28, 10, cycles=3, skips=0.01, out=tmp_path)


@pytest.mark.parametrize("runs", [1, 5, 6, 37, 400])
def test_the_censored_median_and_its_interval(runs):
    times = np.random.default_rng(runs).exponential(size=runs)
    interval = stats.quantile_test(times).confidence_interval()
    expected = np.sort(times)[(runs - 1) // 2], np.nan_to_num(interval.low), interval.high
    assert censored_median(times, 99) == pytest.approx(expected, nan_ok=True)
    assert np.isnan(censored_median(np.where(times < 0.01, times, np.inf), 0.01)[0])


def test_medians_and_survival_count_unsettled_runs_as_censored():
    result = bml.sweep(32, [0.2, 0.5], 41, cycles=12)
    runs = result.runs().assign(time=lambda table: table["settled_at"] / 64)
    for row, outcome, name in (
        (0, "free-flow", "median_to_free_flow"),
        (1, "jammed", "median_to_jam"),
    ):
        own = runs.iloc[41 * row : 41 * (row + 1)]
        arrived = own["outcome"] == outcome
        data = stats.CensoredData.right_censored(own["time"].where(arrived, 12), ~arrived)
        cdf = stats.ecdf(data).cdf
        assert result.summary.loc[row, name] == cdf.quantiles[(cdf.probabilities >= 0.5).argmax()]
    assert result.summary.filter(like="cycles_to_free_flow").loc[0].isna().all()
    assert np.isnan(result.summary.loc[0, "median_to_jam"])
    t, share = result.plot("survival", density=0.2).axes[0].lines[0].get_data()
    assert share == pytest.approx([np.mean(~(runs["time"][:41] <= each)) for each in t])


@pytest.mark.slow
def test_critical_densities_at_shorter_lengths_and_against_the_size(cli, tmp_path):
    def sweep(cycles, **options):
        return bml.sweep([16, 32], np.arange(1, 8) / 10, 30, cycles=cycles, **options)

    long = sweep(30, out=tmp_path)
    found, right = bml.critical_density(long, cycles=[10, 30]), bml.critical_density(sweep(10))
    assert found["cycles"].tolist() == [10, 10, 30, 30]
    assert found["p_free"][:2].tolist() == right["p_free"].tolist()
    assert found["p_c"][:2].to_numpy() == pytest.approx(right["p_c"].to_numpy(), abs=0.002)
    with pytest.raises(ValueError, match="up to the sweep's own, 30"):
        bml.critical_density(long, cycles=31)
    [axes] = long.plot("p_free", against="size").axes
    assert axes.get_title() == ""
    drawn = axes.lines[0].get_xydata()
    assert drawn.tolist() == found[["size", "p_free"]][2:].values.tolist()
    assert (
        cli(
            "plot",
            tmp_path,
            "--column",
            "jammed",
            "--against",
            "size",
            "--density",
            0.4,
            "--size",
            16,
        ).code
        == 0
    )
    made = {path.stem for path in (tmp_path / "figures").iterdir()}
    assert {"jammed_by_size", "distance"} <= made
    assert not {"outcomes", "transition"} & made
