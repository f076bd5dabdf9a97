"""The record's steps, counted in blocks of time, and intervals from drawing those blocks anew."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from cnm_dask.analysis import chain

LEVEL = 0.9
LEAST_BLOCKS = 10
_SCALES_PER_BLOCK = 10
_DRAWS, _LEAST_DRAWS, _DRAWN_VALUES = 1000, 100, 10_000_000
_BATCH_VALUES = 1_000_000


@dataclass(frozen=True)
class Tally:
    counts: np.ndarray  # of steps, (from, to)
    snapshots: np.ndarray  # in each state
    sums: np.ndarray  # of a value that each snapshot has


@dataclass(frozen=True)
class Blocked:
    """A row for each block of time. No step joins two trajectories."""

    counts: Any
    snapshots: Any
    sums: Any

    @classmethod
    def of(
        cls, states: np.ndarray, trajectory: np.ndarray, size: int, blocks: int, values: Any = 0.0
    ) -> "Blocked":
        from scipy.sparse import csr_array

        states, block = states.astype(np.int64), np.arange(len(states)) * blocks // len(states)
        joined = np.flatnonzero(np.diff(trajectory) == 0)
        pairs = states[joined] * size + states[joined + 1]
        return cls(
            csr_array((np.ones(len(pairs)), (block[joined], pairs)), shape=(blocks, size**2)),
            csr_array((np.ones(len(states)), (block, states)), shape=(blocks, size)),
            csr_array((values + np.zeros(len(states)), (block, states)), shape=(blocks, size)),
        )

    def tally(self) -> Tally:
        return next(self._tallies(np.ones((1, self.snapshots.shape[0]))))

    def _tallies(self, weights: np.ndarray) -> Iterator[Tally]:
        """One for each row of `weights`, which says how often each block is taken."""
        size = self.snapshots.shape[1]
        step = max(1, _BATCH_VALUES // size**2)
        for start in range(0, len(weights), step):
            own = weights[start : start + step]
            counts = (own @ self.counts).reshape(-1, size, size)
            yield from map(Tally, counts, own @ self.snapshots, own @ self.sums)

    def interval(self, statistic: Callable[[Tally], np.ndarray], seed: int) -> np.ndarray:
        """The lower and upper bounds, along a last axis.

        Percentiles of few blocks are too narrow, so they are widened as Student's t widens the
        normal interval (Hesterberg, The American Statistician 69, 2015).
        """
        from scipy import special

        blocks, size = self.snapshots.shape
        count = int(np.clip(_DRAWN_VALUES // size**2, _LEAST_DRAWS, _DRAWS))
        weights = np.random.default_rng(seed).multinomial(blocks, np.ones(blocks) / blocks, count)
        draws = np.array([statistic(own).astype(np.float32) for own in self._tallies(weights)])
        draws.sort(axis=0)  # NaN, from a draw that lacks a cluster, goes last
        width = special.stdtrit(blocks - 1, (1 + LEVEL) / 2) * np.sqrt(blocks / (blocks - 1))
        last = ((~np.isnan(draws)).sum(axis=0, keepdims=True) - 1).clip(min=0)
        places = (np.round(special.ndtr(side) * last).astype(int) for side in (-width, width))
        return np.stack([np.take_along_axis(draws, p, 0)[0] for p in places], -1).astype(float)


def block_count(counts: np.ndarray, snapshots: int) -> int:
    """Blocks as long as the root of the record's length, or ten times its slowest time scale."""
    slowest = chain.time_scales(counts).max(initial=1)
    wanted = snapshots / max(snapshots**0.5, _SCALES_PER_BLOCK * slowest)
    return min(snapshots, max(LEAST_BLOCKS, int(wanted)))
