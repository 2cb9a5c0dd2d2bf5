"""Adds `pytest --benchmark`, which runs benchmarks/ in place of the tests."""

from pathlib import Path

import pytest

BENCHMARKS = Path(__file__).parent / "benchmarks"


def pytest_addoption(parser):
    group = parser.getgroup("bml")
    group.addoption("--benchmark", action="store_true", help="run the benchmarks, not the tests")
    group.addoption("--quick", action="store_true", help="with --benchmark: a short version")


def pytest_configure(config):
    if config.getoption("--benchmark") and config.args_source != pytest.Config.ArgsSource.ARGS:
        config.args = [str(BENCHMARKS)]


def pytest_collection_modifyitems(config, items):
    if not config.getoption("--benchmark"):
        for item in items:
            if BENCHMARKS in item.path.parents:
                item.add_marker(pytest.mark.skip(reason="benchmarks run only with --benchmark"))
