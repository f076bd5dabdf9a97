"""How a record is cut into blocks, given its chunks and the workers' memory."""

from dataclasses import dataclass, replace
from itertools import accumulate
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
_COLUMN_SHARE = 0.25
# With more blocks than this, the scheduler and the file system do better with larger ones.
_MANY_BLOCKS = 2000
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
    single: bool = False
    matrix_bytes: int = 0  # what a task that merges partial results holds
    bands: tuple[int, ...] = ()  # the rows at which the Gram matrix is cut into tiles
    seconds: float = 0.0
    step_seconds: float = 0.0  # of those: for one Krylov pass, or for an exact route's own work
    most_passes: int = 0  # of the Krylov route, in each precision
    fallback: "Plan | None" = None  # the exact route, if that fits too

    @property
    def block_count(self) -> int:
        return sum(len(field.blocks) for field in self.fields)

    @property
    def is_tiled(self) -> bool:
        return any(field.tiles for field in self.fields)

    @property
    def staged(self) -> bool:
        return self.is_tiled and self.held_by != "driver"

    def describe(self) -> str:
        count, route = self.block_count, _ROUTES[self.route]
        if self.route == "krylov":
            route += f" (the exact route {'is slower' if self.fallback else 'does not fit'})"
        if self.single:
            route = f"{route.removeprefix('exact, ')}, in single precision"
        notes = {
            f"the matrix is formed in {len(self.bands) - 1} tiles": len(self.bands) > 2,
            "staged on disk, to read the source only once": self.staged,
            "kept in memory": self.held_by == "driver",
            "kept in the workers' memory": self.held_by == "workers",
        }
        blocks = f"{route}, in {count} block{'s' * (count > 1)}"
        return "; ".join([blocks, *(note for note, holds in notes.items() if holds)])


def holder_of(snapshots: Snapshots, room: int, is_cluster: bool) -> str | None:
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
    if plan.staged and not (resources := present_resources()).is_cluster:
        return replace(plan, held_by=holder_of(snapshots, resources.free, False))
    return plan


def cut_fields(
    snapshots: Snapshots, memory: int, route: str, extra_rows: int = 0
) -> tuple[FieldPlan, ...]:
    gram = route != "covariance"
    if isinstance(snapshots, Anomalies):
        extra_rows += snapshots.count + 2 * len(snapshots.cycle.terms)
        snapshots = as_read(snapshots)
    wanted = BLOCK_BYTES if snapshots.nbytes < 1e11 else snapshots.nbytes // _MANY_BLOCKS
    budget = min(wanted, memory // _BLOCKS_PER_TASK)
    column = _COLUMN_SHARE * _BLOCKS_PER_TASK * budget
    units = [_chunk_shape(field, snapshots.time_dim) for field in snapshots.fields]
    if gram:
        span = snapshots.count
    else:
        limit = budget // (8 * snapshots.size)
        (span,) = grow([snapshots.count], [max(unit[0] for unit in units)], limit)
        if 8 * span * snapshots.size > column:
            (span,) = grow([snapshots.count], [1], limit)
    plans = []
    for field, unit in zip(snapshots.fields, units, strict=True):
        itemsize = max(4, field.dtype.itemsize)
        _require_chunk_fits(field, prod(unit) * field.dtype.itemsize, memory)
        point_bytes = span * itemsize + 8 * extra_rows
        if gram:
            # Reading straight from the source works if a whole column of chunks fits in a task.
            fits = prod(unit[1:]) * point_bytes <= column and not field.is_costly
            has_room = not extra_rows or 3 * prod(unit[1:]) * point_bytes <= memory
            direct = fits or (unit[0] >= span and has_room)
            steps = unit[1:] if direct else [1] * len(field.shape)
            space = grow(field.shape, steps, budget // point_bytes)
        else:
            direct, space = span >= unit[0], field.shape
        blocks = Grid.regular((snapshots.count, *field.shape), (span, *space))
        tiles = None
        if field.is_costly:
            tiles = _whole_files(snapshots, field, budget)
        elif not direct:
            tiles = _tiles(field, snapshots.time_dim, unit, budget // itemsize)
        plans.append(FieldPlan(blocks, tiles))
    return tuple(plans)


def _require_chunk_fits(field: Field, chunk_bytes: int, memory: int) -> None:
    if 3 * chunk_bytes > memory:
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
    return min(variable.sizes[dim], variable.encoding.get("preferred_chunks", {}).get(dim, 1))


def _whole_files(snapshots: Snapshots, field: Field, budget: int) -> Grid:
    """A file for each snapshot is read once for all its fields, and by many tasks even if small."""
    size = sum(f.size * max(4, f.dtype.itemsize) for f in snapshots.fields if f.is_costly)
    span = max(1, min(budget // size, snapshots.count // _LEAST_TILES))
    return Grid.regular((snapshots.count, *field.shape), (span, *field.shape))


def _tiles(field: Field, time_dim: str, unit: tuple[int, ...], limit: int) -> Grid:
    """Tiles of whole chunks. The cuts in time restart with each part, as its chunks do."""
    lengths = [part.sizes[time_dim] for part in field.parts]
    span, *space = grow((max(lengths), *field.shape), unit, limit)
    starts = list(accumulate(lengths, initial=0))
    cuts = [cut for a, n in zip(starts, lengths, strict=False) for cut in range(a, a + n, span)]
    return Grid(((*cuts, starts[-1]), *Grid.regular(field.shape, space).edges))
