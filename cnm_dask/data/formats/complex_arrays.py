"""Real fields that are stored as complex, as an inverse Fourier transform leaves them.

The imaginary part counts as noise if

    max |Im| <= max(1e-6 * (max Re - min Re), 16 * eps * max |Re|, 1e-10 * max |Re|),

so it is measured against what varies, and a large mean hides only its own rounding. Of an array
that is read lazily a sample decides, and each later read is held to the same limit.
"""

from functools import partial
from math import ceil, prod
from typing import Any

import numpy as np

from cnm_dask.data.formats.lazy import Key, LazyArray
from cnm_dask.errors import InputError

# The share of the real part's range. Noise below it has 1e-12 of the energy, which no POD resolves.
_RANGE_TOLERANCE = 1e-6
# The share of the largest value, as a number of roundings, and at least what a solver's steps add.
_ROUNDINGS = 16
_LEAST_TOLERANCE = 1e-10
# A larger sample would refuse more complex fields at once, and take longer and more memory.
_SAMPLED_SLICES = 5
_VALUES_PER_SLICE = 200_000


def real_if_rounded(label: str, array: Any) -> Any:
    """The real part if the rest is noise, and otherwise the array. `label` names it in errors."""
    if array.dtype.kind != "c":
        return array
    is_lazy = isinstance(array, LazyArray)
    sample = _sample(array) if is_lazy else np.asarray(array)
    limit = _noise_limit(sample)
    if (np.abs(sample.imag) > limit).any():
        return array
    if not is_lazy:
        return sample.real
    read = partial(_read_real, label, array.read, limit)
    return LazyArray(read, array.shape, sample.real.dtype, array.chunks)


def _noise_limit(values: np.ndarray) -> float:
    real = values.real[np.isfinite(values.real)]
    if not real.size:
        return 0.0
    tolerance = max(_ROUNDINGS * np.finfo(real.dtype).eps, _LEAST_TOLERANCE)
    return float(max(_RANGE_TOLERANCE * np.ptp(real), tolerance * np.abs(real).max()))


def _sample(array: LazyArray) -> np.ndarray:
    """A few thinned slices across the axis with the most chunks, so that most chunks stay shut."""
    if prod(array.shape) <= _SAMPLED_SLICES * _VALUES_PER_SLICE:
        return array.whole()
    axis = int(np.argmax(np.divide(array.shape, array.chunks or 1)))
    length = array.shape[axis]
    excess = prod(array.shape) / length / _VALUES_PER_SLICE
    stride = ceil(excess ** (1 / max(1, array.ndim - 1)))
    key: list[Any] = [slice(None, None, stride)] * array.ndim
    slices = []
    for index in np.linspace(0, length - 1, _SAMPLED_SLICES):
        key[axis] = int(index)
        slices.append(array.read(tuple(key)))
    return np.array(slices)


def _read_real(label: str, read: Any, limit: float, key: Key) -> np.ndarray:
    values = np.asarray(read(key))
    noise = np.abs(values.imag)
    if (noise > limit).any() and (noise > _noise_limit(values)).any():
        raise InputError(f"{label} is complex. Save its real and imaginary parts as two variables.")
    return values.real
