"""Variables whose values are read when a task asks for them.

They use the interface that xarray documents for the lazy arrays of its backends.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import xarray as xr
from xarray.backends import BackendArray
from xarray.core import indexing

# An index with an entry for each axis.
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
        self.read = read
        self.shape = tuple(shape)
        self.dtype = np.dtype(dtype)
        self.chunks = chunks

    def __getitem__(self, key: indexing.ExplicitIndexer) -> Any:
        return indexing.explicit_indexing_adapter(key, self.shape, self.support, self._values)

    def whole(self) -> np.ndarray:
        return self._values((slice(None),) * self.ndim)

    def _values(self, key: Key) -> np.ndarray:
        return np.asarray(self.read(key), self.dtype)


class OuterArray(LazyArray):
    """`read` also takes rising arrays of indices, and so can skip what lies between them."""

    support = indexing.IndexingSupport.OUTER


def as_variable(dims: Sequence[str], array: Any, attrs: Any = None) -> xr.Variable:
    """A variable of any array. A `LazyArray` stays unread, and passes on its chunks."""
    if not isinstance(array, LazyArray):
        return xr.Variable(dims, array, attrs)
    encoding = {"preferred_chunks": dict(zip(dims, array.chunks or (), strict=False))}
    return xr.Variable(dims, indexing.LazilyIndexedArray(array), attrs, encoding)


def read_through(
    variable: xr.Variable, read: Callable[[Key], Any], dtype: Any, kind: type[LazyArray] = LazyArray
) -> None:
    """Let `read` give the variable's values from here on."""
    variable.data = indexing.LazilyIndexedArray(kind(read, variable.shape, dtype))


def blanked(variable: xr.Variable, mask: np.ndarray, key: Key) -> np.ndarray:
    """The values at `key`, with NaN where `mask`, which need only broadcast to them, is true."""
    return np.where(np.broadcast_to(mask, variable.shape)[key], np.nan, variable[key].values)
