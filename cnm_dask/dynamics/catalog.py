"""The evenly sampled record from which steps are borrowed."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cnm_dask.dynamics.trajectories import Trajectories

MOST_SNAPSHOTS = 200_000
_STRETCHES = 16
_BATCH_VALUES = 2_000_000


@dataclass(frozen=True)
class Catalog:
    """Pieces of trajectories, one after the other."""

    states: np.ndarray  # (snapshot, mode)
    before: np.ndarray  # how many snapshots of its piece precede each one
    after: np.ndarray  # and how many follow it

    @classmethod
    def of(cls, pieces: Sequence[np.ndarray]) -> "Catalog":
        places = [np.arange(len(piece)) for piece in pieces]
        states = np.ascontiguousarray(np.concatenate(pieces))
        return cls(states, np.concatenate(places), np.concatenate([own[::-1] for own in places]))

    @classmethod
    def of_record(cls, record: Trajectories, modes: int, most: int = MOST_SNAPSHOTS) -> "Catalog":
        """Of a record with more than `most` snapshots, stretches from all over it."""
        pieces, done = record.evenly(record.states[:, :modes]), 0
        if (total := sum(map(len, pieces))) <= most:
            return cls.of(pieces)
        kept, starts = [], np.arange(_STRETCHES) * total // _STRETCHES
        for piece in pieces:
            kept += [piece[max(0, a) : max(0, a + most // _STRETCHES)] for a in starts - done]
            done += len(piece)
        return cls.of([piece for piece in kept if len(piece)])

    @cached_property
    def pieces(self) -> list[np.ndarray]:
        return np.split(self.states, np.flatnonzero(self.before == 0)[1:])

    @cached_property
    def usual_length(self) -> int:
        """Half of the snapshots lie in pieces at least this long."""
        return int(np.median(self.before + self.after + 1))

    @cached_property
    def persistence(self) -> np.ndarray:
        """Each mode's correlation from one step to the next."""
        products = sum(np.einsum("ij,ij->j", piece[:-1], piece[1:]) for piece in self.pieces)
        squares = sum(
            np.einsum("ij,ij->j", part, part)
            for piece in self.pieces
            for part in (piece[:-1], piece[1:])
        )
        return 2 * products / np.maximum(squares, np.finfo(float).tiny)

    def rows(self, past: int, future: int = 1) -> np.ndarray:
        """The snapshots that end `past` of them in a row, and have `future` more after them."""
        return np.flatnonzero((self.before >= past - 1) & (self.after >= future))

    def histories(self, rows: np.ndarray, memory: int, rank: int, stride: int = 1) -> np.ndarray:
        """The leading modes at each row and the steps before it, newest first, side by side."""
        places = rows[:, None] - stride * np.arange(memory)
        is_whole = rank == self.states.shape[1]  # then take is several times as fast
        found = self.states.take(places, axis=0) if is_whole else self.states[places, :rank]
        return found.reshape(len(rows), memory * rank)

    def leading(self, rank: int) -> "Catalog":
        return Catalog(np.ascontiguousarray(self.states[:, :rank]), self.before, self.after)

    def where(self, mask: np.ndarray) -> "Catalog":
        cuts = np.flatnonzero((self.before[1:] == 0) | (mask[1:] != mask[:-1])) + 1
        parts = zip(np.split(self.states, cuts), mask[np.append(0, cuts)], strict=True)
        return Catalog.of([piece for piece, is_kept in parts if is_kept])


def batches(rows: np.ndarray, width: int) -> list[np.ndarray]:
    return np.array_split(rows, 1 + len(rows) * width // _BATCH_VALUES)


def spread(rows: np.ndarray, most: int) -> np.ndarray:
    """At most so many of the rows, evenly spaced."""
    if len(rows) <= most:
        return rows
    return rows[np.arange(most) * (len(rows) - 1) // max(1, most - 1)]
