"""Graph arguments that become pieces of an xarray variable inside the task that uses them."""

from collections.abc import Callable, Iterator, Sequence
from itertools import accumulate, pairwise
from typing import Any

import numpy as np
import xarray as xr
from dask.task_spec import Task, TaskRef

from cnm_dask.data.formats.series import parsing_once
from cnm_dask.data.snapshots import Field
from cnm_dask.errors import InputError
from cnm_dask.runtime.graph import Graph
from cnm_dask.runtime.grid import Grid, Index
from cnm_dask.runtime.internals import is_in_memory
from cnm_dask.runtime.last_words import reading


class Pieces:
    """A variable cut along a grid on `dims`. A piece has length 1 along dims that it lacks."""

    def __init__(
        self,
        graph: Graph,
        name: str,
        variable: xr.Variable,
        dims: Sequence[str],
        grid: Grid,
        constant: Callable[[np.ndarray], Any] | None = None,
    ) -> None:
        """`constant` makes the graph argument for a piece that is in memory."""
        self._constant = constant if is_in_memory(variable) else None
        self._name = name
        self._variable = variable
        self._grid = grid
        self._axes = tuple(dims.index(str(dim)) for dim in variable.dims)
        self._ndim = len(dims)
        if variable.chunks is not None:
            chunks = tuple(grid.chunks[axis] for axis in self._axes)
            array = variable.data.rechunk(chunks, method="tasks")
            self._key = array.name
            graph.include(array)

    def __getitem__(self, index: Index) -> Task:
        piece: Any
        if self._variable.chunks is not None:
            piece = TaskRef((self._key, *(index[axis] for axis in self._axes)))
        else:
            box = self._grid.box(index)
            part = self._variable[tuple(box[axis] for axis in self._axes)]
            piece = self._constant(part.values) if self._constant else _Unread(part)
        return Task(None, _load, self._name, piece, self._axes, self._ndim)


class FieldPieces:
    """A field cut along a grid on (time, *dims), across the parts it consists of."""

    def __init__(self, graph: Graph, field: Field, time_dim: str, grid: Grid) -> None:
        times = grid.edges[0]
        dims = (time_dim, *field.dims)
        # For each stretch of time, the parts that it touches and its row in the grid of each.
        self._rows: list[list[tuple[Pieces, int]]] = [[] for _ in times[1:]]
        self._dtype = field.dtype
        for part, rows, cuts in _parts_along(field, time_dim, times):
            pieces = Pieces(graph, field.name, part, dims, Grid((cuts, *grid.edges[1:])))
            for row_in_part, row in enumerate(rows):
                self._rows[row].append((pieces, row_in_part))

    def __getitem__(self, index: Index) -> Task:
        parts = [pieces[(row, *index[1:])] for pieces, row in self._rows[index[0]]]
        return Task(None, _join, self._dtype, *parts)


class JointPieces:
    """Fields that come from a file for each step, cut in time alone, and read together.

    A piece is a tuple with an array (time, *dims) for each field. Each file is parsed once for all.
    """

    def __init__(
        self, graph: Graph, fields: Sequence[Field], time_dim: str, times: Sequence[int]
    ) -> None:
        self._rows: list[list[Any]] = [[] for _ in times[1:]]
        for field in fields:
            pieces = _cut_in_time(graph, field, time_dim, times)
            for row, piece in zip(self._rows, pieces, strict=True):
                row.append(piece)

    def __getitem__(self, row: int) -> Task:
        return Task(None, _load_jointly, *self._rows[row])


def _cut_in_time(graph: Graph, field: Field, time_dim: str, times: Sequence[int]) -> list[Any]:
    """A field between `times`: tasks if Dask computes it, and otherwise each a `_Stretch`."""
    grid = Grid((tuple(times), *((0, length) for length in field.shape)))
    if any(part.chunks is not None for part in field.parts):
        pieces = FieldPieces(graph, field, time_dim, grid)
        return [pieces[index] for index in grid.indices()]
    stretches = [_Stretch(field, time_dim, count) for count in grid.chunks[0]]
    for part, rows, cuts in _parts_along(field, time_dim, times):
        for row, (start, stop) in zip(rows, pairwise(cuts), strict=True):
            stretches[row].parts.append(part[{time_dim: slice(start, stop)}])
    return stretches


def _parts_along(
    field: Field, time_dim: str, times: Sequence[int]
) -> Iterator[tuple[xr.Variable, list[int], tuple[int, ...]]]:
    """Each part, with the stretches between `times` that it touches, and where they cut it."""
    starts = accumulate((part.sizes[time_dim] for part in field.parts), initial=0)
    for part, (start, stop) in zip(field.parts, pairwise(starts), strict=True):
        rows = [row for (row,) in Grid((tuple(times),)).touching((slice(start, stop),))]
        inner_cuts = [times[row] - start for row in rows[1:]]
        yield part, rows, (0, *inner_cuts, stop - start)


class _Stretch:
    """Some snapshots of a field, still to be read."""

    def __init__(self, field: Field, time_dim: str, count: int) -> None:
        self.name = field.name
        self.dims = (time_dim, *field.dims)
        self.dtype = field.dtype
        self.shape = (count, *field.shape)
        self.parts: list[xr.Variable] = []

    def read_into(self, values: np.ndarray) -> Iterator[None]:
        """Read one snapshot for each item that is taken, so that fields can take turns."""
        time_dim = self.dims[0]
        row = 0
        for part in self.parts:
            axes = tuple(self.dims.index(str(dim)) for dim in part.dims)
            for step in range(part.sizes[time_dim]):
                snapshot = _Unread(part[{time_dim: slice(step, step + 1)}])
                values[row] = _load(self.name, snapshot, axes, len(self.dims))[0]
                row += 1
                yield


class _Unread:
    """Hides a lazy variable from Dask, which would read it on the driver to learn its size."""

    def __init__(self, variable: xr.Variable) -> None:
        self._variable = variable
        self.source = variable.encoding.get("source")

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        # Indexing makes a new variable, so that xarray does not cache the values in the graph.
        return np.asarray(self._variable[...], dtype)


def _load(name: str, piece: Any, axes: tuple[int, ...], ndim: int) -> np.ndarray:
    """Read a piece, and put its axes in the places `axes` among `ndim`."""
    where = f" in {piece.source}" if getattr(piece, "source", None) else ""
    try:
        with reading(f"{name!r}{where}"):
            values = np.asarray(piece)
    except (InputError, MemoryError):
        raise
    except Exception as error:  # ecCodes, for one, has classes of its own
        raise InputError(
            f"A chunk of {name!r}{where} cannot be read ({error}). Check that the source is "
            "complete and that the workers can reach it."
        ) from error
    missing = tuple(axis for axis in range(ndim) if axis not in axes)
    return np.expand_dims(values.transpose(np.argsort(axes)), missing)


def _load_jointly(*pieces: Any) -> tuple[np.ndarray, ...]:
    """A piece is a `_Stretch`, or an array that Dask has computed already."""
    arrays = []
    readers = []
    for piece in pieces:
        if isinstance(piece, _Stretch):
            arrays.append(np.empty(piece.shape, piece.dtype))
            readers.append(piece.read_into(arrays[-1]))
        else:
            arrays.append(piece)
    for _ in range(len(arrays[0])):
        with parsing_once():
            for reader in readers:
                next(reader)
    return tuple(arrays)


def _join(dtype: np.dtype, *parts: np.ndarray) -> np.ndarray:
    joined = parts[0] if len(parts) == 1 else np.concatenate(parts)
    return joined.astype(dtype, copy=False)
