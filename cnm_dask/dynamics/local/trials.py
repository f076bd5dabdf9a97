"""The error of a design's ensemble forecasts, on parts of the record that it was not fitted to."""

from functools import partial

import numpy as np

from cnm_dask.dynamics.catalog import thinned
from cnm_dask.dynamics.linear.folds import FOLDS, Folds, relative_error
from cnm_dask.dynamics.linear.regression import LinearDesign
from cnm_dask.dynamics.local.design import Design
from cnm_dask.dynamics.local.fitted import LocalModel
from cnm_dask.dynamics.local.fitter import Fitter
from cnm_dask.dynamics.local.seasons import Seasons
from cnm_dask.runtime.schedulers import side_by_side

# As many folds are used as the record's length goes into this, and at least one. A short record
# needs all for a steady score. For a long one, a single fold saves three fits of each design.
_MOST_FITTED_SNAPSHOTS = 40_000
# The multiplications that a trial aims at: a fraction of a second. It sets the number of origins as
# if each had one member, and then the members of a finalist's trial.
_WORK_PER_TRIAL = 1e8
# What a step costs beside the regression, in multiplications, with the search for its analog.
_WORK_PER_STEP = 1000
# The number of forecasts in a trial. With fewer, chance would rank the designs. Origins closer
# than two steps add nothing.
_LEAST_ORIGINS = 240
_MOST_ORIGINS = 480
_STEPS_PER_ORIGIN = 2
# An unbiased error needs two members, and three give three pairs for half as much work again.
_LEAST_MEMBERS = 3
# Beyond this, the choice of origins is the larger source of chance.
_MOST_MEMBERS = 24


class Trials:
    """Scores designs that share the rank of `linear`, all from the same origins."""

    def __init__(
        self, folds: Folds, linear: LinearDesign, seed: int, seasons: Seasons | None
    ) -> None:
        self._folds = folds
        self._seed = seed
        catalog = folds.catalog.leading(linear.rank)
        snapshots = len(catalog.states)
        fold_count = int(np.clip(_MOST_FITTED_SNAPSHOTS // snapshots, 1, FOLDS))
        self._held_out = range(FOLDS - fold_count, FOLDS)
        self.fitters = [
            Fitter(catalog.where(folds.of_row != fold), seed, seasons) for fold in self._held_out
        ]

        step_work = _WORK_PER_STEP + linear.rank**2 * linear.memory
        affordable_paths = _WORK_PER_TRIAL / folds.horizon / step_work
        origins = np.clip(affordable_paths, _LEAST_ORIGINS, _MOST_ORIGINS)
        self._origins_per_fold = int(min(origins, snapshots / _STEPS_PER_ORIGIN)) // fold_count
        members = affordable_paths / _MOST_ORIGINS
        self._many_members = int(np.clip(members, _LEAST_MEMBERS, _MOST_MEMBERS))

    def fit(self, design: Design) -> list[LocalModel]:
        """A model for each held-out fold, fitted to the rest of the record."""
        return [fitter.fit(design) for fitter in self.fitters]

    def quick_error(self, models: list[LocalModel]) -> float:
        """With few members, and the same random numbers for every design."""
        return self._error(models, _LEAST_MEMBERS, self._seed)

    def careful_error(self, models: list[LocalModel]) -> float:
        """With fresh random numbers, and as many members as are affordable."""
        return self._error(models, self._many_members, self._seed + 1)

    def _error(self, models: list[LocalModel], members: int, seed: int) -> float:
        sums = [
            self._squares(model, fold, members, seed)
            for model, fold in zip(models, self._held_out, strict=True)
        ]
        squared_errors, squared_truths = np.sum(sums, axis=0)
        return relative_error(squared_errors, squared_truths)

    def _squares(self, model: LocalModel, fold: int, members: int, seed: int) -> np.ndarray:
        """The squared error of an endless ensemble's mean, and the squared truth, as (2, lead)."""
        horizon = self._folds.horizon
        origins = thinned(self._folds.origins[fold], self._origins_per_fold)
        if not len(origins):
            return np.zeros((2, horizon))
        states = self._folds.catalog.states[:, : model.design.rank]
        rows = np.repeat(origins, members)
        pasts = states[rows[:, None] + np.arange(1 - model.design.past, 1)]
        random_keys = np.random.SeedSequence([seed, fold]).generate_state(len(pasts), np.uint64)
        state = model.start(pasts, random_keys, self._folds.catalog.elapsed[rows])

        model.prepare()
        groups = [state.select(group) for group in np.array_split(np.arange(len(pasts)), 2)]
        runs = side_by_side(partial(model.run_standardised, steps=horizon), groups)
        forecasts = np.concatenate([paths[:, 1:] for paths, _ in runs])

        truth = states[origins[:, None] + np.arange(1, horizon + 1)]
        errors = forecasts.reshape(len(origins), members, *truth.shape[1:]) - truth[:, None]
        # Members are independent, so the product of two members' errors is free of their spread.
        all_products = (errors.sum(axis=1) ** 2).sum(axis=(0, 2))
        pair_products = all_products - np.einsum("omlk,omlk->l", errors, errors)
        pairs = members * (members - 1)
        return np.array([pair_products / pairs, (truth**2).sum(axis=(0, 2))])
