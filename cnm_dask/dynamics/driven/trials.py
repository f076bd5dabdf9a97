"""The errors of a design's forecasts in the folds that it was not fitted to.

What is scored is the ensemble mean. A path without noise is not that mean if the model is
nonlinear, and a large ensemble is dear. So each forecast has two pairs of members, each pair with
opposite noise. The product of the two pairs' errors estimates the squared error of the true mean
without bias, and is exact for a linear model.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import cache, lru_cache
from math import inf

import numpy as np

from cnm_dask.dynamics.catalog import batches
from cnm_dask.dynamics.driven.clusters import SoftClusters
from cnm_dask.dynamics.driven.design import Design
from cnm_dask.dynamics.driven.fitted import DrivenModel, DrivenState
from cnm_dask.dynamics.driven.folds import Folds
from cnm_dask.dynamics.driven.free_runs import FreeRun
from cnm_dask.dynamics.driven.noise import in_stretches
from cnm_dask.dynamics.driven.record import DrivenRecord
from cnm_dask.dynamics.driven.regression import Equations
from cnm_dask.dynamics.driven.scores import Score

# The steps that a trial learns from. A longer record is sampled, and the last fit takes more.
_TRIAL_SNAPSHOTS = 16_000
# A trial's noise needs only about the right size and shape.
_TRIAL_RESIDUALS = 512
_NOISE_SIGNS = (1.0, -1.0, 1.0, -1.0)
# Rough costs, in products within a matrix product: of gathering a regressor, of a solution for
# each cube of its size, and of a product in a step. A step also passes over its regressors a few
# more times than it has modes.
_GATHERING_WORK = 300
_SOLVING_WORK = 1.0
_STEPPING_WORK = 10
_PASSES_PER_STEP = 8


class Trials:
    """Scores are kept, and so are the sums of the last design, which serve for any ridge."""

    def __init__(self, folds: Folds, record: DrivenRecord, seed: int) -> None:
        self.folds = folds
        self.record = record
        self._seed = seed
        self._sums = lru_cache(1)(self._sum_by_fold)
        self.models = lru_cache(1)(self._fit_by_fold)
        self.score = cache(self.forecasts)
        self.step_score = cache(self.single_steps)
        self._errors: dict[Design, float] = {}
        self.work = 0.0  # so far, in products within a matrix product

    def error(self, design: Design) -> float:
        """Infinite if the ridges are too small for the equations to be solved."""
        if design not in self._errors:
            try:
                self._errors[design] = self.score(design).error
            except np.linalg.LinAlgError:
                self._errors[design] = inf
        return self._errors[design]

    def forecasts(self, design: Design, wrong_input: int | None = None) -> Score:
        """Over the horizon. A `wrong_input` is taken from other times of the record."""
        # A linear model's mean is its path without noise.
        signs = _NOISE_SIGNS if design.clusters > 1 else (0.0,)
        return self._scored(design, self.folds.origins, self.folds.horizon, signs, wrong_input)

    def single_steps(self, design: Design, wrong_input: int | None = None) -> Score:
        """These are many and nearly independent, so they show a small gain under much noise."""
        return self._scored(design, self.folds.single_origins, 1, (0.0,), wrong_input)

    def single_steps_by_mode(self, design: Design, wrong_input: int | None = None) -> list[Score]:
        origins = self.folds.single_origins
        squares = np.empty((len(origins), design.rank))
        for numbers, products in self._products(design, origins, 1, (0.0,), wrong_input):
            squares[numbers] = products[:, 0, : design.rank]
        return [Score(column[:, None], self.folds.block_of_row[origins]) for column in squares.T]

    def _scored(
        self,
        design: Design,
        origins: np.ndarray,
        horizon: int,
        signs: tuple[float, ...],
        wrong_input: int | None,
    ) -> Score:
        squares = np.empty((len(origins), horizon))
        for numbers, products in self._products(design, origins, horizon, signs, wrong_input):
            squares[numbers] = products.sum(axis=2)
        squares *= self.record.weights[origins, None] / self.record.energy
        return Score(squares, self.folds.block_of_row[origins])

    def _products(
        self,
        design: Design,
        origins: np.ndarray,
        horizon: int,
        signs: tuple[float, ...],
        wrong_input: int | None,
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Some origins at a time, by their numbers, with their squared errors (origin, lead, mode).

        There is a member for each sign of the noise.
        """
        record = self.record
        leads = np.arange(1, horizon + 1)
        rng = np.random.default_rng(self._seed)
        pair_keys = rng.integers(2**63, size=(len(origins), 2), dtype=np.uint64)
        elsewhere = rng.choice(self.folds.possible_origins, len(origins))
        for fold, model in self.models(design).items():
            in_fold = np.flatnonzero(self.folds.of_step(origins) == fold)
            values = len(signs) * (len(model.fallback) + horizon * record.catalog.states.shape[1])
            for numbers in batches(in_fold, values):
                rows = np.repeat(origins[numbers], len(signs))
                keys = pair_keys[numbers][:, np.arange(len(signs)) // 2].ravel()
                state = DrivenState.recorded(record, design, rows, keys)
                inputs = record.inputs[rows[:, None] + leads]
                if wrong_input is not None:
                    others = np.repeat(elsewhere[numbers], len(signs))
                    in_past = slice(design.state_size + wrong_input, None, inputs.shape[2])
                    state.past[:, in_past] = record.pasts(others, design)[:, in_past]
                    inputs[..., wrong_input] = record.inputs[others[:, None] + leads, wrong_input]
                self.work += _step_work(model) * len(rows) * horizon
                paths = model.run(state, inputs, np.tile(signs, len(numbers))).paths
                errors = paths[:, 1:] - record.catalog.states[rows[:, None] + leads]
                errors = errors.reshape(len(numbers), len(signs), horizon, -1)
                first_pair = errors[:, :2].mean(axis=1)
                second_pair = errors[:, -2:].mean(axis=1)
                yield numbers, first_pair * second_pair

    def clusters(self, design: Design) -> SoftClusters:
        return self.models(design)[self.folds.numbers[0]].clusters

    def stays_bounded(self, design: Design) -> bool:
        origins = self.folds.origins
        for fold, model in self.models(design).items():
            row = origins[self.folds.of_step(origins) == fold][0]
            if FreeRun.of(model, self.record, row, self._seed).has_escaped:
                return False
        return True

    def _fit_by_fold(self, design: Design) -> dict[int, DrivenModel]:
        """For each fold, the model that has not seen it."""
        clusters, equations = self._sums(replace(design, ridge=0.0, local_ridge=0.0))
        rows = self.record.catalog.rows(design.past)
        models = {}
        for fold in self.folds.numbers:
            seen = in_stretches(rows[self.folds.withheld_from(rows) != fold], _TRIAL_RESIDUALS)
            self.work += _SOLVING_WORK * len(equations[fold].gram) ** 3
            models[fold] = DrivenModel.of(self.record, design, clusters, equations[fold], seen)
        return models

    def _sum_by_fold(self, design: Design) -> tuple[SoftClusters, dict[int, Equations]]:
        """The clusters, and for each fold the equations of all other steps."""
        rows = sampled(self.record.catalog.rows(design.past), _TRIAL_SNAPSHOTS, self._seed)
        clusters = SoftClusters.of(self.record, design, rows, self._seed)
        folds = self.folds.withheld_from(rows)
        parts = {
            fold: Equations.of(self.record, design, clusters, rows[folds == fold])
            for fold in {*folds.tolist(), *self.folds.numbers}
        }
        first, *others = parts.values()
        whole = sum(others, first)
        self.work += len(rows) * len(whole.gram) * (len(whole.gram) + _GATHERING_WORK)
        return clusters, {fold: whole - parts[fold] for fold in self.folds.numbers}


def _step_work(model: DrivenModel) -> float:
    return _STEPPING_WORK * len(model.matrix) * (model.design.rank + _PASSES_PER_STEP)


def sampled(rows: np.ndarray, most: int, seed: int) -> np.ndarray:
    """At most so many of the rows, drawn at random, since even ones could beat with a rhythm."""
    if len(rows) <= most:
        return rows
    return np.sort(np.random.default_rng(seed).choice(rows, most, replace=False))
