"""Values that are missing at some times: how many there are, and mending them block by block.

A point that is NaN at all times is masked, and is no dropout. A block that spans all times can mend
itself. Blocks that are stretches of time cannot, as a gap may reach beyond them. So a first pass
notes each stretch's first and last known value at each point, and hands them to its neighbours.

A snapshot that is NaN at all points is empty, as are those that pad the shorter members of an
ensemble. No mending of a block can take them out, so the work starts again without them.
"""

import logging
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from functools import partial, reduce

import numpy as np
from dask.task_spec import Task

from cnm_dask.data.anomalies import only
from cnm_dask.data.snapshots import Snapshots
from cnm_dask.data.timeline import Timeline
from cnm_dask.errors import InputError
from cnm_dask.pod.bad_values import DropoutError
from cnm_dask.pod.blocks import Block, Blocks
from cnm_dask.pod.kernels import as_table
from cnm_dask.pod.plan import make_plan
from cnm_dask.runtime.graph import Graph
from cnm_dask.runtime.schedulers import memory_per_task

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
    trajectory_counts: np.ndarray  # of those in which each point has a value


@dataclass(frozen=True)
class _Counts:
    """Of some points that are not masked, over all times."""

    points: int
    values: int  # that are missing
    points_with_gaps: int
    fewest_gaps: int  # at any of the points
    points_with_fewest: int
    fewest_trajectories: int  # in which any of the points has a value


# For the number of each field that is cut in time, its stretches in order.
_Stretches = dict[int, list[_Stretch]]


@dataclass(frozen=True)
class Tally:
    """The missing values and the points that have some, out of all that are not masked."""

    values: int
    points: int
    of_values: int
    of_points: int
    is_empty: np.ndarray = field(default_factory=lambda: np.zeros(0, bool))  # for each snapshot
    whole_points: int = 0  # that lack no value outside the empty snapshots
    can_interpolate: bool = False  # whether each point has a value in each trajectory that has any

    def __str__(self) -> str:
        return (
            f"{self.values} values ({_percent(self.values, self.of_values)}) are missing, at "
            f"{self.points} of {self.of_points} points ({_percent(self.points, self.of_points)})"
        )

    @property
    def advice(self) -> str:
        """Only what would work on this record."""
        n_empty = np.count_nonzero(self.is_empty)
        dropped = [f"the {n_empty} snapshot(s) without any value"] if n_empty else []
        if self.whole_points < self.of_points:
            dropped.append(f"the {self.of_points - self.whole_points} point(s) with gaps")
        cures = []
        if self.whole_points:
            cures.append(f"`missing='drop-points'` to leave out {' and '.join(dropped)}")
        if self.can_interpolate:
            cures.append("`missing='interpolate'` to fill the gaps within each trajectory")
        if cures:
            return f"Use {', or '.join(cures)}."
        return (
            "Every point has gaps, and some have no value in a whole trajectory. Leave out those "
            "trajectories or points, or fill them before the fit."
        )


class EmptySnapshotsError(InputError):
    """The work is to start again with only the snapshots in the mask `kept`."""

    def __init__(self, kept: np.ndarray) -> None:
        super().__init__("The source has changed while it was read. Try again.")
        self.kept = kept


def _percent(part: int, whole: int) -> str:
    """To two digits, never with an exponent, and 100 only for the whole."""
    percent = 100 * part / whole if part == whole else min(99, 100 * part / whole)
    return f"{np.format_float_positional(percent, 2, fractional=False, trim='-')} %"


@contextmanager
def interpolation_notice(sentence: str | None) -> Iterator[None]:
    """Have `mend` end its warning of interpolated values with this sentence, or give none."""
    token = _NOTICE.set(sentence)
    try:
        yield
    finally:
        _NOTICE.reset(token)


def explained(error: DropoutError, blocks: Blocks) -> InputError:
    """The refusal of a fit, with what is missing in all, and what would help. It costs a pass."""
    blocks.mending = None
    tally, _ = _survey(blocks)
    return InputError(f"{error.finding} {tally.advice} In all, {tally}.")


def without_empty(snapshots: Snapshots, missing: str) -> Snapshots:
    """New snapshots without the empty ones that a fit would leave out. It may cost a pass."""
    if not _leaves_out_empty(snapshots.timeline, missing):
        return snapshots
    with closing(Blocks(snapshots, make_plan(snapshots, memory_per_task()))) as blocks:
        kept = _kept_snapshots(_survey(blocks)[0].is_empty, snapshots.timeline, missing)
    return snapshots if kept.all() else only(snapshots, kept)


def _leaves_out_empty(timeline: Timeline, missing: str) -> bool:
    """A single trajectory has no padding, so interpolation fills all of its snapshots."""
    return missing == "drop-points" or (missing == "interpolate" and timeline.trajectory[-1] > 0)


def _kept_snapshots(is_empty: np.ndarray, timeline: Timeline, missing: str) -> np.ndarray:
    """Interpolation keeps the empty ones that lie between others of their trajectory."""
    if is_empty.all() or not _leaves_out_empty(timeline, missing):
        return np.ones(len(is_empty), bool)
    kept = ~is_empty
    if missing == "interpolate":
        trajectory = timeline.trajectory
        last_seen = np.maximum.accumulate(np.where(kept, trajectory, -1))
        next_seen = np.minimum.accumulate(np.where(kept, trajectory, len(kept))[::-1])[::-1]
        kept = last_seen == next_seen
    if not kept.all():
        log.warning("%d snapshot(s) have no value at all, and are left out.", (~kept).sum())
    return kept


def mend(blocks: Blocks, missing: str, can_restart: bool = False) -> Tally | None:
    """Have `blocks` give mended values from now on. It costs a pass.

    If the caller `can_restart`, empty snapshots raise an `EmptySnapshotsError`.
    """
    if missing == "refuse":
        return None
    tally, stretches = _survey(blocks)
    if not tally.values:
        return tally
    if can_restart and (missing == "interpolate" or tally.whole_points):
        kept = _kept_snapshots(tally.is_empty, blocks.source.timeline, missing)
        if not kept.all():
            raise EmptySnapshotsError(kept)
    mending_task: Callable[[Blocks, _Stretches, int, Block], Task]
    if missing == "drop-points":
        if tally.points == tally.of_points:
            raise InputError(f"{tally}, so no point would be left. {tally.advice}")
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
    tasks = []
    places = []  # each task's field and snapshots
    for number, plan in enumerate(blocks.plan.fields):
        survey = _count_in_block if len(plan.blocks.chunks[0]) == 1 else _describe
        for block in blocks.as_read(graph, number):
            tasks.append(graph.add("dropouts", survey, block.values, *_times_of(blocks, block)))
            places.append((number, block.box[0]))

    n_snapshots = blocks.source.count
    is_empty = np.ones(n_snapshots, bool)
    counts = []
    stretches: _Stretches = {}
    for (number, rows), (result, empty) in zip(places, graph.run("Dropouts", tasks), strict=True):
        is_empty[rows] &= np.unpackbits(empty, count=rows.stop - rows.start).view(bool)
        if isinstance(result, _Stretch):
            stretches.setdefault(number, []).append(result)
        else:
            counts.append(result)
    for of_field in stretches.values():
        counts.append(_count(_total_gaps(of_field), _total_trajectories(of_field), n_snapshots))
    return _tally(counts, is_empty, blocks.source.timeline.trajectory), stretches


def _tally(counts: list[_Counts], is_empty: np.ndarray, trajectory: np.ndarray) -> Tally:
    counts = [count for count in counts if count.points]
    unmasked = max(1, sum(count.points for count in counts))
    n_empty = np.count_nonzero(is_empty)
    n_trajectories = len(np.unique(trajectory[~is_empty]))
    return Tally(
        values=sum(count.values for count in counts),
        points=sum(count.points_with_gaps for count in counts),
        of_values=unmasked * len(is_empty),
        of_points=unmasked,
        is_empty=is_empty,
        whole_points=sum(each.points_with_fewest for each in counts if each.fewest_gaps == n_empty),
        can_interpolate=all(count.fewest_trajectories == n_trajectories for count in counts),
    )


def _total_trajectories(stretches: list[_Stretch]) -> np.ndarray:
    """In how many each point has a value. One that goes on in a later stretch counts once."""
    total = np.zeros_like(stretches[0].trajectory_counts)
    latest = np.full(len(total), np.nan)
    for stretch in stretches:
        total += stretch.trajectory_counts - (stretch.first_sample[1] == latest)
        latest = np.fmax(latest, stretch.last_sample[1])
    return total


def _total_gaps(stretches: list[_Stretch]) -> np.ndarray:
    return reduce(np.add, (stretch.gap_counts for stretch in stretches))


def _times_of(blocks: Blocks, block: Block) -> tuple[np.ndarray, np.ndarray]:
    """The time and the trajectory of each of the block's snapshots."""
    timeline = blocks.source.timeline
    rows = block.box[0]
    return timeline.elapsed[rows], timeline.trajectory[rows]


def _count(gap_counts: np.ndarray, trajectory_counts: np.ndarray, n_snapshots: int) -> _Counts:
    is_unmasked = gap_counts < n_snapshots
    gap_counts = gap_counts[is_unmasked]
    fewest_gaps = int(gap_counts.min(initial=n_snapshots))
    return _Counts(
        points=len(gap_counts),
        values=int(gap_counts.sum()),
        points_with_gaps=int(np.count_nonzero(gap_counts)),
        fewest_gaps=fewest_gaps,
        points_with_fewest=int(np.count_nonzero(gap_counts == fewest_gaps)),
        fewest_trajectories=int(trajectory_counts[is_unmasked].min(initial=n_snapshots)),
    )


def _trajectory_counts(is_known: np.ndarray, trajectory: np.ndarray) -> np.ndarray:
    """In how many trajectories each point of a table (time, point) has a value."""
    pieces = np.split(is_known, np.flatnonzero(np.diff(trajectory)) + 1)
    counts = np.zeros(is_known.shape[1], np.int32)
    for piece in pieces:
        counts += piece.any(axis=0)
    return counts


def _empty_rows(is_known: np.ndarray) -> np.ndarray:
    """As bits, since the driver gets them from every block."""
    return np.packbits(~is_known.any(axis=1))


def _count_in_block(
    block: np.ndarray, _: np.ndarray, trajectory: np.ndarray
) -> tuple[_Counts, np.ndarray]:
    is_known = ~np.isnan(as_table(block))
    gap_counts = len(block) - is_known.sum(axis=0)
    counts = _count(gap_counts, _trajectory_counts(is_known, trajectory), len(block))
    return counts, _empty_rows(is_known)


def _describe(
    block: np.ndarray, times: np.ndarray, trajectory: np.ndarray
) -> tuple[_Stretch, np.ndarray]:
    table = as_table(block)
    is_known = ~np.isnan(table)

    def sample_at(rows: np.ndarray) -> np.ndarray:
        values = table[rows, np.arange(table.shape[1])]
        return np.where(is_known.any(axis=0), [times[rows], trajectory[rows], values], np.nan)

    first_rows = is_known.argmax(axis=0)
    last_rows = len(table) - 1 - is_known[::-1].argmax(axis=0)
    stretch = _Stretch(
        gap_counts=(~is_known).sum(axis=0),
        first_sample=sample_at(first_rows),
        last_sample=sample_at(last_rows),
        trajectory_counts=_trajectory_counts(is_known, trajectory),
    )
    return stretch, _empty_rows(is_known)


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
