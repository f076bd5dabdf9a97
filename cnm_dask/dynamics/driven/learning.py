"""From a record to its model: the design, the inputs that act, and the fit to all the steps."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from cnm_dask.dynamics.catalog import thinned
from cnm_dask.dynamics.driven.clusters import SoftClusters
from cnm_dask.dynamics.driven.design import Design
from cnm_dask.dynamics.driven.effects import explained_share, input_effects
from cnm_dask.dynamics.driven.fitted import DrivenModel
from cnm_dask.dynamics.driven.folds import Folds
from cnm_dask.dynamics.driven.grid import LOCAL_RIDGES
from cnm_dask.dynamics.driven.noise import in_stretches
from cnm_dask.dynamics.driven.record import DrivenRecord
from cnm_dask.dynamics.driven.regression import Equations
from cnm_dask.dynamics.driven.search import best_design
from cnm_dask.dynamics.driven.trials import Trials, sampled

# The last fit takes as many steps as so many products of two regressors allow: a few seconds.
_FIT_PRODUCTS = 1e11
# The stored residuals: 8 MB at most, but never so few that their covariance is rough.
_RESIDUAL_VALUES = 1_000_000
_FEWEST_RESIDUALS = 2_000
_MOST_RESIDUALS = 16_000
# The last fit must keep so many free runs among the recorded states: as many as in the search.
_FREE_RUNS = 4


@dataclass(frozen=True)
class Findings:
    """What held-out runs say of the inputs. The names are those in `/validation`."""

    explained_by_inputs: float
    input_gain: np.ndarray
    input_acts: np.ndarray
    held_out_conditions: int


def learned(
    record: DrivenRecord, total_energy: float, seed: int, progress: Callable[[float], None]
) -> tuple[DrivenModel, Findings]:
    folds = Folds(record)
    trials = Trials(folds, folds.record, seed)
    design = best_design(trials, progress)
    effects = input_effects(trials, design)
    # Few conditions cannot prove an effect, and one may change the size of the noise alone.
    is_used = effects.acts | record.is_condition
    if (record.inputs.any(axis=0) & ~is_used).any():
        # An idle input only adds noise to the regression, and may have misled the search.
        trials = Trials(folds, folds.record.only(is_used), seed)
        design = best_design(trials, progress, earlier=design)

    explained = explained_share(trials, design, seed) if effects.acts.any() else 0.0
    leading_share = min(1.0, folds.record.catalog.states.var(axis=0).sum() / total_energy)
    findings = Findings(
        explained_by_inputs=explained * leading_share,
        input_gain=effects.gain,
        input_acts=is_used,
        held_out_conditions=folds.held_out_conditions,
    )
    clusters = trials.clusters(design)
    return _fitted(record.only(is_used), design, clusters, float(folds.horizon), seed), findings


def refitted(model: DrivenModel, record: DrivenRecord, seed: int) -> DrivenModel:
    """The same design and clusters, fitted to another record."""
    return _fitted(record, model.design, model.clusters, model.follow, seed)


def _fitted(
    record: DrivenRecord, design: Design, clusters: SoftClusters, follow: float, seed: int
) -> DrivenModel:
    rows = record.catalog.rows(design.past)
    affordable = int(_FIT_PRODUCTS / (len(clusters.projection) + clusters.size) ** 2)
    equations = Equations.of(record, design, clusters, sampled(rows, affordable, seed))
    modes = record.catalog.states.shape[1]
    count = int(np.clip(_RESIDUAL_VALUES // modes, _FEWEST_RESIDUALS, _MOST_RESIDUALS))
    noise_rows = in_stretches(rows, count)
    scores = clusters.scores_at(record, design, noise_rows)
    # This model is not quite any of those whose free runs the search has tried.
    for local_ridge in LOCAL_RIDGES[LOCAL_RIDGES.index(design.local_ridge) :]:
        design = replace(design, local_ridge=local_ridge)
        try:
            model = DrivenModel.of(record, design, clusters, equations, noise_rows)
        except np.linalg.LinAlgError:
            continue
        model = replace(model, noise=model.noise.by_region(scores, seed), follow=follow)
        starts = thinned(rows, _FREE_RUNS + 1)[:-1] if clusters.size else []
        if not any(model.escapes(record, row, seed) for row in starts):
            break
    return model
