"""Choosing the regression's rank, memory and ridge by its forecasts of held-out folds."""

from dataclasses import replace
from functools import cache, reduce
from operator import add

import numpy as np

from cnm_dask.dynamics.catalog import thinned
from cnm_dask.dynamics.descent import descend
from cnm_dask.dynamics.linear.folds import MOST_RANK, Folds, relative_error
from cnm_dask.dynamics.linear.regression import LinearDesign, NormalEquations, linear_paths

# Both grow by about half at each step: finer grids cost trials and hardly change the error.
_RANKS = (8, 12, 18, 27, 40, 60, 90, MOST_RANK)
MEMORIES = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32)
# From rounding, for noise-free solver output, to 1, for pure noise. The grid is finer at the large
# ridges of noisy records, whose error is the most sensitive to it.
_RIDGES = (
    1e-14,
    1e-12,
    1e-10,
    1e-8,
    1e-7,
    1e-6,
    1e-5,
    1e-4,
    3e-4,
    1e-3,
    3e-3,
    1e-2,
    3e-2,
    0.1,
    1.0,
)
# The error is flat over many decades of small ridges, so a descent starts from the best of these.
_STARTING_RIDGES = (1e-12, 1e-6, 1e-3)
# In the middle of the ranks, so that the descent is short in either direction.
_STARTING_RANK = 27
# The cost of a step grows with the length of the history. It also needs two snapshots for each of
# its values, but the smallest rank is always allowed.
_LONGEST_HISTORY = 400
_SNAPSHOTS_PER_VALUE = 2
# A change of rank or memory must lower the error by a thousandth, or it is not worth its trial.
_WORTHWHILE = 0.999
# More origins would mostly overlap, and cost time in each of about a hundred trials.
_ORIGINS_PER_FOLD = 150


def best_linear_design(folds: Folds) -> LinearDesign:
    """A descent over rank and memory, in which each pair is scored at its own best ridge."""
    snapshots = round(folds.catalog.chronology.span)
    modes = folds.catalog.states.shape[1]
    ranks = sorted({min(rank, modes) for rank in _RANKS})
    memories = [memory for memory in MEMORIES if memory <= folds.longest_past]
    longest_history = min(_LONGEST_HISTORY, max(_RANKS[0], snapshots // _SNAPSHOTS_PER_VALUE))

    @cache
    def equations_by_fold(memory: int, rank: int) -> list[NormalEquations]:
        parts = folds.by_fold(folds.catalog.rows(memory))
        return [NormalEquations.of(folds.catalog, rows, memory, rank) for rows in parts]

    @cache
    def error(design: LinearDesign) -> float:
        return _held_out_error(folds, equations_by_fold(design.memory, design.rank), design)

    @cache
    def with_best_ridge(design: LinearDesign) -> LinearDesign:
        start = min((replace(design, ridge=ridge) for ridge in _STARTING_RIDGES), key=error)
        best, _ = descend(start, {"ridge": _RIDGES}, lambda trial, _: error(trial), enough=1)
        return best

    def cost(design: LinearDesign, _to_beat: float = np.inf) -> float:
        if design.rank * design.memory > longest_history:
            return np.inf
        return error(with_best_ridge(design))

    # Every other memory is tried at first, since the descent reaches those in between.
    starts = [LinearDesign(ranks[0], 1, 0.0)]
    starts += [LinearDesign(min(_STARTING_RANK, modes), memory, 0.0) for memory in memories[1::2]]
    best, _ = descend(min(starts, key=cost), {"rank": ranks, "memory": memories}, cost, _WORTHWHILE)
    return with_best_ridge(best)


def _held_out_error(folds: Folds, equations: list[NormalEquations], design: LinearDesign) -> float:
    """Each fold is forecast by the regression on the others. Its mean needs no ensemble."""
    catalog = folds.catalog
    whole = reduce(add, equations)
    squared_errors = np.zeros(folds.horizon)
    squared_truths = np.zeros(folds.horizon)
    for held_out, origins in zip(equations, folds.origins, strict=True):
        if not len(origins):
            continue
        rows = thinned(origins, _ORIGINS_PER_FOLD)
        matrix = (whole - held_out).solve(catalog.persistence, design.ridge)
        stretches = catalog.states[rows[:, None] + np.arange(1 - design.memory, folds.horizon + 1)]
        pasts, truth = np.split(stretches, [design.memory], axis=1)
        errors = linear_paths(matrix, catalog.persistence, pasts, folds.horizon)[:, 1:] - truth
        squared_errors += np.einsum("olk,olk->l", errors, errors)
        squared_truths += np.einsum("olk,olk->l", truth, truth)
    return relative_error(squared_errors, squared_truths)
