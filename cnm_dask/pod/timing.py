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
# A product with few vectors waits for memory, as long as so many more vectors would take.
_MEMORY_WAIT_VECTORS = 14
# Work in float32 takes this share of the time in float64.
_SINGLE_SHARE = 0.5

# Seconds for a byte.
_DECODE = 1.1e-9  # to decompress it from the source
_COPY = 0.25e-9  # within memory
_STORE = 2e-9  # to compress and write it
_STAGE = 1.2e-9  # to write it raw
_REREAD = 0.4e-9  # to read that back from the system's cache of files
_DISK = 2e-9  # more, if it is not in that cache

# Seconds for a value.
_CENTRE = 1.2e-9
_ANOMALY = 5e-9  # to take its cycle out
_ADD = 4e-9  # to add it to a partial result

# Seconds of overhead.
_START = 1.2  # imports, and opening the source
_TASK = 1e-3
_TASK_ON_CLUSTER = 6e-3
_GRAPH_ON_CLUSTER = 0.1

_EIGENPROBLEM = 1.2e-10  # seconds, times the side cubed
# LAPACK's speed grows as this power of the cores, up to so many.
_LAPACK_SCALING = 0.7
_LAPACK_CORES = 8
# Operations of a Lanczos step, in units of side x width^2.
_OPERATIONS_PER_STEP = 40
_OPERATIONS_PER_EARLIER_STEP = 10

# What cannot be known before the spectrum is, at its usual value.
_USUAL_PASSES = 6  # of the Krylov route
_USUAL_STEPS = 12  # of an iteration in memory
_USUAL_FIELDS = 17  # the mean and the default of 16 modes
# Bands end at the diagonal, so they hold a little over half of the Gram matrix.
_BANDED_SHARE = 0.6
# A slab's Gram matrix is added up from panels at least this wide.
_PANEL_POINTS = 1000

# This machine's speed is that of the quickest of a few products, within bounds against a fluke.
_TIMED_SIDE = 400
_TIMED_PRODUCTS = 3
_SLOWNESS_BOUNDS = (0.25, 8)
# Each unit of time, its seconds, and the amount from which the next is used.
_UNITS = (("s", 1, 90), ("min", 60, 90), ("h", 3600, 48))
_DAY = 86400


@dataclass(frozen=True)
class Timing:
    """Seconds for the parts of a POD, when the record is cut and kept as in `plan`."""

    snapshots: Snapshots
    resources: Resources
    plan: Plan

    def gram(self, bands: int, rank: int | None) -> float:
        count = self.snapshots.count
        size = self.snapshots.size
        entries = count**2 * (_BANDED_SHARE if bands > 1 else 1)
        sums = entries * _ADD * (self.plan.block_count + size / _PANEL_POINTS / 2)
        products = count**2 * size * _FLOP * self._precision_share
        return bands * self._pass() + self._shared(products + sums) + _eigenproblem(count, rank)

    def covariance(self, rank: int | None) -> float:
        """One pass forms the matrix, and a second rotates the snapshots into coefficients."""
        count = self.snapshots.count
        size = self.snapshots.size
        modes = min(size, rank or size)
        products = count * size * _FLOP * (size * self._precision_share + 2 * modes)
        sums = 3 * _ADD * (self.plan.block_count * size**2 + count * size)
        return 2 * self._pass() + self._shared(products + sums) + _eigenproblem(size, rank)

    def krylov(self, rank: int) -> float:
        """Double precision takes one more pass in float32, and a narrow one in float64."""
        if self.plan.single:
            return (_USUAL_PASSES - 1) * self.krylov_pass(rank)
        return _USUAL_PASSES * self.krylov_pass(rank) + self._thin_pass(rank, 1)

    def krylov_pass(self, rank: int) -> float:
        width = block_width(rank)
        step = _lanczos_step(self.snapshots.count, width, _USUAL_PASSES)
        return self._thin_pass(width, _SINGLE_SHARE) + step

    def beside_the_route(self, rank: int | None) -> float:
        """Starting, the first reading, and making and storing the results."""
        count = self.snapshots.count
        size = self.snapshots.size
        first_reading = 0.0
        if self.plan.is_tiled or self.plan.held_by:
            keeping = _STAGE if self.plan.staged else _COPY
            first_reading = self._decoding + as_read(self.snapshots).nbytes * keeping
        fields = _USUAL_FIELDS * size * (2 * count * _thin_flop(_USUAL_FIELDS) + 8 * _STORE)
        coefficients = 8 * count * min(count, size, rank or count) * _STORE
        return _START + self._shared(first_reading + fields) + self._pass() + coefficients

    @property
    def _precision_share(self) -> float:
        return _SINGLE_SHARE if self.plan.single else 1

    @property
    def _decoding(self) -> float:
        source = as_read(self.snapshots)
        if source.is_in_memory:
            return source.nbytes * _COPY
        return source.effort * _DECODE

    def _pass(self, precision_share: float = 1) -> float:
        """Getting the blocks and centring them."""
        source = as_read(self.snapshots)
        reading = 0.0
        if not self.plan.held_by:
            reading = source.nbytes * _REREAD if self.plan.is_tiled else self._decoding
            if source.nbytes > usable_memory() // 2:  # too much for the system's cache of files
                reading += source.nbytes * _DISK
        per_value = precision_share * _CENTRE
        # The other routes take a cycle out of panels or thin vectors, for next to nothing.
        if isinstance(self.snapshots, Anomalies) and self.plan.route == "covariance":
            per_value += _ANOMALY
        work = self._shared(reading + source.count * source.size * per_value)
        if self.resources.is_cluster:
            return work + _GRAPH_ON_CLUSTER + self.plan.block_count * _TASK_ON_CLUSTER
        return work + self.plan.block_count * _TASK

    def _thin_pass(self, width: int, precision_share: float) -> float:
        """A pass that multiplies `width` vectors by the record and then by its transpose."""
        products = 4 * self.snapshots.size * _thin_flop(width) * precision_share
        sums = 2 * self.plan.block_count * _ADD
        work = self.snapshots.count * width * (products + sums)
        return self._pass(precision_share) + self._shared(work)

    def _shared(self, seconds: float) -> float:
        """The time of the busiest thread, when the work is shared out in whole blocks."""
        blocks = self.plan.block_count
        return seconds * ceil(blocks / self.resources.threads) / blocks


def _eigenproblem(side: int, rank: int | None) -> float:
    if not (rank and affordable_steps(side, rank)):
        return _on_driver(_EIGENPROBLEM * side**3)
    width = block_width(rank)
    product = _on_driver(2 * side**2 * width * _thin_flop(width))
    return _USUAL_STEPS * (product + _lanczos_step(side, width, _USUAL_STEPS))


def _lanczos_step(side: int, width: int, steps: int) -> float:
    """The driver's own work in the average step of an iteration that takes `steps`."""
    operations = (_OPERATIONS_PER_EARLIER_STEP * steps + _OPERATIONS_PER_STEP) * side * width**2
    projected_problem = _EIGENPROBLEM * (steps * width) ** 3 / 3
    return _on_driver(operations * _thin_flop(width) + projected_problem)


def _on_driver(seconds: float) -> float:
    return seconds / min(usable_cores(), _LAPACK_CORES) ** _LAPACK_SCALING


def _thin_flop(width: int) -> float:
    """Seconds for an operation in a product with only `width` vectors."""
    return _FLOP * (1 + _MEMORY_WAIT_VECTORS / width)


def in_words(seconds: float) -> str:
    """An estimate of the rates above, on this machine."""
    if seconds > 2 * _START:  # a shorter time is mostly the start, which is no arithmetic
        seconds *= _slowness()
    for unit, length, most in _UNITS:
        if seconds < most * length:
            return f"about {max(1, round(seconds / length))} {unit}"
    return f"about {seconds / _DAY:.0f} days"


@cache
def _slowness() -> float:
    """Half of a POD is arithmetic, so half of it follows a timed product."""
    matrix = np.ones((_TIMED_SIDE, _TIMED_SIDE))
    quickest = np.inf
    with one_blas_thread():
        for _ in range(_TIMED_PRODUCTS):
            started = time.perf_counter()
            matrix @ matrix.copy()
            quickest = min(quickest, time.perf_counter() - started)
    expected = 2 * _TIMED_SIDE**3 * _FLOP
    return float(np.clip(quickest / expected, *_SLOWNESS_BOUNDS) + 1) / 2
