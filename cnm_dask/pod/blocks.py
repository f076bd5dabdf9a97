"""The blocks of a record as graph arguments, read from the source, from staging or from memory.

A route asks for a field's blocks, and gets tasks that give their values. It need not know where
they come from, whether gaps were mended, or whether a cycle was taken out.
"""

import logging
import uuid
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass, replace
from functools import cached_property, partial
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
from cnm_dask.pod.kernels import as_table
from cnm_dask.pod.panels import Slab
from cnm_dask.pod.plan import Plan
from cnm_dask.pod.reading import FieldPieces, Pieces
from cnm_dask.pod.removal import Removal, axes_of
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

# Gives the task for the values of a field's block at an index.
_Reader = Callable[[Index], Task]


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

    A staged copy goes to `scratch`, as `_StagingArea` describes, and a temporary one lasts until
    `close`.

    `of_field` hands out `snapshots`. If they are anomalies, that is in float64 and may be fewer
    than the `source` has, on which the plan's grids lie. Fields are known by their number.
    """

    def __init__(
        self, snapshots: Snapshots, plan: Plan, scratch: Scratch | Location | None = None
    ) -> None:
        self.snapshots = snapshots
        self.source = as_read(snapshots)
        self.plan = plan
        self.mending: Callable[[int, Block], Task] | None = None  # gives a block's mended values
        self.mend_likewise: Callable[[Blocks], None] | None = None  # sets that of other `Blocks`
        self._scratch = scratch
        self._staging = _StagingArea(snapshots, scratch)
        self._held: Held | None = None
        self._futures: dict[int, dict[Index, Any]] = {}
        self._amplitudes: list[np.ndarray] = []

    def close(self) -> None:
        self._staging.close()
        self._held = None
        self._futures = {}

    @contextmanager
    def replanned(self, plan: Plan) -> Iterator["Blocks"]:
        """The same record for another route. Blocks of the same shape are not read again."""
        first_plan = self.plan
        if first_plan.held_by == "driver" and not plan.held_by:
            self._held = None  # that route needs the room for its matrix
        elif plan.fields == first_plan.fields:
            self.plan = replace(plan, held_by=first_plan.held_by)
            try:
                yield self
            finally:
                self.plan = first_plan
            return
        scratch = self._scratch.path if isinstance(self._scratch, Scratch) else self._scratch
        with closing(Blocks(self.snapshots, replace(plan, held_by=None), scratch)) as new_blocks:
            if self.mend_likewise:
                self.mend_likewise(new_blocks)
            yield new_blocks

    def of_field(self, graph: Graph, number: int) -> Iterator[Block]:
        if isinstance(self.snapshots, Anomalies):
            return self._anomalies(graph, number, self.snapshots)
        return self.as_read(graph, number)

    @property
    def removal(self) -> Removal | None:
        """Of a cycle that is still to be fitted, if the route's blocks span all times."""
        return None if self.plan.route == "covariance" else self._removal

    @cached_property
    def _removal(self) -> Removal | None:
        anomalies = self.snapshots
        if not isinstance(anomalies, Anomalies) or anomalies.amplitudes is not None:
            return None
        design = anomalies.cycle.at(anomalies.times)
        axes = axes_of(design, anomalies.cycle.solver(anomalies.times))
        return Removal(axes, np.flatnonzero(anomalies.kept))

    def slabs(
        self, graph: Graph, number: int, unit_variance: bool, keeps_cycle: bool = False
    ) -> list[Task]:
        """Tasks that give each block as a `Slab`. The plan's blocks must span all times."""
        removal = None
        if self.removal and not keeps_cycle:
            arrays = [self.constant(array, array.nbytes) for array in vars(self.removal).values()]
            removal = graph.add("cycle", Removal, *arrays)
        blocks = self.as_read(graph, number) if self.removal else self.of_field(graph, number)
        return [
            Task(None, _slab, block.place, block.values, block.weights, unit_variance, removal)
            for block in blocks
        ]

    def as_read(self, graph: Graph, number: int) -> Iterator[Block]:
        """The source's blocks, mended but with their cycle."""
        field = self.snapshots.fields[number]
        grid = self.plan.fields[number].blocks
        read = self._reader(graph, number)
        factors = [self.spatial_pieces(graph, number, factor) for factor in field.weights]
        for index in grid.indices():
            box = grid.box(index)
            weights = None
            if factors:
                pieces = [factor[index] for factor in factors]
                weights = Task(None, _product, extent(box)[1:], *pieces)
            block = Block(index, box, Place(field.name, field.dims, box), read(index), weights)
            if self.mending:
                block = replace(block, values=self.mending(number, block))
            yield block

    def spatial_pieces(self, graph: Graph, number: int, variable: xr.Variable) -> "SpatialPieces":
        """Cut a variable as the field is cut in space. It may have one more dimension in front."""
        field = self.snapshots.fields[number]
        lead_dim = next((str(dim) for dim in variable.dims if dim not in field.dims), "")
        lead_edges = (0, variable.sizes.get(lead_dim, 1))
        grid = Grid((lead_edges, *self.plan.fields[number].blocks.edges[1:]))
        constant = partial(self.constant, whole_bytes=variable.nbytes)
        return SpatialPieces(graph, field.name, variable, (lead_dim, *field.dims), grid, constant)

    def constant(self, values: np.ndarray, whole_bytes: int) -> Any:
        """A graph argument for a piece of an array. A large array bypasses the scheduler."""
        if whole_bytes > _PARKED_BYTES and isinstance(self._scratch, Scratch) and active_client():
            return self._scratch.park(values)
        return values

    def _anomalies(self, graph: Graph, number: int, anomalies: Anomalies) -> Iterator[Block]:
        """The blocks less their cycle, at the times that are selected.

        The cycle's amplitudes are those of an earlier fit if there is one. Otherwise a block that
        spans all times fits its own, and stretches of time share those of an extra pass.
        """
        design = anomalies.cycle.at(anomalies.times)
        selected = anomalies.kept
        selected_before = np.r_[0, np.cumsum(selected)].tolist()
        stretches = []  # the design matrix and the selection of each
        for start, stop in pairwise(self.plan.fields[number].blocks.edges[0]):
            design_rows = self.constant(design[start:stop], design.nbytes)
            selected_rows = self.constant(selected[start:stop], selected.nbytes)
            stretches.append((graph.hold("cycle", design_rows), graph.hold("cycle", selected_rows)))

        stored = None
        fitted = None
        solver = None
        if anomalies.amplitudes is not None:
            name = anomalies.fields[number].name
            stored = self.spatial_pieces(graph, number, anomalies.amplitudes[name].variable)
        elif len(stretches) > 1:
            fitted = graph.share("cycle", self._fit_cycle(anomalies)[number])
        else:
            matrix = anomalies.cycle.solver(anomalies.times)
            solver = graph.hold("cycle", self.constant(matrix, matrix.nbytes))

        for block in self.as_read(graph, number):
            rows, *space = block.box
            times = slice(selected_before[rows.start], selected_before[rows.stop])
            if times.start == times.stop:
                continue
            stretch = stretches[block.index[0]]
            if solver is not None:
                split = Task(None, cycles.split_slab, block.place, block.values, solver, *stretch)
            else:
                amplitudes = fitted if stored is None else stored[block.index]
                split = Task(None, cycles.split_block, block.values, amplitudes, *stretch)
            values = Task(None, getitem, split, 0)
            yield replace(block, box=(times, *space), values=values, split=split)

    def _fit_cycle(self, anomalies: Anomalies) -> list[np.ndarray]:
        """Each field's amplitudes. They take a pass, and are small."""
        if self._amplitudes:
            return self._amplitudes
        graph = Graph()
        solver = anomalies.cycle.solver(anomalies.times)
        totals = []
        for number in range(len(anomalies.fields)):
            shares = []
            for block in self.as_read(graph, number):
                columns = self.constant(solver[:, block.box[0]], solver.nbytes)
                share = graph.add("cycle", cycles.share_of, block.place, block.values, columns)
                shares.append(share)
            totals.append(graph.reduce("merge", cycles.merge_shares, shares))
        self._amplitudes = [cycles.amplitudes_of(total) for total in graph.run("Cycle", totals)]
        return self._amplitudes

    def _reader(self, graph: Graph, number: int) -> _Reader:
        if self.plan.held_by == "driver":
            return self._from_memory(graph, number)
        if self.plan.held_by == "workers" and (futures := self._on_workers(number)):
            return lambda index: Task(None, np.asarray, futures[index])
        return self._from_disk(graph, number)

    def _from_memory(self, graph: Graph, number: int) -> _Reader:
        """Tiled fields are loaded at once. The others are kept as their first pass reads them."""
        if self._held is None:
            self._held = self._load_tiles()
        held = self._held
        if held.has(number):
            return lambda index: Task(None, Held.read, held, number, index)
        read = self._from_disk(graph, number)
        return lambda index: Task(None, Held.keep, held, number, index, read(index))

    def _load_tiles(self) -> Held:
        held = Held(self.plan, [field.dtype for field in self.snapshots.fields])
        if windows := whole_round(self.snapshots, self.plan):
            graph = Graph()
            tiles = TileReader(graph, self.source, self.plan)
            batches = batches_of(self.source, self.plan, windows, few=False)
            writes = [graph.add("read", held.write, batch, tiles[batch]) for batch in batches]
            graph.run("Reading", writes)
        return held

    def _on_workers(self, number: int) -> dict[Index, Any]:
        """The futures of a field's blocks. Dask reads again those that are lost with a worker."""
        if number not in self._futures:
            graph = Graph()
            indices = list(self.plan.fields[number].blocks.indices())
            read = self._from_disk(graph, number)
            keys = [graph.add("read", np.ascontiguousarray, read(index)).key for index in indices]
            if gates_in(graph.tasks):  # staged in rounds, they could not be read again
                return {}
            futures = run_tasks("Reading", graph.tasks, keys, local=False, keep=True)
            self._futures[number] = dict(zip(indices, futures, strict=True))
        return self._futures[number]

    def _from_disk(self, graph: Graph, number: int) -> _Reader:
        field_plan = self.plan.fields[number]
        if field_plan.tiles is None:
            field = self.snapshots.fields[number]
            return FieldPieces(graph, field, self.snapshots.time_dim, field_plan.blocks).__getitem__
        reads = {}
        for windows, copy in self._staging.copies(self.plan):
            if number in windows:
                graph.tasks[copy.key] = copy
                for index in field_plan.blocks.touching(windows[number]):
                    reads[index] = Task(None, Staged.read, TaskRef(copy.key), number, index)
        return reads.__getitem__


class SpatialPieces(Pieces):
    """Pieces that are the same for every stretch of time."""

    def __getitem__(self, index: Index) -> Task:
        return super().__getitem__((0, *index[1:]))


class _StagingArea:
    """Stages the record on first use.

    In a `Scratch`, tiles left by an interrupted run are taken over, and the copy is made in rounds
    if space is short. Given a plain folder or nothing, it goes whole to a temporary one that lasts
    until `close`.
    """

    def __init__(self, snapshots: Snapshots, scratch: Scratch | Location | None) -> None:
        self._source = as_read(snapshots)
        self._scratch = scratch
        self._temporary: Scratch | None = None
        self._copies: list[tuple[Round, DataNode]] = []

    def copies(self, plan: Plan) -> list[tuple[Round, DataNode]]:
        """Each round, with the graph node that gives its `Staged` copy."""
        if not self._copies:
            self._copies = self._arrange(plan)
        return self._copies

    def close(self) -> None:
        if self._temporary:
            remove_tree(self._temporary.path)
        self._temporary = None
        self._copies = []

    def _arrange(self, plan: Plan) -> list[tuple[Round, DataNode]]:
        if isinstance(self._scratch, Scratch):
            scratch = Scratch(self._scratch.path / "tiles")
            staged_bytes = sum(int(size) for size, *_ in files_in(scratch.path).values())
            reserved = self._scratch.reserved - staged_bytes
            rounds = staging_rounds(self._source, plan, self._scratch.path, reserved)
        else:
            scratch = Scratch.temporary(self._scratch)
            self._temporary = scratch
            rounds = [whole_round(self._source, plan)]
        name = f"staged-{uuid.uuid4().hex}"
        if len(rounds) == 1:
            copy = _stage(self._source, plan, scratch, rounds[0])
            return [(rounds[0], DataNode((name, 0), copy))]
        log.info(
            "Scratch space is short, so each pass stages the source in %d rounds.", len(rounds)
        )
        remove_tree(scratch.path)
        copies = []
        for number, windows in enumerate(rounds):
            gate = Gate(partial(_staged_for_now, self._source, plan, scratch, windows))
            copies.append((windows, DataNode((name, number), gate)))
        return copies


@contextmanager
def _staged_for_now(
    source: Snapshots, plan: Plan, scratch: Scratch, windows: Round
) -> Iterator[Staged]:
    try:
        yield _stage(source, plan, scratch, windows)
    finally:
        remove_tree(scratch.path)


def _stage(source: Snapshots, plan: Plan, scratch: Scratch, windows: Round) -> Staged:
    """Write those files of the copy that are not whole already."""
    make_folder(scratch.path)
    existing = files_in(scratch.path)
    batches = batches_of(source, plan, windows, few=not is_remote(scratch.path))
    copy = Staged(scratch, plan, [field.dtype for field in source.fields], windows, batches)
    graph = Graph()
    shared_copy = graph.share("staged", copy)
    tiles = TileReader(graph, source, plan)
    writes = []
    needed_bytes = 0
    for batch, (name, size) in zip(batches, copy.files, strict=True):
        if name not in existing or int(existing[name][0]) != size:
            writes.append(graph.add("stage", Staged.write, shared_copy, batch, tiles[batch]))
            needed_bytes += size
    require_disk(scratch.path, needed_bytes)
    if writes:
        graph.run("Staging", writes)
    return copy


def _slab(
    place: Place, values: np.ndarray, weights: Any, unit_variance: bool, removal: Removal | None
) -> Slab:
    return Slab(place, as_table(values), weights, unit_variance, removal)


def _product(shape: tuple[int, ...], *factors: np.ndarray) -> np.ndarray:
    """The weight of each point in a box of this shape."""
    weights = np.ones((1, *shape))
    for factor in factors:
        weights *= factor
    return weights.ravel()
