"""One BLAS thread while our tasks run, so that tasks side by side do not fight for the cores.

BLAS has a single thread count for the whole process. Fits and tasks that overlap therefore share
one limit: the first to start sets it, and the last to end puts the host's own count back.
"""

import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import lru_cache
from typing import Any

from threadpoolctl import ThreadpoolController

_lock = threading.Lock()
_holders = 0  # of the limit, at this moment
_frozen_count = 0  # of modules, while the search for libraries is not to be repeated
_host_counts: dict[str, int] = {}  # of threads, by the library's file


@contextmanager
def one_blas_thread() -> Iterator[None]:
    global _holders
    with _lock:
        for library in libraries("blas").lib_controllers:
            if library.filepath not in _host_counts:
                _host_counts[library.filepath] = library.num_threads
                _set_count(library, 1)
        _holders += 1
    try:
        yield
    finally:
        with _lock:
            _holders -= 1
            if not _holders:
                _restore_host_counts()


def with_one_blas_thread(function: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
    with one_blas_thread():
        return function(*args, **kwargs)


def libraries(api: str) -> ThreadpoolController:
    """The loaded libraries for "blas" or "openmp"."""
    return _loaded(_frozen_count or len(sys.modules)).select(user_api=api)


@contextmanager
def without_new_searches() -> Iterator[None]:
    """Before threadpoolctl 3.8, a search could deadlock with a thread that loads a library."""
    global _frozen_count
    _frozen_count = len(sys.modules)
    _loaded(_frozen_count)
    try:
        yield
    finally:
        _frozen_count = 0


@lru_cache(maxsize=1)
def _loaded(module_count: int) -> ThreadpoolController:
    """The search takes as long as a small task, and only an import brings a new library."""
    return ThreadpoolController()


def _restore_host_counts() -> None:
    for library in libraries("blas").lib_controllers:
        if count := _host_counts.pop(library.filepath, None):
            _set_count(library, count)


def _set_count(library: Any, count: int) -> None:
    library.set_num_threads(count)
    # Newer threadpoolctl would from now on ignore every other thread's changes to OpenBLAS.
    if hasattr(library, "clear_controlling_thread"):
        library.clear_controlling_thread()
