"""The linear rival of a model with inputs: an autoregression with exogenous inputs (ARX).

    x(t + 1) = r x(t) + [x(t), ..., x(t - memory + 1), b(t + 1), ..., b(t + 2 - input memory), 1] A

The regressors hold the leading `rank` modes, and all modes are predicted. As in the rival without
inputs, the ridge pulls towards each mode's persistence r, and grows with the square of a state's
age. Rank, memories and ridge are tuned by forecasts of held-out folds of the fitted record.
"""

from dataclasses import dataclass, replace
from functools import cache, lru_cache

import numpy as np

from cnm_dask.dynamics.catalog import Catalog, batches, thinned
from cnm_dask.dynamics.descent import descend
from cnm_dask.dynamics.linear.folds import Folds, relative_error
from cnm_dask.dynamics.linear.search import MEMORIES

# Finer grids cost trials and hardly change the error.
_RANKS = (4, 8, 12, 18, 27, 40, 60, 90, 128)
_INPUT_MEMORIES = (*MEMORIES, 48, 64)
_RIDGES = (1e-14, 1e-12, 1e-10, 1e-8, 1e-6, 1e-5, 1e-4, 1e-3, 1e-2, 0.1, 1.0)
# The error is flat over many small ridges, and over input memories that fall short of a delay.
# So a descent starts from the best of several.
_STARTING_RIDGES = (1e-12, 1e-6, 1e-3)
_STARTING_MEMORIES = ((1, 1), (2, 3), (4, 6), (8, 12), (16, 24), (2, 12), (2, 32), (2, 64))
_STARTING_RANK = 18
# The cost of a trial grows with the regressors. Each also needs two snapshots.
_MOST_REGRESSORS = 500
_SNAPSHOTS_PER_REGRESSOR = 2
# A change must lower the error by a thousandth, or it is not worth its trial.
_WORTHWHILE = 0.999
# More origins would mostly overlap, and more residuals would hardly repeat less.
_ORIGINS_PER_FOLD = 100
_MOST_RESIDUALS = 10_000
# An unstable regression is cut off here, so that even its squared error does not overflow.
_LARGEST_VALUE = 1e100


@dataclass(frozen=True)
class _Design:
    rank: int
    memory: int
    input_memory: int
    ridge: float = 0.0

    @property
    def past(self) -> int:
        """The snapshots up to the present one that a step looks at."""
        return max(self.memory, self.input_memory - 1)


class Arx:
    """`inputs` has a row for each snapshot of the catalog, in any units."""

    def __init__(self, catalog: Catalog, inputs: np.ndarray) -> None:
        self._catalog = catalog
        self._folds = Folds(catalog)
        # Each input gets the size of the strongest mode. One that never varied gets no say.
        self._size = catalog.states.std(axis=0).max()
        self._centre = inputs.mean(axis=0)
        varies = np.ptp(inputs, axis=0) > 0
        self._factor = self._size / np.where(varies, inputs.std(axis=0), np.inf)
        self._inputs = (inputs - self._centre) * self._factor
        self._equations = lru_cache(maxsize=1)(self._equations_by_fold)
        self._fitted = lru_cache(maxsize=1)(self._matrix_and_residuals)
        self._design = self._tuned()
        self.past = self._design.past  # the steps that a forecast looks back

    def forecast(
        self, past: np.ndarray, inputs: np.ndarray, members: int, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """The exact mean as (step, mode), and an ensemble as (member, step, mode).

        `inputs` has a row for each state of `past`, and then one for each step to come. A past that
        is too short gets a regression with as short a memory.
        """
        design = replace(
            self._design,
            memory=min(self._design.memory, len(past)),
            input_memory=min(self._design.input_memory, len(past) + 1),
        )
        matrix, residuals = self._fitted(design)
        # One more member goes without noise, and is the mean.
        noise = residuals[rng.integers(len(residuals), size=(1 + members, len(inputs) - len(past)))]
        noise[0] = 0
        scaled = (inputs - self._centre) * self._factor
        pasts, drives = (np.broadcast_to(x, (1 + members, *x.shape)) for x in (past, scaled))
        paths = self._paths(design, matrix, pasts, drives, noise)
        return paths[0], paths[1:]

    def _tuned(self) -> _Design:
        folds = self._folds
        ranks = sorted({min(rank, self._catalog.states.shape[1]) for rank in _RANKS})
        most = min(_MOST_REGRESSORS, self._catalog.chronology.span // _SNAPSHOTS_PER_REGRESSOR)
        smallest = _Design(ranks[0], 1, 1)
        error = cache(self._held_out_error)

        @cache
        def with_best_ridge(design: _Design) -> _Design:
            start = min((replace(design, ridge=ridge) for ridge in _STARTING_RIDGES), key=error)
            return descend(start, {"ridge": _RIDGES}, lambda trial, _: error(trial), enough=1)[0]

        def cost(design: _Design, _to_beat: float = np.inf) -> float:
            size = design.rank * design.memory + self._inputs.shape[1] * design.input_memory
            if design != smallest and (size > most or design.past > folds.longest_past):
                return np.inf
            return error(with_best_ridge(design))

        rank = min(_STARTING_RANK, ranks[-1])
        starts = [smallest, *(_Design(rank, *memories) for memories in _STARTING_MEMORIES)]
        grid = {"rank": ranks, "memory": MEMORIES, "input_memory": _INPUT_MEMORIES}
        best, _ = descend(min(starts, key=cost), grid, cost, _WORTHWHILE)
        return with_best_ridge(best)

    def _held_out_error(self, design: _Design) -> float:
        grams, moments = self._equations(replace(design, ridge=0.0))
        horizon = self._folds.horizon
        squared_errors = np.zeros(horizon)
        squared_truths = np.zeros(horizon)
        for gram, moment, origins in zip(grams, moments, self._folds.origins, strict=True):
            matrix = self._solved(design, grams.sum(axis=0) - gram, moments.sum(axis=0) - moment)
            rows = thinned(origins, _ORIGINS_PER_FOLD)[:, None]
            rows = rows + np.arange(1 - design.past, horizon + 1)
            pasts, truth = np.split(self._catalog.states[rows], [design.past], axis=1)
            errors = self._paths(design, matrix, pasts, self._inputs[rows])[:, 1:] - truth
            squared_errors += np.einsum("olk,olk->l", errors, errors)
            squared_truths += np.einsum("olk,olk->l", truth, truth)
        return relative_error(squared_errors, squared_truths)

    def _matrix_and_residuals(self, design: _Design) -> tuple[np.ndarray, np.ndarray]:
        grams, moments = self._equations(replace(design, ridge=0.0))
        matrix = self._solved(design, grams.sum(axis=0), moments.sum(axis=0))
        rows = thinned(self._catalog.rows(design.past), _MOST_RESIDUALS)
        regressors, targets = self._recorded_steps(design, rows)
        return matrix, targets - regressors @ matrix

    def _equations_by_fold(self, design: _Design) -> tuple[np.ndarray, np.ndarray]:
        """The regressors' products with themselves and with the targets, as (fold, ...)."""
        grams = []
        moments = []
        for rows in self._folds.by_fold(self._catalog.rows(design.past)):
            steps = (self._recorded_steps(design, part) for part in batches(rows, _MOST_REGRESSORS))
            products = [(x.T @ x, x.T @ y) for x, y in steps]
            grams.append(sum(gram for gram, _ in products))
            moments.append(sum(moment for _, moment in products))
        return np.array(grams), np.array(moments)

    def _recorded_steps(self, design: _Design, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The regressors, and what persistence leaves of the next state."""
        catalog = self._catalog
        histories = catalog.histories(rows, design.memory, design.rank)
        inputs = self._inputs[rows[:, None] + np.arange(2 - design.input_memory, 2)]
        targets = catalog.states[rows + 1] - catalog.persistence * catalog.states[rows]
        return self._regressors(histories, inputs), targets

    def _regressors(self, histories: np.ndarray, inputs: np.ndarray) -> np.ndarray:
        """`inputs` is (row, step, input), and ends with the one that acts in the step."""
        count, steps, width = inputs.shape
        constant = np.full((count, 1), self._size)
        return np.hstack([histories, inputs.reshape(count, steps * width), constant])

    def _solved(self, design: _Design, gram: np.ndarray, moments: np.ndarray) -> np.ndarray:
        ages = np.ones(len(gram))
        ages[: design.memory * design.rank] = np.arange(1, design.memory + 1).repeat(design.rank)
        # The constant's sum of squares is that of the strongest mode.
        penalty = design.ridge * gram[-1, -1] * ages**2 + np.finfo(float).tiny
        return np.linalg.solve(gram + np.diag(penalty), moments)

    def _paths(
        self,
        design: _Design,
        matrix: np.ndarray,
        pasts: np.ndarray,
        inputs: np.ndarray,
        noise: np.ndarray | None = None,
    ) -> np.ndarray:
        """The last state of each past and all that follow. The arrays are (member, time, ...)."""
        rank = design.rank
        known = pasts.shape[1]
        histories = pasts[:, ::-1][:, : design.memory, :rank].reshape(-1, design.memory * rank)
        path = [pasts[:, -1]]
        for row in range(known, inputs.shape[1]):
            acting = inputs[:, row + 1 - design.input_memory : row + 1]
            state = self._catalog.persistence * path[-1]
            state += self._regressors(histories, acting) @ matrix
            if noise is not None:
                state += noise[:, row - known]
            path.append(state.clip(-_LARGEST_VALUE, _LARGEST_VALUE))
            histories = np.hstack([path[-1][:, :rank], histories[:, :-rank]])
        return np.stack(path, axis=1)
