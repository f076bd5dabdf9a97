"""Every split of a record into halves, folds and blocks. They cut time, and not rows.

Rows differ from time where members of an ensemble show the same days, where only some seasons are
kept, and where steps are uneven. So each snapshot gets a place on an axis that runs through the
recorded time once, with the gaps closed, and a duration on it. A split cuts that axis into equal
parts, so snapshots of the same moment always fall into the same part.

Members that really differ, such as runs from independent initial states, are further evidence.
For folds and blocks they follow each other on the axis. Members that are only weakly alike share
their blocks, which may then be too short, so they can also be split into whole members.
"""

from collections import defaultdict
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from cnm_dask.data.copies import COPY_CORRELATION, near_originals

# Fewer blocks than this give no usable error bar, however long the record remembers.
LEAST_BLOCKS = 10
# An error from fewer groups of members is uncertain by more than a third of itself.
_LEAST_GROUPS = 5
# Blocks of ten memories lose about a tenth of the variance of a mean to their cut edges.
_MEMORIES_PER_BLOCK = 10
# Stamps within a quarter step of an even grid count as even, as calendar months do.
_EVEN_SLACK = 0.25
# Keeps a snapshot that lies exactly on a cut on its later side, in any unit of time.
_ROUNDING = 1e-6
# Members count as alike if their sum varies this many times as much as that of independent ones.
# Below it, an error bar that takes them for independent is at most 12 % too narrow.
_ALIKE_INFLATION = 1.25
# The leading modes hold most of the energy, and so decide whether members are alike.
_COMPARED_MODES = 16
# A member is a copy if it agrees with another to the rounding of a single-precision POD.
_COPY_TOLERANCE = 1e-4


@dataclass(frozen=True)
class Chronology:
    """When each snapshot was taken, as splits need it. All three arrays count in mean steps."""

    duration: np.ndarray  # the time for which each snapshot stands; 1 if steps are even
    moment: np.ndarray  # the recorded time before it, with all members side by side
    position: np.ndarray  # the same, but with independent members one after the other

    @classmethod
    def of(
        cls,
        elapsed: np.ndarray,
        trajectory: np.ndarray,
        step: float,
        coefficients: np.ndarray | None = None,
    ) -> Self:
        """Only `coefficients`, as (snapshot, mode), can show that members are independent."""
        pieces = _pieces(trajectory)
        times = (elapsed - elapsed.min()) / step
        intervals = [_intervals(times[rows]) for rows in pieces]
        starts = np.concatenate([start for start, _ in intervals])
        duration = np.concatenate([length for _, length in intervals])
        moment = _without_gaps(starts, duration, pieces)
        has_members = duration.sum() > (moment + duration).max() + 1
        if coefficients is None or not has_members:
            return cls(duration, moment, moment)
        leading = np.asarray(coefficients[:, :_COMPARED_MODES])
        first_rows = first_copies(leading, elapsed, trajectory)
        distinct = [rows for rows in pieces if first_rows[rows[0]] == rows[0]]
        if _variance_inflation(leading, moment, distinct) > _ALIKE_INFLATION:
            return cls(duration, moment, moment)
        # The distinct trajectories lie end to end, and a copy lies where its original does.
        counted = np.where(first_rows == np.arange(len(first_rows)), duration, 0)
        return cls(duration, moment, (np.cumsum(counted) - counted)[first_rows])

    @classmethod
    def in_a_row(cls, count: int) -> Self:
        """Of so many evenly spaced snapshots, each at a time of its own."""
        moment = np.arange(float(count))
        return cls(np.ones(count), moment, moment)

    def select(self, pieces: list[np.ndarray]) -> Self:
        """Of some runs of consecutive rows, one after the other. The time between them closes."""
        rows = np.concatenate(pieces)
        renumbered = np.split(np.arange(len(rows)), np.cumsum([len(run) for run in pieces])[:-1])
        duration = self.duration[rows]
        moment = _without_gaps(self.moment[rows], duration, renumbered)
        return type(self)(
            duration, moment, _without_gaps(self.position[rows], duration, renumbered)
        )

    @property
    def span(self) -> float:
        """The length of the record as evidence: what alike members share counts once."""
        return float((self.position + self.duration).max())

    @property
    def has_alike_members(self) -> bool:
        """Whether several trajectories share positions."""
        return bool(self.duration.sum() > self.span + 1)

    def first_half(self) -> np.ndarray:
        """A mask of the earlier half of the recorded time, in all members."""
        length = (self.moment + self.duration).max()
        return self.moment + _ROUNDING < length / 2

    def parts(self, count: int) -> np.ndarray:
        """The number of each snapshot's part, of `count` parts of equal duration."""
        numbers = (self.position + _ROUNDING) * count / self.span
        return numbers.astype(np.int64).clip(max=count - 1)

    def folds(self, count: int) -> np.ndarray:
        """The number of each snapshot's fold, for cross-validation.

        A fold is two blocks that lie half the record apart, so that a slow change of the record
        does not decide its score.
        """
        return self.parts(2 * count) % count

    def blocks(self, memory: float) -> np.ndarray:
        """The number of each snapshot's block. Blocks count as independent in an error bar.

        `memory` is the number of steps over which snapshots stay alike. A block is as long as the
        root of the record's length or as ten memories, whichever is more, as long as that leaves
        ten blocks. Blocks are numbered from 0 in order of time, and none is empty.
        """
        length = max(self.span**0.5, _MEMORIES_PER_BLOCK * memory)
        count = max(LEAST_BLOCKS, int(self.span / length + _ROUNDING))
        return np.unique(self.parts(count), return_inverse=True)[1]

    def member_groups(self, coefficients: np.ndarray, trajectory: np.ndarray) -> np.ndarray | None:
        """The number of each snapshot's group: a whole trajectory, with its near copies.

        Groups are numbered from 0, and none is empty. The answer is None if no trajectories lie
        side by side, or if the groups are too few for an error bar.
        """
        if not self.side_by_side().has_alike_members:
            return None
        groups = self._groups(coefficients, trajectory)
        return groups if groups.max() + 1 >= _LEAST_GROUPS else None

    def end_to_end(self, coefficients: np.ndarray, trajectory: np.ndarray) -> Self:
        """With the groups of members one after the other, as if they were independent."""
        length = self.side_by_side().span
        starts = self.moment + length * self._groups(coefficients, trajectory)
        return replace(self, position=_without_gaps(starts, self.duration, _pieces(trajectory)))

    def side_by_side(self) -> Self:
        """With all members on one stretch of time, as if they were alike."""
        return replace(self, position=self.moment)

    def near_copies(
        self,
        coefficients: np.ndarray,
        trajectory: np.ndarray,
        correlation: float = COPY_CORRELATION,
    ) -> np.ndarray:
        """A mask of the snapshots in trajectories that nearly repeat another one."""
        if not self.has_alike_members:
            return np.zeros(len(trajectory), dtype=bool)
        pieces = _pieces(trajectory)
        # Independent members share no positions, and so are never compared.
        originals = near_originals(coefficients, pieces, self.position, self.duration, correlation)
        return np.repeat(originals != np.arange(len(pieces)), [len(rows) for rows in pieces])

    def _groups(self, coefficients: np.ndarray, trajectory: np.ndarray) -> np.ndarray:
        pieces = _pieces(trajectory)
        originals = near_originals(coefficients, pieces, self.moment, self.duration)
        _, groups = np.unique(originals, return_inverse=True)
        return np.repeat(groups, [len(rows) for rows in pieces])


def first_copies(
    coefficients: np.ndarray, elapsed: np.ndarray, trajectory: np.ndarray
) -> np.ndarray:
    """For each snapshot, the row in which it first appears.

    That is its own row, unless its trajectory repeats another one's times and states.
    """
    leading = coefficients[:, :_COMPARED_MODES]
    tolerance = _COPY_TOLERANCE * leading.std(axis=0).max()
    first_rows = np.arange(len(elapsed))
    # The first rows of the trajectories that are no copies, by their start and length.
    originals: dict[tuple[float, int], list[int]] = defaultdict(list)
    for rows in _pieces(trajectory):
        candidates = originals[elapsed[rows[0]], len(rows)]
        # The first snapshots rule out most of them at little cost.
        first_gaps = np.abs(leading[candidates] - leading[rows[0]]).max(axis=1)
        for index in np.flatnonzero(first_gaps <= tolerance):
            original = candidates[index] + np.arange(len(rows))
            if np.abs(leading[original] - leading[rows]).max() <= tolerance:
                first_rows[rows] = original
                break
        else:
            candidates.append(rows[0])
    return first_rows


def is_uneven(times: np.ndarray) -> bool:
    """Of one trajectory's times, given in mean steps."""
    return bool(np.abs(times - times[0] - np.arange(len(times))).max() > _EVEN_SLACK)


def _pieces(trajectory: np.ndarray) -> list[np.ndarray]:
    """The rows of each trajectory."""
    return np.split(np.arange(len(trajectory)), np.flatnonzero(np.diff(trajectory)) + 1)


def _intervals(times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The start and the length of the time that is nearer to each snapshot than to the others."""
    if not is_uneven(times):
        return times[0] + np.arange(len(times)) - 0.5, np.ones(len(times))
    steps = np.diff(times)
    before = np.append(steps[0], steps) / 2
    after = np.append(steps, steps[-1]) / 2
    return times - before, before + after


def _without_gaps(starts: np.ndarray, duration: np.ndarray, pieces: list[np.ndarray]) -> np.ndarray:
    """Shift each trajectory back by the time before it that no trajectory covers."""
    moment = np.empty(len(starts))
    skipped = 0.0
    covered_until = 0.0
    starts = starts - starts.min()
    for rows in sorted(pieces, key=lambda rows: starts[rows[0]]):
        skipped += max(0.0, starts[rows[0]] - covered_until)
        moment[rows] = starts[rows] - skipped
        covered_until = max(covered_until, starts[rows[-1]] + duration[rows[-1]])
    return moment


def _variance_inflation(
    coefficients: np.ndarray, moment: np.ndarray, pieces: list[np.ndarray]
) -> float:
    """The variance of the members' sum at each moment, over the sum of their variances.

    It is 1 + (n - 1) r for n members with the correlation r: about 1 if they are independent.
    """
    mean = coefficients.mean(axis=0)
    ticks = np.round(moment).astype(np.int64)
    sums = np.zeros((ticks.max() + 1, coefficients.shape[1]))
    squares = 0.0
    for rows in pieces:
        # Where steps are short, several snapshots share a tick, and one stands for them.
        member_ticks, first = np.unique(ticks[rows], return_index=True)
        fluctuation = coefficients[rows[first]] - mean
        sums[member_ticks] += fluctuation
        squares += np.vdot(fluctuation, fluctuation)
    return float(np.vdot(sums, sums) / squares) if squares else np.inf
