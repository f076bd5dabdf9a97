"""Members with their model and their time: stepped from outside, or run under given inputs."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from cnm_dask.dynamics.driven.fitted import DrivenModel, DrivenState, Outcome
from cnm_dask.dynamics.driven.scaling import InputScaling

log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Plant:
    """A model that takes inputs in the user's units. It holds no record, so it is cheap to send."""

    model: DrivenModel
    scaling: InputScaling
    step: float  # on the record's clock

    def scaled(self, inputs: np.ndarray, time: float) -> np.ndarray:
        """Inputs (..., step, input) whose first row acts from `time` on."""
        return self.scaling.scaled(inputs, time + self.step * np.arange(1, inputs.shape[-2] + 1))

    def run(self, state: DrivenState, first_time: float, inputs: np.ndarray) -> Outcome:
        """Of members that began at `first_time`, under inputs (member or 1, step, input)."""
        time = first_time + self.step * state.steps_done[0]
        return self.model.run(state, self.scaled(inputs, time))


@dataclass(frozen=True, eq=False)
class Members:
    """See `interface.EnsembleState`."""

    plant: Plant
    older_on_newest: np.ndarray  # that of `Pasts`
    state: DrivenState
    first_time: float

    @property
    def coefficients(self) -> np.ndarray:
        return self.state.present.copy()

    @property
    def time(self) -> float:
        return self.first_time + self.plant.step * self.state.steps_done[0]

    def with_coefficients(self, coefficients: np.ndarray) -> Self:
        present = self.state.present
        coefficients = np.array(coefficients, dtype=float)
        if coefficients.shape != present.shape or not np.isfinite(coefficients).all():
            raise ValueError(f"Coefficients must be finite, of shape {present.shape}.")
        design = self.plant.model.design
        correction = (coefficients - present)[:, : design.rank]
        past = self.state.past.copy()
        past[:, : design.rank] += correction
        # The regression would amplify a jump in its history, so the older states move too.
        past[:, design.rank : design.state_size] += correction @ self.older_on_newest
        return replace(self, state=replace(self.state, present=coefficients, past=past))

    def advanced(self, inputs: np.ndarray) -> Self:
        return replace(self, state=self.plant.run(self.state, self.first_time, inputs[None]).state)

    def mean_paths(self, sequences: np.ndarray) -> np.ndarray:
        state = self.state.select(np.zeros(len(sequences), dtype=int))
        scaled = self.plant.scaled(sequences, self.time)
        return self.plant.model.run(state, scaled, 0.0).paths[:, 1:]


@dataclass(frozen=True, eq=False)
class Checkpoint:
    """One member of a `Drive`."""

    state: DrivenState
    first_time: float
    sequence: int

    @property
    def past(self) -> np.ndarray:
        return self.state.past


@dataclass(eq=False)
class Drive:
    """A plant with sequences of inputs (step, input), which runs paths in segments."""

    plant: Plant
    sequences: Sequence[np.ndarray]
    is_recorded: bool  # such a sequence is repeated, and of any other the last row is held
    warns: bool = False  # of a path that reaches its bounds, once

    def inputs(self, sequence: int, steps: np.ndarray) -> np.ndarray:
        rows = self.sequences[sequence]
        return rows.take(steps, axis=0, mode="wrap" if self.is_recorded else "clip")

    def run(self, state: Checkpoint, steps: int) -> tuple[np.ndarray, Checkpoint]:
        inputs = self.inputs(state.sequence, state.state.steps_done[0] + np.arange(steps))
        outcome = self.plant.run(state.state, state.first_time, inputs[None])
        if outcome.at_bounds and self.warns:
            self.warns = False
            log.warning(
                "Under these inputs the model goes far beyond the recorded states, where its "
                "paths are cut off and say little of the plant. Use weaker inputs, or record "
                "such states."
            )
        return outcome.paths, replace(state, state=outcome.state)
