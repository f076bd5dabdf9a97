"""One local model: its design, what was fitted for it, and runs from given pasts."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from cnm_dask.dynamics.catalog import Catalog, thinned
from cnm_dask.dynamics.local.corrections import Residuals
from cnm_dask.dynamics.local.design import Design
from cnm_dask.dynamics.local.embedding import DelayEmbedding, context_of
from cnm_dask.dynamics.local.neighbourhoods import UNUSABLE, Neighbourhoods
from cnm_dask.dynamics.local.state import NO_ANALOG, LocalState

if TYPE_CHECKING:  # importing Numba is slow, so it waits until a model runs
    from cnm_dask.dynamics.local.stepping import AnalogSearch, StepTables

# The largest offset, over the usual distance between two histories of a pool. Ordinary offsets
# stay below it, and the slopes of a cluster say nothing about states farther out.
_OFFSET_LIMIT = 3
# That usual distance is only a scale, so a small sample of each pool gives it well enough.
_OFFSET_SAMPLE = 64
# The share of a mode's range by which a state may pass the record's extremes. A run longer than
# the record should find some new extremes, but nothing is known of states far beyond them.
_RANGE_MARGIN = 0.25
# A free run is handed out 8 MB at a time.
_CHUNK_VALUES = 1_000_000


@dataclass(frozen=True)
class Transitions:
    """All that a model has fitted, but the size of its noise."""

    catalog: Catalog
    design: Design
    matrix: np.ndarray  # A, as (history, leading mode)
    directions: np.ndarray  # V, as (history, direction); without corrections there are none
    slopes: np.ndarray  # (cluster, direction, leading mode)
    embedding: DelayEmbedding
    features: np.ndarray  # of each snapshot, by that embedding
    neighbourhoods: Neighbourhoods

    @cached_property
    def rows(self) -> np.ndarray:
        """The snapshots from which a step can be borrowed."""
        return np.flatnonzero(self.neighbourhoods.labels != UNUSABLE)

    @cached_property
    def pools(self) -> list[np.ndarray]:
        return self.neighbourhoods.pools()

    @cached_property
    def search(self) -> "AnalogSearch":
        from cnm_dask.dynamics.local.stepping import AnalogSearch

        smoothed, context_shifts = context_of(self.catalog, self.design.context)
        return AnalogSearch(
            block=self.embedding.block,
            projection=np.array(self.embedding.projection, order="C"),
            centres=self.neighbourhoods.centres.T.astype(np.float32, order="C"),
            pool_rows=np.concatenate(self.pools),
            pool_starts=np.cumsum([0, *map(len, self.pools)]),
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
        """e(j), as (snapshot, leading mode): what the regression and j's cluster leave."""
        residuals = Residuals.of(self.catalog, self.rows, self.matrix, self.directions)
        noise = np.zeros_like(residuals.values)
        for cluster, pool in enumerate(self.pools):
            unexplained = residuals.values[pool] - residuals.scores[pool] @ self.slopes[cluster]
            unexplained -= unexplained.mean(axis=0)
            is_nearest = self.neighbourhoods.labels[pool] == cluster
            noise[pool[is_nearest]] = unexplained[is_nearest]
        return noise

    def _usual_offset(self, pool: np.ndarray) -> float:
        """The RMS distance between two histories of a pool: the root of twice their variance."""
        rows = thinned(pool, _OFFSET_SAMPLE)
        histories = self.catalog.histories(rows, self.design.memory, self.design.rank)
        histories -= histories.mean(axis=0)
        return np.sqrt(2 * np.vdot(histories, histories) / len(histories))


@dataclass(frozen=True)
class LocalModel:
    """Models that differ only in their gain share their transitions, and the tables of those."""

    transitions: Transitions
    gain: np.ndarray  # g: the factor on each mode's residuals

    @property
    def catalog(self) -> Catalog:
        return self.transitions.catalog

    @property
    def design(self) -> Design:
        return self.transitions.design

    def with_gain(self, gain: np.ndarray) -> "LocalModel":
        return replace(self, gain=gain)

    def start(self, pasts: np.ndarray, random_keys: np.ndarray) -> LocalState:
        """`pasts` is (member, `design.past`, mode), oldest first."""
        lagged = pasts[:, ::-1][:, 1 : self.design.memory, : self.design.rank]
        analog = np.full(len(pasts), NO_ANALOG)
        return LocalState(pasts, lagged, analog, random_keys, np.zeros(len(pasts), np.int64))

    def run(self, state: LocalState, steps: int) -> tuple[np.ndarray, LocalState]:
        """The present and the next `steps` as (member, time, mode), and the state after them."""
        from cnm_dask.dynamics.local.stepping import fill_paths

        members, known_steps, modes = state.past.shape
        paths = np.empty((members, known_steps + steps, modes))
        paths[:, :known_steps] = state.past
        histories = np.empty((members, self.design.memory, self.design.rank))
        histories[:, 0] = state.past[:, -1, : self.design.rank]
        histories[:, 1:] = state.lagged
        # The loop updates these in place.
        analog = state.analog.copy()
        random_key = state.random_key.copy()
        uncut_steps = state.uncut_steps.copy()
        fill_paths(
            self.transitions.search,
            self._tables,
            paths,
            known_steps,
            histories.reshape(members, -1),
            analog,
            random_key,
            uncut_steps,
        )
        past = paths[:, steps:].copy()
        after = LocalState(past, histories[:, 1:], analog, random_key, uncut_steps)
        return paths[:, known_steps - 1 :], after

    def free_run(self, steps: int, seed: int) -> Iterator[np.ndarray]:
        """One path from the record's first usable past, in chunks (time, mode)."""
        states = self.catalog.states
        end = self.transitions.rows[0] + 1
        random_keys = np.random.SeedSequence(seed).generate_state(1, np.uint64)
        state = self.start(states[None, end - self.design.past : end], random_keys)
        chunk_steps = max(1, _CHUNK_VALUES // states.shape[1])
        for done in range(0, steps, chunk_steps):
            paths, state = self.run(state, min(chunk_steps, steps - done))
            yield paths[0, 1:]

    def prepare(self) -> None:
        """Work out the tables now, so that threads do not each do it."""
        _ = self.transitions.search, self._tables

    @cached_property
    def _tables(self) -> "StepTables":
        if (self.gain == 1).all():
            return self.transitions.tables
        added_noise = (self.gain[: self.design.rank] - 1) * self.transitions.noise
        return self.transitions.tables._replace(gain=np.array(self.gain), added_noise=added_noise)
