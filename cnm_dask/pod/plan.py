"""How a record is cut into blocks, given its chunks and the workers' memory."""

from dataclasses import dataclass, replace
from itertools import accumulate
from math import prod, sqrt

import xarray as xr
from dask.utils import format_bytes

from cnm_dask.data.anomalies import Anomalies, as_read
from cnm_dask.data.snapshots import Field, Snapshots
from cnm_dask.errors import InputError
from cnm_dask.runtime.grid import Grid, grow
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
# Beyond this the full eigenproblem takes minutes, and iterating for a few modes is quicker.
_QUICK_SIDE = 8000
_LEAST_TILES = 16
KRYLOV_PASSES = 8

_REASONS = {
    "gram": "exact, by the Gram matrix (the smallest matrix that fits)",
    "covariance": "exact, by the covariance matrix (fewer values than snapshots)",
    "krylov": "leading modes by block Krylov iteration (the exact matrix is too large)",
}


@dataclass(frozen=True)
class FieldPlan:
    """Grids over (time, *dims). With `tiles`, the source is read in tiles and staged on disk."""

    blocks: Grid
    tiles: Grid | None


@dataclass(frozen=True)
class Plan:
    """On the covariance route a block spans all points, on the others all times."""

    route: str
    fields: tuple[FieldPlan, ...]
    matrix_bytes: int = 0  # what a task that merges partial results holds
    bands: tuple[int, ...] = ()  # the rows at which the Gram matrix is cut into tiles

    @property
    def staged(self) -> bool:
        return any(field.tiles for field in self.fields)

    def describe(self) -> str:
        count = sum(len(field.blocks) for field in self.fields)
        staging = "; staged on disk, to read the source only once" if self.staged else ""
        tiling = f"; the matrix is formed in {len(self.bands) - 1} tiles" * (len(self.bands) > 2)
        return f"{_REASONS[self.route]}, in {count} block{'s' * (count > 1)}{tiling}{staging}"


def plan_pod(snapshots: Snapshots, memory: int, rank: int | None) -> Plan:
    """Pick the route, or say what would fit. `memory` is per task."""
    count, size = snapshots.count, snapshots.size
    by_covariance = size < count and _MATRICES_PER_TASK * 8 * size**2 <= memory
    side = size if by_covariance else count
    eigenproblem = _MATRICES_PER_EIGENPROBLEM * 8 * side**2
    exact = eigenproblem <= driver_memory()
    per_vector = _MATRICES_PER_TASK * 8 * count
    can_iterate = rank is not None and per_vector * krylov_width(rank) <= memory
    if rank and can_iterate and not (exact and side <= max(_QUICK_SIDE, 20 * rank)):
        plan = make_plan(snapshots, memory, route="krylov")
        return replace(plan, matrix_bytes=per_vector * krylov_width(rank))
    if exact and by_covariance:
        return replace(make_plan(snapshots, memory), matrix_bytes=_MATRICES_PER_TASK * 8 * size**2)
    if exact:
        tile = min(GRAM_TILE_BYTES, memory // _GRAM_TILES_PER_TASK, 8 * count**2)
        plan = make_plan(snapshots, memory, route="gram")
        return replace(plan, matrix_bytes=_MATRICES_PER_TASK * tile, bands=_bands(count, tile // 8))
    most = memory // per_vector - krylov_width(0)
    cure = f"Ask for the leading modes only, with a `rank=` of at most {most}"
    cure = cure if most > 0 else "Use fewer snapshots (`stride=`)"
    raise InputError(
        f"The exact POD of {count} snapshots of {size} values needs a {side} x {side} matrix and "
        f"{format_bytes(eigenproblem)} on this machine, which can spare "
        f"{format_bytes(driver_memory())}. {cure}, or use machines with more memory."
    )


def _bands(count: int, limit: int) -> tuple[int, ...]:
    """Cuts such that each band of rows, up to the diagonal, has at most `limit` entries."""
    cuts = [0]
    while (start := cuts[-1]) < count:
        stop = int((start + sqrt(start**2 + 4 * limit)) / 2)
        cuts.append(min(count, max(start + 1, stop)))
    return tuple(cuts)


def krylov_width(rank: int) -> int:
    """Some vectors beyond the rank make the last of the wanted modes converge too."""
    return rank + 16


def make_plan(
    snapshots: Snapshots, memory: int, extra_rows: int = 0, route: str | None = None
) -> Plan:
    """`memory` is per task. A task holds `extra_rows` float64 fields beside its snapshots."""
    route = route or ("gram" if snapshots.size >= snapshots.count else "covariance")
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
        limit = budget // itemsize
        if field.is_costly:
            # A file for each snapshot is read once, and by many tasks even if it is small.
            direct, limit = False, min(limit, snapshots.count * field.size // _LEAST_TILES)
        tiles = None if direct else _tiles(field, snapshots.time_dim, unit, limit)
        plans.append(FieldPlan(blocks, tiles))
    return Plan(route, tuple(plans))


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


def _tiles(field: Field, time_dim: str, unit: tuple[int, ...], limit: int) -> Grid:
    """Tiles of whole chunks. The cuts in time restart with each part, as its chunks do."""
    lengths = [part.sizes[time_dim] for part in field.parts]
    span, *space = grow((max(lengths), *field.shape), unit, limit)
    starts = list(accumulate(lengths, initial=0))
    cuts = [cut for a, n in zip(starts, lengths, strict=False) for cut in range(a, a + n, span)]
    return Grid(((*cuts, starts[-1]), *Grid.regular(field.shape, space).edges))
