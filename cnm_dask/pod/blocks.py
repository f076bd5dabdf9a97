"""The blocks of a record as graph arguments, read straight from the source or from staging."""

import logging
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from dask.task_spec import DataNode, Task, TaskRef

from cnm_dask.base.grid import Box, Grid, Index, extent
from cnm_dask.base.paths import Location, files_in, make_folder, remove_tree
from cnm_dask.base.scratch import Scratch, require_disk
from cnm_dask.execution import Graph, active_client
from cnm_dask.execution.rounds import Gate
from cnm_dask.pod.cost import Round, staging_rounds, whole_round
from cnm_dask.pod.kernels import Place
from cnm_dask.pod.plan import Plan
from cnm_dask.pod.reading import FieldPieces, Pieces
from cnm_dask.pod.staging import Staged
from cnm_dask.snapshots import Snapshots

log = logging.getLogger(__name__)

# Smaller arrays travel faster in the graph than through a file.
_PARKED_BYTES = 1_000_000


@dataclass(frozen=True)
class Block:
    index: Index
    box: Box
    place: Place
    values: Task  # gives (time, *dims)
    weights: Task | None  # gives (points,)


class Blocks:
    """Stages the record on first use, if the plan says so.

    The copy goes to `scratch`, where tiles left by an interrupted run are taken over, and where
    it is made in rounds if space is short. Given a plain folder or nothing, it goes whole to a
    temporary one that lasts until `close`.
    """

    def __init__(
        self, snapshots: Snapshots, plan: Plan, scratch: Scratch | Location | None = None
    ) -> None:
        self.snapshots, self.plan = snapshots, plan
        self.mending: Callable[[int, Block], Task] | None = None  # gives a block's mended values
        self._scratch = scratch
        self._temporary: Scratch | None = None
        self._rounds: list[tuple[Round, DataNode]] = []

    def close(self) -> None:
        if self._temporary:
            remove_tree(self._temporary.path)
        self._temporary, self._rounds = None, []

    def of_field(self, graph: Graph, number: int) -> Iterator[Block]:
        field, grid = self.snapshots.fields[number], self.plan.fields[number].blocks
        values = self._values(graph, number)
        factors = [self.spatial_pieces(graph, number, factor) for factor in field.weights]
        for index in grid.indices():
            box = grid.box(index)
            weights = [factor[index] for factor in factors]
            block = Block(
                index,
                box,
                Place(field.name, field.dims, box),
                values(index),
                Task(None, _product, extent(box)[1:], *weights) if weights else None,
            )
            yield replace(block, values=self.mending(number, block)) if self.mending else block

    def spatial_pieces(self, graph: Graph, number: int, variable: xr.Variable) -> "SpatialPieces":
        """Cut a variable as the field is cut in space. It may have one more dimension in front."""
        field, grid = self.snapshots.fields[number], self.plan.fields[number].blocks
        lead = next((str(dim) for dim in variable.dims if dim not in field.dims), "")
        cuts = Grid(((0, variable.sizes.get(lead, 1)), *grid.edges[1:]))
        constant = partial(self.constant, whole_bytes=variable.nbytes)
        return SpatialPieces(graph, field.name, variable, (lead, *field.dims), cuts, constant)

    def constant(self, values: np.ndarray, whole_bytes: int) -> Any:
        """A graph argument for a piece of an array. A large array bypasses the scheduler."""
        if whole_bytes > _PARKED_BYTES and isinstance(self._scratch, Scratch) and active_client():
            return self._scratch.park(values)
        return values

    def _values(self, graph: Graph, number: int) -> Callable[[Index], Task]:
        field, plan = self.snapshots.fields[number], self.plan.fields[number]
        if plan.tiles is None:
            return FieldPieces(graph, field, self.snapshots.time_dim, plan.blocks).__getitem__
        self._rounds = self._rounds or self._arrange_staging()
        reads = {}
        for windows, node in self._rounds:
            if number in windows:
                graph.tasks[node.key] = node
                for index in plan.blocks.touching(windows[number]):
                    reads[index] = Task(None, _read_staged, TaskRef(node.key), number, index)
        return reads.__getitem__

    def _arrange_staging(self) -> list[tuple[Round, DataNode]]:
        scratch, rounds = self._scratch, [whole_round(self.snapshots, self.plan)]
        if isinstance(scratch, Scratch):
            used = sum(int(size) for size, *_ in files_in(scratch.path / "tiles").values())
            rounds = staging_rounds(
                self.snapshots, self.plan, scratch.path, scratch.reserved - used
            )
            scratch = Scratch(scratch.path / "tiles")
        else:
            scratch = self._temporary = Scratch.temporary(scratch)
        name = f"staged-{uuid.uuid4().hex}"
        if len(rounds) == 1:
            return [(rounds[0], DataNode((name, 0), self._stage(scratch, rounds[0])))]
        log.info(
            "Scratch space is short, so each pass stages the source in %d rounds.", len(rounds)
        )
        remove_tree(scratch.path)
        return [
            (windows, DataNode((name, i), Gate(partial(self._staged_for_now, scratch, windows))))
            for i, windows in enumerate(rounds)
        ]

    @contextmanager
    def _staged_for_now(self, scratch: Scratch, windows: Round) -> Iterator[dict[int, Staged]]:
        try:
            yield self._stage(scratch, windows)
        finally:
            remove_tree(scratch.path)

    def _stage(self, scratch: Scratch, windows: Round) -> dict[int, Staged]:
        make_folder(scratch.path)
        graph, writes, needed, copies, found = Graph(), [], 0, {}, files_in(scratch.path)
        for number, window in windows.items():
            field, plan = self.snapshots.fields[number], self.plan.fields[number]
            assert plan.tiles
            copies[number] = Staged(scratch, number, plan.tiles, plan.blocks, field.dtype, window)
            target = graph.share("staged", copies[number])
            tiles = FieldPieces(graph, field, self.snapshots.time_dim, plan.tiles)
            for index, name, size in copies[number].sizes():
                if name not in found or int(found[name][0]) != size:
                    writes.append(graph.add("stage", Staged.write, target, index, tiles[index]))
                    needed += size
        require_disk(scratch.path, needed)
        if writes:
            graph.run("Staging", writes)
        return copies


class SpatialPieces(Pieces):
    """Pieces that are the same for every stretch of time."""

    def __getitem__(self, index: Index) -> Task:
        return super().__getitem__((0, *index[1:]))


def _read_staged(copies: dict[int, Staged], number: int, index: Index) -> np.ndarray:
    return copies[number].read(index)


def _product(shape: tuple[int, ...], *factors: np.ndarray) -> np.ndarray:
    weights = np.ones((1, *shape))
    for factor in factors:
        weights *= factor
    return weights.ravel()
