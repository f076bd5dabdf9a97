"""One local model, which runs members from given pasts."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from cnm_dask.dynamics.catalog import Catalog
from cnm_dask.dynamics.local.design import Design
from cnm_dask.dynamics.local.seasons import Seasons
from cnm_dask.dynamics.local.state import NO_ANALOG, LocalState
from cnm_dask.dynamics.local.transitions import Transitions

if TYPE_CHECKING:  # importing Numba is slow, so it waits until a model runs
    from cnm_dask.dynamics.local.stepping import StepTables

# A free run is handed out 8 MB at a time.
_CHUNK_VALUES = 1_000_000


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

    @property
    def seasons(self) -> Seasons | None:
        return self.transitions.seasons

    def with_gain(self, gain: np.ndarray) -> "LocalModel":
        return replace(self, gain=gain)

    def start(
        self, pasts: np.ndarray, random_keys: np.ndarray, time: np.ndarray | float = 0.0
    ) -> LocalState:
        """`pasts` is (member, `design.past`, mode) in the catalog's scale, and ends at `time`."""
        members = len(pasts)
        phase = np.full(members, self.seasons.phase_at(time) if self.seasons else 0.0)
        return LocalState(
            past=pasts,
            lagged=pasts[:, ::-1][:, 1 : self.design.memory, : self.design.rank],
            analog=np.full(members, NO_ANALOG),
            random_key=random_keys,
            uncut_steps=np.zeros(members, np.int64),
            first_phase=phase,
            steps_done=np.zeros(members, np.int64),
        )

    def run(self, state: LocalState, steps: int) -> tuple[np.ndarray, LocalState]:
        """The present and the next `steps` as (member, time, mode), and the state after them."""
        paths, after = self.run_standardised(state, steps)
        if self.seasons:
            paths = self.seasons.restored(paths, self._phases(state, np.arange(steps + 1)))
        return paths, after

    def free_run(self, steps: int, seed: int) -> Iterator[np.ndarray]:
        """A path from the first usable past, in chunks (time, mode), to compare with the record.

        It goes through the record's own seasons again and again, and so skips those that are not
        in it, such as the summers of a record of winters.
        """
        states = self.catalog.states
        end = self.transitions.rows[0] + 1
        random_keys = np.random.SeedSequence(seed).generate_state(1, np.uint64)
        pasts = states[None, end - self.design.past : end]
        state = self.start(pasts, random_keys, self.catalog.elapsed[end - 1])
        chunk_steps = max(1, _CHUNK_VALUES // states.shape[1])
        for done in range(0, steps, chunk_steps):
            count = min(chunk_steps, steps - done)
            if not self.seasons:
                paths, state = self.run(state, count)
                yield paths[0, 1:]
                continue
            rows = end - 1 + done + np.arange(1 - self.design.past, count + 1)
            phases = self.transitions.phase[rows % len(states)]
            paths, state = self._run_at_phases(state, count, phases[None])
            yield self.seasons.restored(paths[0, 1:], phases[-count:])

    def prepare(self) -> None:
        """Work out the tables now, so that threads do not each do it."""
        _ = self.transitions.search, self.transitions.season_tables, self._tables

    def run_standardised(self, state: LocalState, steps: int) -> tuple[np.ndarray, LocalState]:
        """As `run`, but the paths are in the catalog's own scale."""
        phases = self._phases(state, np.arange(1 - self.design.past, steps + 1))
        return self._run_at_phases(state, steps, phases)

    def _run_at_phases(
        self, state: LocalState, steps: int, phases: np.ndarray
    ) -> tuple[np.ndarray, LocalState]:
        """`phases` is (member, time), for the states of the past and for those to come."""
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
            self.transitions.season_tables,
            paths,
            known_steps,
            phases,
            histories.reshape(members, -1),
            analog,
            random_key,
            uncut_steps,
        )
        after = LocalState(
            past=paths[:, steps:].copy(),
            lagged=histories[:, 1:],
            analog=analog,
            random_key=random_key,
            uncut_steps=uncut_steps,
            first_phase=state.first_phase,
            steps_done=state.steps_done + steps,
        )
        return paths[:, known_steps - 1 :], after

    def _phases(self, state: LocalState, steps: np.ndarray) -> np.ndarray:
        """Each member's phase so many steps from now, as (member, time). Empty without seasons."""
        if not self.seasons:
            return np.zeros((0, 0))
        return self.seasons.phase_after(
            state.first_phase[:, None], state.steps_done[:, None] + steps
        )

    @cached_property
    def _tables(self) -> "StepTables":
        if (self.gain == 1).all():
            return self.transitions.tables
        added_noise = (self.gain[: self.design.rank] - 1) * self.transitions.noise
        return self.transitions.tables._replace(gain=np.array(self.gain), added_noise=added_noise)
