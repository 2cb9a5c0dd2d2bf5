import pytest

import bml


@pytest.fixture(scope="session")
def mixed(tmp_path_factory):
    """Tori and open points, with two shares of H cars."""
    out = tmp_path_factory.mktemp("mixed")
    axes = {"inflows": [None, 0.1, 0.4], "h_shares": [0.3, 0.5]}
    return bml.sweep(8, [0.15, 0.7], 6, cycles=6, backend="numpy", workers=1, out=out, **axes)


@pytest.fixture(scope="session")
def stalled(tmp_path_factory):
    out = tmp_path_factory.mktemp("stalled")
    return bml.sweep(12, [0.1, 0.9], 8, cycles=10, stalls=12, backend="numpy", workers=1, out=out)
