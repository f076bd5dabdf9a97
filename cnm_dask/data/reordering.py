"""A variable with its points picked in another order, without reading it.

Files are slow to read point by point. So a task reads the box around the points that it wants, for
a few snapshots at a time, and picks them in memory.
"""

from functools import partial
from math import prod

import numpy as np
import xarray as xr

from cnm_dask.data.formats.lazy import Key, LazyArray, as_variable
from cnm_dask.data.same_points import Indexers
from cnm_dask.runtime.internals import is_in_memory

# The most that is read or copied at once, unless one snapshot is larger. It is that of a block.
_BOX_BYTES = 48_000_000


def reordered(
    part: xr.Variable, indexers: Indexers, time_dim: str, sizes: dict[str, int]
) -> xr.Variable:
    """`part` as (time, *sizes), which are the axes of the fitted grid."""
    slices = {dim: _as_slice(index) for dim, index in indexers.items()}
    is_unchanged = set(indexers) == set(sizes) and all(
        index.dims == (dim,) and slices[dim] == slice(0, part.sizes[dim], 1)
        for dim, index in indexers.items()
    )
    if is_unchanged:
        return part
    scattered = [dim for dim, index in indexers.items() if index.ndim and slices[dim] is None]
    if is_in_memory(part) and scattered and part.nbytes > _BOX_BYTES:
        part = part.chunk({time_dim: _snapshots_per_box(part, time_dim)})
    if is_in_memory(part) or part.chunks is not None:
        picked = _picked(part, indexers, time_dim, sizes)
        picked.attrs = part.attrs
        return picked

    stored_chunks = part.encoding.get("preferred_chunks", {})
    chunks = {time_dim: stored_chunks.get(time_dim, 1)} | dict.fromkeys(sizes, 1)
    for dim, index in indexers.items():
        for fitted_dim in map(str, index.dims):
            # Scattered points lie all over the source's chunks, so they are best read together.
            length = sizes[fitted_dim] if dim in scattered else stored_chunks.get(dim, 1)
            chunks[fitted_dim] = min(sizes[fitted_dim], max(length, chunks[fitted_dim]))
    if scattered:
        snapshot_bytes = part.dtype.itemsize * prod(chunks[dim] for dim in sizes)
        chunks[time_dim] = max(1, min(chunks[time_dim], _BOX_BYTES // snapshot_bytes))
    read = partial(_read, part, indexers, time_dim, sizes)
    shape = (part.sizes[time_dim], *sizes.values())
    lazy = LazyArray(read, shape, part.dtype, list(chunks.values()))
    variable = as_variable(list(chunks), lazy, part.attrs)
    variable.encoding = part.encoding | variable.encoding
    return variable


def _read(
    part: xr.Variable, indexers: Indexers, time_dim: str, sizes: dict[str, int], key: Key
) -> np.ndarray:
    times, *space = (
        entry if isinstance(entry, slice) else slice(entry, entry + 1 or None) for entry in key
    )
    window = dict(zip(sizes, space, strict=True))
    sizes = {dim: len(range(size)[window[dim]]) for dim, size in sizes.items()}
    part = part[{time_dim: times}]
    values = np.empty((part.sizes[time_dim], *sizes.values()), part.dtype)
    if values.size:
        wanted = {dim: index.isel(window, missing_dims="ignore") for dim, index in indexers.items()}
        box = part[{dim: slice(int(at.min()), int(at.max()) + 1) for dim, at in wanted.items()}]
        in_box = {dim: index - index.min() for dim, index in wanted.items()}
        batch_size = _snapshots_per_box(box, time_dim)
        for start in range(0, len(values), batch_size):
            rows = slice(start, start + batch_size)
            batch = box[{time_dim: rows}].compute()
            values[rows] = _picked(batch, in_box, time_dim, sizes).values
    return values[tuple(slice(None) if isinstance(entry, slice) else 0 for entry in key)]


def _picked(
    part: xr.Variable, indexers: Indexers, time_dim: str, sizes: dict[str, int]
) -> xr.Variable:
    """Of a NumPy or Dask array. Axis by axis where that will do, which is far quicker."""
    fitted_dims = [dim for index in indexers.values() for dim in index.dims]
    is_by_axis = len(set(fitted_dims)) == len(fitted_dims) and all(
        index.ndim <= 1 for index in indexers.values()
    )
    if is_by_axis:
        part = part[{dim: _as_slice(index) or index.values for dim, index in indexers.items()}]
        dims = [indexers[str(dim)].dims[0] if dim != time_dim else dim for dim in part.dims]
        part = xr.Variable(dims, part.data)
    else:
        part = part[indexers]
    return part.set_dims({time_dim: part.sizes[time_dim]} | sizes)


def _as_slice(index: xr.Variable) -> slice | None:
    """The slice that picks the same, if the index runs along one axis in even steps."""
    if index.ndim != 1:
        return None
    values = index.values
    step = int(values[1] - values[0]) if len(values) > 1 else 1
    if not step or (np.diff(values) != step).any():
        return None
    stop = int(values[-1]) + (1 if step > 0 else -1)
    return slice(int(values[0]), stop if stop >= 0 else None, step)


def _snapshots_per_box(part: xr.Variable, time_dim: str) -> int:
    return max(1, _BOX_BYTES * part.sizes[time_dim] // part.nbytes)
