"""Numba's cache when it cannot be written, and when it is damaged."""

import errno
import os

import numba
import pytest
from numba.core.caching import IndexDataCacheFile

from cnm_dask.dynamics.compiling import compiled


def doubled(number):
    return 2 * number


def comes_from_the_cache():
    """Compile the function as a new process would, and check its result."""
    function = compiled(doubled)
    assert function(21) == 42
    return bool(function.stats.cache_hits)


@pytest.fixture(autouse=True)
def cache(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    return tmp_path


@pytest.mark.parametrize("pattern", ["*.nbi", "*.nbc"])
@pytest.mark.parametrize("kept_share", [0, 0.5])
def test_a_cut_file_is_written_again(pattern, kept_share, cache):
    assert not comes_from_the_cache()
    (file,) = cache.rglob(pattern)
    os.truncate(file, int(kept_share * file.stat().st_size))
    assert not comes_from_the_cache()
    assert comes_from_the_cache()


@pytest.mark.parametrize("step, code", [("_save_data", errno.EDQUOT), ("_save_index", errno.EROFS)])
def test_a_cache_that_cannot_be_written_is_left_without_an_index(step, code, cache, monkeypatch):
    def fail(*_):
        raise OSError(code, os.strerror(code))

    monkeypatch.setattr(IndexDataCacheFile, step, fail)
    assert not comes_from_the_cache()
    assert not list(cache.rglob("*.nbi"))


def test_without_any_folder_the_function_is_still_compiled(monkeypatch):
    def fail(*_, **__):
        raise PermissionError

    monkeypatch.setattr(os, "makedirs", fail)
    assert not comes_from_the_cache()
