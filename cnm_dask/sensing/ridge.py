"""The linear regression of the state on a window of readings.

A candidate is a ridge regression whose prior lets a reading count for less with its distance k from
the state, as exp(-k / memory). Each mode gets a mean of all candidates, weighted by their held-out
errors in that mode. That is one matrix again, and steadier than the best single candidate.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from cnm_dask.sensing.pairs import Pairs, soft_choice

# Relative to the readings' variance. The least suits readings without noise, and the largest none.
_RIDGES = 10.0 ** np.array([-9, -7, -6, -5, *np.arange(-4, 1.1, 0.5), 2, 4])
_MEMORY_FACTOR = 2.5
# Readings further away than so many memories are left out: the prior gives them under 2 % in size.
_REACH = 8
# Memories are dropped beyond the first whose squared error is within this share of the least. That
# shortens the window, with whose square the cost of missing readings grows.
_NEARLY_BEST = 0.002


@dataclass(frozen=True, eq=False)
class LinearFit:
    matrix: np.ndarray  # (entry, mode)
    without_fold: list[np.ndarray]  # the same, as the other folds give it

    def held_out(self, pairs: Pairs) -> np.ndarray:
        """What the other folds predict for each pair."""
        predicted = np.empty_like(pairs.states)
        for matrix, rows in zip(self.without_fold, pairs.held_out, strict=True):
            predicted[rows] = pairs.windows[rows] @ matrix[:, : predicted.shape[1]]
        return predicted

    def only(self, entries: slice) -> "LinearFit":
        return LinearFit(self.matrix[entries], [each[entries] for each in self.without_fold])


@dataclass(frozen=True, eq=False)
class _Solver:
    """The regressions with one memory on some of the pairs, for any ridge."""

    entries: np.ndarray
    axes: np.ndarray  # (entry, axis)
    variances: np.ndarray
    products: np.ndarray  # (axis, mode)

    def slopes(self, weights: np.ndarray) -> np.ndarray:
        """Along the axes, for `weights` (ridge, mode)."""
        return 1 / (self.variances[:, None] + _RIDGES) @ weights * self.products


def fit_linear(pairs: Pairs) -> LinearFit:
    folds = pairs.held_out
    grams = [pairs.windows[rows].T @ pairs.windows[rows] for rows in folds]
    products = [pairs.windows[rows].T @ pairs.states[rows] for rows in folds]
    gram = np.sum(grams, axis=0)
    product = np.sum(products, axis=0)

    def solvers(gram: np.ndarray, product: np.ndarray, count: int) -> Iterator[_Solver]:
        for memory in pairs.memories(_MEMORY_FACTOR):
            entries, weights = pairs.fading(memory, _REACH)
            moments = gram[np.ix_(entries, entries)] * np.outer(weights, weights) / count
            variances, axes = np.linalg.eigh(moments)
            axes *= weights[:, None]
            yield _Solver(entries, axes, variances.clip(min=0), axes.T @ product[entries] / count)

    by_fold = [
        list(solvers(gram - grams[fold], product - products[fold], len(pairs) - len(rows)))
        for fold, rows in enumerate(folds)
    ]
    errors = np.sum(
        [
            [_squared_errors(solver, pairs.windows[rows], pairs.states[rows]) for solver in others]
            for others, rows in zip(by_fold, folds, strict=True)
        ],
        axis=0,
    )
    least = np.minimum.accumulate(errors.min(axis=1)).sum(axis=1)
    errors = errors[: 1 + np.argmax(least <= (1 + _NEARLY_BEST) * least[-1])]
    weights = soft_choice(errors.reshape(-1, errors.shape[-1]), len(pairs)).reshape(errors.shape)

    def blended(candidates: Iterator[_Solver] | list[_Solver]) -> np.ndarray:
        matrix = np.zeros_like(product)
        for of_ridges, solver in zip(weights, candidates, strict=False):
            matrix[solver.entries] += solver.axes @ solver.slopes(of_ridges)
        return matrix

    return LinearFit(blended(solvers(gram, product, len(pairs))), list(map(blended, by_fold)))


def _squared_errors(solver: _Solver, windows: np.ndarray, states: np.ndarray) -> np.ndarray:
    """As (ridge, mode)."""
    along_axes = windows[:, solver.entries] @ solver.axes
    predictions = (
        along_axes @ (solver.products / (solver.variances[:, None] + ridge)) for ridge in _RIDGES
    )
    return np.array([((predicted - states) ** 2).sum(axis=0) for predicted in predictions])
