"""From readings and the states recorded among them to a `SensorModel`."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from cnm_dask.data.cycle import Cycle
from cnm_dask.data.splits import Chronology
from cnm_dask.sensing.fold_modes import Truncation
from cnm_dask.sensing.model import SensorModel
from cnm_dask.sensing.regression import Examples, Regression, fit_causal, fit_smooth
from cnm_dask.sensing.screening import Scaling
from cnm_dask.sensing.series import Series, fit_autoregression
from cnm_dask.sensing.tracker import Stretch
from cnm_dask.sensing.unrest import Unrest

# A window's steps and entries. The regression costs the cube of the entries, and each reading
# their square while some are missing. A smooth one may have these entries on either side.
_MOST_STEPS = 192
_MOST_ENTRIES = 512
# A window spans at most this share of a usual stretch, at whose ends examples are lost.
_MOST_OF_STRETCH = 1 / 8
# Bounds the time and the memory of learning. Longer records are thinned evenly.
_MOST_EXAMPLES = 12_000
# Each fold is one piece of time, so that the error shows what a drift of the record costs.
_FOLDS = 5
LEAST_EXAMPLES = 2 * _FOLDS


@dataclass(frozen=True, eq=False)
class Record:
    """Snapshots, each with the row of the readings that was taken with it."""

    states: np.ndarray  # (snapshot, mode)
    rows: np.ndarray  # counted through all stretches
    chronology: Chronology


@dataclass(frozen=True, eq=False)
class Learned:
    model: SensorModel
    causal: Regression
    smooth: Regression
    truncation: Truncation  # of the causal regression
    examples: Examples
    snapshots: np.ndarray  # which of the record's these examples are


def learn(
    stretches: Sequence[Stretch], record: Record, scaling: Scaling, cycle: Cycle, step: float
) -> Learned:
    """The regressions. `filter_trial` may add an ensemble filter."""
    usual_steps = np.median([stretch.steps[-1] + 1 for stretch in stretches])
    most_steps = int(min(_MOST_STEPS, usual_steps * _MOST_OF_STRETCH))
    length = max(1, min(most_steps, _MOST_ENTRIES // len(scaling.scale)))
    most_lead = min(length, most_steps // 2) if length > 1 else 0
    series, steps = _series(stretches, scaling, cycle, most_lead)
    autoregression = fit_autoregression(series, length, max(length, 2 * most_lead + 1))

    steps = steps[record.rows]
    snapshots = _best_known(series, steps, length, most_lead)
    snapshots = snapshots[np.argsort(steps[snapshots], kind="stable")]
    chronology = record.chronology.select([np.sort(snapshots)])
    fold = _folds(chronology)[np.argsort(np.argsort(snapshots))]
    examples = Examples(series, autoregression, steps[snapshots], record.states[snapshots], fold)

    causal = fit_causal(examples, length)
    # More entries than usual are tried if the past tells that much, and no kernels take time.
    lead = length // 2 if causal.shape else max(length // 2, min(most_lead, causal.readout.length))
    smooth = fit_smooth(examples, lead, causal.shape) if lead else causal
    if causal.readout.variance.sum() < smooth.readout.variance.sum():
        smooth = causal
    longest = max(causal.readout.length, smooth.readout.length, autoregression.order)
    entries = slice(longest * series.channels)
    covariance = autoregression.window_covariance[entries, entries].copy()
    autoregression = replace(autoregression, window_covariance=covariance)
    unrest = Unrest.learn(series, autoregression, scaling.sensors)
    energy = (record.states**2).mean(axis=0)
    model = SensorModel(
        step, cycle, scaling, autoregression, unrest, causal.readout, smooth.readout, energy
    )
    truncation = Truncation.of(examples.states, causal.held_out, fold)
    return Learned(model, causal, smooth, truncation, examples, snapshots)


def _series(
    stretches: Sequence[Stretch], scaling: Scaling, cycle: Cycle, lead: int
) -> tuple[Series, np.ndarray]:
    """The series, with `lead` missing steps after each stretch, and the step of each row in it."""
    lengths = np.array([stretch.steps[-1] + 1 + lead for stretch in stretches])
    starts = np.cumsum(lengths) - lengths
    values = np.full((lengths.sum(), len(scaling.scale)), np.nan)
    steps = [start + stretch.steps for start, stretch in zip(starts, stretches, strict=True)]
    for rows, stretch in zip(steps, stretches, strict=True):
        values[rows] = scaling.standardised(stretch.values, cycle.at(stretch.times))
    age = np.arange(len(values)) - np.repeat(starts, lengths)
    return Series(values, age), np.concatenate(steps)


def _best_known(series: Series, steps: np.ndarray, length: int, lead: int) -> np.ndarray:
    """The snapshots to learn from: those with whole windows, unless that would lose many."""
    is_whole = series.is_complete(steps + lead, length + lead)
    is_inside = (series.age[steps] >= length - 1) & (series.remaining[steps] >= 2 * lead)
    is_read = ~np.isnan(series.values[steps]).all(axis=1)
    chosen = np.arange(len(steps))
    for mask in (is_read, is_read & is_inside, is_whole):
        if mask.sum() >= max(LEAST_EXAMPLES, 0.7 * len(chosen)):
            chosen = np.flatnonzero(mask)
    return chosen[np.linspace(0, len(chosen) - 1, min(len(chosen), _MOST_EXAMPLES)).astype(int)]


def _folds(chronology: Chronology) -> np.ndarray:
    folds = chronology.parts(_FOLDS)
    if len(np.unique(folds)) < _FOLDS:  # alike members of very few steps
        return Chronology.in_a_row(len(folds)).parts(_FOLDS)
    return folds
