"""How a record is cut into blocks, given its chunks and the workers' memory.

A block is what one task of a route works on. Where the source's chunks lie across the blocks, it is
read once in tiles, which are boxes of whole chunks, and a copy is cut into the blocks.
"""

from dataclasses import dataclass, replace
from itertools import accumulate, pairwise
from math import prod

import xarray as xr
from dask.utils import format_bytes

from cnm_dask.data.anomalies import Anomalies, as_read
from cnm_dask.data.snapshots import Field, Snapshots
from cnm_dask.errors import InputError
from cnm_dask.runtime.grid import Grid, grow
from cnm_dask.runtime.internals import is_in_memory
from cnm_dask.runtime.resources import present_resources

# Larger blocks are no faster. The cap also makes the plan, and so each rounding error,
# the same on all clusters with half a gigabyte per thread or more, for records up to 100 GB.
BLOCK_BYTES = 48_000_000
# A task holds its block, the compressed and decoded chunks it came from, and its result.
_BLOCKS_PER_TASK = 10
# Reading takes so many times the size of what is read: compressed, decoded, and in its place.
COPIES_TO_READ = 3
# A block may grow to this share of its task, if it then spans whole chunks and needs no copy.
_COLUMN_SHARE = 0.25
# With more blocks than this, the scheduler and the file system do better with larger ones.
_MANY_BLOCKS = 2000
_LARGE_RECORD_BYTES = 100_000_000_000
# Arithmetic is in float32 at least, so smaller numbers are counted as that.
_LEAST_ITEMSIZE = 4
# Files for single snapshots are slow to parse, so even a small record is shared among tasks.
_LEAST_TILES = 16
# Less than this is read again sooner than workers have it shared out.
_LEAST_HELD_ON_WORKERS = 100_000_000

_ROUTES = {
    "gram": "exact, by the Gram matrix",
    "covariance": "exact, by the covariance matrix (fewer values than snapshots)",
    "krylov": "leading modes by block Krylov iteration",
}


@dataclass(frozen=True)
class FieldPlan:
    """Grids over (time, *dims). With `tiles`, the source is read in those and then cut anew."""

    blocks: Grid
    tiles: Grid | None


@dataclass(frozen=True)
class Plan:
    """On the covariance route a block spans all points, on the others all times."""

    route: str
    fields: tuple[FieldPlan, ...]
    held_by: str | None = None  # "driver" or "workers", if the blocks are kept in memory
    single: bool = False  # whether products are formed in float32
    matrix_bytes: int = 0  # what a task that merges partial results holds
    bands: tuple[int, ...] = ()  # the rows at which the Gram matrix is cut, from 0 to M
    seconds: float = 0.0  # the estimate for the POD and its fields
    step_seconds: float = 0.0  # of those: for one Krylov pass, or for an exact route's own work
    most_passes: int = 0  # of the Krylov route, in each precision
    fallback: "Plan | None" = None  # the exact route, if that fits too

    @property
    def block_count(self) -> int:
        return sum(len(field.blocks) for field in self.fields)

    @property
    def band_count(self) -> int:
        return max(0, len(self.bands) - 1)

    @property
    def is_tiled(self) -> bool:
        return any(field.tiles for field in self.fields)

    @property
    def staged(self) -> bool:
        return self.is_tiled and self.held_by != "driver"

    def describe(self) -> str:
        route = _ROUTES[self.route]
        if self.route == "krylov":
            route += f" (the exact route {'is slower' if self.fallback else 'does not fit'})"
        if self.single:
            route = f"{route.removeprefix('exact, ')}, in single precision"
        noun = "blocks" if self.block_count > 1 else "block"
        notes = [f"{route}, in {self.block_count} {noun}"]
        if self.band_count > 1:
            notes.append(f"the matrix is formed in {self.band_count} tiles")
        if self.staged:
            notes.append("staged on disk, to read the source only once")
        if self.held_by == "driver":
            notes.append("kept in memory")
        elif self.held_by == "workers":
            notes.append("kept in the workers' memory")
        return "; ".join(notes)


def holder_of(snapshots: Snapshots, room: int, is_cluster: bool) -> str | None:
    """Who keeps the decoded source between passes, given `room` bytes for it, if anyone does."""
    source = as_read(snapshots)
    if source.nbytes > room or source.is_in_memory:
        return None
    if not is_cluster:
        return "driver"
    return "workers" if source.nbytes >= _LEAST_HELD_ON_WORKERS else None


def make_plan(
    snapshots: Snapshots, memory: int, extra_rows: int = 0, route: str | None = None
) -> Plan:
    """For a single pass. A task has `memory`, and `extra_rows` float64 fields beside its block."""
    route = route or ("gram" if snapshots.size >= snapshots.count else "covariance")
    plan = Plan(route, cut_fields(snapshots, memory, route, extra_rows))
    if plan.staged:
        resources = present_resources()
        if not resources.is_cluster:
            return replace(plan, held_by=holder_of(snapshots, resources.free, is_cluster=False))
    return plan


def cut_fields(
    snapshots: Snapshots, memory: int, route: str, extra_rows: int = 0
) -> tuple[FieldPlan, ...]:
    """Each field's blocks for this route, with tiles if they cannot be read from the source."""
    if isinstance(snapshots, Anomalies):
        # The float64 anomalies, and the amplitudes as they are fitted and handed out.
        extra_rows += snapshots.count + 2 * len(snapshots.cycle.terms)
        snapshots = as_read(snapshots)
    budget = _Budget.of(snapshots, memory)
    chunks = [_chunk_shape(field, snapshots.time_dim) for field in snapshots.fields]
    span = _stretch_length(snapshots, chunks, budget) if route == "covariance" else snapshots.count
    plans = []
    for field, chunk in zip(snapshots.fields, chunks, strict=True):
        _require_chunk_fits(field, prod(chunk) * field.dtype.itemsize, memory)
        if route == "covariance":
            space = field.shape
            is_direct = span >= chunk[0]
        else:
            space, is_direct = _slab_shape(field, chunk, span, extra_rows, budget)
        blocks = Grid.regular((snapshots.count, *field.shape), (span, *space))
        tiles = None
        if field.is_costly:
            tiles = _whole_files(snapshots, field, budget.block)
        elif not is_direct:
            tiles = _tiles(field, snapshots.time_dim, chunk, budget.block // _itemsize(field))
        plans.append(FieldPlan(blocks, tiles))
    return tuple(plans)


@dataclass(frozen=True)
class _Budget:
    """In bytes."""

    task: int
    block: int
    column: float  # a block that is larger, so as to span whole chunks

    @classmethod
    def of(cls, snapshots: Snapshots, memory: int) -> "_Budget":
        is_large = snapshots.nbytes >= _LARGE_RECORD_BYTES
        wanted = snapshots.nbytes // _MANY_BLOCKS if is_large else BLOCK_BYTES
        block = min(wanted, memory // _BLOCKS_PER_TASK)
        return cls(memory, block, _COLUMN_SHARE * _BLOCKS_PER_TASK * block)


def _stretch_length(snapshots: Snapshots, chunks: list[tuple[int, ...]], budget: _Budget) -> int:
    """The snapshots in a block that spans all points: whole chunks, unless those are too long."""
    snapshot_bytes = 8 * snapshots.size
    most_snapshots = budget.block // snapshot_bytes
    longest_chunk = max(chunk[0] for chunk in chunks)
    (span,) = grow([snapshots.count], [longest_chunk], most_snapshots)
    if span * snapshot_bytes > budget.column:
        (span,) = grow([snapshots.count], [1], most_snapshots)
    return span


def _slab_shape(
    field: Field, chunk: tuple[int, ...], count: int, extra_rows: int, budget: _Budget
) -> tuple[tuple[int, ...], bool]:
    """The shape in space of a block that spans all times, and whether it is read directly.

    It is if a column of chunks through all times fits in a task, or if one chunk is such a column.
    """
    point_bytes = count * _itemsize(field) + 8 * extra_rows
    column_bytes = prod(chunk[1:]) * point_bytes
    column_fits = column_bytes <= budget.column and not field.is_costly
    has_room = not extra_rows or COPIES_TO_READ * column_bytes <= budget.task
    is_direct = column_fits or (chunk[0] >= count and has_room)
    unit = chunk[1:] if is_direct else [1] * len(field.shape)
    return grow(field.shape, unit, budget.block // point_bytes), is_direct


def _itemsize(field: Field) -> int:
    return max(_LEAST_ITEMSIZE, field.dtype.itemsize)


def _require_chunk_fits(field: Field, chunk_bytes: int, memory: int) -> None:
    if COPIES_TO_READ * chunk_bytes > memory:
        raise InputError(
            f"One chunk of {field.name!r} holds {format_bytes(chunk_bytes)}, and reading it takes "
            f"three times that, but a worker thread has {format_bytes(memory)}. Raise "
            "`memory_limit=`, or save the data in smaller chunks."
        )


def _chunk_shape(field: Field, time_dim: str) -> tuple[int, ...]:
    dims = (time_dim, *field.dims)
    return tuple(max(_chunk_length(part, dim) for part in field.parts) for dim in dims)


def _chunk_length(variable: xr.Variable, dim: str) -> int:
    if variable.chunks:
        return max(variable.chunksizes[dim])
    if is_in_memory(variable):
        return 1
    stored_chunks = variable.encoding.get("preferred_chunks", {})
    return min(variable.sizes[dim], stored_chunks.get(dim, 1))


def _whole_files(snapshots: Snapshots, field: Field, budget: int) -> Grid:
    """A file for each snapshot is read once for all its fields, and by many tasks even if small."""
    file_bytes = sum(other.size * _itemsize(other) for other in snapshots.fields if other.is_costly)
    span = max(1, min(budget // file_bytes, snapshots.count // _LEAST_TILES))
    return Grid.regular((snapshots.count, *field.shape), (span, *field.shape))


def _tiles(field: Field, time_dim: str, chunk: tuple[int, ...], most_values: int) -> Grid:
    """Tiles of whole chunks. The cuts in time restart with each part, as its chunks do."""
    lengths = [part.sizes[time_dim] for part in field.parts]
    span, *space = grow((max(lengths), *field.shape), chunk, most_values)
    starts = list(accumulate(lengths, initial=0))
    cuts = [cut for start, stop in pairwise(starts) for cut in range(start, stop, span)]
    return Grid(((*cuts, starts[-1]), *Grid.regular(field.shape, space).edges))
