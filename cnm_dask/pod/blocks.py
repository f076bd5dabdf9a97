"""The blocks of a record as graph arguments, read from the source, from staging or from memory."""

import logging
import uuid
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from operator import getitem
from typing import Any

import numpy as np
import xarray as xr
from dask.task_spec import DataNode, Task, TaskRef

from cnm_dask.data.anomalies import Anomalies, as_read
from cnm_dask.data.snapshots import Snapshots
from cnm_dask.pod import cycles
from cnm_dask.pod.bad_values import Place
from cnm_dask.pod.cost import Round, staging_rounds, whole_round
from cnm_dask.pod.holding import Held
from cnm_dask.pod.plan import Plan
from cnm_dask.pod.reading import FieldPieces, Pieces
from cnm_dask.pod.staging import Staged
from cnm_dask.pod.tiles import TileReader, batches_of
from cnm_dask.runtime.graph import Graph
from cnm_dask.runtime.grid import Box, Grid, Index, extent
from cnm_dask.runtime.paths import Location, files_in, is_remote, make_folder, remove_tree
from cnm_dask.runtime.rounds import Gate, gates_in
from cnm_dask.runtime.schedulers import active_client, run_tasks
from cnm_dask.runtime.scratch import Scratch, require_disk

log = logging.getLogger(__name__)

# Smaller arrays travel faster in the graph than through a file.
_PARKED_BYTES = 1_000_000


@dataclass(frozen=True)
class Block:
    index: Index  # in the plan's grid
    box: Box  # time counts the snapshots that are handed out
    place: Place
    values: Task  # gives (time, *dims)
    weights: Task | None  # gives (points,)
    split: Task | None = None  # of anomalies: gives the values and the amplitudes that they lost


class Blocks:
    """Stages the record or takes it into memory on first use, if the plan says so.

    A staged copy goes to `scratch`, where tiles left by an interrupted run are taken over, and
    where it is made in rounds if space is short. Given a plain folder or nothing, it goes whole to
    a temporary one that lasts until `close`.

    `of_field` hands out `snapshots`. If they are anomalies, that is in float64 and may be fewer
    than the `source` has, on which the plan's grids lie.
    """

    def __init__(
        self, snapshots: Snapshots, plan: Plan, scratch: Scratch | Location | None = None
    ) -> None:
        self.snapshots, self.source, self.plan = snapshots, as_read(snapshots), plan
        self._amplitudes: list[np.ndarray] = []
        self.mending: Callable[[int, Block], Task] | None = None  # gives a block's mended values
        self.mend_likewise: Callable[[Blocks], None] | None = None
        self._scratch = scratch
        self._held: Held | None = None
        self._futures: dict[int, dict[Index, Any]] = {}
        self._temporary: Scratch | None = None
        self._rounds: list[tuple[Round, DataNode]] = []

    def close(self) -> None:
        if self._temporary:
            remove_tree(self._temporary.path)
        self._temporary, self._rounds, self._held, self._futures = None, [], None, {}

    @contextmanager
    def replanned(self, plan: Plan) -> Iterator["Blocks"]:
        """The same record for another route. Blocks of the same shape are not read again."""
        own = self.plan
        if own.held_by == "driver" and not plan.held_by:
            self._held = None  # that route needs the room for its matrix
        elif plan.fields == own.fields:
            self.plan = replace(plan, held_by=own.held_by)
            try:
                yield self
            finally:
                self.plan = own
            return
        scratch = self._scratch.path if isinstance(self._scratch, Scratch) else self._scratch
        with closing(Blocks(self.snapshots, replace(plan, held_by=None), scratch)) as others:
            if self.mend_likewise:
                self.mend_likewise(others)
            yield others

    def of_field(self, graph: Graph, number: int) -> Iterator[Block]:
        if isinstance(self.snapshots, Anomalies):
            return self._anomalies(graph, number, self.snapshots)
        return self.as_read(graph, number)

    def as_read(self, graph: Graph, number: int) -> Iterator[Block]:
        """The source's blocks, mended but with their cycle."""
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

    def _anomalies(self, graph: Graph, number: int, wanted: Anomalies) -> Iterator[Block]:
        design, before = wanted.cycle.at(wanted.times), np.r_[0, np.cumsum(wanted.kept)].tolist()
        edges, name = self.plan.fields[number].blocks.edges[0], wanted.fields[number].name
        stretches = [
            [
                graph.hold("cycle", self.constant(a[start:stop], a.nbytes))
                for a in (design, wanted.kept)
            ]
            for start, stop in pairwise(edges)
        ]
        stored, fitted, solver = None, None, None
        if wanted.amplitudes is not None:
            stored = self.spatial_pieces(graph, number, wanted.amplitudes[name].variable)
        elif len(stretches) > 1:
            fitted = graph.share("cycle", self._fit_cycle(wanted)[number])
        else:
            matrix = wanted.cycle.solver(wanted.times)
            solver = graph.hold("cycle", self.constant(matrix, matrix.nbytes))
        for block in self.as_read(graph, number):
            rows, own = block.box[0], stretches[block.index[0]]
            box = (slice(before[rows.start], before[rows.stop]), *block.box[1:])
            if box[0].start == box[0].stop:
                continue
            if solver is not None:
                split = Task(None, cycles.split_slab, block.place, block.values, solver, *own)
            else:
                amplitudes = fitted if stored is None else stored[block.index]
                split = Task(None, cycles.split_block, block.values, amplitudes, *own)
            yield replace(block, box=box, values=Task(None, getitem, split, 0), split=split)

    def _fit_cycle(self, wanted: Anomalies) -> list[np.ndarray]:
        """Stretches of time cannot fit their own cycle. It takes a pass, and is small."""
        if not self._amplitudes:
            graph, totals, solver = Graph(), [], wanted.cycle.solver(wanted.times)
            for number in range(len(wanted.fields)):
                shares = []
                for b in self.as_read(graph, number):
                    own = self.constant(solver[:, b.box[0]], solver.nbytes)
                    shares.append(graph.add("cycle", cycles.share_of, b.place, b.values, own))
                totals.append(graph.reduce("merge", cycles.merge_shares, shares))
            self._amplitudes = list(map(cycles.amplitudes_of, graph.run("Cycle", totals)))
        return self._amplitudes

    def _values(self, graph: Graph, number: int) -> Callable[[Index], Task]:
        if self.plan.held_by == "driver":
            return self._from_memory(graph, number)
        if self.plan.held_by == "workers" and (futures := self._on_workers(number)):
            return lambda index: Task(None, np.asarray, futures[index])
        return self._from_disk(graph, number)

    def _from_memory(self, graph: Graph, number: int) -> Callable[[Index], Task]:
        if self._held is None:
            held, loading = Held(self.plan, self._dtypes), Graph()
            if windows := whole_round(self.snapshots, self.plan):
                tiles = TileReader(loading, self.source, self.plan)
                batches = batches_of(self.source, self.plan, windows, few=False)
                loading.run(
                    "Reading", [loading.add("read", held.write, b, tiles[b]) for b in batches]
                )
            self._held = held
        held = self._held
        if held.has(number):
            return lambda index: Task(None, Held.read, held, number, index)
        read = self._from_disk(graph, number)
        return lambda index: Task(None, Held.keep, held, number, index, read(index))

    def _on_workers(self, number: int) -> dict[Index, Any]:
        """The futures of a field's blocks. Dask reads again those that are lost with a worker."""
        if number not in self._futures:
            graph, indices = Graph(), list(self.plan.fields[number].blocks.indices())
            read = self._from_disk(graph, number)
            keys = [graph.add("read", np.ascontiguousarray, read(index)).key for index in indices]
            if gates_in(graph.tasks):  # staged in rounds, they could not be read again
                return {}
            futures = run_tasks("Reading", graph.tasks, keys, local=False, keep=True)
            self._futures[number] = dict(zip(indices, futures, strict=True))
        return self._futures[number]

    @property
    def _dtypes(self) -> list[np.dtype]:
        return [field.dtype for field in self.snapshots.fields]

    def _from_disk(self, graph: Graph, number: int) -> Callable[[Index], Task]:
        field, plan = self.snapshots.fields[number], self.plan.fields[number]
        if plan.tiles is None:
            return FieldPieces(graph, field, self.snapshots.time_dim, plan.blocks).__getitem__
        self._rounds = self._rounds or self._arrange_staging()
        reads = {}
        for windows, node in self._rounds:
            if number in windows:
                graph.tasks[node.key] = node
                for index in plan.blocks.touching(windows[number]):
                    reads[index] = Task(None, Staged.read, TaskRef(node.key), number, index)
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
    def _staged_for_now(self, scratch: Scratch, windows: Round) -> Iterator[Staged]:
        try:
            yield self._stage(scratch, windows)
        finally:
            remove_tree(scratch.path)

    def _stage(self, scratch: Scratch, windows: Round) -> Staged:
        make_folder(scratch.path)
        graph, writes, needed, found = Graph(), [], 0, files_in(scratch.path)
        batches = batches_of(self.source, self.plan, windows, few=not is_remote(scratch.path))
        copy = Staged(scratch, self.plan, self._dtypes, windows, batches)
        target, tiles = graph.share("staged", copy), TileReader(graph, self.source, self.plan)
        for batch, (name, size) in zip(batches, copy.files, strict=True):
            if name not in found or int(found[name][0]) != size:
                writes.append(graph.add("stage", Staged.write, target, batch, tiles[batch]))
                needed += size
        require_disk(scratch.path, needed)
        if writes:
            graph.run("Staging", writes)
        return copy


class SpatialPieces(Pieces):
    """Pieces that are the same for every stretch of time."""

    def __getitem__(self, index: Index) -> Task:
        return super().__getitem__((0, *index[1:]))


def _product(shape: tuple[int, ...], *factors: np.ndarray) -> np.ndarray:
    weights = np.ones((1, *shape))
    for factor in factors:
        weights *= factor
    return weights.ravel()
