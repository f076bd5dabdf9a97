"""Whether an ensemble filter on the dynamics adds to the regression, and by how much.

Dynamics replay what they were fitted to, which flatters a filter there: on a wake it had less than
half the error that it had on new data. So the trial runs in the last fold, with dynamics and
regressions that were both fitted without it.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from cnm_dask.dynamics.interface import SteppedDynamics
from cnm_dask.sensing.ensemble import FilterDesign
from cnm_dask.sensing.learning import Learned
from cnm_dask.sensing.model import Blend, Estimate, SensorModel
from cnm_dask.sensing.readout import Readout
from cnm_dask.sensing.regression import covariance_of
from cnm_dask.sensing.tracker import Stretch, Tracker, causal_estimates, smooth_estimates

# The members could not span more modes than this, and would be slow.
_MOST_MODES = 32
# For dynamics that are nearly exact, and for rougher ones.
_JITTERS = (0.02, 0.15)
# The steps that a filter gets to settle, and those that judge it briefly and then in full.
_WARM_UP = 50
_LEAST_STEPS = 100
_BRIEF_STEPS = 400
_FULL_STEPS = 2000
# The blend must leave at most this share of the regression's squared error. The trial is short,
# and the filter takes most of an estimate's time.
_WORTHWHILE = 0.88
# Keeps the covariance of readings without noise positive, as a share of their variance.
_LEAST_NOISE = 1e-6


@dataclass(frozen=True, eq=False)
class _Trial:
    stretch: Stretch
    rows: np.ndarray  # those of its rows that are scored
    states: np.ndarray  # at those

    def first(self, count: int) -> "_Trial":
        rows = self.rows[:count]
        return _Trial(self.stretch.part(slice(rows[-1] + 1)), rows, self.states[:count])

    def scored(self, estimates: Iterable[Estimate]) -> Estimate:
        means, variances = zip(*estimates, strict=True)
        return np.array(means)[self.rows], np.array(variances)[self.rows]


def with_filter(
    learned: Learned,
    stretches: Sequence[Stretch],
    rows: np.ndarray,
    modes: int,
    without: Callable[[np.ndarray], SteppedDynamics],
) -> SensorModel:
    """The learned model, with a filter on so many modes if that is worthwhile.

    `rows` has each example's row of the readings, and `without` fits the dynamics without a mask
    of the examples.
    """
    model = learned.model
    is_held_out = learned.examples.fold == learned.examples.fold.max()
    trial = _trial(stretches, rows[is_held_out], learned.examples.states[is_held_out])
    design = _design(learned, modes) if modes <= _MOST_MODES else None
    if trial is None or design is None:
        return model
    dynamics = without(is_held_out)
    plain = replace(
        model, causal=learned.causal.without_last_fold, smooth=learned.smooth.without_last_fold
    )

    def attempt(design: FilterDesign, trial: _Trial) -> tuple[float, Estimate, Estimate]:
        """The share of the squared error that is left, and the two estimates."""
        aside = Blend(0.0, np.ones(modes), plain.causal.covariance)
        tracker = Tracker(replace(plain, filter=design, causal_blend=aside), dynamics)
        both = [(each, tracker.filtered) for each in causal_estimates(tracker, trial.stretch)]
        regressed, filtered = map(trial.scored, zip(*both, strict=True))
        errors = regressed[0] - trial.states
        _, left = _weighed(errors, filtered[0] - regressed[0][:, :modes])
        return (left**2).sum() / (errors**2).sum(), regressed, filtered

    designs = [replace(design, jitter=jitter) for jitter in _JITTERS]
    shares = [attempt(each, trial.first(_BRIEF_STEPS))[0] for each in designs]
    if not min(shares) < _WORTHWHILE:
        return model
    design = designs[np.argmin(shares)]
    share, regressed, filtered = attempt(design, trial)
    if not share < _WORTHWHILE:
        return model
    smoothed = trial.scored(smooth_estimates(Tracker(plain), trial.stretch))
    return replace(
        model,
        filter=design,
        causal_blend=_blend(model.causal, regressed, filtered, trial.states),
        smooth_blend=_blend(model.smooth, smoothed, filtered, trial.states),
    )


def _trial(stretches: Sequence[Stretch], rows: np.ndarray, states: np.ndarray) -> _Trial | None:
    """In the stretch that has most of these ascending rows, if that has enough."""
    starts = np.cumsum([0, *(len(stretch.steps) for stretch in stretches)])
    numbers = starts.searchsorted(rows, "right") - 1
    number = int(np.bincount(numbers).argmax())
    first = rows[numbers == number][0]
    is_scored = (numbers == number) & (rows >= first + _WARM_UP) & (rows < first + _FULL_STEPS)
    if is_scored.sum() < _LEAST_STEPS:
        return None
    # The regression may see readings from before the fold, as it did in its own validation.
    begin = max(starts[number], first - _WARM_UP)
    stop = rows[is_scored][-1] + _WARM_UP
    stretch = stretches[number].part(slice(begin - starts[number], stop - starts[number]))
    return _Trial(stretch, rows[is_scored] - begin, states[is_scored])


def _design(learned: Learned, modes: int) -> FilterDesign | None:
    """How the readings follow from the state. None if too few are complete to tell."""
    examples = learned.examples
    sensors = learned.model.scaling.sensors
    readings = examples.series.values[examples.steps, :sensors]
    is_complete = ~np.isnan(readings).any(axis=1)
    if is_complete.sum() < _LEAST_STEPS + modes + sensors:
        return None
    readings = readings[is_complete]
    states = examples.states[is_complete, :modes]
    observation = np.linalg.lstsq(states - states.mean(axis=0), readings)[0]
    left = readings - states @ observation
    noise = np.atleast_2d(np.cov(left.T, ddof=modes + 1)) + _LEAST_NOISE * np.eye(sensors)
    return FilterDesign(observation, left.mean(axis=0), noise, jitter=0.0)


def _weighed(errors: np.ndarray, change: np.ndarray) -> tuple[float, np.ndarray]:
    """The best share of a change in the leading modes, and the errors that it leaves."""
    modes = change.shape[1]
    weight = float(np.clip(-(errors[:, :modes] * change).sum() / (change**2).sum(), 0, 1))
    left = errors.copy()
    left[:, :modes] += weight * change
    return weight, left


def _blend(readout: Readout, regressed: Estimate, filtered: Estimate, states: np.ndarray) -> Blend:
    errors = regressed[0] - states
    weight, left = _weighed(errors, filtered[0] - regressed[0][:, : filtered[0].shape[1]])
    # The trial tells the gain, and the whole record the size of the regression's error.
    size = readout.variance.sum() / (errors**2).mean(axis=0).sum()
    usual_variance = filtered[1].mean(axis=0).clip(min=np.finfo(float).tiny)
    return Blend(weight, usual_variance, size * covariance_of(left, states))
