"""Large arrays from memory that was used before.

Fresh memory must be mapped and zeroed by the system, page by page, which takes half as long as
decompressing into it. Tasks ask for blocks of one size over and over, so a few spares suffice.
"""

import weakref
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from math import prod
from typing import Any

import numpy as np

_SIZES = range(4_000_000, 64_000_000)
_MOST_SPARES = 6
_spares: deque[np.ndarray] | None = None


@contextmanager
def recycling() -> Iterator[None]:
    """For the driver's own threads. On a worker, spares would count against its memory limit."""
    global _spares
    _spares = deque(maxlen=_MOST_SPARES)
    try:
        yield
    finally:
        _spares = None


def recycled(shape: tuple[int, ...], dtype: Any = np.float64) -> np.ndarray:
    """As `numpy.empty`. The memory is a spare again once the array and all its views are gone."""
    size = prod(shape) * np.dtype(dtype).itemsize
    if (spares := _spares) is None or size not in _SIZES:
        return np.empty(shape, dtype)
    memory = _spare(spares, size)
    # Through a memoryview, so that views name this array as their base, and keep it alive.
    flat = np.frombuffer(memory.data, dtype, prod(shape))
    weakref.finalize(flat, spares.append, memory)
    return flat.reshape(shape)


def _spare(spares: deque[np.ndarray], size: int) -> np.ndarray:
    with suppress(IndexError):  # other threads take spares too
        for _ in range(len(spares)):
            memory = spares.popleft()
            if size <= len(memory) <= 1.25 * size:
                return memory
            spares.append(memory)
    # Compressed chunks vary a little in size.
    return np.empty(size + size // 16, np.uint8)
