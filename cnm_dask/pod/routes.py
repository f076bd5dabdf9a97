"""Choosing the route that fits and should be done soonest."""

from bisect import bisect_right
from dataclasses import dataclass, replace
from math import sqrt

from dask.utils import format_bytes

from cnm_dask.data.anomalies import as_read
from cnm_dask.data.snapshots import Snapshots
from cnm_dask.errors import InputError
from cnm_dask.pod.lanczos import block_width
from cnm_dask.pod.plan import Plan, cut_fields, holder_of
from cnm_dask.pod.timing import Timing
from cnm_dask.runtime.resources import Resources
from cnm_dask.runtime.spooling import driver_memory

# A merge holds four partial matrices and their sum.
_MATRICES_PER_TASK = 6
# Partial sums also wait between merges, so a larger Gram matrix is formed in tiles.
GRAM_TILE_BYTES = 60_000_000
_GRAM_TILES_PER_TASK = 8
# LAPACK needs the matrix, a copy, and twice its size to work in.
_MATRICES_PER_EIGENPROBLEM = 4
# Iterating is as slow as the spectrum is flat, so it must promise to save this many seconds.
_WORTH_ITERATING = 0.4
# The driver holds the vectors of all passes and their products, and a copy of both as they grow.
_COPIES_OF_VECTORS = 4
_FEWEST_PASSES, _MOST_PASSES = 8, 20


def plan_pod(
    snapshots: Snapshots, resources: Resources, rank: int | None, single: bool = False
) -> Plan:
    """Pick the route, or say what would fit."""
    planner = _Planner(snapshots, resources, rank, single)
    exact, krylov = planner.exact(), planner.krylov()
    iterates = not exact or bool(krylov and krylov.seconds + _WORTH_ITERATING < exact.seconds)
    if as_read(snapshots).nbytes > resources.free:
        # Only now, as what else is running must not decide the route, and with it the rounding.
        planner = replace(planner, resources=replace(resources, room=0))
        exact, krylov = planner.exact(), planner.krylov()
    if (plan := krylov if iterates else exact) is None:
        raise planner.too_large_error()
    return replace(plan, fallback=exact) if iterates else plan


@dataclass(frozen=True)
class _Planner:
    """A route that does not fit gives None."""

    snapshots: Snapshots
    resources: Resources
    rank: int | None
    single: bool

    def exact(self) -> Plan | None:
        if self._eigenproblem_bytes > driver_memory():
            return None
        side = self._side
        if side < self.snapshots.count:
            plan, timing = self._cut("covariance", self._eigenproblem_bytes)
            matrix, own = 8 * side**2, timing.covariance(self.rank)
        else:
            plan, timing = self._cut("gram", self._eigenproblem_bytes)
            tile = self.resources.memory_per_task // _GRAM_TILES_PER_TASK
            matrix = min(GRAM_TILE_BYTES, tile, 8 * side**2)
            plan = replace(plan, bands=_bands(side, matrix // 8))
            own = timing.gram(len(plan.bands) - 1, self.rank)
        seconds = own + timing.beside_the_route(self.rank)
        return replace(
            plan, matrix_bytes=_MATRICES_PER_TASK * matrix, seconds=seconds, step_seconds=own
        )

    def krylov(self) -> Plan | None:
        if not self.rank or (width := block_width(self.rank)) > self._widest_block:
            return None
        count = self.snapshots.count
        per_pass = _COPIES_OF_VECTORS * 8 * count * width
        passes = max(_FEWEST_PASSES, min(_MOST_PASSES, driver_memory() // 2 // per_pass))
        plan, timing = self._cut("krylov", passes * per_pass)
        return replace(
            plan,
            matrix_bytes=_MATRICES_PER_TASK * 8 * count * width,
            seconds=timing.krylov(self.rank) + timing.beside_the_route(self.rank),
            step_seconds=timing.krylov_pass(self.rank),
            most_passes=passes,
        )

    def too_large_error(self) -> InputError:
        snapshots, side = self.snapshots, self._side
        most = bisect_right(range(1, side), self._widest_block, key=block_width)
        cure = f"Ask for the leading modes only, with a `rank=` of at most {most}"
        cure = cure if most else "Use fewer snapshots (`stride=`)"
        return InputError(
            f"The exact POD of {snapshots.count} snapshots of {snapshots.size} values needs a "
            f"{side} x {side} matrix and {format_bytes(self._eigenproblem_bytes)} on this machine, "
            f"which can spare {format_bytes(driver_memory())}. {cure}, or use machines with more "
            "memory."
        )

    def _cut(self, route: str, driver_bytes: int) -> tuple[Plan, Timing]:
        snapshots, resources = self.snapshots, self.resources
        fields = cut_fields(snapshots, resources.memory_per_task, route)
        room = resources.room - (0 if resources.is_cluster else driver_bytes)
        plan = Plan(route, fields, holder_of(snapshots, room, resources.is_cluster), self.single)
        return plan, Timing(snapshots, resources, plan)

    @property
    def _side(self) -> int:
        """Of the exact route's matrix."""
        count, size = self.snapshots.count, self.snapshots.size
        fits = _MATRICES_PER_TASK * 8 * size**2 <= self.resources.memory_per_task
        return min(size, count) if fits else count

    @property
    def _eigenproblem_bytes(self) -> int:
        return _MATRICES_PER_EIGENPROBLEM * 8 * self._side**2

    @property
    def _widest_block(self) -> int:
        return self.resources.memory_per_task // (_MATRICES_PER_TASK * 8 * self.snapshots.count)


def _bands(count: int, limit: int) -> tuple[int, ...]:
    """Cuts such that each band of rows, up to the diagonal, has at most `limit` entries."""
    cuts = [0]
    while (start := cuts[-1]) < count:
        stop = int((start + sqrt(start**2 + 4 * limit)) / 2)
        cuts.append(min(count, max(start + 1, stop)))
    return tuple(cuts)
