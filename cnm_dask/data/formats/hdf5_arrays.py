"""The datasets of an HDF5 file as lazy arrays: unpacked, and NaN where nothing was written."""

import threading
from bisect import bisect_left
from collections import Counter
from dataclasses import dataclass
from functools import partial, reduce
from math import ceil, prod
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from xarray.core.indexing import LazilyIndexedArray

from cnm_dask.data.formats.hdf5_files import file_of, named_by, open_hdf5
from cnm_dask.data.formats.lazy import Key, LazyArray, blanked
from cnm_dask.data.formats.masking import PACKING, RANGES, mark_invalid
from cnm_dask.data.notices import logger

log = logger(__name__)

# The start, stride, count and block of a selection, for each axis.
Slab = tuple[tuple[int, int, int, int], ...]
# Two threads could open one file with different locking. h5py lets only one read anyway.
_ONE_AT_A_TIME = threading.RLock()
_SAMPLED = 8  # points along each axis


def short_names(paths: list[str]) -> dict[str, str]:
    """Each path's last part, or all of it where that would be ambiguous."""
    last = [path.rpartition("/")[2] for path in paths]
    counts = Counter(last)
    return {
        p: n if counts[n] == 1 else p.replace("/", "_") for p, n in zip(paths, last, strict=True)
    }


def lazy_dataset(dataset: Any, reverse: bool = False) -> LazyArray:
    order = slice(None, None, -1 if reverse else 1)
    attrs = {key: np.ravel(dataset.attrs[key]) for key in (PACKING | RANGES) & set(dataset.attrs)}
    attrs = {
        k: v if k == "valid_range" else v[0] for k, v in attrs.items() if v.dtype.kind in "fiu"
    }
    # 0 is only HDF5's default.
    if dataset.dtype.kind in "fiu" and dataset.fillvalue and not np.isnan(dataset.fillvalue):
        attrs.setdefault("_FillValue", dataset.fillvalue)
    parts, slabs = _mapped_parts(dataset) if dataset.is_virtual else ((), None)
    # MATLAB leaves out the chunks of an array that it has only made room for, and means zeros.
    written = None if reverse else _written(dataset)
    read = _Read(file_of(dataset), dataset.name, reverse, attrs, written, parts, slabs)
    packing = [value for key, value in attrs.items() if key in PACKING]
    is_plain = not attrs and written is None and slabs is None
    dtype = dataset.dtype if is_plain else np.result_type(dataset.dtype, "f4", *packing)
    return LazyArray(read, dataset.shape[order], dtype, dataset.chunks and dataset.chunks[order])


def blank_unwritten_end(name: str, variable: xr.Variable) -> None:
    """HDF5 gives zeros where a writer has made room and then stopped, and keeps no record of it.

    So last snapshots that are zero throughout count as missing, if the one before has no zeros.
    """
    if "time" not in variable.dims or variable.dtype.kind != "f" or variable.ndim < 2:
        return
    count = variable.sizes["time"]
    middle = {
        d: slice(max(0, n - _SAMPLED) // 2, (n + _SAMPLED) // 2) for d, n in variable.sizes.items()
    }

    def sample(step: int) -> np.ndarray:
        return np.nan_to_num(variable[middle | {"time": step}].values)

    if variable.size < 4 * count or sample(count - 1).any():
        return
    first = bisect_left(range(count), True, key=lambda step: not sample(step).any())
    if not first or (variable[middle | {"time": first - 1}].values == 0).any():
        return
    # Values that fade out, to zero in the end, are real.
    if np.abs(sample(first - 1)).max() < 1e-20:
        return
    rest = [variable[{"time": step}].values for step in (first, count - 1)]
    if np.isnan(rest[0]).all() or any(np.nan_to_num(values).any() for values in rest):
        return
    log.warning(
        "%r holds nothing but zeros from snapshot %d on, as when a writer stops early, so those "
        "count as missing. End the record before them with `stop=`. If the zeros are real, pass "
        "the values as an array.",
        *(name, first),
    )
    mask = xr.Variable("time", np.arange(count) >= first).set_dims(variable.dims).values
    read = partial(blanked, variable.copy(deep=False), mask)
    variable.data = LazilyIndexedArray(LazyArray(read, variable.shape, variable.dtype))


@dataclass(frozen=True)
class _Read:
    path: Path
    name: str
    reverse: bool
    attrs: dict[str, Any]
    written: np.ndarray | None  # for each chunk; None if all are
    parts: tuple[Path, ...]  # of a virtual dataset
    slabs: tuple[Slab, ...] | None  # that those fill; None if they fill all

    def __call__(self, key: Key) -> np.ndarray:
        key = key[::-1] if self.reverse else key
        with _ONE_AT_A_TIME, open_hdf5(self.path, self.parts) as file:
            dataset = file[self.name]
            values, shape, chunks = np.asarray(dataset[key]), dataset.shape, dataset.chunks
        if self.attrs:
            mark_invalid(packed := xr.Variable("value", values.ravel(), self.attrs))
            values = xr.decode_cf(xr.Dataset({"v": packed}))["v"].values.reshape(values.shape)
        if self.written is not None or self.slabs is not None:
            axes = np.ix_(
                *(np.atleast_1d(np.arange(n)[k]) for n, k in zip(shape, key, strict=True))
            )
            values = np.where(
                self._is_there(axes, chunks or shape).reshape(values.shape), values, np.nan
            )
        return values.T if self.reverse else values

    def _is_there(self, axes: tuple[np.ndarray, ...], chunks: Any) -> np.ndarray:
        if self.written is not None:
            return self.written[tuple(at // size for at, size in zip(axes, chunks, strict=True))]
        there = np.zeros([at.size for at in axes], bool)
        for slab in self.slabs or ():
            inside = [
                (at >= start) & ((at - start) // step < count) & ((at - start) % step < block)
                for at, (start, stride, count, block) in zip(axes, slab, strict=True)
                for step in [max(stride, block)]
            ]
            if all(own.any() for own in inside):
                there |= reduce(np.logical_and, inside)
        return there


def _written(dataset: Any) -> np.ndarray | None:
    """A chunk that was never written, as after a crash, would read as zeros."""
    if not dataset.chunks:
        is_unwritten = dataset.size and not (
            dataset.is_virtual or dataset.external or dataset.id.get_storage_size()
        )
        return np.zeros([1] * dataset.ndim, bool) if is_unwritten and dataset.ndim else None
    counts = [ceil(n / size) for n, size in zip(dataset.shape, dataset.chunks, strict=True)]
    if dataset.id.get_num_chunks() >= prod(counts):
        return None
    written, corners = np.zeros(counts, bool), []
    dataset.id.chunk_iter(lambda chunk: corners.append(chunk.chunk_offset))
    written[tuple((np.reshape(corners, (-1, len(counts))) // dataset.chunks).astype(int).T)] = True
    return written


def _mapped_parts(dataset: Any) -> tuple[tuple[Path, ...], tuple[Slab, ...] | None]:
    """HDF5 reads a part that it cannot find as the fill value, without a word."""
    from h5py import h5s

    parts, slabs, absent = dict[Path, None](), list[Slab](), []
    for source in dataset.virtual_sources():
        part, space = named_by(dataset, source.file_name), source.vspace
        if "%b" in source.file_name + source.dset_name:
            return (), None  # HDF5 ends such a dataset where its parts end
        if is_there := part.exists():
            with open_hdf5(part) as file:
                is_there = source.dset_name in file
        if not is_there:
            absent.append(part)
            continue
        parts[part] = None
        if space.get_select_type() == h5s.SEL_HYPERSLABS and space.is_regular_hyperslab():
            axes = zip(*space.get_regular_hyperslab(), dataset.shape, strict=True)
            slabs.append(tuple((a, b, min(c, n), min(d, n)) for a, b, c, d, n in axes))
        else:
            ends = zip(*space.get_select_bounds(), strict=True)
            slabs.append(tuple((low, 1, 1, high - low + 1) for low, high in ends))
    if absent:
        log.warning(
            "%d part(s) of the virtual dataset %s cannot be found, first in %s. Their values count "
            "as missing.",
            *(len(absent), dataset.name, absent[0]),
        )
    covered = sum(prod(count * block for _, _, count, block in slab) for slab in slabs)
    return tuple(parts), None if covered == dataset.size and not absent else tuple(slabs)
