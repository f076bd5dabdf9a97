"""The errors of a design's forecasts in the folds that it was not fitted to.

What is scored is the ensemble mean. A path without noise is not that mean if the model is
nonlinear, and a large ensemble is dear. So each forecast has two pairs of members, each pair with
opposite noise. The product of the two pairs' errors estimates the squared error of the true mean
without bias, and is exact for a linear model.
"""

from dataclasses import dataclass, replace
from functools import cache, cached_property, lru_cache
from math import inf

import numpy as np

from cnm_dask.dynamics.driven.clusters import SoftClusters
from cnm_dask.dynamics.driven.design import Design
from cnm_dask.dynamics.driven.fitted import DrivenModel, DrivenState
from cnm_dask.dynamics.driven.folds import Folds
from cnm_dask.dynamics.driven.noise import in_stretches
from cnm_dask.dynamics.driven.record import DrivenRecord
from cnm_dask.dynamics.driven.regression import Equations

# The steps that a trial learns from. A longer record is sampled, and the last fit takes more.
_TRIAL_SNAPSHOTS = 16_000
# A trial's noise needs only about the right size and shape.
_TRIAL_RESIDUALS = 512
_NOISE_SIGNS = (1.0, -1.0, 1.0, -1.0)


@dataclass(frozen=True)
class Score:
    squares: np.ndarray  # (origin, lead): the squared error, over the fluctuation's energy

    @cached_property
    def error(self) -> float:
        """The RMS error, averaged over the leads."""
        return float(self.at_leads @ self.lead_weights)

    @cached_property
    def at_leads(self) -> np.ndarray:
        return np.sqrt(self.squares.mean(axis=0).clip(min=np.finfo(float).tiny))

    @cached_property
    def lead_weights(self) -> np.ndarray:
        """1 / sqrt(n), so that late leads, at which all models fail alike, do not drown others."""
        weights = np.arange(1, self.squares.shape[1] + 1) ** -0.5
        return weights / weights.sum()

    def lead_over(self, other: "Score", blocks: np.ndarray) -> float:
        """By how many standard errors this is the better one. `blocks` numbers the origins."""
        # Each origin's part in the difference of the errors, as a - b = (a^2 - b^2) / (a + b).
        weights = self.lead_weights / (self.at_leads + other.at_leads)
        gains = (other.squares - self.squares) @ weights
        deviations = np.bincount(blocks, gains - gains.mean())
        if len(deviations) < 2 or not gains.any():
            return 0.0
        variance = (deviations**2).sum() * len(deviations) / (len(deviations) - 1)
        return float(gains.sum() / max(np.sqrt(variance), np.finfo(float).tiny))


class Trials:
    """Scores are kept, and so are the sums of the last design, which serve for any ridge."""

    def __init__(self, folds: Folds, record: DrivenRecord, seed: int) -> None:
        self.folds = folds
        self.record = record
        self._seed = seed
        self._keys = np.random.SeedSequence(seed).generate_state(2 * len(folds.origins), np.uint64)
        self._energy = record.catalog.states.var(axis=0).sum() or 1.0
        self._sums = lru_cache(1)(self._sum_by_fold)
        self.models = lru_cache(1)(self._fit_by_fold)
        self.score = cache(self.forecast)
        self._errors: dict[Design, float] = {}
        self.snapshots = min(_TRIAL_SNAPSHOTS, len(record.inputs))

    def error(self, design: Design) -> float:
        """Infinite if the ridges are too small for the equations to be solved."""
        if design not in self._errors:
            try:
                self._errors[design] = self.score(design).error
            except np.linalg.LinAlgError:
                self._errors[design] = inf
        return self._errors[design]

    def forecast(self, design: Design, swap: tuple[int, np.ndarray] | None = None) -> Score:
        """With `swap`, one input is taken from other origins: its number, and those origins."""
        record = self.record
        origins = self.folds.origins
        leads = np.arange(1, self.folds.horizon + 1)
        # A linear model's mean is its path without noise.
        signs = _NOISE_SIGNS if design.clusters > 1 else (0.0,)
        errors = np.empty((len(origins), len(signs), len(leads), record.catalog.states.shape[1]))
        for fold, model in self.models(design).items():
            numbers = np.flatnonzero(self.folds.of_step(origins) == fold)
            rows = np.repeat(origins[numbers], len(signs))
            keys = self._keys[(2 * numbers[:, None] + np.arange(len(signs)) // 2).ravel()]
            state = DrivenState.recorded(record, design, rows, keys)
            ahead = rows[:, None] + leads
            inputs = record.inputs[ahead]
            if swap:
                column, elsewhere = swap
                other_rows = np.repeat(elsewhere[numbers], len(signs))
                in_past = slice(design.state_size + column, None, inputs.shape[2])
                state.past[:, in_past] = record.pasts(other_rows, design)[:, in_past]
                inputs[..., column] = record.inputs[other_rows[:, None] + leads, column]
            paths = model.run(state, inputs, np.tile(signs, len(numbers))).paths
            differences = paths[:, 1:] - record.catalog.states[ahead]
            errors[numbers] = differences.reshape(len(numbers), *errors.shape[1:])
        first_pair = errors[:, :2].mean(axis=1)
        second_pair = errors[:, -2:].mean(axis=1)
        return Score(np.einsum("olm,olm->ol", first_pair, second_pair) / self._energy)

    def clusters(self, design: Design) -> SoftClusters:
        return self.models(design)[self.folds.numbers[0]].clusters

    def stays_bounded(self, design: Design) -> bool:
        origins = self.folds.origins
        return not any(
            model.escapes(self.record, origins[self.folds.of_step(origins) == fold][0], self._seed)
            for fold, model in self.models(design).items()
        )

    def _fit_by_fold(self, design: Design) -> dict[int, DrivenModel]:
        """For each fold, the model that has not seen it."""
        clusters, equations = self._sums(replace(design, ridge=0.0, local_ridge=0.0))
        rows = self.record.catalog.rows(design.past)
        models = {}
        for fold in self.folds.numbers:
            seen = in_stretches(rows[self.folds.of_step(rows) != fold], _TRIAL_RESIDUALS)
            models[fold] = DrivenModel.of(self.record, design, clusters, equations[fold], seen)
        return models

    def _sum_by_fold(self, design: Design) -> tuple[SoftClusters, dict[int, Equations]]:
        """The clusters, and for each fold the equations of all other steps."""
        rows = sampled(self.record.catalog.rows(design.past), _TRIAL_SNAPSHOTS, self._seed)
        clusters = SoftClusters.of(self.record, design, rows, self._seed)
        folds = self.folds.of_step(rows)
        parts = {
            fold: Equations.of(self.record, design, clusters, rows[folds == fold])
            for fold in {*folds.tolist(), *self.folds.numbers}
        }
        first, *others = parts.values()
        whole = sum(others, first)
        return clusters, {fold: whole - parts[fold] for fold in self.folds.numbers}


def sampled(rows: np.ndarray, most: int, seed: int) -> np.ndarray:
    """At most so many of the rows, drawn at random, since even ones could beat with a rhythm."""
    if len(rows) <= most:
        return rows
    return np.sort(np.random.default_rng(seed).choice(rows, most, replace=False))
