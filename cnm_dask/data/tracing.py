"""Following the tasks of a Dask array back to the files that xarray has opened.

Where the tasks do nothing but read, slice and join, each chunk is a view of a file's array. Views
that tile a box are merged, until one is left for each file, and the same slices are then taken from
the files directly. A single task of any other kind leaves the variable to Dask.

This module reads the internals of Dask and xarray, so call it only through `opened.read_directly`,
which guards it. Classes are compared exactly, because a subclass may compute something else.
"""

from collections.abc import Sequence
from itertools import chain, groupby, product
from math import prod
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from dask.array import chunk, core
from dask.blockwise import Blockwise
from dask.highlevelgraph import HighLevelGraph, MaterializedLayer
from dask.layers import ArraySliceDep
from dask.task_spec import Alias, Task, TaskRef
from xarray.core.indexing import ImplicitToExplicitIndexingAdapter

from cnm_dask.data.formats.zarr_chunks import with_chunk_files

# Beside a chunk of this size, the cost of its task no longer shows.
_LARGE_CHUNK_BYTES = 1_000_000
# Files with fewer chunks are no quicker as parts of their own.
_LEAST_CHUNKS_PER_FILE = 2


def reads_files(variable: xr.Variable) -> bool:
    """Whether the graph of a chunked variable holds an array that xarray has opened."""
    graph = getattr(variable.data, "dask", None)
    return isinstance(graph, HighLevelGraph) and bool(_file_arrays(graph))


def traced(variable: xr.Variable, time_dim: str) -> list[xr.Variable]:
    """A part without Dask for each file, or else the whole with its tasks and a quicker reader."""
    array = variable.data
    files = {key: with_chunk_files(lazy) for key, lazy in _file_arrays(array.dask).items()}
    try:
        return _Tracer(array.dask, files).parts(variable, time_dim)
    except _LeftToDaskError:
        layers = {key: MaterializedLayer({key: lazy}) for key, lazy in files.items()}
        graph = HighLevelGraph({**array.dask.layers, **layers}, array.dask.dependencies)
        rebuilt = type(array)(graph, array.name, array.chunks, meta=array)
        return [variable.copy(deep=False, data=rebuilt)]


def _file_arrays(graph: HighLevelGraph) -> dict[str, Any]:
    """The lazy arrays that xarray has handed to Dask, by their keys."""
    return {
        name: layer[name]
        for name, layer in graph.layers.items()
        if type(layer) is MaterializedLayer and len(layer) == 1
        if type(layer.get(name)) is ImplicitToExplicitIndexingAdapter
    }


class _LeftToDaskError(Exception):
    """The graph computes something, or is better run as it is."""


class _Read(NamedTuple):
    """A layer of the graph that reads one file's array, chunk by chunk."""

    lazy: Any  # xarray's wrapper around the array
    slices: Any  # gives the slices of the chunk with an index


class _View(NamedTuple):
    """Part of what a layer reads. An axis whose pick is an integer has been dropped."""

    layer: str
    picks: tuple[Any, ...]  # a range or an integer for each axis of the file's array

    @property
    def axes(self) -> list[int]:
        """The axes of the file's array that are left."""
        return [axis for axis, pick in enumerate(self.picks) if isinstance(pick, range)]

    def sliced(self, key: Any) -> "_View":
        """The view after indexing with a slice or an integer for each axis that is left."""
        indexers = list(key) if isinstance(key, tuple) else [key]
        is_basic = all(
            type(indexer) in (slice, int) or isinstance(indexer, np.integer) for indexer in indexers
        )
        if not is_basic or len(indexers) != len(self.axes):
            raise _LeftToDaskError
        picks = list(self.picks)
        for axis, indexer in zip(self.axes, indexers, strict=True):
            picks[axis] = picks[axis][indexer]
        return _View(self.layer, tuple(picks))


class _Tracer:
    """A graph, sorted into the layers that read files and the single tasks that follow them."""

    def __init__(self, graph: HighLevelGraph, files: dict[str, Any]) -> None:
        self._reads: dict[str, _Read] = {}
        self._tasks: dict[Any, Any] = {}
        for name, layer in graph.layers.items():
            if type(layer) is MaterializedLayer:
                self._tasks.update(layer.mapping)
            else:
                sources = [files.get(key) for key in graph.dependencies[name]]
                self._reads[name] = _as_read(layer, sources)

    def parts(self, variable: xr.Variable, time_dim: str) -> list[xr.Variable]:
        array = variable.data
        file_count = len(self._reads)
        if array.name in self._reads:
            views = [_View(array.name, tuple(map(range, array.shape)))]
        elif file_count > 1 and array.npartitions < _LEAST_CHUNKS_PER_FILE * file_count:
            raise _LeftToDaskError
        else:
            views = self._views_of_files(array, variable.get_axis_num(time_dim))
        return [self._variable(view, variable, time_dim) for view in views]

    def _views_of_files(self, array: Any, time_axis: int) -> list[_View]:
        """Join the chunks of each span of time into a slab, and then the slabs of each file."""
        chunks_per_slab = list(array.numblocks)
        chunks_per_slab[time_axis] = 1
        slabs = []
        for time_index in range(array.numblocks[time_axis]):
            indices = [range(count) for count in chunks_per_slab]
            indices[time_axis] = range(time_index, time_index + 1)
            chunks = [self._view((array.name, *index)) for index in product(*indices)]
            slabs.append(_joined(chunks, chunks_per_slab))

        views = []
        for _, group in groupby(slabs, lambda slab: slab.layer):
            slabs_of_file = list(group)
            counts = [1] * array.ndim
            counts[time_axis] = len(slabs_of_file)
            views.append(_joined(slabs_of_file, counts))
        return views

    def _view(self, node: Any) -> _View:
        """The view that a key or a task stands for."""
        if type(node) is Alias:
            return self._view(node.target)
        if type(node) is TaskRef:
            return self._view(node.key)
        if type(node) is tuple and node and isinstance(node[0], str):
            layer = node[0]
            if layer not in self._reads:
                return self._view(self._tasks.get(node))
            box = self._reads[layer].slices[node[1:]]
            return _View(layer, tuple(range(span.start, span.stop) for span in box))
        if _calls(node, chunk.getitem):
            source, key = node.args
            return self._view(source).sliced(key)
        # Not every release of Dask rechunks with this function.
        if _calls(node, getattr(core, "concatenate_shaped", None)):
            pieces, counts = node.args
            return _joined([self._view(piece) for piece in pieces.args], counts)
        raise _LeftToDaskError

    def _variable(self, view: _View, like: xr.Variable, time_dim: str) -> xr.Variable:
        """The view as a lazy variable, with the names and attributes of `like`."""
        lazy, slices = self._reads[view.layer]
        picks = {dim: view.picks[axis] for dim, axis in zip(like.dims, view.axes, strict=True)}
        file_chunks = like.encoding.get("preferred_chunks", {})
        if not (file_chunks.keys() >= picks.keys() or like.encoding.get("contiguous")):
            # The file's chunks are not known under these names, and Dask's are the best guess.
            lengths = [max(slices.chunks[axis]) for axis in view.axes]
            file_chunks = dict(zip(like.dims, lengths, strict=True))

        # Blocks that are shifted against the chunks decode each of them twice, and Dask does not.
        is_shifted = any(
            _is_shifted(pick, file_chunks.get(dim))
            for dim, pick in picks.items()
            if dim != time_dim
        )
        is_large = prod(file_chunks.values()) * like.dtype.itemsize >= _LARGE_CHUNK_BYTES
        if (is_shifted and is_large) or lazy.dtype != like.dtype:
            raise _LeftToDaskError

        encoding = like.encoding | {"preferred_chunks": file_chunks}
        if len(self._reads) > 1:
            encoding.pop("source", None)  # it names the first file, whichever this is
        file_dims = [str(axis) for axis in range(lazy.ndim)]
        whole = xr.Variable(file_dims, lazy.array, like.attrs, encoding)
        part = whole[tuple(map(_as_indexer, view.picks))]
        part.dims = like.dims
        return part


def _as_read(layer: Any, sources: list[Any]) -> _Read:
    """The layer must do nothing but take plain slices of one file's array."""
    if type(layer) is not Blockwise or not _calls(layer.task, core.getter):
        raise _LeftToDaskError
    inputs = [*sources, *layer.io_deps.values()]
    if list(map(type, inputs)) != [ImplicitToExplicitIndexingAdapter, ArraySliceDep]:
        raise _LeftToDaskError
    return _Read(*inputs)


def _calls(node: Any, function: Any) -> bool:
    """Whether `node` is a task that calls `function` with two arguments, and no lock or option."""
    return type(node) is Task and node.func is function and len(node.args) == 2 and not node.kwargs


def _is_shifted(pick: range, chunk_length: int | None) -> bool:
    """Whether the pick starts inside one chunk and ends in another."""
    if not pick or not chunk_length:
        return False
    return pick[0] % chunk_length != 0 and pick[0] // chunk_length != pick[-1] // chunk_length


def _joined(views: Sequence[_View], counts: Sequence[int]) -> _View:
    """One view from those that tile a box in C order, with `counts` of them along its axes."""
    first = views[0]
    if len(first.axes) != len(counts):
        raise _LeftToDaskError
    # For each axis of the file's array, the picks of the views along that edge of the box.
    edges = [[pick] for pick in first.picks]
    for position, axis in enumerate(first.axes):
        stride = prod(counts[position + 1 :])
        edges[axis] = [view.picks[axis] for view in views[: stride * counts[position] : stride]]
    if list(views) != [(first.layer, picks) for picks in product(*edges)]:
        raise _LeftToDaskError
    picks = tuple(edge[0] if len(edge) == 1 else _as_range(edge) for edge in edges)
    return _View(first.layer, picks)


def _as_range(ranges: Sequence[Any]) -> range:
    """One range from several, which must continue each other with one step."""
    if not all(isinstance(piece, range) for piece in ranges) or not any(ranges):
        raise _LeftToDaskError
    indices = np.fromiter(chain(*ranges), np.int64)
    steps = np.diff(indices)
    step = int(steps[0]) if len(steps) else 1
    if not step or (steps != step).any():
        raise _LeftToDaskError
    return range(int(indices[0]), int(indices[-1]) + step, step)


def _as_indexer(pick: Any) -> Any:
    if not isinstance(pick, range):
        return pick
    if pick.step > 0:
        return slice(pick.start, pick.stop, pick.step)
    # A falling range may stop at -1, which in a slice means the last entry.
    return np.array(pick, np.int64)
