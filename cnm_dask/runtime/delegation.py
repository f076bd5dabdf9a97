"""Handing pieces of the driver's own work to the workers, once that is seen to repay.

The driver times the first pieces. A piece gives the same result wherever it runs, so the clock
decides only how soon the work is done. Most of this work holds Python's lock, and so gains from
worker processes but not from their threads.
"""

import pickle
import time
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from math import ceil
from typing import Any, Generic, TypeVar

from cnm_dask.runtime import remote
from cnm_dask.runtime.blas import one_blas_thread
from cnm_dask.runtime.graph import Graph
from cnm_dask.runtime.progress import report_progress
from cnm_dask.runtime.schedulers import active_client, has_room_for_drivers_work, memory_per_task

Item = TypeVar("Item")
Result = TypeVar("Result")

# Workers take about so long to import scikit-learn, SciPy and Numba, and to get their first task.
_START_SECONDS = 2.5
# The estimate is rough, and work that stays on the driver cannot be lost.
_LEAST_GAIN = 1.1
# A task may hold several copies of what is sent, and intermediate results of the same size.
_COPIES_PER_TASK = 10
# The first piece also imports and compiles, so the quickest of a few gives the time of the rest.
_TIMED_PIECES = 3
# More batches share the work more evenly, and each costs a task.
_BATCHES_PER_WORKER = 4
# The driver collects results of at most this size at once.
_BYTES_PER_ROUND = 100_000_000


class Delegate(Generic[Item, Result]):
    """A function that holds about `nbytes`, and is sent to the workers when they first need it."""

    def __init__(self, function: Callable[[Item], Result], nbytes: int) -> None:
        self._function = function
        self._nbytes = nbytes
        self._future: Any = None

    @property
    def workers(self) -> int:
        """The processes that could run it. Without a cluster, or in too little memory, none."""
        client = active_client()
        # Asking for their memory would wait for workers, which an adaptive cluster has let go.
        if client is None or not (count := len(client.nthreads())):
            return 0
        fits = has_room_for_drivers_work() and _COPIES_PER_TASK * self._nbytes <= memory_per_task()
        return count if fits else 0

    def repays(self, seconds: float, speedup: float) -> bool:
        """For work that would take the driver so many `seconds`."""
        start = _START_SECONDS if self._future is None else 0.0
        return speedup > 0 and seconds > _LEAST_GAIN * (start + seconds / speedup)

    def on_workers(
        self,
        stage: str,
        batches: Sequence[Sequence[Item]],
        progress: Callable[[float], None] = lambda share: None,
    ) -> list[Result]:
        """The results for all items, in their order. Each batch is one task of a running stage."""
        run = partial(remote.run, active_client(), stage, progress=progress)
        if self._future is None:
            # Unlike scattered data, a task's result is made again if its worker is lost.
            sending = Graph()
            key = sending.add("delegate", pickle.loads, pickle.dumps(self._function)).key
            (self._future,) = run(sending.tasks, [key], [], keep=True)
        graph = Graph()
        keys = [graph.add("batch", _of_batch, self._future, _Batch(batch)).key for batch in batches]
        return [result for results in run(graph.tasks, keys, keys) for result in results]


def results_in_order(
    stage: str, function: Callable[[Item], Result], items: Sequence[Item], nbytes: int
) -> Iterator[Result]:
    """The function of each item, lazily. The caller reports the end of the stage."""
    delegate = Delegate(function, nbytes)
    quickest = float("inf")

    def report(done: int, under_way: int = 0, share: float = 0.0) -> None:
        report_progress(stage, (done + share * under_way) / (len(items) + 1))

    for number, item in enumerate(items):
        report(number)
        started = time.perf_counter()
        with one_blas_thread():
            result = function(item)
        quickest = min(quickest, time.perf_counter() - started)
        yield result
        if number + 1 == _TIMED_PIECES and (rest := items[_TIMED_PIECES:]):
            workers = min(delegate.workers, len(rest))
            if delegate.repays(quickest * len(rest), workers):
                per_round = max(workers, _BYTES_PER_ROUND // len(pickle.dumps(result)))
                for done in range(_TIMED_PIECES, len(items), per_round):
                    part = items[done : done + per_round]
                    report(done)
                    batches = _cut(part, ceil(len(part) / (_BATCHES_PER_WORKER * workers)))
                    yield from delegate.on_workers(stage, batches, partial(report, done, len(part)))
                return


def _cut(items: Sequence[Item], length: int) -> list[Sequence[Item]]:
    return [items[start : start + length] for start in range(0, len(items), length)]


class _Batch:
    """Hides the items from Dask, which would search them for keys and tasks."""

    def __init__(self, items: Sequence[Any]) -> None:
        self.items = items


def _of_batch(function: Callable[[Item], Result], batch: _Batch) -> list[Result]:
    return [function(item) for item in batch.items]
