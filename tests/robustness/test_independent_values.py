"""Values that another program found, with another generator. Each comes with its standard error."""

import math

import numpy as np
import pytest
from scipy.stats import sem

import bml

pytestmark = pytest.mark.slow


def assert_agrees(values, expected, error):
    assert abs(np.mean(values) - expected) <= 3 * math.hypot(sem(values), error)


@pytest.mark.parametrize(
    ("inflow", "outflow", "density", "velocity"),
    [
        (0.05, (0.0452, 1e-4), (0.0933, 2e-4), (0.9680, 1e-4)),
        (0.2, (0.1360, 2e-4), (0.3036, 4e-4), (0.8953, 3e-4)),
        (0.3, (0.1629, 2e-4), (0.405, 2e-3), (0.804, 3e-3)),
        (1, (1 / 3, 1e-4), (2 / 3, 1e-4), (1, 1e-9)),
    ],
)
def test_open_boundaries_at_l_64_from_cycle_20_to_50(inflow, outflow, density, velocity):
    empty, first = np.zeros((64, 64)), 20 * 64
    runs = [bml.simulate(empty, cycles=50, inflow=inflow, instance=k) for k in range(20)]
    assert_agrees([run.outflow[first + 1 :].mean() for run in runs], *outflow)
    assert_agrees([run.cars[first + 1 :].mean() / 64**2 for run in runs], *density)
    moves, due = (
        np.array([each[-1] - each[first] for each in series])
        for series in ([run.moves for run in runs], [run.free_moves for run in runs])
    )
    assert_agrees(moves / due, *velocity)


@pytest.mark.release
@pytest.mark.parametrize(
    ("size", "density", "chains", "mean", "error", "shares"),
    [
        (64, 0.1, 200, 12.5, 0.6, (0.65, 0.053)),
        (64, 0.2, 200, 39, 3, (0.53, 0.18)),
        (128, 0.2, 100, 63, 4, (0.53, 0.14)),
        (256, 0.2, 60, 109, 11, (0.52, 0.093)),
        (256, 0.25, 60, 290, 30, (0.38, 0.14)),
    ],
)
def test_chains_of_100_stalls(size, density, chains, mean, error, shares):
    table = bml.sweep(size, density, 40, every="log", stalls=100).avalanches()
    assert set(table["outcome"]) == {"free-flow"}
    lost = table["lost_moves"].to_numpy().reshape(-1, 100)
    assert_agrees(lost.mean(axis=1), mean, error)
    for chosen, share in zip([lost == 1, lost >= size], shares, strict=True):
        # The shares come without errors, so ours is scaled to their number of chains.
        own = chosen.mean(axis=1)
        assert_agrees(own, share, own.std() / math.sqrt(chains))


@pytest.mark.parametrize(
    ("chance", "delay", "d_perp"),
    [
        (1e-6, (35, 4), (170, 30)),
        (1e-5, (33, 4), (140, 20)),
        (1e-4, (22, 1), (87, 9)),
        (1e-3, (7.4, 0.2), (19, 1)),
        (1e-2, (3.04, 0.04), (9.0, 0.2)),
    ],
)
def test_skipping_from_free_flow_at_l_64_and_p_02(chance, delay, d_perp):
    """The source names no window. Ours is the 60 cycles of its other runs with noise, or if that
    is longer, the time for the 100 stalls of its chains."""
    steps = 2 * round(max(60 * 128, 100 / (chance * 0.2 * 64**2 / 2)) / 2)
    starts = (bml.simulate(bml.random_lattice(64, 0.2, instance=k), cycles=100) for k in range(20))
    runs = [
        bml.simulate(start.lattice, steps, every=16, density=0.2, skip=chance, start_time=0)
        for start in starts
        if start.outcome == "free-flow"
    ]
    assert_agrees([(1 - run.velocity[1:].mean()) / chance for run in runs], *delay)
    assert_agrees([run.D_perp[1:].mean() / chance for run in runs], *d_perp)
