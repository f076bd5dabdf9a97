"""The record's steps, counted in blocks of time, and intervals from drawing those blocks anew.

Each change of state counts once, and a row of counts sums to the time spent in its state, in mean
steps. So the steps that stay are

    C_ii = (time in i) - (changes out of i),

which at even steps is their number. Residence and passage times then do not depend on how densely
a path was sampled. C_ii is negative where visits are shorter than the mean step.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from cnm_dask.dynamics.markov import step_pairs

# Of the intervals. Their bounds are percentiles, and few blocks cannot show more extreme ones.
LEVEL = 0.9
# More draws steady the bounds. A large chain gets fewer, so that all together hold about
# _DRAWN_VALUES, but enough to leave some beyond each bound.
_MOST_DRAWS = 1000
_LEAST_DRAWS = 100
_DRAWN_VALUES = 10_000_000
# The counts that are formed at once, which trades memory against overhead.
_BATCH_VALUES = 1_000_000


@dataclass(frozen=True)
class Tally:
    """What a record, or one draw of its blocks, shows of each state."""

    counts: np.ndarray  # of steps, as (from, to)
    time: np.ndarray  # in mean steps
    integral: np.ndarray  # over that time, of a value that each snapshot has


Statistic = Callable[[Tally], np.ndarray]


@dataclass(frozen=True)
class BlockTallies:
    """The parts of a `Tally` as sparse arrays, with a row for each block of time."""

    counts: Any
    time: Any
    integral: Any

    @classmethod
    def of(
        cls,
        states: np.ndarray,
        n_states: int,
        trajectory: np.ndarray,
        duration: np.ndarray,
        block: np.ndarray,
        values: np.ndarray | float = 0.0,
    ) -> Self:
        """A step belongs to the block in which it starts. None joins two trajectories."""
        from scipy.sparse import csr_array

        def summed(weights: np.ndarray, rows: Any, columns: np.ndarray, width: int) -> Any:
            return csr_array((weights, (block[rows], columns)), shape=(block.max() + 1, width))

        states = states.astype(np.int64)
        before, after, ones = step_pairs(trajectory)
        first_column = states[before] * n_states
        steps = summed(ones, before, first_column + states[after], n_states**2)
        stays = summed(duration[before] - 1, before, first_column + states[before], n_states**2)
        time = summed(duration, slice(None), states, n_states)
        integral = summed(values * duration, slice(None), states, n_states)
        return cls(steps + stays, time, integral)

    @property
    def n_blocks(self) -> int:
        return self.time.shape[0]

    def total(self) -> Tally:
        """Of the record itself."""
        return next(self._tallies(np.ones((1, self.n_blocks))))

    def interval(self, statistic: Statistic, seed: int) -> np.ndarray:
        """The lower and upper bounds, along a last axis.

        Percentiles of few blocks are too narrow, so they are widened as Student's t widens the
        normal interval (Hesterberg, The American Statistician 69, 2015).
        """
        from scipy import special

        n_blocks, n_states = self.time.shape
        if n_blocks < 2:
            return np.full((*statistic(self.total()).shape, 2), np.nan)
        n_draws = int(np.clip(_DRAWN_VALUES // n_states**2, _LEAST_DRAWS, _MOST_DRAWS))
        rng = np.random.default_rng(seed)
        repeats = rng.multinomial(n_blocks, np.ones(n_blocks) / n_blocks, n_draws)
        draws = np.array([statistic(tally).astype(np.float32) for tally in self._tallies(repeats)])
        draws.sort(axis=0)  # NaN, from a draw that lacks a cluster, goes last
        n_valid = (~np.isnan(draws)).sum(axis=0, keepdims=True)
        last_valid = (n_valid - 1).clip(min=0)

        t_quantile = special.stdtrit(n_blocks - 1, (1 + LEVEL) / 2)
        half_width = t_quantile * np.sqrt(n_blocks / (n_blocks - 1))
        bounds = []
        for quantile in special.ndtr([-half_width, half_width]):
            rank = np.round(quantile * last_valid).astype(int)
            bounds.append(np.take_along_axis(draws, rank, axis=0)[0])
        return np.stack(bounds, axis=-1).astype(float)

    def _tallies(self, repeats: np.ndarray) -> Iterator[Tally]:
        """One for each row of `repeats`, which says how often each block is taken."""
        n_states = self.time.shape[1]
        batch_size = max(1, _BATCH_VALUES // n_states**2)
        for start in range(0, len(repeats), batch_size):
            batch = repeats[start : start + batch_size]
            counts = (batch @ self.counts).reshape(-1, n_states, n_states)
            yield from map(Tally, counts, batch @ self.time, batch @ self.integral)


@dataclass(frozen=True)
class Bootstrap:
    """Splits of one record. Alike blocks make an interval too narrow, so the widest holds."""

    splits: list[BlockTallies]

    def total(self) -> Tally:
        """Of the record itself."""
        return self.splits[0].total()

    def estimate(
        self, name: str, dims: tuple[str, ...], statistic: Statistic, seed: int
    ) -> dict[str, Any]:
        """The variables `name` and `name_interval`."""
        intervals = np.array([split.interval(statistic, seed) for split in self.splits])
        lower = np.fmin.reduce(intervals[..., 0])
        upper = np.fmax.reduce(intervals[..., 1])
        return {
            name: (dims, statistic(self.total())),
            f"{name}_interval": ((*dims, "bound"), np.stack([lower, upper], axis=-1)),
        }
