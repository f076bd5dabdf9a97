"""What the compiled loops over time share. Importing Numba is slow, so import this late."""

from typing import Any

import numba
import numpy as np

# SplitMix64 advances its counter by this: 2^64 over the golden ratio.
KEY_INCREMENT = np.uint64(0x9E3779B97F4A7C15)


def compiled(function: Any) -> Any:
    # Reordered sums can use vector instructions. The other fast-math flags would assume that there
    # is no infinity. Without the lock, threads can run members side by side.
    options: Any = {"nogil": True, "fastmath": {"reassoc", "contract"}, "error_model": "numpy"}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # no folder to keep the compiled code in
        return numba.njit(**options)(function)


@compiled
def uniform(key: Any) -> float:
    """A number from 0 to 1 by the generator SplitMix64, whose constants these are.

    Its whole state is one counter, so a member can stop and go on at any step.
    """
    bits = (key ^ (key >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return ((bits ^ (bits >> np.uint64(31))) >> np.uint64(11)) * 2.0**-53
