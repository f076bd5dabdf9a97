"""Values that are missing at some times: how many there are, and mending them block by block.

A point that is NaN at all times is masked, and is no dropout. A block that spans all times can mend
itself. Blocks that are stretches of time cannot, as a gap may reach beyond them. So a first pass
notes each stretch's first and last known value at each point, and hands them to its neighbours.
"""

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from functools import partial, reduce
from itertools import chain

import numpy as np
from dask.task_spec import Task, TaskRef

from cnm_dask.errors import InputError
from cnm_dask.pod.blocks import Block, Blocks
from cnm_dask.pod.kernels import as_table
from cnm_dask.runtime.graph import Graph

log = logging.getLogger(__name__)

# Interpolation makes a dozen or more temporary values for each one. Larger batches take more of a
# task's memory, and smaller ones more steps in Python.
_BATCH_VALUES = 500_000

# What the warning says becomes of interpolated values, or None for no warning.
_NOTICE: ContextVar[str | None] = ContextVar("notice", default="They are interpolated.")


@dataclass(frozen=True)
class _Stretch:
    """A block's gaps. A sample is (time, trajectory, value) for each point, NaN if it has none."""

    gap_counts: np.ndarray
    first_sample: np.ndarray
    last_sample: np.ndarray


# For the number of each field that is cut in time, its stretches in order.
_Stretches = dict[int, list[_Stretch]]


@dataclass(frozen=True)
class Tally:
    """The missing values and the points that have some, out of all that are not masked."""

    values: int
    points: int
    of_values: int
    of_points: int

    def __str__(self) -> str:
        return (
            f"{self.values} values ({_percent(self.values, self.of_values)}) are missing, at "
            f"{self.points} of {self.of_points} points ({_percent(self.points, self.of_points)})"
        )


def _percent(part: int, whole: int) -> str:
    """To two digits, and never with an exponent."""
    digits = np.format_float_positional(100 * part / whole, 2, fractional=False, trim="-")
    return f"{digits} %"


@contextmanager
def interpolation_notice(sentence: str | None) -> Iterator[None]:
    """Have `mend` end its warning of interpolated values with this sentence, or give none."""
    token = _NOTICE.set(sentence)
    try:
        yield
    finally:
        _NOTICE.reset(token)


def count_dropouts(blocks: Blocks) -> Tally:
    return _survey(blocks)[0]


def mend(blocks: Blocks, missing: str) -> Tally | None:
    """Have `blocks` give mended values from now on. It costs a pass."""
    if missing == "refuse":
        return None
    tally, stretches = _survey(blocks)
    if not tally.values:
        return tally
    mending_task: Callable[[Blocks, _Stretches, int, Block], Task]
    if missing == "drop-points":
        if tally.points == tally.of_points:
            raise InputError(f"{tally}, so no point would be left. Use `missing='interpolate'`.")
        log.warning("%s. Those points are left out.", tally)
        mending_task = _dropping_task
    else:
        if _NOTICE.get() is not None:
            log.warning("%s. %s", tally, _NOTICE.get())
        mending_task = _interpolating_task

    def mend_likewise(replanned: Blocks) -> None:
        replanned.mending = partial(mending_task, replanned, _survey(replanned)[1])

    blocks.mending = partial(mending_task, blocks, stretches)
    blocks.mend_likewise = mend_likewise
    return tally


def _survey(blocks: Blocks) -> tuple[Tally, _Stretches]:
    """Where a block spans all times it can mend itself, and only its counts come back."""
    graph = Graph()
    counting: list[TaskRef] = []
    describing: dict[int, list[TaskRef]] = {}
    for number, plan in enumerate(blocks.plan.fields):
        spans_all_times = len(plan.blocks.chunks[0]) == 1
        for block in blocks.as_read(graph, number):
            if spans_all_times:
                counting.append(graph.add("dropouts", _count_in_block, block.values))
            else:
                times, trajectory = _times_of(blocks, block)
                task = graph.add("dropouts", _describe, block.values, times, trajectory)
                describing.setdefault(number, []).append(task)

    results = iter(graph.run("Dropouts", [*counting, *chain(*describing.values())]))
    counts = [next(results) for _ in counting]
    stretches = {number: [next(results) for _ in tasks] for number, tasks in describing.items()}
    n_snapshots = blocks.source.count
    counts += [_count(_total_gaps(of_field), n_snapshots) for of_field in stretches.values()]
    values, points, unmasked = np.sum(counts, axis=0).tolist()
    unmasked = max(1, unmasked)
    return Tally(values, points, unmasked * n_snapshots, unmasked), stretches


def _total_gaps(stretches: list[_Stretch]) -> np.ndarray:
    return reduce(np.add, (stretch.gap_counts for stretch in stretches))


def _times_of(blocks: Blocks, block: Block) -> tuple[np.ndarray, np.ndarray]:
    """The time and the trajectory of each of the block's snapshots."""
    timeline = blocks.source.timeline
    rows = block.box[0]
    return timeline.elapsed[rows], timeline.trajectory[rows]


def _count(gap_counts: np.ndarray, n_snapshots: int) -> tuple[int, int, int]:
    """The missing values, the points that have some, and the points that are not masked."""
    is_unmasked = gap_counts < n_snapshots
    drops_out = is_unmasked & (gap_counts > 0)
    return int(gap_counts[drops_out].sum()), int(drops_out.sum()), int(is_unmasked.sum())


def _count_in_block(block: np.ndarray) -> tuple[int, int, int]:
    return _count(np.isnan(as_table(block)).sum(axis=0), len(block))


def _describe(block: np.ndarray, times: np.ndarray, trajectory: np.ndarray) -> _Stretch:
    table = as_table(block)
    is_known = ~np.isnan(table)

    def sample_at(rows: np.ndarray) -> np.ndarray:
        values = table[rows, np.arange(table.shape[1])]
        return np.where(is_known.any(axis=0), [times[rows], trajectory[rows], values], np.nan)

    first_rows = is_known.argmax(axis=0)
    last_rows = len(table) - 1 - is_known[::-1].argmax(axis=0)
    return _Stretch((~is_known).sum(axis=0), sample_at(first_rows), sample_at(last_rows))


def _dropping_task(_: Blocks, stretches: _Stretches, number: int, block: Block) -> Task:
    is_dropped = _total_gaps(stretches[number]) > 0 if number in stretches else None
    return Task(None, _drop, block.values, is_dropped)


def _drop(block: np.ndarray, is_dropped: np.ndarray | None) -> np.ndarray:
    """Mask the given points, or else those that have a gap in this block."""
    table = as_table(block)
    if is_dropped is None:
        is_dropped = np.isnan(table).any(axis=0)
    if not is_dropped.any():
        return block
    return np.where(is_dropped, np.nan, table).reshape(block.shape)


def _interpolating_task(blocks: Blocks, stretches: _Stretches, number: int, block: Block) -> Task:
    of_field = stretches.get(number, [])
    position = block.index[0]
    before = _first_known([stretch.last_sample for stretch in reversed(of_field[:position])])
    after = _first_known([stretch.first_sample for stretch in of_field[position + 1 :]])
    times, trajectory = _times_of(blocks, block)
    return Task(None, _interpolate, block.values, times, trajectory, before, after)


def _first_known(samples: list[np.ndarray]) -> np.ndarray | None:
    """At each point, the first of the samples that is not NaN."""
    if not samples:
        return None
    first = samples[0]
    for sample in samples[1:]:
        first = np.where(np.isnan(first), sample, first)
    return first


def _interpolate(
    block: np.ndarray,
    times: np.ndarray,
    trajectory: np.ndarray,
    before: np.ndarray | None,
    after: np.ndarray | None,
) -> np.ndarray:
    """Fill a block's gaps. `before` and `after` are the nearest samples outside it."""
    table = as_table(block).copy()
    with_gaps = np.flatnonzero(np.isnan(table).any(axis=0))
    batch_size = max(1, _BATCH_VALUES // len(table))
    for start in range(0, len(with_gaps), batch_size):
        columns = with_gaps[start : start + batch_size]
        values = table[:, columns]
        no_sample = np.full((3, len(columns)), np.nan)
        first = no_sample if before is None else before[:, columns]
        last = no_sample if after is None else after[:, columns]
        inside = np.array(np.broadcast_arrays(times[:, None], trajectory[:, None], values))
        samples = np.concatenate([first[:, None], inside, last[:, None]], axis=1)
        filled = _between_samples(samples, times, trajectory)
        table[:, columns] = np.where(np.isnan(values), filled, values)
    return table.reshape(block.shape)


def _between_samples(samples: np.ndarray, times: np.ndarray, trajectory: np.ndarray) -> np.ndarray:
    """Linearly in time within a trajectory, at whose ends the nearest value is held.

    `samples` is (3, row, point), with one row before those of `times` and one after them.
    """
    is_known = ~np.isnan(samples[2])
    rows = np.arange(len(is_known))[:, None]
    earlier_rows = np.maximum.accumulate(np.where(is_known, rows, 0))
    later_rows = np.minimum.accumulate(np.where(is_known, rows, rows[-1])[::-1])[::-1]

    def time_and_value(known_rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        sample = np.take_along_axis(samples, known_rows[None, 1:-1], axis=1)
        time, _, value = np.where(sample[1] == trajectory[:, None], sample, np.nan)
        return time, value

    start, first_value = time_and_value(earlier_rows)
    end, last_value = time_and_value(later_rows)
    with np.errstate(invalid="ignore", divide="ignore"):
        change = (last_value - first_value) * (times[:, None] - start) / (end - start)
    between = first_value + change
    # At an end one of the two is NaN, and fmax gives the other.
    return np.where(np.isnan(between), np.fmax(first_value, last_value), between)
