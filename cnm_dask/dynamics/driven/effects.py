"""What the inputs are worth, in runs through stretches that the model was not fitted to."""

from dataclasses import dataclass

import numpy as np

from cnm_dask.dynamics.catalog import Catalog, thinned
from cnm_dask.dynamics.driven.design import Design
from cnm_dask.dynamics.driven.fitted import DrivenState
from cnm_dask.dynamics.driven.grid import screening_design
from cnm_dask.dynamics.driven.scores import Score
from cnm_dask.dynamics.driven.trials import Trials

# An input acts if forecasts that are told other values of it are worse by so many standard errors.
# By Student's t with ten blocks, at most one idle input in seventy passes either of two tests.
_STANDARD_ERRORS = 3.0
# Nor does it count if it takes less than this share off the squared error.
_LEAST_GAIN = 1e-3
# Any gain beyond this share is real, even if it comes from too few blocks for a test.
_SURE_GAIN = 0.3
# Single modes are many chances to be lucky, so a gain in one must be large and sure.
_MODE_GAIN = 0.1
_MODE_STANDARD_ERRORS = 4.0

# The mean of so many free runs, less their variance, stands for that of all.
_MEMBERS = 8
# They go through up to so many trajectories, for so many steps in all.
_MOST_STRETCHES = 24
_FREE_STEPS = 8_000
# They get this share of a trajectory to forget their start, and no fewer steps than this.
_LEAD_IN_SHARE = 0.25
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
    for informed, scored in (
        (trials.score(design), trials.forecasts),
        (trials.step_score(design), trials.single_steps),
    ):
        misled = [scored(design, number) for number in inputs]
        gain = np.array([_gain(informed, score) for score in misled])
        leads = np.array([informed.lead_over(score) for score in misled])
        acts |= (leads > _STANDARD_ERRORS) & (gain > _LEAST_GAIN) | (gain > _SURE_GAIN)
        gains.append(gain)
    return InputEffects(np.where(acts, gains[0].clip(min=0), 0.0), acts)


def weak_modes_driven(trials: Trials, inputs: np.ndarray) -> np.ndarray:
    """For each input in this mask, how many leading modes it takes to hold all that it drives.

    An input may govern a quantity, such as a drag, that has too little energy to show in the error
    of the whole state.
    """
    counts = np.zeros(len(inputs), dtype=int)
    design = screening_design(trials.folds)
    if not inputs.any() or trials.error(design) == np.inf:
        return counts
    informed = trials.single_steps_by_mode(design)
    for number in np.flatnonzero(inputs):
        misled = trials.single_steps_by_mode(design, int(number))
        for mode, (right, wrong) in enumerate(zip(informed, misled, strict=True)):
            if _gain(right, wrong) > _MODE_GAIN and right.lead_over(wrong) > _MODE_STANDARD_ERRORS:
                counts[number] = mode + 1
    return counts


def _gain(informed: Score, misled: Score) -> float:
    """A wrong input errs twice as much, in the square, as its mean would."""
    return (misled.error**2 - informed.error**2) / (misled.error**2 + informed.error**2)


def explained_share(trials: Trials, design: Design, seed: int) -> float:
    """Of the energy of the leading modes, by the mean of free runs under the recorded inputs.

    The runs begin from unrelated states. The result is NaN if no trajectory is long enough for
    them to forget those.
    """
    record = trials.record
    rng = np.random.default_rng(seed)
    usable = record.catalog.rows(design.past)
    models = trials.models(design)
    errors = 0.0
    forced = 0.0
    energy = 0.0
    for rows in _stretches(record.catalog):
        lead_in = max(_LEAST_LEAD_IN, int(_LEAD_IN_SHARE * len(rows)))
        if len(rows) <= lead_in:
            continue
        scored = np.arange(lead_in, len(rows))
        folds = trials.folds.of_row[rows[scored]]
        keys = rng.integers(2**63, size=_MEMBERS, dtype=np.uint64)
        state = DrivenState.recorded(record, design, rng.choice(usable, _MEMBERS), keys)
        truth = record.catalog.states[rows[scored]]
        mean = np.empty(truth.shape)
        sampling = 0.0
        for fold in np.unique(folds):
            # The outermost conditions are never held out, so any model serves for them.
            model = models.get(fold, models[trials.folds.numbers[0]])
            paths = model.run(state, record.inputs[None, rows[1:]]).paths[:, scored[folds == fold]]
            mean[folds == fold] = paths.mean(axis=0)
            sampling += paths.var(axis=0, ddof=1).sum() / _MEMBERS
        errors += ((mean - truth) ** 2).sum() - sampling
        forced += (mean**2).sum() - sampling
        energy += (truth**2).sum()
    # A mean that is only sampling noise may fit an oscillation by chance. But it cannot explain
    # more energy than it has.
    return float(np.clip(min(energy - errors, forced) / energy, 0, 1)) if energy else np.nan


def _stretches(catalog: Catalog) -> list[np.ndarray]:
    """The rows at the start of some trajectories."""
    firsts = thinned(np.flatnonzero(catalog.steps_before == 0), _MOST_STRETCHES)
    length = _FREE_STEPS // len(firsts)
    return [first + np.arange(min(length, catalog.steps_after[first] + 1)) for first in firsts]
