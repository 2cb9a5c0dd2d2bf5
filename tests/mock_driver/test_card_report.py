"""The report of `nox -s card`, through the real CuPy and numba-cuda."""

import re
import shutil
import sys

import pytest

import bml
from tests.cuda.tools import require
from tests.mock_driver import built_driver
from tests.mock_driver.__main__ import Machine, Setup
from tools.card.survey import Options, survey
from tools.card.workloads import Workload

require("numba_cuda", "cupy")

pytestmark = pytest.mark.skipif(
    sys.platform != "linux" or not shutil.which("cc"), reason="needs Linux and a C compiler"
)


def install_mock():
    from bml_backends.cuda_common.backend import CudaBackend

    Machine(Setup()).install()
    # The self-test and a batch that fills the card would take the interpreter minutes.
    CudaBackend.needs_self_test = False
    CudaBackend.batch_size = lambda backend, size: 2


@pytest.mark.release
def test_the_report_says_that_the_timings_of_the_mock_mean_nothing(monkeypatch, tmp_path):
    pytest.importorskip("cupy", minversion="14.3")  # Older ones have the runtime built in.
    for name, value in built_driver(tmp_path).items():
        monkeypatch.setenv(name, value)
    options = Options(
        backends=["cupy", "numba-cuda:7"],
        cases=["worked-example"],
        workloads=[Workload(bml.Model.square(8), "log", 1, instructions=7.5)],
        framework_sizes=(),
        prepare=install_mock,
    )
    assert not survey(tmp_path / "card.md", options)
    text = (tmp_path / "card.md").read_text(encoding="utf-8")
    assert "its timings mean nothing" in text
    assert re.search(r"- CUDA device 0: Mock RTX, sm_\d+, \d+ multiprocessors", text)
    assert re.search(r"- Versions: .*numba-cuda \d.*cupy-cuda1\dx \d", text)
    assert "cupy on CUDA device 0 | 1 passed, 0 failed, 0 skipped |" in text
    assert re.search(r"\| cupy \| L = 8.*( \| \d\.\d\de\+\d\d\*?){2} \| 7\.5 \|", text)
    assert "| opening numba-cuda:7 | **failure 1** |" in text
    assert "BackendUnavailableError" in text
    assert "failure 2" not in text
