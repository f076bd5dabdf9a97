"""From a record to its model: the design, the inputs that act, and the fit to all the steps."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import chain
from math import inf
from typing import Any

import numpy as np

from cnm_dask.dynamics.catalog import thinned
from cnm_dask.dynamics.driven.clusters import SoftClusters
from cnm_dask.dynamics.driven.design import Design
from cnm_dask.dynamics.driven.effects import explained_share, input_effects, weak_modes_driven
from cnm_dask.dynamics.driven.fitted import DrivenModel
from cnm_dask.dynamics.driven.folds import Folds
from cnm_dask.dynamics.driven.free_runs import FreeRun
from cnm_dask.dynamics.driven.grid import LOCAL_RIDGES, RIDGES, screening_design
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
# If they escape, larger ridges are tried as long as they raise the error by no more than this.
_NEARLY_AS_GOOD = 1.05
# As between the ridges of the search.
_RIDGE_STEP = 30
# The mean numbers of residuals in a row that are tried while the runs hold less than this share of
# the energy. A smaller lack may be chance.
_FOLLOWS = (3.0, 10.0, 30.0)
_ENOUGH_ENERGY = 0.85


@dataclass(frozen=True)
class Findings:
    """What held-out runs say of the inputs. The names are those in `/validation`."""

    explained_by_inputs: float
    input_gain: np.ndarray
    input_acts: np.ndarray
    input_is_tested: np.ndarray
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
    driven_modes = weak_modes_driven(trials, record.inputs.any(axis=0) & ~is_used)
    is_used |= driven_modes > 0
    if (record.inputs.any(axis=0) & ~is_used).any():
        # An idle input only adds noise to the regression, and may have misled the search.
        trials = Trials(folds, folds.record.only(is_used), seed)
        design = best_design(trials, progress, earlier=design)
    if driven_modes.any():
        design = _with_weak_modes(trials, design, int(driven_modes.max()))

    explained = explained_share(trials, design, seed) if effects.acts.any() else 0.0
    leading_share = min(1.0, folds.record.energy / total_energy)
    findings = Findings(
        explained_by_inputs=explained * leading_share,
        input_gain=effects.gain,
        input_acts=is_used,
        input_is_tested=~folds.is_untested,
        held_out_conditions=folds.held_out_conditions,
    )
    clusters = trials.clusters(design)
    designs = _with_alternatives(trials, design)
    return _fitted(record.only(is_used), designs, clusters, seed), findings


def refitted(model: DrivenModel, record: DrivenRecord, seed: int) -> DrivenModel:
    """The same design and clusters, fitted to another record."""
    return _fitted(record, [model.design], model.clusters, seed)


def _with_weak_modes(trials: Trials, design: Design, modes: int) -> Design:
    """With at least so many modes, and the least ridge that costs little, since it damps them."""
    input_memory = max(design.input_memory, screening_design(trials.folds).input_memory)
    design = replace(design, rank=max(design.rank, modes), input_memory=input_memory)
    for ridge in RIDGES[RIDGES.index(design.ridge) :: -1][1:]:
        if trials.error(replace(design, ridge=ridge)) > _NEARLY_AS_GOOD * trials.error(design):
            break
        design = replace(design, ridge=ridge)
    return design


def _with_alternatives(trials: Trials, design: Design) -> Iterator[Design]:
    """The design, and then any with larger ridges that forecast nearly as well."""
    yield design
    if design.clusters == 1:
        return
    for name, values in (("local_ridge", LOCAL_RIDGES), ("ridge", RIDGES)):
        for value in values[values.index(getattr(design, name)) + 1 :]:
            setting: dict[str, Any] = {name: value}
            alternative = replace(design, **setting)
            if trials.error(alternative) > _NEARLY_AS_GOOD * trials.error(design):
                break
            yield alternative


def _fitted(
    record: DrivenRecord, designs: Iterable[Design], clusters: SoftClusters, seed: int
) -> DrivenModel:
    """The first design whose free runs do not escape, or else the very first.

    The designs differ in their ridges alone. The search has tried the free runs of the first in
    each fold, but a fit to all steps is not quite any of those.
    """
    designs = iter(designs)
    first = next(designs)
    rows = record.catalog.rows(first.past)
    affordable = int(_FIT_PRODUCTS / (len(clusters.projection) + clusters.size) ** 2)
    equations = Equations.of(record, first, clusters, sampled(rows, affordable, seed))
    modes = record.catalog.states.shape[1]
    count = int(np.clip(_RESIDUAL_VALUES // modes, _FEWEST_RESIDUALS, _MOST_RESIDUALS))
    noise_rows = in_stretches(rows, count)
    scores = clusters.scores_at(record, first, noise_rows)
    starts = thinned(rows, _FREE_RUNS + 1)[:-1]

    escaping = []
    for design in chain([first], designs):
        model = _solved(record, design, clusters, equations, noise_rows)
        model = replace(model, noise=model.noise.by_region(scores, seed))
        energy_share = _energy_share(model, record, starts, seed)
        if energy_share < inf:
            return _with_enough_energy(model, energy_share, record, starts, seed)
        escaping.append(model)
    return escaping[0]


def _solved(
    record: DrivenRecord,
    design: Design,
    clusters: SoftClusters,
    equations: Equations,
    noise_rows: np.ndarray,
) -> DrivenModel:
    """The least ridges lie near rounding, so other steps may need larger ones to be solved."""
    try:
        return DrivenModel.of(record, design, clusters, equations, noise_rows)
    except np.linalg.LinAlgError:
        if design.ridge > RIDGES[-1]:
            raise
        design = replace(
            design, ridge=_RIDGE_STEP * design.ridge, local_ridge=_RIDGE_STEP * design.local_ridge
        )
        return _solved(record, design, clusters, equations, noise_rows)


def _with_enough_energy(
    model: DrivenModel, share: float, record: DrivenRecord, starts: np.ndarray, seed: int
) -> DrivenModel:
    """Borrow residuals in a row if single ones are too weak, as they are if errors last."""
    for follow in _FOLLOWS:
        if share > _ENOUGH_ENERGY:
            break
        candidate = replace(model, follow=follow)
        new_share = _energy_share(candidate, record, starts, seed)
        if not abs(1 - new_share) < abs(1 - share):
            break
        model = candidate
        share = new_share
    return model


def _energy_share(model: DrivenModel, record: DrivenRecord, starts: np.ndarray, seed: int) -> float:
    """That of free runs from these rows, over the record's. It is infinite if any escapes."""
    runs = [FreeRun.of(model, record, row, seed) for row in starts]
    if any(run.has_escaped for run in runs):
        return inf
    return sum(run.energy for run in runs) / (sum(run.recorded_energy for run in runs) or 1.0)
