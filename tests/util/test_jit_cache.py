import errno

import numba
import pytest
from numba.core.caching import IndexDataCacheFile

from bml._util import jit


@pytest.fixture
def fresh_kernel(tmp_path, monkeypatch):
    """Makes the same kernel again and again, as one process after another would."""
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(jit, "_source_digest", lambda package: "0")

    def make():
        def double(x):
            return 2 * x

        return jit.kernel(double)

    return make


def is_cached(kernel, value=4):
    assert kernel(value) == 2 * value
    return bool(kernel.stats.cache_hits)


@pytest.mark.parametrize("suffix", [".nbi", ".nbc"])
@pytest.mark.parametrize("kept", [0, 0.6])
def test_a_damaged_cache_costs_one_compile(fresh_kernel, tmp_path, suffix, kept):
    assert not is_cached(fresh_kernel())
    [file] = tmp_path.rglob(f"*{suffix}")
    file.write_bytes(file.read_bytes()[: int(kept * file.stat().st_size)])
    assert not is_cached(fresh_kernel())
    assert is_cached(fresh_kernel())


def test_a_full_disk_costs_a_compile_and_is_named(fresh_kernel, tmp_path, monkeypatch, caplog):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    first = fresh_kernel()
    assert not is_cached(first)
    first._cache.flush()  # The next entry takes the name of the file for integers.
    with monkeypatch.context() as patch:
        patch.setattr(IndexDataCacheFile, "_save_data", full)
        patch.setattr(IndexDataCacheFile, "flush", full)
        assert not is_cached(fresh_kernel(), 0.25)
    assert str(tmp_path) in caplog.text
    assert "No space left" in caplog.text
    assert not is_cached(fresh_kernel(), 0.25)
