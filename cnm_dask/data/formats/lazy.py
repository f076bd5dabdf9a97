"""Variables whose values are read when a task asks for them."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import xarray as xr
from xarray.backends import BackendArray
from xarray.core import indexing

Key = tuple[Any, ...]


class LazyArray(BackendArray):
    """`read` takes slices and integers, one for each axis, and must survive pickling."""

    support = indexing.IndexingSupport.BASIC

    def __init__(
        self,
        read: Callable[[Key], Any],
        shape: Sequence[int],
        dtype: Any,
        chunks: Sequence[int] | None = None,
    ) -> None:
        self.read, self.shape, self.dtype, self.chunks = read, tuple(shape), np.dtype(dtype), chunks

    def __getitem__(self, key: indexing.ExplicitIndexer) -> Any:
        return indexing.explicit_indexing_adapter(key, self.shape, self.support, self._values)

    def whole(self) -> np.ndarray:
        return self._values((slice(None),) * self.ndim)

    def _values(self, key: Key) -> np.ndarray:
        return np.asarray(self.read(key), self.dtype)


def as_variable(dims: Sequence[str], array: Any, attrs: Any = None) -> xr.Variable:
    if not isinstance(array, LazyArray):
        return xr.Variable(dims, array, attrs)
    chunks = {"preferred_chunks": dict(zip(dims, array.chunks or (), strict=False))}
    return xr.Variable(dims, indexing.LazilyIndexedArray(array), attrs, chunks)


def blanked(variable: xr.Variable, mask: np.ndarray, key: Key) -> np.ndarray:
    """Its values, with NaN where `mask`, which need only broadcast to them, is true."""
    return np.where(np.broadcast_to(mask, variable.shape)[key], np.nan, variable[key].values)
