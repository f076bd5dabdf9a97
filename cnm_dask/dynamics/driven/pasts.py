"""The history from which a run begins, also if less is known than the model looks back.

Padding would leave a kink, which a regression of long memory amplifies. So what is unknown is
predicted from what is known, by the covariance C of the record's histories:

    unknown = mean + (known - its mean) C_kk^-1 C_ku
"""

from functools import cached_property

import numpy as np

from cnm_dask.dynamics.catalog import thinned
from cnm_dask.dynamics.driven.design import Design
from cnm_dask.dynamics.driven.record import DrivenRecord

# Ten for each value of the longest history.
_SAMPLED_SNAPSHOTS = 8_000
# Relative to the strongest mode or input. It keeps a noise-free record's covariance invertible.
_RIDGE = 1e-9


class Pasts:
    def __init__(self, record: DrivenRecord, design: Design) -> None:
        self._record = record
        self._design = design

    def completed(self, states: np.ndarray, inputs: np.ndarray) -> np.ndarray:
        """The `DrivenState.past` after these states and scaled inputs, which end together."""
        design = self._design
        states = states[::-1][: design.memory, : design.rank].ravel()
        known_inputs = inputs[::-1][: design.input_memory].ravel()
        past = np.full(design.history_size(inputs.shape[1]), np.nan)
        past[: len(states)] = states
        past[design.state_size :][: len(known_inputs)] = known_inputs
        is_known = ~np.isnan(past)
        if is_known.all():
            return past
        mean, _ = self._moments
        regression = self._regression(is_known)
        past[~is_known] = mean[~is_known] + (past - mean)[is_known] @ regression
        return past

    def given_inputs(self, inputs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean past under one row of scaled inputs, and the covariance of its states."""
        design = self._design
        size = design.state_size
        held = np.tile(inputs, (design.input_memory, 1))
        covariance = self._moments[1]
        regression = self._regression(np.arange(len(covariance)) >= size)
        left = covariance[:size, :size] - covariance[:size, size:] @ regression
        return self.completed(np.zeros((0, design.rank)), held), left

    def error_covariance(self, matrix: np.ndarray) -> np.ndarray:
        """That of a step with this linear model, (history and 1, leading mode), with the ridge."""
        record = self._record
        rank = self._design.rank
        expected = record.histories(self._rows, self._design) @ matrix[:-1] + matrix[-1]
        errors = record.catalog.states[self._rows + 1, :rank] - expected
        return errors.T @ errors / len(errors) + _RIDGE * record.largest_variance * np.eye(rank)

    @cached_property
    def older_on_newest(self) -> np.ndarray:
        """How the older states go with the newest, given the inputs, as (mode, older value)."""
        design = self._design
        is_known = np.ones(len(self._moments[0]), dtype=bool)
        is_known[design.rank : design.state_size] = False
        return self._regression(is_known)[: design.rank]

    @cached_property
    def _rows(self) -> np.ndarray:
        return thinned(self._record.catalog.rows(self._design.past), _SAMPLED_SNAPSHOTS)

    @cached_property
    def _moments(self) -> tuple[np.ndarray, np.ndarray]:
        """The mean and the covariance of the record's pasts, with the ridge."""
        design = self._design
        pasts = self._record.pasts(self._rows, design)
        ridge = np.full(pasts.shape[1], _RIDGE)
        ridge[: design.state_size] *= self._record.largest_variance
        return pasts.mean(axis=0), np.cov(pasts.T, bias=True) + np.diag(ridge)

    def _regression(self, is_known: np.ndarray) -> np.ndarray:
        covariance = self._moments[1][is_known]
        return np.linalg.solve(covariance[:, is_known], covariance[:, ~is_known])
