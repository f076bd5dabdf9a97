"""What the inputs are worth, in runs through stretches that the model was not fitted to."""

from dataclasses import dataclass

import numpy as np

from cnm_dask.dynamics.catalog import thinned
from cnm_dask.dynamics.driven.design import Design
from cnm_dask.dynamics.driven.fitted import DrivenState
from cnm_dask.dynamics.driven.trials import Trials

# An input acts if forecasts that are told other values of it are worse by so many standard errors.
# With ten blocks, one idle input in a hundred passes by chance.
_STANDARD_ERRORS = 2.8
# Nor does it count if it takes less than this share off the squared error.
_LEAST_GAIN = 1e-3

# The mean of so many free runs, less their variance, stands for that of all.
_MEMBERS = 8
# They go through up to so many held-out stretches, of so many steps in all.
_MOST_STRETCHES = 32
_FREE_STEPS = 8_000
# They begin from unrelated states, and get so many horizons to forget those.
_FORGETTING_HORIZONS = 8


@dataclass(frozen=True)
class InputEffects:
    gain: np.ndarray  # the share by which the squared forecast error is lower for knowing each
    acts: np.ndarray


def input_effects(trials: Trials, design: Design, seed: int) -> InputEffects:
    """Forecast again with each input in turn taken from other times of the record."""
    record = trials.record
    informed = trials.score(design)
    rng = np.random.default_rng(seed)
    gains = []
    leads = []
    for column in range(record.inputs.shape[1]):
        elsewhere = rng.choice(trials.folds.possible_origins, len(trials.folds.origins))
        misled = trials.forecast(design, (column, elsewhere))
        # A wrong input errs twice as much, in the square, as its mean would.
        gains.append((misled.error**2 - informed.error**2) / (misled.error**2 + informed.error**2))
        leads.append(informed.lead_over(misled, trials.folds.blocks))
    gain = np.array(gains)
    return InputEffects(gain, (np.array(leads) > _STANDARD_ERRORS) & (gain > _LEAST_GAIN))


def explained_share(trials: Trials, design: Design, seed: int) -> float:
    """Of the energy of the leading modes, by the mean of free runs under the recorded inputs."""
    record = trials.record
    catalog = record.catalog
    rng = np.random.default_rng(seed)
    usable = catalog.rows(design.past)
    stretches = _held_out_stretches(trials)
    errors = 0.0
    energy = 0.0
    for rows in stretches:
        rows = rows[: max(2 * trials.folds.horizon, _FREE_STEPS // len(stretches))]
        lead_in = _FORGETTING_HORIZONS * trials.folds.horizon
        first = rows[0] - min(lead_in, catalog.steps_before[rows[0]])
        rows = rows[rows - first >= min(lead_in, (rows[-1] - first) // 2)]
        keys = rng.integers(2**63, size=_MEMBERS, dtype=np.uint64)
        state = DrivenState.recorded(record, design, rng.choice(usable, _MEMBERS), keys)
        model = trials.models(design)[trials.folds.of_row[rows[0]]]
        paths = model.run(state, record.inputs[None, first + 1 : rows[-1] + 1]).paths
        paths = paths[:, rows - first]
        truth = catalog.states[rows]
        errors += ((paths.mean(axis=0) - truth) ** 2).sum()
        errors -= paths.var(axis=0, ddof=1).sum() / _MEMBERS
        energy += (truth**2).sum()
    return float(np.clip(1 - errors / energy, 0, 1)) if energy else 0.0


def _held_out_stretches(trials: Trials) -> list[np.ndarray]:
    """Runs of rows within one trajectory and one fold."""
    fold = trials.folds.of_row
    is_first = (trials.record.catalog.steps_before[1:] == 0) | (np.diff(fold) != 0)
    runs = np.split(np.arange(len(fold)), np.flatnonzero(is_first) + 1)
    runs = [rows for rows in runs if fold[rows[0]] in trials.folds.numbers]
    return [runs[number] for number in thinned(np.arange(len(runs)), _MOST_STRETCHES)]
