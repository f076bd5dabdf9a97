"""Graph arguments that become pieces of an xarray variable inside the task that uses them."""

from collections.abc import Callable, Sequence
from itertools import accumulate
from typing import Any

import numpy as np
import xarray as xr
from dask.task_spec import Task, TaskRef

from cnm_dask.data.snapshots import Field
from cnm_dask.errors import InputError
from cnm_dask.runtime.graph import Graph
from cnm_dask.runtime.grid import Grid, Index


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
        self._constant = constant if variable._in_memory else None
        self._name, self._variable, self._grid = name, variable, grid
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
        times, dims = grid.edges[0], (time_dim, *field.dims)
        starts = accumulate((part.sizes[time_dim] for part in field.parts), initial=0)
        self._rows: list[list[tuple[Pieces, int]]] = [[] for _ in times[1:]]
        self._dtype = field.dtype
        for part, start in zip(field.parts, starts, strict=False):
            stop = start + part.sizes[time_dim]
            rows = [row for (row,) in Grid((times,)).touching((slice(start, stop),))]
            cuts = (0, *(times[row] - start for row in rows[1:]), stop - start)
            pieces = Pieces(graph, field.name, part, dims, Grid((cuts, *grid.edges[1:])))
            for own_row, row in enumerate(rows):
                self._rows[row].append((pieces, own_row))

    def __getitem__(self, index: Index) -> Task:
        parts = [pieces[(row, *index[1:])] for pieces, row in self._rows[index[0]]]
        return Task(None, _join, self._dtype, *parts)


class _Unread:
    """Hides a lazy variable from Dask, which would read it on the driver to learn its size."""

    def __init__(self, variable: xr.Variable) -> None:
        self._variable, self.source = variable, variable.encoding.get("source")

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        # Indexing makes a new variable, so that xarray does not cache the values in the graph.
        return np.asarray(self._variable[...], dtype)


def _load(name: str, piece: Any, axes: tuple[int, ...], ndim: int) -> np.ndarray:
    try:
        values = np.asarray(piece)
    except InputError:
        raise
    except (OSError, RuntimeError, ValueError) as error:
        where = f" in {piece.source}" if getattr(piece, "source", None) else ""
        raise InputError(
            f"A chunk of {name!r}{where} cannot be read ({error}). Check that the source is "
            "complete and that the workers can reach it."
        ) from error
    missing = tuple(axis for axis in range(ndim) if axis not in axes)
    return np.expand_dims(values.transpose(np.argsort(axes)), missing)


def _join(dtype: np.dtype, *parts: np.ndarray) -> np.ndarray:
    return (parts[0] if len(parts) == 1 else np.concatenate(parts)).astype(dtype, copy=False)
