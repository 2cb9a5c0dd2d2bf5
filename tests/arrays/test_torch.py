"""What is particular to PyTorch. `nox -s torch` runs this, and conformance."""

import pytest

import bml
from tests.sweeps.support import assert_same

torch = pytest.importorskip("torch", reason="needs the torch extra")


def test_a_sweep_in_threads_is_right_and_leaves_the_users_settings_alone():
    before = torch.get_num_threads()
    options = {"sizes": 40, "densities": [0.2, 0.6], "instances": 9, "cycles": 2, "workers": 2}
    assert_same(bml.sweep(**options, backend="torch:cpu"), bml.sweep(**options, backend="numpy"))
    bml.simulate([[1, 0]], 2, backend="torch", threads=before + 1)
    assert (torch.get_num_threads(), torch.is_inference_mode_enabled()) == (before, False)


@pytest.mark.skipif(torch.cuda.is_available(), reason="there is a card")
def test_a_missing_card_is_refused():
    with pytest.raises(bml.BackendUnavailableError, match="torch has no device 'cuda'"):
        bml.simulate([[1]], 2, backend="torch:cuda")
