"""The places in an HDF5 dataset that hold no values, and that HDF5 would silently read as zeros.

They are chunks that were never written, parts of a virtual dataset whose files are gone, and the
end of a dataset whose writer was stopped.
"""

from bisect import bisect_left
from collections.abc import Iterable
from functools import partial, reduce
from math import ceil, prod
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from cnm_dask.data.formats.hdf5_files import STEP_IN_NAME, find_linked_file, open_hdf5
from cnm_dask.data.formats.lazy import blanked, read_through
from cnm_dask.data.notices import logger

log = logger(__name__)

# So many points along each axis, in the middle of a snapshot, are read to see whether it is zero.
# That keeps the check cheap, and whole snapshots confirm what it finds.
_SAMPLED_POINTS = 8
# A snapshot with fewer values may well be zero throughout by chance.
_LEAST_VALUES = 4
# Values below this have faded out, so zeros that follow them are real.
_FADED = 1e-20


class Span(NamedTuple):
    """Along one axis: `n_blocks` blocks of `block_length` elements, one every `stride`."""

    start: int
    stride: int
    n_blocks: int
    block_length: int

    def contains(self, indices: np.ndarray) -> np.ndarray:
        block, offset = np.divmod(indices - self.start, max(self.stride, self.block_length))
        return (indices >= self.start) & (block < self.n_blocks) & (offset < self.block_length)


# HDF5's regular selection, with a span for each axis.
Hyperslab = tuple[Span, ...]


def written_chunks(dataset: Any) -> np.ndarray | None:
    """Whether each chunk was written, or None if all were. A contiguous dataset counts as one."""
    if not dataset.chunks:
        if not dataset.size or not dataset.ndim or dataset.is_virtual or dataset.external:
            return None
        return None if dataset.id.get_storage_size() else np.zeros([1] * dataset.ndim, bool)
    pairs = zip(dataset.shape, dataset.chunks, strict=True)
    n_chunks = [ceil(length / chunk_length) for length, chunk_length in pairs]
    if dataset.id.get_num_chunks() >= prod(n_chunks):
        return None
    corners = []
    dataset.id.chunk_iter(lambda chunk: corners.append(chunk.chunk_offset))
    chunk_indices = (np.reshape(corners, (-1, dataset.ndim)) // dataset.chunks).astype(int)
    written = np.zeros(n_chunks, bool)
    written[tuple(chunk_indices.T)] = True
    return written


def virtual_parts(dataset: Any) -> tuple[tuple[Path, ...], tuple[Hyperslab, ...] | None]:
    """The files of a virtual dataset that can be found, and what they fill: None if all of it."""
    parts = []
    absent = []
    hyperslabs = []
    for source in dataset.virtual_sources():
        if STEP_IN_NAME in source.file_name + source.dset_name:
            return (), None  # HDF5 ends such a dataset where its parts end
        part = find_linked_file(dataset, source.file_name)
        if _holds_dataset(part, source.dset_name):
            parts.append(part)
            hyperslabs.append(_as_hyperslab(source.vspace, dataset.shape))
        else:
            absent.append(part)
    if absent:
        log.warning(
            "%d part(s) of the virtual dataset %s cannot be found, first in %s. Their values count "
            "as missing.",
            len(absent),
            dataset.name,
            absent[0],
        )
    n_filled = sum(prod(span.n_blocks * span.block_length for span in slab) for slab in hyperslabs)
    is_full = n_filled == dataset.size and not absent
    return tuple(dict.fromkeys(parts)), None if is_full else tuple(hyperslabs)


def is_in_hyperslabs(mesh: tuple[np.ndarray, ...], hyperslabs: Iterable[Hyperslab]) -> np.ndarray:
    """For each element of an open mesh of indices, as `np.ix_` makes it, whether any holds it."""
    is_inside = np.zeros([indices.size for indices in mesh], bool)
    for hyperslab in hyperslabs:
        along_axes = [span.contains(indices) for span, indices in zip(hyperslab, mesh, strict=True)]
        if all(along_axis.any() for along_axis in along_axes):
            is_inside |= reduce(np.logical_and, along_axes)
    return is_inside


def blank_unwritten_end(name: str, record: xr.Dataset) -> None:
    """HDF5 gives zeros where a writer has made room and then stopped, and keeps no record of it.

    So last snapshots that are zero throughout become NaN, if the one before has no zeros.
    """
    variable = record.variables[name]
    if "time" not in variable.dims or variable.dtype.kind != "f" or variable.ndim < 2:
        return
    first_unwritten = _first_unwritten_snapshot(variable)
    if first_unwritten is None:
        return
    log.warning(
        "%r holds nothing but zeros from snapshot %d on, as when a writer stops early, so those "
        "count as missing. End the record before them with `stop=%s`. If the zeros are real, pass "
        "the values as an array.",
        name,
        first_unwritten,
        _as_argument(record["time"].values[first_unwritten - 1]),
    )
    is_unwritten = xr.Variable("time", np.arange(variable.sizes["time"]) >= first_unwritten)
    mask = is_unwritten.set_dims(variable.dims).values
    read_through(variable, partial(blanked, variable.copy(deep=False), mask), variable.dtype)


def _as_argument(stamp: Any) -> str:
    return repr(stamp.item() if isinstance(stamp, np.floating | np.integer) else str(stamp))


def _first_unwritten_snapshot(variable: xr.Variable) -> int | None:
    n_snapshots = variable.sizes["time"]
    last = n_snapshots - 1
    middle = {
        dim: slice(max(0, length - _SAMPLED_POINTS) // 2, (length + _SAMPLED_POINTS) // 2)
        for dim, length in variable.sizes.items()
    }

    def sample(step: int) -> np.ndarray:
        return variable[middle | {"time": step}].values

    def seems_zero(step: int) -> bool:
        return not np.nan_to_num(sample(step)).any()

    if variable.size < _LEAST_VALUES * n_snapshots or not seems_zero(last):
        return None
    first = bisect_left(range(n_snapshots), True, key=seems_zero)
    if first == 0:
        return None
    before = sample(first - 1)
    if (before == 0).any() or np.abs(np.nan_to_num(before)).max() < _FADED:
        return None
    snapshots = [variable[{"time": step}].values for step in (first, last)]
    is_missing_already = np.isnan(snapshots[0]).all()
    if is_missing_already or any(np.nan_to_num(snapshot).any() for snapshot in snapshots):
        return None
    return first


def _holds_dataset(path: Path, name: str) -> bool:
    if not path.exists():
        return False
    with open_hdf5(path) as file:
        return name in file


def _as_hyperslab(selection: Any, shape: tuple[int, ...]) -> Hyperslab:
    """A selection that is not regular is taken for its bounding box."""
    from h5py import h5s

    if selection.get_select_type() == h5s.SEL_HYPERSLABS and selection.is_regular_hyperslab():
        axes = zip(*selection.get_regular_hyperslab(), shape, strict=True)
        # An unlimited count or block comes as a huge number.
        return tuple(
            Span(start, stride, min(n_blocks, length), min(block_length, length))
            for start, stride, n_blocks, block_length, length in axes
        )
    bounds = zip(*selection.get_select_bounds(), strict=True)
    return tuple(Span(first, 1, 1, last - first + 1) for first, last in bounds)
