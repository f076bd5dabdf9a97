"""The linear regression of the state on a window of readings.

A candidate is a ridge regression whose prior lets a reading count for less with its distance k from
the state, as exp(-k / memory). If the errors persist from one pair to the next with a correlation
r, a record holds few independent ones. Further candidates are then fitted to the differences

    a(t) - r a(t - 1)    and    x(t) - r x(t - 1),

whose errors are nearly independent. This prewhitening is biased where a reading tells of earlier
errors, so it must win held out like any other candidate.

Each mode gets a mean of all candidates, weighted by their held-out errors in the modes of about its
rank. That is one matrix again, and steadier than the best single candidate.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from cnm_dask.sensing.fold_modes import FoldModes
from cnm_dask.sensing.pairs import Pairs, soft_choice

# Relative to the readings' variance. The least suits readings without noise, and the largest none.
_RIDGES = 10.0 ** np.array([-9, -7, -6, -5, *np.arange(-4, 1.1, 0.5), 2, 4])
_MEMORY_FACTOR = 2.5
# Readings further away than so many memories are left out: the prior gives them under 2 % in size.
_REACH = 8
# Memories are dropped beyond the first whose squared error is within this share of the least. That
# shortens the window, with whose square the cost of missing readings grows.
_NEARLY_BEST = 0.002
# A mode's errors are pooled with a Gaussian of this width in the logarithm of the rank, and weighed
# with this temperature. Against each mode alone at 30, that took about 1 % off the error on six
# random fields and 6 % on a truck's wall pressures, and added at most 0.8 % on seven other records.
_POOLED_RANKS = 0.7
_TEMPERATURE = 10
# Only the shortest memories are prewhitened, as it suits errors that the past cannot explain. On
# four fields of red noise it took 2 to 5 % off the error.
_PREWHITENED_MEMORIES = 2
# With a lower correlation, prewhitening changes too little to be worth its time.
_LEAST_PERSISTENCE = 0.2


@dataclass(frozen=True, eq=False)
class LinearFit:
    matrix: np.ndarray  # (entry, mode)
    without_fold: list[np.ndarray]  # the same, as the other folds give it
    offsets: np.ndarray  # (fold, mode): the constant of each of those

    @classmethod
    def of(cls, matrix: np.ndarray, without_fold: list[np.ndarray], pairs: Pairs) -> Self:
        offsets = [
            _mean_without(pairs.states, rows) - _mean_without(pairs.windows, rows) @ each
            for each, rows in zip(without_fold, pairs.held_out, strict=True)
        ]
        return cls(matrix, without_fold, np.array(offsets))

    def predicted_without(self, fold: int, windows: np.ndarray, modes: int) -> np.ndarray:
        """The leading modes, as the other folds give them."""
        return windows @ self.without_fold[fold][:, :modes] + self.offsets[fold, :modes]

    def held_out(self, pairs: Pairs) -> np.ndarray:
        """What the other folds predict for each pair."""
        predicted = np.empty_like(pairs.states)
        for fold, rows in enumerate(pairs.held_out):
            predicted[rows] = self.predicted_without(fold, pairs.windows[rows], predicted.shape[1])
        return predicted

    def only(self, entries: slice) -> Self:
        without_fold = [each[entries] for each in self.without_fold]
        return replace(self, matrix=self.matrix[entries], without_fold=without_fold)


@dataclass(frozen=True, eq=False)
class _Solver:
    """The regressions with one memory on some of the pairs, for any ridge."""

    entries: np.ndarray
    axes: np.ndarray  # (entry, axis)
    variances: np.ndarray
    products: np.ndarray  # (axis, mode)

    def slopes(self, weights: np.ndarray) -> np.ndarray:
        """As (entry, mode), for `weights` (ridge, mode)."""
        return self.axes @ (1 / (self.variances[:, None] + _RIDGES) @ weights * self.products)

    def squared_errors(self, windows: np.ndarray, states: np.ndarray) -> np.ndarray:
        """As (ridge, mode)."""
        along_axes = windows[:, self.entries] @ self.axes
        predictions = (
            along_axes @ (self.products / (self.variances[:, None] + ridge)) for ridge in _RIDGES
        )
        return np.array([((predicted - states) ** 2).sum(axis=0) for predicted in predictions])


@dataclass(frozen=True, eq=False)
class _Moments:
    """The mean products of windows with themselves and with the states, less their means."""

    gram: np.ndarray
    product: np.ndarray

    def solver(self, entries: np.ndarray, weights: np.ndarray) -> _Solver:
        gram = self.gram[np.ix_(entries, entries)] * np.outer(weights, weights)
        variances, axes = np.linalg.eigh(gram)
        axes *= weights[:, None]
        return _Solver(entries, axes, variances.clip(min=0), axes.T @ self.product[entries])


@dataclass(frozen=True, eq=False)
class _Candidate:
    """One memory, with all ridges."""

    whole: _Moments
    fading: tuple[np.ndarray, np.ndarray]
    without_fold: list[_Solver]  # in the modes of the other folds
    errors: np.ndarray  # (ridge, rank): the held-out sums of squares

    @cached_property
    def solver(self) -> _Solver:
        return self.whole.solver(*self.fading)


@dataclass(frozen=True, eq=False)
class _Fold:
    """Rows with the same sums of products as a fold's pairs, seen from the other folds."""

    axes: np.ndarray  # of their modes
    windows: np.ndarray
    states: np.ndarray

    @classmethod
    def of(cls, pairs: Pairs, rows: np.ndarray) -> Self:
        modes = FoldModes.without(pairs.states, rows)
        windows = pairs.windows[rows] - _mean_without(pairs.windows, rows)
        both = np.hstack([windows, modes.coefficients(pairs.states[rows])])
        if len(both) > 2 * both.shape[1]:  # fewer rows then repay the factorisation
            both = np.asarray(np.linalg.qr(both, mode="r"))
        return cls(modes.axes, *np.hsplit(both, [windows.shape[1]]))


def fit_linear(pairs: Pairs) -> LinearFit:
    folds = [_Fold.of(pairs, rows) for rows in pairs.held_out]
    memories = pairs.memories(_MEMORY_FACTOR)
    candidates = _candidates(pairs, memories, folds)
    least = np.minimum.accumulate([_pooled(each.errors).min(axis=0) for each in candidates])
    least = least.sum(axis=1)
    candidates = candidates[: 1 + np.argmax(least <= (1 + _NEARLY_BEST) * least[-1])]
    fit = _blended(candidates, pairs, folds)

    later = pairs.successors()
    errors = fit.held_out(pairs) - pairs.states
    persistence = (errors[later] * errors[later - 1]).sum()
    persistence /= max((errors**2).sum(), np.finfo(float).tiny)
    if persistence > _LEAST_PERSISTENCE and len(np.unique(pairs.fold[later])) == len(folds):
        differences = pairs.prewhitened(persistence)
        candidates += _candidates(differences, memories[:_PREWHITENED_MEMORIES], folds)
        fit = _blended(candidates, pairs, folds)
    return fit


def _candidates(pairs: Pairs, memories: np.ndarray, folds: list[_Fold]) -> list[_Candidate]:
    """Fitted to these pairs, and scored in the folds."""
    whole, without_fold = _moments(pairs)
    fadings = [pairs.fading(memory, _REACH) for memory in memories]
    solvers: list[list[_Solver]] = [[] for _ in memories]
    errors = np.zeros((len(memories), len(_RIDGES), pairs.states.shape[1]))
    for moments, fold in zip(without_fold, folds, strict=True):
        turned = replace(moments, product=moments.product @ fold.axes)
        for number, fading in enumerate(fadings):
            solver = turned.solver(*fading)
            solvers[number].append(solver)
            errors[number] += solver.squared_errors(fold.windows, fold.states)
    return [_Candidate(whole, *each) for each in zip(fadings, solvers, errors, strict=True)]


def _moments(pairs: Pairs) -> tuple[_Moments, list[_Moments]]:
    """Those of all pairs, and those without each fold."""
    folds = pairs.held_out
    grams = [pairs.windows[rows].T @ pairs.windows[rows] for rows in folds]
    products = [pairs.windows[rows].T @ pairs.states[rows] for rows in folds]
    gram = np.sum(grams, axis=0)
    product = np.sum(products, axis=0)

    def without(rows: np.ndarray, their_gram: np.ndarray, their_product: np.ndarray) -> _Moments:
        count = len(pairs) - len(rows)
        centre = _mean_without(pairs.windows, rows)
        return _Moments(
            (gram - their_gram) / count - np.outer(centre, centre),
            (product - their_product) / count - np.outer(centre, _mean_without(pairs.states, rows)),
        )

    whole = without(np.empty(0, int), 0 * gram, 0 * product)
    return whole, list(map(without, folds, grams, products))


def _blended(candidates: list[_Candidate], pairs: Pairs, folds: list[_Fold]) -> LinearFit:
    errors = _pooled(np.vstack([each.errors for each in candidates]))
    weights = np.split(soft_choice(errors, len(pairs), _TEMPERATURE), len(candidates))

    def matrix_of(solvers: list[_Solver]) -> np.ndarray:
        matrix = np.zeros((pairs.windows.shape[1], pairs.states.shape[1]))
        for solver, of_ridges in zip(solvers, weights, strict=True):
            matrix[solver.entries] += solver.slopes(of_ridges)
        return matrix

    matrix = matrix_of([each.solver for each in candidates])
    without_fold = [
        matrix_of([each.without_fold[number] for each in candidates]) @ fold.axes.T
        for number, fold in enumerate(folds)
    ]
    return LinearFit.of(matrix, without_fold, pairs)


def _pooled(errors: np.ndarray) -> np.ndarray:
    """Each rank's errors, shared out among its neighbours. The ranks are the last axis."""
    logarithms = np.log(1 + np.arange(errors.shape[-1]))
    shares = np.exp(-0.5 * ((logarithms[:, None] - logarithms) / _POOLED_RANKS) ** 2)
    return errors @ (shares / shares.sum(axis=1, keepdims=True))


def _mean_without(values: np.ndarray, rows: np.ndarray) -> np.ndarray:
    return (values.sum(axis=0) - values[rows].sum(axis=0)) / (len(values) - len(rows))
