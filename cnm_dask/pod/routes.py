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
# Where the iteration gives up: later if the driver has room for the vectors.
_FEWEST_PASSES = 8
_MOST_PASSES = 20


def plan_pod(
    snapshots: Snapshots, resources: Resources, rank: int | None, single: bool = False
) -> Plan:
    """Pick the route, or say what would fit."""
    planner = _Planner(snapshots, resources, rank, single)
    exact = planner.exact()
    krylov = planner.krylov()
    iterates = exact is None
    if exact and krylov:
        iterates = krylov.seconds + _WORTH_ITERATING < exact.seconds
    if as_read(snapshots).nbytes > resources.free:
        # Only now, as what else is running must not decide the route, and with it the rounding.
        planner = replace(planner, resources=replace(resources, room=0))
        exact = planner.exact()
        krylov = planner.krylov()
    plan = krylov if iterates else exact
    if plan is None:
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
            matrix_bytes = 8 * side**2
            route_seconds = timing.covariance(self.rank)
        else:
            plan, timing = self._cut("gram", self._eigenproblem_bytes)
            affordable_bytes = self.resources.memory_per_task // _GRAM_TILES_PER_TASK
            matrix_bytes = min(GRAM_TILE_BYTES, affordable_bytes, 8 * side**2)
            plan = replace(plan, bands=_bands(side, matrix_bytes // 8))
            route_seconds = timing.gram(plan.band_count, self.rank)
        return replace(
            plan,
            matrix_bytes=_MATRICES_PER_TASK * matrix_bytes,
            seconds=route_seconds + timing.beside_the_route(self.rank),
            step_seconds=route_seconds,
        )

    def krylov(self) -> Plan | None:
        if not self.rank or block_width(self.rank) > self._widest_block:
            return None
        vector_bytes = 8 * self.snapshots.count * block_width(self.rank)
        bytes_per_pass = _COPIES_OF_VECTORS * vector_bytes
        affordable_passes = driver_memory() // 2 // bytes_per_pass
        passes = max(_FEWEST_PASSES, min(_MOST_PASSES, affordable_passes))
        plan, timing = self._cut("krylov", passes * bytes_per_pass)
        return replace(
            plan,
            matrix_bytes=_MATRICES_PER_TASK * vector_bytes,
            seconds=timing.krylov(self.rank) + timing.beside_the_route(self.rank),
            step_seconds=timing.krylov_pass(self.rank),
            most_passes=passes,
        )

    def too_large_error(self) -> InputError:
        snapshots = self.snapshots
        side = self._side
        highest_rank = bisect_right(range(1, side), self._widest_block, key=block_width)
        if highest_rank:
            cure = f"Ask for the leading modes only, with a `rank=` of at most {highest_rank}"
        else:
            cure = "Use fewer snapshots (`stride=`)"
        return InputError(
            f"The exact POD of {snapshots.count} snapshots of {snapshots.size} values needs a "
            f"{side} x {side} matrix and {format_bytes(self._eigenproblem_bytes)} on this machine, "
            f"which can spare {format_bytes(driver_memory())}. {cure}, or use machines with more "
            "memory."
        )

    def _cut(self, route: str, driver_bytes: int) -> tuple[Plan, Timing]:
        """The route's blocks. It needs `driver_bytes`, in which no source can be kept."""
        snapshots = self.snapshots
        resources = self.resources
        # Only the covariance route holds whole blocks of anomalies, which need more room.
        cut = snapshots if route == "covariance" else as_read(snapshots)
        fields = cut_fields(cut, resources.memory_per_task, route)
        room = resources.room - (0 if resources.is_cluster else driver_bytes)
        plan = Plan(route, fields, holder_of(snapshots, room, resources.is_cluster), self.single)
        return plan, Timing(snapshots, resources, plan)

    @property
    def _side(self) -> int:
        """Of the exact route's matrix."""
        count = self.snapshots.count
        size = self.snapshots.size
        covariance_fits = _MATRICES_PER_TASK * 8 * size**2 <= self.resources.memory_per_task
        return min(size, count) if covariance_fits else count

    @property
    def _eigenproblem_bytes(self) -> int:
        return _MATRICES_PER_EIGENPROBLEM * 8 * self._side**2

    @property
    def _widest_block(self) -> int:
        """The most vectors whose products a task can merge."""
        return self.resources.memory_per_task // (_MATRICES_PER_TASK * 8 * self.snapshots.count)


def _bands(count: int, limit: int) -> tuple[int, ...]:
    """Cuts such that each band of rows, up to the diagonal, has at most `limit` entries."""
    cuts = [0]
    while cuts[-1] < count:
        start = cuts[-1]
        # The root of (stop - start) * stop = limit.
        stop = int((start + sqrt(start**2 + 4 * limit)) / 2)
        cuts.append(min(count, max(start + 1, stop)))
    return tuple(cuts)
