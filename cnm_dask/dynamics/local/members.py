"""An ensemble that is stepped from outside, as by a filter or a controller."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from cnm_dask.dynamics.local.fitted import LocalModel
from cnm_dask.dynamics.local.seasons import Seasons
from cnm_dask.dynamics.local.state import LocalState


@dataclass(frozen=True, eq=False)
class Members:
    """See `interface.EnsembleState`. The model stands apart, so that a state is cheap to send."""

    model: LocalModel
    state: LocalState

    @property
    def coefficients(self) -> np.ndarray:
        present = self.state.past[:, -1].copy()
        seasons = self.model.seasons
        return seasons.restored(present, self._phase(seasons)) if seasons else present

    def with_coefficients(self, coefficients: np.ndarray) -> Self:
        present = self.coefficients
        coefficients = np.asarray(coefficients, dtype=float)
        if coefficients.shape != present.shape or not np.isfinite(coefficients).all():
            raise ValueError(f"Coefficients must be finite, of shape {present.shape}.")
        state = self.state
        design = self.model.design
        correction = coefficients - present
        if seasons := self.model.seasons:
            correction /= seasons.amplitude_at(self._phase(seasons))
        past = state.past.copy()
        past[:, -1] += correction
        # A regression of long memory would amplify a jump in its history a hundredfold. So the
        # older states move too, as far as they go with the newest in the record.
        shift = correction[:, : design.rank] @ self.model.transitions.completer.older_on_newest
        lagged = state.lagged + shift.reshape(state.lagged.shape)
        # Cutting the offset would undo part of a correction, as long as that is in the history.
        uncut_steps = np.where(correction.any(axis=1), design.memory, state.uncut_steps)
        return replace(
            self, state=replace(state, past=past, lagged=lagged, uncut_steps=uncut_steps)
        )

    def advanced(self, steps: int) -> Self:
        if steps < 0:
            raise ValueError(f"Members can only go forward in time, and not {steps} steps.")
        _, state = self.model.run_standardised(self.state, steps)
        return replace(self, state=state)

    def _phase(self, seasons: Seasons) -> np.ndarray:
        return seasons.phase_after(self.state.first_phase, self.state.steps_done)
