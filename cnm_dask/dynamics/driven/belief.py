"""What is known of a plant in a feedback loop, and where the model's mean step takes it.

The regression looks back, and amplifies a history whose states do not fit each other. So beside the
history, a Kalman filter on the linear model carries the covariance P of its errors. If the newest
state n is then observed with the covariance R, the older ones o move by their regression on it:

    o += K (observed - n),    P_oo -= K (P_nn - R) K^T,    K = P_on P_nn^-1

States that were observed exactly never move, and cost no work.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from cnm_dask.dynamics.driven.fitted import DrivenState, Outcome
from cnm_dask.dynamics.driven.members import Members, Plant
from cnm_dask.dynamics.driven.noise import Noise
from cnm_dask.dynamics.driven.pasts import Pasts
from cnm_dask.dynamics.driven.sensitivity import path_slopes


@dataclass(frozen=True, eq=False)
class DrivenBelief:
    """See `interface.Belief`."""

    plant: Plant  # its one residual is the offset, and it has no bounds, which would hide slopes
    coefficients: np.ndarray
    past: np.ndarray  # as in a `DrivenState`
    time: float
    uncertainty: np.ndarray  # P
    step_error: np.ndarray  # P one step after an exact history
    most_variance: float  # the trace of P if nothing is known

    @classmethod
    def of(cls, plant: Plant, pasts: Pasts, inputs: np.ndarray, time: float) -> Self:
        """That of a plant on which these inputs have acted for long, and that nobody has seen."""
        model = plant.model
        rank = model.design.rank
        modes = len(model.persistence)
        past, uncertainty = pasts.given_inputs(plant.scaled(inputs[None], time)[0])
        step_error = np.zeros(uncertainty.shape)
        step_error[:rank, :rank] = pasts.error_covariance(model.fallback)
        mean_model = replace(
            model,
            noise=Noise(np.zeros((1, modes)), model.noise.exponents[:, :1], np.ones((1, modes))),
            extremes=np.outer([-np.inf, np.inf], np.ones(modes)),
        )
        return cls(
            plant=replace(plant, model=mean_model),
            coefficients=np.pad(past[:rank], (0, modes - rank)),
            past=past,
            time=time,
            uncertainty=uncertainty,
            step_error=step_error,
            most_variance=uncertainty.trace() + step_error.trace(),
        )

    @property
    def is_linear(self) -> bool:
        return not self.plant.model.clusters.size

    @property
    def step_work(self) -> int:
        return self.plant.model.matrix.size

    @property
    def covariance(self) -> np.ndarray:
        rank = self.plant.model.design.rank
        return self.uncertainty[:rank, :rank]

    @property
    def offset(self) -> np.ndarray:
        return self.plant.model.noise.residuals[0]

    def at(self, time: float) -> Self:
        return replace(self, time=time)

    def with_offset(self, offset: np.ndarray) -> Self:
        if np.array_equal(offset, self.offset):
            return self
        model = self.plant.model
        model = replace(model, noise=replace(model.noise, residuals=offset[None]))
        return replace(self, plant=replace(self.plant, model=model))

    def knowing(self, state: Members) -> Self:
        return replace(
            self,
            coefficients=state.state.present[0],
            past=state.state.past[0],
            time=state.time,
            uncertainty=np.zeros(self.uncertainty.shape),
        )

    def observed(self, coefficients: np.ndarray, covariance: np.ndarray | None = None) -> Self:
        rank = self.plant.model.design.rank
        before = self.uncertainty
        past = self.past.copy()
        past[:rank] = coefficients[:rank]
        after = np.zeros(before.shape)
        if covariance is not None:
            after[:rank, :rank] = covariance[:rank, :rank]
        if before.diagonal()[rank:].any():
            gain = np.linalg.solve(before[:rank, :rank], before[:rank, rank:])
            past[rank : len(before)] += (past[:rank] - self.past[:rank]) @ gain
            after[:rank, rank:] = after[:rank, :rank] @ gain
            after[rank:, :rank] = after[:rank, rank:].T
            change = gain.T @ (after[:rank, rank:] - before[:rank, rank:])
            after[rank:, rank:] = before[rank:, rank:] + change
        return replace(self, coefficients=coefficients, past=past, uncertainty=after)

    def advanced(self, inputs: np.ndarray) -> Self:
        state = self._run(inputs[None]).state
        return replace(
            self,
            coefficients=state.present[0],
            past=state.past[0],
            time=self.time + self.plant.step,
            uncertainty=self._next_uncertainty(),
        )

    def path(self, inputs: np.ndarray) -> np.ndarray:
        return self._run(inputs).paths[0, 1:]

    def slopes(self, inputs: np.ndarray, path: np.ndarray, changes: np.ndarray) -> np.ndarray:
        scaled = self.plant.scaled(inputs, self.time)
        scaled_changes = changes * self.plant.scaling.factor[:, None]
        return path_slopes(self.plant.model, self.past, scaled, path, scaled_changes)

    def _run(self, inputs: np.ndarray) -> Outcome:
        zero = np.zeros(1, np.int64)
        key = np.zeros(1, np.uint64)
        state = DrivenState(self.coefficients[None], self.past[None], zero, key, zero)
        return self.plant.run(state, self.time, inputs[None])

    def _next_uncertainty(self) -> np.ndarray:
        before = self.uncertainty
        if not before.diagonal().any():
            return self.step_error
        matrix = self.plant.model.fallback[: len(before)]
        older = len(matrix) - matrix.shape[1]
        rows = np.vstack([matrix.T @ before, before[:older]])
        after = np.hstack([rows @ matrix, rows[:, :older]])
        # That of an unstable plant would grow without bound while nothing is observed.
        factor = self.most_variance / max(self.most_variance, after.trace())
        return (after + after.T) * (factor / 2) + self.step_error
