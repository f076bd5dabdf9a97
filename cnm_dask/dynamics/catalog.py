"""The catalog: the evenly sampled record, in which regressions are fitted and analogs are sought.

Its trajectories are stacked into one array, so that a snapshot is a row number. A *history* is the
leading `rank` modes at a row and at the rows just before it, `memory` rows in all, as one vector.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from cnm_dask.data.splits import Chronology
from cnm_dask.dynamics.trajectories import Trajectories

# The time to fit grows in proportion to the catalog, so a longer record is sampled.
MOST_SNAPSHOTS = 200_000
# Enough stretches to visit every epoch of such a record, each still 12,500 steps long.
_STRETCHES = 16
# Eight blocks of four steps are the least that cross-validation can use. Alike members that cover
# less time than this are held out one after the other, as if they differed.
LEAST_SPAN = 32
# A member that follows another this closely adds nothing to learn from, and would fill the pools
# with the same analogs again.
_REPEAT_CORRELATION = 0.99
# Histories are gathered 16 MB at a time: little memory, yet enough for BLAS to run at full speed.
_BATCH_VALUES = 2_000_000


@dataclass(frozen=True)
class Catalog:
    """Pieces of trajectories, one after the other. No step leads from one piece to the next."""

    states: np.ndarray  # (snapshot, mode)
    steps_before: np.ndarray  # how many snapshots of its piece precede each one
    steps_after: np.ndarray  # and how many follow it
    elapsed: np.ndarray  # the time of each on the record's clock
    chronology: Chronology
    record_row: np.ndarray  # of each in the evenly sampled record, less any repeated members

    @classmethod
    def of(cls, pieces: Sequence[np.ndarray]) -> "Catalog":
        """From unrelated arrays (time, mode), such as simulated paths."""
        before, after = _steps_around([len(piece) for piece in pieces])
        states = np.ascontiguousarray(np.concatenate(pieces))
        return cls(
            states, before, after, before, Chronology.in_a_row(len(states)), np.arange(len(states))
        )

    @classmethod
    def of_record(
        cls, record: Trajectories, modes: int, most: int = MOST_SNAPSHOTS, by_time: bool = True
    ) -> "Catalog":
        """The leading modes. A record of over `most` snapshots gives stretches from all over it.

        With `by_time`, members that repeat another are left out, and the stretches of alike members
        are spread over their time. Models of store format 2 did neither.
        """
        by_time = by_time and record.chronology.has_alike_members
        record = replace(record, states=record.states[:, :modes]).resampled()
        if by_time and record.chronology.span >= LEAST_SPAN:
            is_repeat = record.chronology.near_copies(
                record.states, record.trajectory, _REPEAT_CORRELATION
            )
            record = record.where(~is_repeat)
        total = len(record.states)
        chronology = record.chronology
        if chronology.span < LEAST_SPAN:
            chronology = Chronology.in_a_row(total)
        before, after = _steps_around(record.lengths)
        whole = cls(record.states, before, after, record.elapsed, chronology, np.arange(total))
        pieces = record.split(np.arange(total))
        if total <= most:
            return whole._select(pieces)
        if by_time and chronology.has_alike_members:
            starts = _stretch_starts(chronology)
        else:
            starts = np.arange(_STRETCHES) * total // _STRETCHES
        length = most // _STRETCHES
        stretches = [
            rows[max(0, start) : max(0, start + length)]
            for rows in pieces
            for start in starts - rows[0]
        ]
        return whole._select([rows for rows in stretches if len(rows)])

    @cached_property
    def pieces(self) -> list[np.ndarray]:
        return np.split(self.states, np.flatnonzero(self.steps_before == 0)[1:])

    @cached_property
    def median_length(self) -> int:
        """Half of the snapshots lie in pieces at least this long."""
        return int(np.median(self.steps_before + self.steps_after + 1))

    @cached_property
    def persistence(self) -> np.ndarray:
        """Each mode's correlation from one step to the next. Burg's estimate never exceeds 1."""
        products = sum(np.einsum("ij,ij->j", piece[:-1], piece[1:]) for piece in self.pieces)
        squares = sum(
            np.einsum("ij,ij->j", part, part)
            for piece in self.pieces
            for part in (piece[:-1], piece[1:])
        )
        return 2 * products / np.maximum(squares, np.finfo(float).tiny)

    def rows(self, past: int, future: int = 1) -> np.ndarray:
        """The snapshots that end `past` of them in a row, and have `future` more after them."""
        return np.flatnonzero((self.steps_before >= past - 1) & (self.steps_after >= future))

    def histories(self, rows: np.ndarray, memory: int, rank: int, stride: int = 1) -> np.ndarray:
        """The history at each row, newest state first, of states that lie `stride` steps apart."""
        lagged_rows = rows[:, None] - stride * np.arange(memory)
        if rank == self.states.shape[1]:
            states = self.states.take(lagged_rows, axis=0)  # several times as fast as indexing
        else:
            states = self.states[lagged_rows, :rank]
        return states.reshape(len(rows), memory * rank)

    def leading(self, rank: int) -> "Catalog":
        """With only the first `rank` modes."""
        return replace(self, states=np.ascontiguousarray(self.states[:, :rank]))

    def where(self, mask: np.ndarray) -> "Catalog":
        """The snapshots in a mask. A piece ends wherever some are left out."""
        cuts = np.flatnonzero((self.steps_before[1:] == 0) | (mask[1:] != mask[:-1])) + 1
        pieces = np.split(np.arange(len(mask)), cuts)
        return self._select([rows for rows in pieces if mask[rows[0]]])

    def _select(self, pieces: list[np.ndarray]) -> "Catalog":
        """With a piece for each run of consecutive rows."""
        rows = np.concatenate(pieces)
        before, after = _steps_around([len(piece) for piece in pieces])
        states = np.ascontiguousarray(self.states[rows])
        return Catalog(
            states,
            before,
            after,
            self.elapsed[rows],
            self.chronology.select(pieces),
            self.record_row[rows],
        )


def _stretch_starts(chronology: Chronology) -> np.ndarray:
    """Rows at evenly spread times. Members that share a time take turns."""
    steps = np.round(chronology.position)
    starts = []
    for number in range(_STRETCHES):
        rows = np.flatnonzero(steps == number * round(chronology.span) // _STRETCHES)
        starts += rows[number % max(1, len(rows)) :][:1].tolist()
    return np.array(starts)


def _steps_around(lengths: Sequence[int]) -> tuple[np.ndarray, np.ndarray]:
    """For pieces of these lengths, the snapshots before and after each one in its piece."""
    counters = [np.arange(length) for length in lengths]
    return np.concatenate(counters), np.concatenate([counter[::-1] for counter in counters])


def batches(rows: np.ndarray, values_per_row: int) -> list[np.ndarray]:
    """The rows in parts that each take little memory."""
    return np.array_split(rows, 1 + len(rows) * values_per_row // _BATCH_VALUES)


def thinned(rows: np.ndarray, most: int) -> np.ndarray:
    """At most so many of the rows, evenly spaced."""
    if len(rows) <= most:
        return rows
    return rows[np.arange(most) * (len(rows) - 1) // max(1, most - 1)]
