"""Variables that the user has opened with xarray, read as quickly as their files would be.

With Dask, each chunk costs a task and a request to the store, which for small chunks takes far
longer than decoding them. So the tasks are traced back to the files. Where they do nothing but
read, slice and join, the same slices are taken from the files directly. A single task of any other
kind leaves the variable to Dask.
"""

from collections.abc import Sequence
from itertools import chain, groupby, product
from math import prod
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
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


def read_directly(variable: xr.Variable, time_dim: str) -> list[xr.Variable]:
    """The same values, in parts that follow each other in time."""
    if variable.chunks is None:
        return [_with_data(variable, with_chunk_files(variable._data))]
    array = variable.data
    if not isinstance(getattr(array, "dask", None), HighLevelGraph):
        return [variable]
    if not (files := _files_in(array.dask)):
        return [variable]
    try:
        return _Tracer(array.dask, files).parts(variable, time_dim)
    except _LeftToDaskError:
        layers = {name: MaterializedLayer({name: lazy}) for name, lazy in files.items()}
        graph = HighLevelGraph({**array.dask.layers, **layers}, array.dask.dependencies)
        return [_with_data(variable, type(array)(graph, array.name, array.chunks, meta=array))]


def _with_data(variable: xr.Variable, data: Any) -> xr.Variable:
    return xr.Variable(variable.dims, data, variable.attrs, variable.encoding, fastpath=True)


def _files_in(graph: HighLevelGraph) -> dict[str, Any]:
    """The lazy arrays that xarray has handed to Dask, by their keys."""
    return {
        name: with_chunk_files(layer[name])
        for name, layer in graph.layers.items()
        if type(layer) is MaterializedLayer and len(layer) == 1
        if type(layer.get(name)) is ImplicitToExplicitIndexingAdapter
    }


class _LeftToDaskError(Exception):
    """The graph computes something, or is better run as it is."""


class _View(NamedTuple):
    """Part of what a layer reads. An axis whose pick is an integer has been dropped."""

    layer: str
    picks: tuple[Any, ...]  # a range or an integer for each axis of the file's array

    def sliced(self, key: Any) -> "_View":
        keys = list(key) if isinstance(key, tuple) else [key]
        is_basic = all(type(k) in (slice, int) or isinstance(k, np.integer) for k in keys)
        if not is_basic or len(keys) != len(self.axes):
            raise _LeftToDaskError
        picks = list(self.picks)
        for axis, own in zip(self.axes, keys, strict=True):
            picks[axis] = picks[axis][own]
        return _View(self.layer, tuple(picks))

    @property
    def axes(self) -> list[int]:
        return [axis for axis, pick in enumerate(self.picks) if isinstance(pick, range)]


class _Tracer:
    def __init__(self, graph: HighLevelGraph, files: dict[str, Any]) -> None:
        from dask.array import chunk, core

        self._slicer, self._joiner = chunk.getitem, getattr(core, "concatenate_shaped", None)
        self._reads: dict[str, list[Any]] = {}  # the lazy array, and its cuts
        self._tasks: dict[Any, Any] = {}
        for name, layer in graph.layers.items():
            if type(layer) is MaterializedLayer:
                self._tasks.update(layer.mapping)
                continue
            if type(layer) is not Blockwise or getattr(layer.task, "func", None) is not core.getter:
                raise _LeftToDaskError
            sources = [files.get(source) for source in graph.dependencies[name]]
            inputs = [*sources, *layer.io_deps.values()]
            kinds = [ImplicitToExplicitIndexingAdapter, ArraySliceDep]
            if list(map(type, inputs)) != kinds or layer.task.kwargs:  # such as a lock
                raise _LeftToDaskError
            self._reads[name] = inputs

    def parts(self, variable: xr.Variable, time_dim: str) -> list[xr.Variable]:
        array, axis = variable.data, variable.get_axis_num(time_dim)
        if array.name in self._reads:
            views = [_View(array.name, tuple(map(range, array.shape)))]
        elif 1 < len(self._reads) > array.npartitions / _LEAST_CHUNKS_PER_FILE:
            raise _LeftToDaskError
        else:
            counts = [1 if own == axis else count for own, count in enumerate(array.numblocks)]
            rows = []
            for row in range(array.numblocks[axis]):
                spans = [[row] if own == axis else range(n) for own, n in enumerate(counts)]
                chunks = [self._view((array.name, *index)) for index in product(*spans)]
                rows.append(_joined(chunks, counts))
            views = []
            for _, alike in groupby(rows, lambda view: view.layer):
                own = list(alike)
                views.append(
                    _joined(own, [len(own) if a == axis else 1 for a in range(array.ndim)])
                )
        return [self._variable(view, variable, time_dim) for view in views]

    def _view(self, node: Any) -> _View:
        """Of a key, or of the task that it stands for."""
        if type(node) is Alias:
            return self._view(node.target)
        if type(node) is TaskRef:
            return self._view(node.key)
        if type(node) is tuple and node and isinstance(node[0], str):
            if node[0] not in self._reads:
                return self._view(self._tasks.get(node))
            box = self._reads[node[0]][1][node[1:]]
            return _View(node[0], tuple(range(span.start, span.stop) for span in box))
        if type(node) is Task and node.func is self._slicer:
            return self._view(node.args[0]).sliced(node.args[1])
        if type(node) is Task and node.func is self._joiner:
            return _joined([self._view(own) for own in node.args[0].args], node.args[1])
        raise _LeftToDaskError

    def _variable(self, view: _View, like: xr.Variable, time_dim: str) -> xr.Variable:
        lazy, cuts = self._reads[view.layer]
        picks = dict(zip(like.dims, (view.picks[axis] for axis in view.axes), strict=True))
        stored = like.encoding.get("preferred_chunks", {})
        if not (stored.keys() >= picks.keys() or like.encoding.get("contiguous")):
            # The file's chunks are not known under these names, and Dask's are the best guess.
            stored = dict(zip(like.dims, (max(cuts.chunks[a]) for a in view.axes), strict=True))
        # Blocks that are shifted against the chunks decode each of them twice, and Dask does not.
        is_shifted = any(
            own[0] % length and own[0] // length != own[-1] // length
            for dim, own in picks.items()
            if dim != time_dim and own and (length := stored.get(dim))
        )
        is_large = prod(stored.values()) * like.dtype.itemsize >= _LARGE_CHUNK_BYTES
        if (is_shifted and is_large) or lazy.dtype != like.dtype:
            raise _LeftToDaskError
        whole = xr.Variable([str(axis) for axis in range(lazy.ndim)], lazy.array, fastpath=True)
        part = _with_data(like, whole[tuple(map(_as_key, view.picks))]._data)
        part.encoding["preferred_chunks"] = stored
        if len(self._reads) > 1:
            part.encoding.pop("source", None)  # it names the first file, whichever this is
        return part


def _joined(views: Sequence[_View], counts: Sequence[int]) -> _View:
    """The views tile a box in C order, with `counts` of them along each of its axes."""
    layer, axes = views[0].layer, views[0].axes
    if len(axes) != len(counts):
        raise _LeftToDaskError
    edges = [[pick] for pick in views[0].picks]
    for place, axis in enumerate(axes):
        stride = prod(counts[place + 1 :])
        edges[axis] = [view.picks[axis] for view in views[: stride * counts[place] : stride]]
    if list(views) != [(layer, picks) for picks in product(*edges)]:
        raise _LeftToDaskError
    return _View(layer, tuple(own[0] if len(own) == 1 else _as_range(own) for own in edges))


def _as_range(ranges: Sequence[Any]) -> range:
    if not all(isinstance(own, range) for own in ranges) or not any(ranges):
        raise _LeftToDaskError
    picks = np.fromiter(chain(*ranges), np.int64)
    first, last, steps = int(picks[0]), int(picks[-1]), np.diff(picks)
    step = int(steps[0]) if len(steps) else 1
    if not step or (steps != step).any():
        raise _LeftToDaskError
    return range(first, last + step, step)


def _as_key(pick: Any) -> Any:
    if not isinstance(pick, range):
        return pick
    return slice(pick.start, pick.stop, pick.step) if pick.step > 0 else np.array(pick, np.int64)
