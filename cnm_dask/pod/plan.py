"""The route that is quickest and fits, and how the record is cut into blocks for it."""

from bisect import bisect_right
from dataclasses import dataclass, replace
from itertools import accumulate
from math import prod, sqrt

import xarray as xr
from dask.utils import format_bytes

from cnm_dask.data.anomalies import Anomalies, as_read
from cnm_dask.data.snapshots import Field, Snapshots
from cnm_dask.errors import InputError
from cnm_dask.pod.lanczos import block_width
from cnm_dask.pod.timing import Timing
from cnm_dask.runtime.grid import Grid, grow
from cnm_dask.runtime.resources import Resources, present_resources
from cnm_dask.runtime.spooling import driver_memory

# Larger blocks are no faster. The cap also makes the plan, and so each rounding error,
# the same on all clusters with half a gigabyte per thread or more, for records up to 100 GB.
BLOCK_BYTES = 48_000_000
# A task holds its block, the compressed and decoded chunks it came from, and its result.
_BLOCKS_PER_TASK = 10
_COLUMN_SHARE = 0.25
# A merge holds four partial matrices and their sum.
_MATRICES_PER_TASK = 6
# Partial sums also wait between merges, so a larger Gram matrix is formed in tiles.
GRAM_TILE_BYTES = 60_000_000
_GRAM_TILES_PER_TASK = 8
# LAPACK needs the matrix, a copy, and twice its size to work in.
_MATRICES_PER_EIGENPROBLEM = 4
# With more blocks than this, the scheduler and the file system do better with larger ones.
_MANY_BLOCKS = 2000
_LEAST_TILES = 16
# Iterating is as slow as the spectrum is flat, so it must promise to save this many seconds.
_WORTH_ITERATING = 0.4
# The driver holds the vectors of all passes and their products, and a copy of both as they grow.
_COPIES_OF_VECTORS = 4
_FEWEST_PASSES, _MOST_PASSES = 8, 20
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
    matrix_bytes: int = 0  # what a task that merges partial results holds
    bands: tuple[int, ...] = ()  # the rows at which the Gram matrix is cut into tiles
    single: bool = False
    held_by: str | None = None  # "driver" or "workers", if the blocks are kept in memory
    seconds: float = 0.0
    # Of the Krylov route: its limit in each precision, and the exact route with its cost in passes.
    most_passes: int = 0
    fallback: "tuple[Plan, float] | None" = None

    @property
    def staged(self) -> bool:
        return any(field.tiles for field in self.fields) and self.held_by != "driver"

    def describe(self) -> str:
        count = sum(len(field.blocks) for field in self.fields)
        route = _ROUTES[self.route]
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


def plan_pod(
    snapshots: Snapshots, resources: Resources | int, rank: int | None, single: bool = False
) -> Plan:
    """Pick the route, or say what would fit."""
    if not isinstance(resources, Resources):
        resources = replace(present_resources(), memory_per_task=resources)
    plan = min(
        possible_plans(snapshots, resources, rank, single),
        key=lambda plan: plan.seconds + (_WORTH_ITERATING if plan.route == "krylov" else 0),
    )
    if plan.held_by and as_read(snapshots).nbytes > resources.free:
        # What else runs just now must not decide the route, and with it the rounding.
        others = possible_plans(snapshots, replace(resources, room=0), rank, single)
        seconds = next(other.seconds for other in others if other.route == plan.route)
        return replace(plan, held_by=None, seconds=seconds)
    return plan


def possible_plans(
    snapshots: Snapshots, resources: Resources, rank: int | None, single: bool
) -> list[Plan]:
    """The exact route if it fits, and the iteration if there is a rank and it fits."""
    count, size, memory = snapshots.count, snapshots.size, resources.memory_per_task
    by_covariance = size < count and _MATRICES_PER_TASK * 8 * size**2 <= memory
    side = size if by_covariance else count
    eigenproblem = _MATRICES_PER_EIGENPROBLEM * 8 * side**2
    per_vector = _MATRICES_PER_TASK * 8 * count
    plans, fallback = [], None

    def timed(route: str, beside: int) -> tuple[Plan, Timing]:
        fields = _cut(snapshots, memory, 0, route)
        held_by = _holder(
            snapshots, resources, resources.room - beside * (not resources.is_cluster)
        )
        blocks = sum(len(field.blocks) for field in fields)
        is_tiled = any(field.tiles for field in fields)
        timing = Timing(snapshots, resources, blocks, is_tiled, bool(held_by), single)
        seconds = timing.beside_the_route(rank)
        return Plan(route, fields, single=single, held_by=held_by, seconds=seconds), timing

    if eigenproblem <= driver_memory():
        plan, timing = timed("covariance" if by_covariance else "gram", eigenproblem)
        if by_covariance:
            matrix, bands, seconds = 8 * size**2, (), timing.covariance(rank)
        else:
            matrix = min(GRAM_TILE_BYTES, memory // _GRAM_TILES_PER_TASK, 8 * count**2)
            bands = _bands(count, matrix // 8)
            seconds = timing.gram(len(bands) - 1, rank)
        own = {"matrix_bytes": _MATRICES_PER_TASK * matrix, "bands": bands}
        plans.append(replace(plan, **own, seconds=plan.seconds + seconds))
    if rank and per_vector * (width := block_width(rank)) <= memory and (width < side or not plans):
        per_pass = _COPIES_OF_VECTORS * 8 * count * width
        passes = max(_FEWEST_PASSES, min(_MOST_PASSES, driver_memory() // 2 // per_pass))
        plan, timing = timed("krylov", passes * per_pass)
        if plans:
            fallback = (plans[0], seconds / timing.krylov_pass(rank))
        own = {"matrix_bytes": per_vector * width, "most_passes": passes, "fallback": fallback}
        plans.append(replace(plan, **own, seconds=plan.seconds + timing.krylov(rank)))
    if plans:
        return plans
    most = bisect_right(range(1, side), memory // per_vector, key=block_width)
    cure = f"Ask for the leading modes only, with a `rank=` of at most {most}"
    cure = cure if most > 0 else "Use fewer snapshots (`stride=`)"
    raise InputError(
        f"The exact POD of {count} snapshots of {size} values needs a {side} x {side} matrix and "
        f"{format_bytes(eigenproblem)} on this machine, which can spare "
        f"{format_bytes(driver_memory())}. {cure}, or use machines with more memory."
    )


def _holder(snapshots: Snapshots, resources: Resources, room: int) -> str | None:
    source = as_read(snapshots)
    if source.nbytes > room or all(part._in_memory for f in source.fields for part in f.parts):
        return None
    if not resources.is_cluster:
        return "driver"
    return "workers" if source.nbytes >= _LEAST_HELD_ON_WORKERS else None


def _bands(count: int, limit: int) -> tuple[int, ...]:
    """Cuts such that each band of rows, up to the diagonal, has at most `limit` entries."""
    cuts = [0]
    while (start := cuts[-1]) < count:
        stop = int((start + sqrt(start**2 + 4 * limit)) / 2)
        cuts.append(min(count, max(start + 1, stop)))
    return tuple(cuts)


def make_plan(
    snapshots: Snapshots, memory: int, extra_rows: int = 0, route: str | None = None
) -> Plan:
    """For a single pass. A task has `memory`, and `extra_rows` float64 fields beside its block."""
    route = route or ("gram" if snapshots.size >= snapshots.count else "covariance")
    plan, resources = Plan(route, _cut(snapshots, memory, extra_rows, route)), present_resources()
    if plan.staged and not resources.is_cluster:
        return replace(plan, held_by=_holder(snapshots, resources, resources.free))
    return plan


def _cut(snapshots: Snapshots, memory: int, extra_rows: int, route: str) -> tuple[FieldPlan, ...]:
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
        if field.is_costly:
            tiles = _whole_files(snapshots, field, budget)
        else:
            tiles = None if direct else _tiles(field, snapshots.time_dim, unit, budget // itemsize)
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
    if variable._in_memory:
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
