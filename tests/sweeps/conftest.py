import shutil

import pytest

from tests.sweeps.support import VERSION_1, small_sweep


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    return small_sweep(out=tmp_path_factory.mktemp("unbroken")).path


@pytest.fixture
def partial(tmp_path):
    """The first point is whole; the second has instances 0 to 3 in two chunks."""
    return shutil.copytree(VERSION_1, tmp_path / "partial")
