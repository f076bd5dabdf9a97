"""What the inputs are worth, in runs through stretches that the model was not fitted to."""

from dataclasses import dataclass

import numpy as np

from cnm_dask.dynamics.catalog import thinned
from cnm_dask.dynamics.driven.design import Design
from cnm_dask.dynamics.driven.fitted import DrivenState
from cnm_dask.dynamics.driven.trials import Trials

# An input acts if forecasts that are told other values of it are worse by so many standard errors.
# By Student's t with ten blocks, at most one idle input in seventy passes either of two tests.
_STANDARD_ERRORS = 3.0
# Nor does it count if it takes less than this share off the squared error.
_LEAST_GAIN = 1e-3

# The mean of so many free runs, less their variance, stands for that of all.
_MEMBERS = 16
# They go through up to so many held-out stretches, of so many steps in all.
_MOST_STRETCHES = 32
_FREE_STEPS = 8_000
# They begin from unrelated states, and get so many horizons to forget those.
_FORGETTING_HORIZONS = 8
# In a short trajectory they get half of it, but no fewer steps than this.
_LEAST_LEAD_IN = 12


@dataclass(frozen=True)
class InputEffects:
    gain: np.ndarray  # the share by which the squared forecast error is lower for knowing each
    acts: np.ndarray


def input_effects(trials: Trials, design: Design) -> InputEffects:
    """Forecast again with each input in turn taken from other times of the record."""
    inputs = range(trials.record.inputs.shape[1])
    gains = []
    acts = np.zeros(len(inputs), dtype=bool)
    for scored in (trials.forecasts, trials.single_steps):
        informed = scored(design)
        misled = [scored(design, number) for number in inputs]
        errors = np.array([score.error for score in misled])
        # A wrong input errs twice as much, in the square, as its mean would.
        gain = (errors**2 - informed.error**2) / (errors**2 + informed.error**2)
        leads = np.array([informed.lead_over(score) for score in misled])
        acts |= (leads > _STANDARD_ERRORS) & (gain > _LEAST_GAIN)
        gains.append(gain)
    return InputEffects(np.where(acts, gains[0].clip(min=0), 0.0), acts)


def explained_share(trials: Trials, design: Design, seed: int) -> float:
    """Of the energy of the leading modes, by the mean of free runs under the recorded inputs.

    It is NaN if no trajectory is long enough for a run to forget its start.
    """
    record = trials.record
    catalog = record.catalog
    rng = np.random.default_rng(seed)
    usable = catalog.rows(design.past)
    stretches = _held_out_stretches(trials)
    errors = 0.0
    forced = 0.0
    energy = 0.0
    for rows in stretches:
        rows = rows[: max(2 * trials.folds.horizon, _FREE_STEPS // len(stretches))]
        lead_in = _FORGETTING_HORIZONS * trials.folds.horizon
        first = rows[0] - min(lead_in, catalog.steps_before[rows[0]])
        rows = rows[rows - first >= max(_LEAST_LEAD_IN, min(lead_in, (rows[-1] - first) // 2))]
        if not len(rows):
            continue
        keys = rng.integers(2**63, size=_MEMBERS, dtype=np.uint64)
        state = DrivenState.recorded(record, design, rng.choice(usable, _MEMBERS), keys)
        model = trials.models(design)[trials.folds.of_row[rows[0]]]
        paths = model.run(state, record.inputs[None, first + 1 : rows[-1] + 1]).paths
        paths = paths[:, rows - first]
        truth = catalog.states[rows]
        mean = paths.mean(axis=0)
        sampling = paths.var(axis=0, ddof=1).sum() / _MEMBERS
        errors += ((mean - truth) ** 2).sum() - sampling
        forced += (mean**2).sum() - sampling
        energy += (truth**2).sum()
    # A mean that is only sampling noise may fit an oscillation by chance. But it cannot explain
    # more energy than it has.
    return float(np.clip(min(energy - errors, forced) / energy, 0, 1)) if energy else np.nan


def _held_out_stretches(trials: Trials) -> list[np.ndarray]:
    """Runs of rows within one trajectory and one fold."""
    fold = trials.folds.of_row
    is_first = (trials.record.catalog.steps_before[1:] == 0) | (np.diff(fold) != 0)
    runs = np.split(np.arange(len(fold)), np.flatnonzero(is_first) + 1)
    runs = [rows for rows in runs if fold[rows[0]] in trials.folds.numbers]
    return [runs[number] for number in thinned(np.arange(len(runs)), _MOST_STRETCHES)]
