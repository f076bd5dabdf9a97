"""What the compiled loops over time share. Importing Numba is slow, so import this late."""

import os
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numba
import numpy as np

# SplitMix64 advances its counter by this: 2^64 over the golden ratio.
KEY_INCREMENT = np.uint64(0x9E3779B97F4A7C15)


class _OptionalCache:
    """Numba's cache of one function, whose faults cost no more than compiling it again."""

    def __init__(self, cache: Any) -> None:
        self._cache = cache
        self._index_path = cache._cache_file._index_path

    def __getattr__(self, name: str) -> Any:
        return getattr(self._cache, name)

    def load_overload(self, *arguments: Any) -> Any:
        return self._attempt(self._cache.load_overload, *arguments)

    def save_overload(self, *arguments: Any) -> None:
        self._attempt(self._cache.save_overload, *arguments)

    def _attempt(self, action: Callable[..., Any], *arguments: Any) -> Any:
        try:
            return action(*arguments)
        except Exception:  # unpickling a damaged file can raise anything
            # Without its index the cache is written afresh. And an index that was saved without
            # its data could lead to the code of an earlier version.
            with suppress(OSError):
                os.remove(self._index_path)
            return None


def compiled(function: Any) -> Any:
    # Reordered sums can use vector instructions. The other fast-math flags would assume that there
    # is no infinity. Without the lock, threads can run members side by side.
    options: Any = {"nogil": True, "fastmath": {"reassoc", "contract"}, "error_model": "numpy"}
    try:
        dispatcher: Any = numba.njit(cache=True, **options)(function)
        dispatcher._cache = _OptionalCache(dispatcher._cache)
    except (AttributeError, OSError, RuntimeError):  # Numba has changed, or finds no folder
        return numba.njit(**options)(function)
    return dispatcher


@compiled
def uniform(key: Any) -> float:
    """A number from 0 to 1 by the generator SplitMix64, whose constants these are.

    Its whole state is one counter, so a member can stop and go on at any step.
    """
    bits = (key ^ (key >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return ((bits ^ (bits >> np.uint64(31))) >> np.uint64(11)) * 2.0**-53
