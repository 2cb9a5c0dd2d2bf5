"""Every number of a point and of the summary, worked out again from single runs with NumPy."""

import math
from itertools import pairwise

import numpy as np
import pytest
from scipy.stats import binomtest

import bml
from tests.model import oracle
from tests.sweeps.support import without_drift

RUNS, SEED = 7, 5
STEPS = 301  # Log sampling widens its gaps after 256.
ENSEMBLES = {
    "square": (8, 0.35, {}),
    "rectangle": ((4, 6), 0.35, {}),
    "coprime": ((3, 5), 0.3, {"exact": True}),
    "one-species": (6, 0.5, {"h_share": 1}),
    "skipping": (6, 0.5, {"skip": 0.2}),
    "standing-still": (6, 0.03, {"skip": 1, "h_share": 1, "exact": True}),
    "turning": (8, 0.06, {"turn": 0.2}),
    "turning-lopsided": (9, 0.3, {"turn": 0.8, "h_share": 0.04}),
    "turning-one-species": ((4, 6), 0.3, {"turn": 0.3, "h_share": 0}),
    "turning-into-jams": (3, 0.85, {"turn": 0.5}),
    "both": ((6, 4), 0.3, {"skip": 0.1, "turn": 0.3, "h_share": 0.3, "exact": True}),
}


def errors(values):
    n = len(values)
    return np.std(values, axis=0, ddof=1) / math.sqrt(n) if n > 1 else np.nan


def sample_times(steps, every):
    if every != "log":
        return np.arange(0, steps + 1, every)
    times = [0]
    while (later := times[-1] + max(2, 2 ** times[-1].bit_length() // 128)) <= steps:
        times.append(later)
    return np.array(times)


class SingleRun:
    """Has d_parallel, d_perp, the moves and the moves that were due, at every step to the end."""

    def __init__(self, shape, density, options, instance, steps):
        noise = {name: options[name] for name in options.keys() & {"skip", "turn"}}
        recipe = {name: options[name] for name in options.keys() - noise}
        which = {"seed": SEED, "instance": instance}
        start = bml.random_lattice(shape, density, **which, **recipe)
        more = {"backend": "numba-cpu", **which, **noise}
        self.ending = bml.simulate(start, steps, every=1, **more)
        self.cars = [int((start == species).sum()) for species in (1, 2)]
        lattices = [cells for _, cells in bml.frames(start, steps, every=1, **more)]
        self.d = np.array([oracle.distances(cells, t) for t, cells in enumerate(lattices)])
        # No car follows another into a cell, so each move fills a cell that was empty.
        moved = [((a == 0) & (b != 0)).sum() for a, b in pairwise(lattices)]
        self.moves = np.cumsum([0, *moved])
        self.due = np.cumsum([0, *(self.cars[t % 2] for t in range(steps))])

    def velocity(self, begin, end):
        due = self.due[end] - self.due[begin]
        return np.where(due, (self.moves[end] - self.moves[begin]) / np.maximum(due, 1), 1)

    def row(self, t, cycle, every, scales):
        outcome, since = self.ending.outcome, self.ending.settled_at
        later = t[t >= since] if since is not None else []
        gap = 2 if every == "log" else every
        end = self.ending.time // gap * gap
        final = self.velocity(max(0, end - math.ceil(cycle / gap) * gap), end)
        final = {"free-flow": 1, "jammed": 0, "unsettled": final}[outcome]
        half = t[np.flatnonzero(t <= self.ending.time // 2)[-1] :]
        steady = np.average(self.d[half[1:]], axis=0, weights=np.diff(half))
        late_parallel, late_perp = scales * (self.d[t[-1]] if len(later) else steady)
        period = self.ending.period
        return {
            "outcome": outcome,
            "settled_at": later[0] if len(later) else np.nan,
            "h_cars": self.cars[0],
            "v_cars": self.cars[1],
            "final_velocity": final,
            "period": period or np.nan,
            "period_velocity": self.velocity(-1 - period, -1) if period else np.nan,
            "late_velocity": final if len(later) else self.velocity(half[0], half[-1]),
            "late_D_parallel": late_parallel,
            "late_D_perp": late_perp,
        }


def expected_point(runs, t, marks, model, density, every):
    scales = np.array([2 / density**2, 1 / density]) / model.cells
    parallel, perp = np.moveaxis([run.d[t] * scales for run in runs], -1, 0)
    velocity = np.array([[np.nan, *run.velocity(t[:-1], t[1:])] for run in runs])
    series = {"D_parallel": parallel, "D_perp": perp, "D": parallel + perp, "velocity": velocity}
    rows = [run.row(t, model.cycle, every, scales) for run in runs]
    return {
        "t": t,
        "t_mark": marks,
        "instance": np.arange(RUNS),
        **{name: values.mean(axis=0) for name, values in series.items()},
        **{f"{name}_sem": errors(values) for name, values in series.items()},
        **{name: np.array([row[name] for row in rows]) for name in rows[0]},
        "d_perp": np.array([run.d[marks, 1] for run in runs]),
    }


def expected_summary(point, model, density):
    line = {"size": model.size, "rows": model.shape[0], "columns": model.shape[1]}
    line |= {"density": density, "skip": model.skip, "turn": model.turn}
    line |= {"instances": RUNS, "missing": 0}
    kinds = {
        n: point["outcome"] == n.replace("_", "-") for n in ("free_flow", "jammed", "unsettled")
    }
    kinds["periodic"] = ~np.isnan(point["period"])
    for name, chosen in kinds.items():
        low, high = binomtest(chosen.sum(), RUNS).proportion_ci(method="wilson")
        line |= {name: chosen.sum(), f"{name}_fraction": chosen.mean()}
        line |= {f"{name}_low": low, f"{name}_high": high}
    cycles = point["settled_at"][kinds["free_flow"]] / model.cycle
    if np.isnan(cycles).any() or (kinds["unsettled"] & ~kinds["periodic"]).any():
        cycles = cycles[:0]
    t = point["t"]
    line["late_from"], line["late_to"] = t[t <= STEPS // 2][-1] / model.cycle, t[-1] / model.cycle
    line["cycles_to_free_flow_median"] = np.median(cycles) if len(cycles) else np.nan
    means = {name: point[name] for name in point if name.startswith(("late", "final"))}
    means["late_D"] = point["late_D_parallel"] + point["late_D_perp"]
    means["period_velocity"] = point["period_velocity"][kinds["periodic"]]
    for name, values in (means | {"cycles_to_free_flow": cycles}).items():
        line |= {name: values.mean() if len(values) else np.nan, f"{name}_sem": errors(values)}
    return line


def assert_all_close(found, expected):
    assert sorted(found) == sorted(expected)
    for name, values in expected.items():
        if name == "outcome":
            assert found[name].values.tolist() == values.tolist()
        else:
            np.testing.assert_allclose(found[name], values, rtol=1e-10, atol=1e-12, err_msg=name)


@pytest.mark.parametrize("name", ENSEMBLES)
def test_a_sweep_holds_what_its_single_runs_give(name):
    shape, density, options = ENSEMBLES[name]
    model = bml.Model(np.broadcast_to(shape, 2), options.get("skip", 0), options.get("turn", 0))
    runs = [SingleRun(shape, density, options, k, STEPS) for k in range(RUNS)]
    keywords = {{"skip": "skips", "turn": "turns"}.get(n, n): x for n, x in options.items()}
    for every in 1, 2, 3, 6, "log":
        result = bml.sweep(
            [shape], density, RUNS, cycles=STEPS / model.cycle, seed=SEED, every=every, **keywords
        )
        [point], t = result.points(), sample_times(STEPS, every)
        marks = point["t_mark"].values
        assert {0, t[-1]} <= set(marks) <= set(t)
        expected = expected_point(runs, t, marks, model, density, every)
        assert_all_close(without_drift(point).variables, expected)
        share = {name: options[name] for name in options.keys() & {"h_share"}}
        summary = expected_summary(expected, model, density) | share
        # test_drift_and_relaxing.py checks the other columns.
        older = result.summary.filter(regex="^(?!.*drift|median_to)")
        assert_all_close(dict(older.iloc[0]), summary)
