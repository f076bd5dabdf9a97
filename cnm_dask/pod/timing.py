"""How long each route takes: its operations, counted, at the rates of one recent core.

The rates are fixed, so that one record on one machine always takes the same route. Only the time
that is printed allows for how fast this machine is. benchmarks/routes.py checks both.
"""

import time
from dataclasses import dataclass
from functools import cache
from math import ceil

import numpy as np

from cnm_dask.data.anomalies import Anomalies, as_read
from cnm_dask.data.snapshots import Snapshots
from cnm_dask.pod.eigen import affordable_steps
from cnm_dask.pod.lanczos import block_width
from cnm_dask.pod.plan import Plan
from cnm_dask.runtime.blas import one_blas_thread
from cnm_dask.runtime.limits import usable_cores, usable_memory
from cnm_dask.runtime.resources import Resources

# Seconds for a float64 operation in a product of large matrices.
_FLOP = 1 / 45e9
# Seconds for a byte.
_DECODE, _COPY, _STORE = 1.1e-9, 0.25e-9, 2e-9
_STAGE, _REREAD, _DISK = 1.2e-9, 0.4e-9, 2e-9
# Seconds for a value: to centre it, to take its cycle out, to add it to a partial result.
_CENTRE, _ANOMALY, _ADD = 1.2e-9, 5e-9, 4e-9
_EIGENPROBLEM = 1.2e-10  # times the side cubed
_TASK, _TASK_ON_CLUSTER, _GRAPH_ON_CLUSTER, _START = 1e-3, 6e-3, 0.1, 1.2
_LAPACK_CORES = 8
_USUAL_PASSES, _USUAL_STEPS, _USUAL_FIELDS = 6, 12, 17
_PANEL_POINTS = 1000


@dataclass(frozen=True)
class Timing:
    """Seconds for the parts of a POD, when the record is cut and kept as in `plan`."""

    snapshots: Snapshots
    resources: Resources
    plan: Plan

    def gram(self, bands: int, rank: int | None) -> float:
        count, size = self.snapshots.count, self.snapshots.size
        entries = count**2 * (0.6 if bands > 1 else 1)  # bands end at the diagonal
        sums = entries * _ADD * (self.plan.block_count + size / _PANEL_POINTS / 2)
        products = count**2 * size * _FLOP / (1 + self.plan.single)
        return bands * self._pass() + self._shared(products + sums) + _eigenproblem(count, rank)

    def covariance(self, rank: int | None) -> float:
        count, size = self.snapshots.count, self.snapshots.size
        products = (
            count * size * _FLOP * (size / (1 + self.plan.single) + 2 * min(size, rank or size))
        )
        sums = 3 * _ADD * (self.plan.block_count * size**2 + count * size)
        return 2 * self._pass() + self._shared(products + sums) + _eigenproblem(size, rank)

    def krylov(self, rank: int) -> float:
        if self.plan.single:
            return (_USUAL_PASSES - 1) * self.krylov_pass(rank)
        return _USUAL_PASSES * self.krylov_pass(rank) + self._thin_pass(rank, 1)

    def krylov_pass(self, rank: int) -> float:
        width = block_width(rank)
        return self._thin_pass(width, 0.5) + _step(self.snapshots.count, width, _USUAL_PASSES)

    def beside_the_route(self, rank: int | None) -> float:
        """Starting, the first reading, and making and storing the results."""
        source, (count, size) = as_read(self.snapshots), (self.snapshots.count, self.snapshots.size)
        first = 0.0
        if self.plan.is_tiled or self.plan.held_by:
            first = self._decoding + source.nbytes * (_STAGE if self.plan.staged else _COPY)
        fields = _USUAL_FIELDS * size * (2 * count * _thin_flop(_USUAL_FIELDS) + 8 * _STORE)
        coefficients = 8 * count * min(count, size, rank or count) * _STORE
        return _START + self._shared(first + fields) + self._pass() + coefficients

    @property
    def _decoding(self) -> float:
        source = as_read(self.snapshots)
        if source.is_in_memory:
            return source.nbytes * _COPY
        return source.effort * _DECODE

    def _pass(self, share: float = 1) -> float:
        """Getting the blocks and centring them. In float32 the latter takes a share as long."""
        source = as_read(self.snapshots)
        reading = source.nbytes * _REREAD if self.plan.is_tiled else self._decoding
        if source.nbytes > usable_memory() // 2:  # too much for the system's cache of files
            reading += source.nbytes * _DISK
        each = share * _CENTRE + _ANOMALY * isinstance(self.snapshots, Anomalies)
        work = self._shared(reading * (not self.plan.held_by) + source.count * source.size * each)
        if self.resources.is_cluster:
            return work + _GRAPH_ON_CLUSTER + self.plan.block_count * _TASK_ON_CLUSTER
        return work + self.plan.block_count * _TASK

    def _thin_pass(self, width: int, share: float) -> float:
        count, size = self.snapshots.count, self.snapshots.size
        products, sums = 4 * size * _thin_flop(width) * share, 2 * self.plan.block_count * _ADD
        return self._pass(share) + self._shared(count * width * (products + sums))

    def _shared(self, seconds: float) -> float:
        blocks = self.plan.block_count
        return seconds * ceil(blocks / self.resources.threads) / blocks


def _eigenproblem(side: int, rank: int | None) -> float:
    if not (rank and affordable_steps(side, rank)):
        return _on_driver(_EIGENPROBLEM * side**3)
    width = block_width(rank)
    product = _on_driver(2 * side**2 * width * _thin_flop(width))
    return _USUAL_STEPS * (product + _step(side, width, _USUAL_STEPS))


def _step(side: int, width: int, steps: int) -> float:
    """The driver's own work in an average step of an iteration."""
    products = (10 * steps + 40) * side * width**2 * _thin_flop(width)
    return _on_driver(products + _EIGENPROBLEM * (steps * width) ** 3 / 3)


def _on_driver(seconds: float) -> float:
    return seconds / min(usable_cores(), _LAPACK_CORES) ** 0.7


def _thin_flop(width: int) -> float:
    """A product with few vectors waits for memory."""
    return _FLOP * (1 + 14 / width)


def in_words(seconds: float) -> str:
    """An estimate of the rates above, on this machine."""
    seconds *= _slowness() if seconds > 2 * _START else 1
    for unit, length, most in (("s", 1, 90), ("min", 60, 90), ("h", 3600, 48)):
        if seconds < most * length:
            return f"about {max(1, round(seconds / length))} {unit}"
    return f"about {seconds / 86400:.0f} days"


@cache
def _slowness() -> float:
    """Half of a POD is arithmetic, so half of it follows a timed product."""
    matrix, best = np.ones((400, 400)), np.inf
    with one_blas_thread():
        for _ in range(3):
            started = time.perf_counter()
            matrix @ matrix.copy()
            best = min(best, time.perf_counter() - started)
    return float(np.clip(best / (2 * 400**3 * _FLOP), 0.25, 8) + 1) / 2
