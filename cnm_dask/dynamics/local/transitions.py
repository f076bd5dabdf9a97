"""All that a local model has fitted but its gain, and the tables that the compiled loop reads."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from cnm_dask.dynamics.catalog import Catalog, thinned
from cnm_dask.dynamics.linear.pasts import PastCompleter
from cnm_dask.dynamics.local.corrections import Residuals
from cnm_dask.dynamics.local.design import Design
from cnm_dask.dynamics.local.embedding import DelayEmbedding, context_of
from cnm_dask.dynamics.local.neighbourhoods import UNUSABLE, Neighbourhoods
from cnm_dask.dynamics.local.seasons import Seasons

if TYPE_CHECKING:  # importing Numba is slow, so it waits until a model runs
    from cnm_dask.dynamics.local.stepping import AnalogSearch, SeasonTables, StepTables

# The largest offset, over the usual distance between two histories of a pool. Ordinary offsets
# stay below it, and the slopes of a cluster say nothing about states farther out.
_OFFSET_LIMIT = 3
# That usual distance is only a scale, so a small sample of each pool gives it well enough.
_OFFSET_SAMPLE = 64
# The share of a mode's range by which a state may pass the record's extremes. A run longer than
# the record should find some new extremes, but nothing is known of states far beyond them.
_RANGE_MARGIN = 0.25


@dataclass(frozen=True)
class Transitions:
    catalog: Catalog
    design: Design
    matrix: np.ndarray  # A, as (history, leading mode)
    directions: np.ndarray  # V, as (history, direction); without corrections there are none
    slopes: np.ndarray  # (cluster, direction, leading mode)
    embedding: DelayEmbedding
    features: np.ndarray  # of each snapshot, by that embedding
    neighbourhoods: Neighbourhoods
    seasons: Seasons | None = None  # with them, the catalog is standardised

    @cached_property
    def rows(self) -> np.ndarray:
        """The snapshots from which a step can be borrowed."""
        return np.flatnonzero(self.neighbourhoods.labels != UNUSABLE)

    @cached_property
    def pools(self) -> list[np.ndarray]:
        return self.neighbourhoods.pools()

    @cached_property
    def completer(self) -> PastCompleter:
        return PastCompleter(self.catalog, self.design, self.design.past, self.rows)

    @cached_property
    def phase(self) -> np.ndarray:
        """Of each snapshot, or empty without seasons."""
        return self.seasons.phase_at(self.catalog.elapsed) if self.seasons else np.zeros(0)

    @cached_property
    def search(self) -> "AnalogSearch":
        from cnm_dask.dynamics.local.stepping import AnalogSearch

        smoothed, context_shifts = context_of(self.catalog, self.design.context)
        pools = self.pools
        if self.seasons:
            pools = [pool[np.argsort(self.phase[pool], kind="stable")] for pool in pools]
        pool_rows = np.concatenate(pools)
        return AnalogSearch(
            block=self.embedding.block,
            projection=np.array(self.embedding.projection, order="C"),
            centres=self.neighbourhoods.centres.T.astype(np.float32, order="C"),
            pool_rows=pool_rows,
            pool_starts=np.cumsum([0, *map(len, pools)]),
            pool_phases=self.phase[pool_rows] if self.seasons else self.phase,
            features=self.features.astype(np.float32),
            smoothed=smoothed,
            context_shifts=context_shifts,
            candidates=self.design.candidates,
            redraw_probability=1 / self.design.follow,
        )

    @cached_property
    def tables(self) -> "StepTables":
        """With a gain of 1."""
        from cnm_dask.dynamics.local.stepping import StepTables

        states = self.catalog.states
        margin = _RANGE_MARGIN * np.ptp(states, axis=0)
        return StepTables(
            states=states,
            cluster=self.neighbourhoods.labels.copy(),
            matrix=np.hstack([self.matrix, self.directions]).T.copy(),
            slopes=np.array(self.slopes, order="C"),
            damping=float(np.exp(-1 / self.design.relaxation)),
            radius=_OFFSET_LIMIT * np.array([self._usual_offset(pool) for pool in self.pools]),
            added_noise=np.zeros((len(states), self.design.rank)),
            persistence=self.catalog.persistence,
            gain=np.ones(states.shape[1]),
            low=states.min(axis=0) - margin,
            high=states.max(axis=0) + margin,
        )

    @cached_property
    def noise(self) -> np.ndarray:
        """e(j), as (snapshot, leading mode): what neither clusters nor seasons explain."""
        if not self.seasons:
            return self._cluster_residuals
        term = self.seasons.term(self.phase, self.catalog.states, self._expected)
        return self._cluster_residuals - term[:, : self.design.rank]

    def with_seasons(self, seasons: Seasons) -> "Transitions":
        """Given the seasons' amplitudes, fit their slopes to what these transitions leave."""
        seasons = seasons.with_slopes(self.catalog, self.rows, self._expected[self.rows])
        return replace(self, seasons=seasons)

    @cached_property
    def _cluster_residuals(self) -> np.ndarray:
        """What the regression and each snapshot's own cluster leave of its next step."""
        residuals = Residuals.of(self.catalog, self.rows, self.matrix, self.directions)
        left = np.zeros_like(residuals.values)
        for cluster, pool in enumerate(self.pools):
            unexplained = residuals.values[pool] - residuals.scores[pool] @ self.slopes[cluster]
            unexplained -= unexplained.mean(axis=0)
            is_nearest = self.neighbourhoods.labels[pool] == cluster
            left[pool[is_nearest]] = unexplained[is_nearest]
        return left

    @cached_property
    def _expected(self) -> np.ndarray:
        """The next state without noise and seasons, as (snapshot, mode). It holds at `rows`."""
        states = self.catalog.states
        rank = self.design.rank
        expected = self.catalog.persistence * states
        expected[:-1, :rank] = states[1:, :rank] - self._cluster_residuals[:-1]
        return expected

    @cached_property
    def season_tables(self) -> "SeasonTables":
        from cnm_dask.dynamics.local.stepping import SeasonTables

        if not self.seasons:
            empty = np.zeros((0, 0))
            return SeasonTables(empty, empty, empty, empty)
        return SeasonTables(
            state_slope=np.array(self.seasons.state_slope, order="C"),
            expected_slope=np.array(self.seasons.expected_slope, order="C"),
            expected=self._expected,
            recorded_term=self.seasons.term(self.phase, self.catalog.states, self._expected),
        )

    def _usual_offset(self, pool: np.ndarray) -> float:
        """The RMS distance between two histories of a pool: the root of twice their variance."""
        rows = thinned(pool, _OFFSET_SAMPLE)
        histories = self.catalog.histories(rows, self.design.memory, self.design.rank)
        histories -= histories.mean(axis=0)
        return np.sqrt(2 * np.vdot(histories, histories) / len(histories))
