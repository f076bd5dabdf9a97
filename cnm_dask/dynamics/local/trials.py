"""Forecasts of parts of the record that a model was not fitted to."""

from functools import cache, partial, reduce
from operator import add

import numpy as np

from cnm_dask.dynamics import statistics as stats
from cnm_dask.dynamics.catalog import Catalog, spread
from cnm_dask.dynamics.local.fitted import Design, Fitted
from cnm_dask.dynamics.local.regression import Sums, expected_path
from cnm_dask.runtime.schedulers import side_by_side

FOLDS = 4
_LONGEST_HORIZON = 256
_LINEAR_ORIGINS, _LINEAR_RANK = 150, 128  # origins in each fold


def horizon_of(library: Catalog) -> int:
    """Two periods, or without a period half again the time in which the record forgets."""
    period, lags = stats.time_scales(library.leading(_LINEAR_RANK).pieces)
    wanted = np.clip(2 * period if np.isfinite(period) else 1.5 * lags / 40, 6, _LONGEST_HORIZON)
    return int(max(1, min(wanted, library.usual_length // 4, len(library.states) // 24)))


class Trials:
    """The record is cut into eight blocks. Each fold holds out two that lie far apart."""

    def __init__(self, library: Catalog) -> None:
        self.library, self.horizon = library.leading(_LINEAR_RANK), horizon_of(library)
        total = len(library.states)
        self.fold = np.arange(total) * 2 * FOLDS // total % FOLDS
        self.longest_past = max(1, min(max(2 * self.horizon, 16), library.usual_length // 5))
        rows = library.rows(self.longest_past, self.horizon)
        rows = rows[self.fold[rows + 1] == self.fold[rows + self.horizon]]
        self._origins = [rows[self.fold[rows + 1] == fold] for fold in range(FOLDS)]
        self._sums = cache(self._sums_by_fold)

    def linear_error(self, design: Design) -> float:
        """Of the regression alone, whose mean forecast needs no ensemble."""
        library, sums = self.library, self._sums(design.memory, design.rank)
        total, squares = reduce(add, sums), np.zeros((2, self.horizon))
        for held, rows in zip(sums, self._origins, strict=True):
            if not len(rows := spread(rows, _LINEAR_ORIGINS)):
                continue
            matrix = (total - held).linear_map(library.persistence, design.ridge)
            around = library.states[rows[:, None] + np.arange(1 - design.memory, self.horizon + 1)]
            pasts, truth = np.split(around, [design.memory], axis=1)
            gaps = expected_path(matrix, library.persistence, pasts, self.horizon)[:, 1:] - truth
            squares += [np.einsum("olk,olk->l", own, own) for own in (gaps, truth)]
        return relative_error(squares)

    def squares(
        self, model: Fitted, fold: int, origins: int, members: int, seed: int
    ) -> np.ndarray:
        """The squared error of an endless ensemble's mean and that of zero, as (2, lead)."""
        if not len(rows := spread(self._origins[fold], origins)):
            return np.zeros((2, self.horizon))
        states = self.library.states[:, : model.design.rank]
        pasts = states[np.repeat(rows, members)[:, None] + np.arange(1 - model.design.past, 1)]
        keys = np.random.SeedSequence([seed, fold]).generate_state(len(pasts), np.uint64)
        halves = [
            model.start(pasts[own], keys[own]) for own in np.array_split(np.arange(len(keys)), 2)
        ]
        parts = side_by_side(partial(model.prepared().run, steps=self.horizon), halves)
        paths = np.concatenate([path[:, 1:] for path, _ in parts])
        truth = states[rows[:, None] + np.arange(1, self.horizon + 1)]
        gaps = paths.reshape(len(rows), members, *truth.shape[1:]) - truth[:, None]
        # Members are independent, so the product of two members' errors is free of their spread.
        products = (gaps.sum(axis=1) ** 2).sum(axis=(0, 2)) - np.einsum("omlk,omlk->l", gaps, gaps)
        return np.array([products / (members * (members - 1)), (truth**2).sum(axis=(0, 2))])

    def _sums_by_fold(self, memory: int, rank: int) -> list[Sums]:
        rows = self.library.rows(memory)
        parts = (rows[self.fold[rows + 1] == fold] for fold in range(FOLDS))
        return [Sums.of(self.library, own, memory, rank) for own in parts]


def relative_error(squares: np.ndarray) -> float:
    """The RMS error over that of the mean state, averaged over the leads, early ones first."""
    errors = np.sqrt(squares[0].clip(min=0) / squares[1].clip(min=np.finfo(float).tiny))
    return float(np.average(errors, weights=np.arange(1, len(errors) + 1) ** -0.5))
