import pytest

from bml.bench import workloads
from tests.bench.samples import BRIEF


@pytest.fixture(autouse=True)
def _brief_and_private(monkeypatch, tmp_path):
    monkeypatch.setenv("BML_CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.setattr(workloads, "QUICK", BRIEF)
