"""Part of a variable, of which only the chunks that hold some of it are read.

Given a list of indices, some libraries read all that lies between the first and the last, and
others read the entries one by one. So the indices are gathered into runs that skip no chunk, and
each box of runs is read as plain slices.
"""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from itertools import pairwise, product
from math import prod
from typing import Any

import numpy as np
import xarray as xr
from xarray.core import indexing

from cnm_dask.data.formats.lazy import Key, OuterArray
from cnm_dask.data.opened import read_directly
from cnm_dask.runtime.grid import grow
from cnm_dask.runtime.internals import is_in_memory

# A box holds at most this, or one chunk. Larger ones would save calls, and take more memory.
_BOX_BYTES = 16_000_000
# Where the values lie in no chunks, a shorter gap is read along, which saves a call.
_LEAST_GAP_BYTES = 64_000

# For some dimensions: an index that drops it, a slice, or an array of indices.
Indexers = Mapping[Hashable, Any]


def picked(variable: xr.Variable, indexers: Indexers, time_dim: str) -> xr.Variable:
    """Like `isel`, and as lazy as the variable is."""
    indexers = {dim: indexers[dim] for dim in variable.dims if dim in indexers}
    if any(isinstance(indexer, np.ndarray) for indexer in indexers.values()):
        variable = _without_dask(variable, time_dim)
        if variable.chunks is None and not is_in_memory(variable):
            variable = _read_by(_RunReader(variable), variable, variable.dtype)
    return variable[indexers]


def masked(variable: xr.Variable, inside: xr.Variable, time_dim: str) -> xr.Variable:
    """NaN wherever `inside`, which lies on some of the variable's dimensions, is false."""
    variable = _without_dask(variable, time_dim)
    dtype = np.result_type(variable.dtype, np.float32)
    if variable.chunks is None and not is_in_memory(variable):
        return _read_by(_MaskingReader(variable, inside), variable, dtype)
    return variable.copy(deep=False, data=variable.astype(dtype).where(inside).data)


def _without_dask(variable: xr.Variable, time_dim: str) -> xr.Variable:
    """With the quickest reader of its file, which cannot be found once it is wrapped."""
    if time_dim not in variable.dims:
        return variable
    parts = read_directly(variable, time_dim)
    return parts[0] if len(parts) == 1 else variable


def _read_by(read: Any, like: xr.Variable, dtype: np.dtype) -> xr.Variable:
    lazy = indexing.LazilyIndexedArray(OuterArray(read, like.shape, dtype))
    return xr.Variable(like.dims, lazy, like.attrs, like.encoding)


@dataclass(frozen=True)
class _MaskingReader:
    variable: xr.Variable
    inside: xr.Variable

    def __call__(self, key: Key) -> np.ndarray:
        indexers = dict(zip(self.variable.dims, key, strict=True))
        inside = self.inside.isel(indexers, missing_dims="ignore")
        return self.variable[key].compute().where(inside).values


@dataclass(frozen=True)
class _RunReader:
    variable: xr.Variable

    def __call__(self, key: Key) -> np.ndarray:
        """`key` holds integers, rising slices and rising arrays."""
        picks = [
            np.arange(*entry.indices(length)) if isinstance(entry, slice) else np.atleast_1d(entry)
            for entry, length in zip(key, self.variable.shape, strict=True)
        ]
        values = np.empty(tuple(map(len, picks)), self.variable.dtype)
        for box in product(*self._runs(picks)) if values.size else ():
            places, spans, within = zip(*box, strict=True)
            block = self.variable[spans].values
            for axis, indices in enumerate(within):
                if indices is not None:
                    block = block.take(indices, axis)
            values[places] = block
        dropped = [axis for axis, entry in enumerate(key) if isinstance(entry, int | np.integer)]
        return values.squeeze(tuple(dropped))

    def _runs(self, picks: list[np.ndarray]) -> list[list[tuple[slice, slice, Any]]]:
        """Along each axis, for each run: its place in the result, its span, and its picks there."""
        variable = self.variable
        stored = variable.encoding.get("preferred_chunks", {})
        chunks = [stored.get(dim, 1) for dim in variable.dims]
        itemsize = variable.dtype.itemsize
        # Whole chunks, from the first that is touched to the last.
        extents = [
            (indices[-1] // chunk - indices[0] // chunk + 1) * chunk
            for indices, chunk in zip(picks, chunks, strict=True)
        ]
        box = grow(extents, chunks, _BOX_BYTES // itemsize)
        runs = []
        for axis, (indices, chunk) in enumerate(zip(picks, chunks, strict=True)):
            if variable.dims[axis] in stored:
                skips = np.diff(indices // chunk) > 1
            else:
                entry_bytes = itemsize * prod(variable.shape[axis + 1 :])
                skips = (np.diff(indices) - 1) * entry_bytes >= _LEAST_GAP_BYTES
            origin = indices[0] // chunk * chunk
            leaves_box = np.diff((indices - origin) // box[axis]) > 0
            cuts = [0, *(np.flatnonzero(skips | leaves_box) + 1), len(indices)]
            runs.append([_run(indices, start, stop) for start, stop in pairwise(cuts)])
        return runs


def _run(indices: np.ndarray, start: int, stop: int) -> tuple[slice, slice, Any]:
    run = indices[start:stop]
    is_whole = (np.diff(run) == 1).all()
    return slice(start, stop), slice(run[0], run[-1] + 1), None if is_whole else run - run[0]
