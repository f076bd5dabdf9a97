"""The modes that a POD would have found without each fold.

The POD has seen the held-out folds, and turned its leading modes towards them. So validation in
those modes flatters the leading ones and condemns the trailing ones, the more so the fewer
independent snapshots there are. Each fold is therefore scored in the principal axes of the other
folds' coefficients, and about their mean, as new snapshots are in those of the whole record.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np


@dataclass(frozen=True, eq=False)
class FoldModes:
    mean: np.ndarray  # of the other folds' coefficients
    axes: np.ndarray  # (mode, axis), by falling energy

    @classmethod
    def without(cls, states: np.ndarray, rows: np.ndarray) -> Self:
        others = np.delete(states, rows, axis=0)
        mean = others.mean(axis=0)
        others -= mean
        return cls(mean, np.linalg.eigh(others.T @ others)[1][:, ::-1])

    def coefficients(self, states: np.ndarray) -> np.ndarray:
        return (states - self.mean) @ self.axes


@dataclass(frozen=True, eq=False)
class Truncation:
    """What estimating only the leading modes leaves of new states. Entry k is for k + 1 modes."""

    energy: float  # of new states in all the modes, about the learned mean
    squared_error: np.ndarray
    unseen_energy: np.ndarray  # the part of it that the record's own modes do not show

    @classmethod
    def of(cls, states: np.ndarray, held_out: np.ndarray, fold: np.ndarray) -> Self:
        """`held_out` is what the other folds predict for these `states`."""
        truth = np.empty_like(states)
        predicted = np.empty_like(states)
        for number in np.unique(fold):
            rows = np.flatnonzero(fold == number)
            modes = FoldModes.without(states, rows)
            truth[rows] = modes.coefficients(states[rows])
            predicted[rows] = modes.coefficients(held_out[rows])
        squared_error = _left(truth, predicted)
        unseen_energy = (squared_error - _left(states, held_out)).clip(min=0)
        return cls(float((truth**2).mean(axis=0).sum()), squared_error, unseen_energy)


def _left(truth: np.ndarray, predicted: np.ndarray) -> np.ndarray:
    """The mean squared error up to each mode, plus the energy of those after it."""
    from_each_on = np.cumsum((truth**2).mean(axis=0)[::-1])[::-1]
    return np.cumsum(((predicted - truth) ** 2).mean(axis=0)) + np.append(from_each_on[1:], 0)
