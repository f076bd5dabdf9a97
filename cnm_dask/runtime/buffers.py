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

# In bytes. Smaller arrays are cheap to get anyway, and larger ones too much to keep idle.
_SIZES = range(4_000_000, 64_000_000)
# More spares are more often of the right size, and hold more idle memory.
_MOST_SPARES = 6
# A spare may be this much larger than what is asked for.
_MOST_EXCESS = 1.25
# New memory has one such part extra, as compressed chunks vary a little in size.
_HEADROOM_PARTS = 16

_spares: deque[np.ndarray] | None = None


@contextmanager
def recycling() -> Iterator[None]:
    """For the driver's own threads. On a worker, spares count against its memory limit."""
    global _spares
    start_recycling()
    try:
        yield
    finally:
        _spares = None


def start_recycling() -> None:
    global _spares
    _spares = deque(maxlen=_MOST_SPARES)


def recycled(shape: tuple[int, ...], dtype: Any = np.float64) -> np.ndarray:
    """As `numpy.empty`. The memory is a spare again once the array and all its views are gone."""
    size = prod(shape) * np.dtype(dtype).itemsize
    spares = _spares  # another thread may end the recycling meanwhile
    if spares is None or size not in _SIZES:
        return np.empty(shape, dtype)
    memory = _spare(spares, size)
    # Through a memoryview, so that views name this array as their base, and keep it alive.
    flat = np.frombuffer(memory.data, dtype, prod(shape))
    weakref.finalize(flat, spares.append, memory)
    return flat.reshape(shape)


def _spare(spares: deque[np.ndarray], size: int) -> np.ndarray:
    """At least `size` bytes, which are new only if no spare suits."""
    with suppress(IndexError):  # other threads take spares too
        for _ in range(len(spares)):
            memory = spares.popleft()
            if size <= len(memory) <= _MOST_EXCESS * size:
                return memory
            spares.append(memory)
    return np.empty(size + size // _HEADROOM_PARTS, np.uint8)
