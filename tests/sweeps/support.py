"""Small sweeps on the spec, and ways to compare them."""

from pathlib import Path

import pandas as pd
import xarray as xr

import bml
from bml.backend.numpy_backend import NumpyBackend

VERSION_1 = Path(__file__).with_name("version1")
# Between them these points hold free flow, jams and unsettled runs.
SMALL = {"sizes": [8], "densities": [0.25, 0.5], "instances": 12, "cycles": 6, "backend": "numpy"}
SMALL_OPTIONS = ["--size=8", "--density=.25,.5", "--instances=12", "--cycles=6", "--backend=numpy"]


def small_sweep(**changes):
    return bml.sweep(**SMALL | changes)


def use_batches_of(monkeypatch, lattices):
    monkeypatch.setattr(NumpyBackend, "batch_size", lambda self, size: lattices)


def assert_same(one, other):
    pd.testing.assert_frame_equal(one.summary, other.summary, check_exact=True)
    assert one.summary["instances"].all()
    for a, b in zip(one.points(), other.points(), strict=True):
        xr.testing.assert_identical(a, b)


def before_version_3(point):
    """Instances that were stored by then have no period and no steady state."""
    return point.drop_vars([name for name in point if name.startswith(("period", "steady"))])


def assert_same_before_version_3(one, other):
    summaries = (each.summary.loc[:, :"unsettled_high"] for each in (one, other))
    pd.testing.assert_frame_equal(*summaries, check_exact=True)
    for a, b in zip(one.points(), other.points(), strict=True):
        xr.testing.assert_identical(before_version_3(a), before_version_3(b))


def contents(folder):
    files = (file for file in folder.rglob("*") if file.is_file() and file.name != ".lock")
    return {file.relative_to(folder).as_posix(): file.read_bytes() for file in files}


def results(folder):
    """The files that must not depend on how the work went."""
    return {name: data for name, data in contents(folder).items() if name != "sweep.json"}


def stop_at(fraction):
    def progress(done):
        if done >= fraction:
            raise KeyboardInterrupt

    return progress


def computed_last(result):
    return result.provenance[-1]["instances"]
