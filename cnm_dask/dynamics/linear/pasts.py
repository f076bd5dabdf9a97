"""Completing a past of which less is known than a model looks back.

Padding it would leave a kink, which a regression of long memory amplifies. So the missing part is
that of an analog, a similar moment of the record, shifted by what the record's covariance predicts
from the difference in the known part:

    older = analog's older + (known - analog's known) C_kk^-1 C_ko
"""

from functools import cached_property

import numpy as np

from cnm_dask.dynamics.catalog import Catalog, thinned
from cnm_dask.dynamics.linear.regression import LinearDesign, NormalEquations

# Analogs are sought by so many of the known steps and modes. More cost time and add little.
_COMPARED_STEPS = 16
_COMPARED_MODES = 24
# Members pick among several analogs, as the past is uncertain. Sixteen give an ensemble variety,
# but in a short record only the closest 2 % are similar enough.
_MOST_ANALOGS = 16
_SNAPSHOTS_PER_ANALOG = 50
# Keeps the covariance of a noise-free record invertible.
_LEAST_RIDGE = 1e-12


class PastCompleter:
    """Gives pasts of `length` steps. `rows` are the snapshots that may serve as analogs."""

    def __init__(
        self, catalog: Catalog, design: LinearDesign, length: int, rows: np.ndarray
    ) -> None:
        self._catalog = catalog
        self._design = design
        self._length = length
        self._rows = rows

    def complete(self, known: np.ndarray, draws: np.ndarray) -> np.ndarray:
        """A past for each random integer in `draws`, as (member, time, mode).

        `known` holds states at the model's step, oldest first, and every past ends with them.
        """
        known = known[-self._length :]
        if len(known) == self._length:
            return np.broadcast_to(known, (len(draws), *known.shape))
        analogs = self._analogs(known)
        return np.array([self._joined(known, analogs[int(draw) % len(analogs)]) for draw in draws])

    @cached_property
    def older_on_newest(self) -> np.ndarray:
        """The regression of a history's older values on its newest state, as (mode, value)."""
        return self._backward_regression(self._design.rank)

    def _joined(self, known: np.ndarray, analog: int) -> np.ndarray:
        """The past of the snapshot `analog`, changed so that it runs smoothly into `known`."""
        memory = self._design.memory
        rank = self._design.rank
        past = self._catalog.states[analog + 1 - self._length : analog + 1].copy()
        if len(known) < memory:
            # Histories have their newest state first.
            difference = (known - past[-len(known) :])[::-1, :rank].ravel()
            shift = (difference @ self._backward_regression(len(difference))).reshape(-1, rank)
            past[-memory : -len(known), :rank] += shift[::-1]
        past[-len(known) :] = known
        return past

    @cached_property
    def _covariance(self) -> np.ndarray:
        design = self._design
        return NormalEquations.of(self._catalog, self._rows, design.memory, design.rank).gram

    def _backward_regression(self, size: int) -> np.ndarray:
        """The regression of a history's older values on its `size` newest."""
        newest = self._covariance[:size, :size]
        ridge = max(self._design.ridge, _LEAST_RIDGE) * newest[0, 0] * np.eye(size)
        return np.linalg.solve(newest + ridge, self._covariance[:size, size:])

    def _analogs(self, known: np.ndarray) -> np.ndarray:
        """The snapshots whose last steps are most like `known`, the closest first."""
        states = self._catalog.states[:, :_COMPARED_MODES]
        distances = np.zeros(len(self._rows))
        for lag in thinned(np.arange(len(known)), _COMPARED_STEPS):
            differences = states[self._rows - lag] - known[-1 - lag, :_COMPARED_MODES]
            distances += (differences**2).sum(axis=1)
        count = min(_MOST_ANALOGS, 1 + len(self._rows) // _SNAPSHOTS_PER_ANALOG)
        return self._rows[np.argsort(distances, kind="stable")[:count]]
