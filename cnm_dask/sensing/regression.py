"""One regression on the readings, from their windows to a `Readout`."""

from dataclasses import dataclass, replace

import numpy as np

from cnm_dask.sensing.failures import calibrated_correction
from cnm_dask.sensing.history import Autoregression
from cnm_dask.sensing.kernel import Shape, fit_kernels, search_shape
from cnm_dask.sensing.pairs import Pairs
from cnm_dask.sensing.readout import Readout
from cnm_dask.sensing.ridge import LinearFit, fit_linear
from cnm_dask.sensing.series import Series

# More centres are more accurate. Learning costs their square, and each reading their number.
_CAUSAL_CENTRES = 1500
_SMOOTH_CENTRES = 1000
# With fewer pairs, a search among kernels finds only chance.
_LEAST_KERNEL_PAIRS = 100
# No variance is less than this share of the state's, so that ratios of variances exist.
_LEAST_VARIANCE = 1e-20
# The last fold's error counts as larger from so many standard errors on, of so many blocks.
_DRIFT_ERRORS = 2
_DRIFT_BLOCKS = 10


@dataclass(frozen=True, eq=False)
class Examples:
    """States that were recorded at some steps of a series."""

    series: Series
    autoregression: Autoregression
    steps: np.ndarray  # ascending
    states: np.ndarray  # (example, mode)
    fold: np.ndarray


@dataclass(frozen=True, eq=False)
class Regression:
    readout: Readout
    without_last_fold: Readout
    shape: Shape | None
    linear_variance: np.ndarray  # of each mode's held-out error without kernels
    held_out: np.ndarray  # (example, mode): what the other folds predict


def fit_causal(examples: Examples, length: int) -> Regression:
    """On the latest `length` readings."""
    pairs, uncertainty = _pairs(examples, 0, length)
    linear = fit_linear(pairs)
    shape = search_shape(pairs, linear) if len(pairs) >= _LEAST_KERNEL_PAIRS else None
    return _finished(examples, pairs, uncertainty, linear, shape, _CAUSAL_CENTRES)


def fit_smooth(examples: Examples, lead: int, shape: Shape | None) -> Regression:
    """On `lead` readings to either side. `shape` is that of the causal kernels."""
    pairs, uncertainty = _pairs(examples, lead, 2 * lead + 1)
    # With half the memory on each side, the kernels span as many readings as the causal ones.
    shape = shape and shape._replace(memory=shape.memory / 2)
    return _finished(examples, pairs, uncertainty, fit_linear(pairs), shape, _SMOOTH_CENTRES)


def _pairs(examples: Examples, lead: int, length: int) -> tuple[Pairs, np.ndarray]:
    """The pairs, and the mean covariance of what had to be filled into their windows."""
    series = examples.series
    end = examples.steps + lead
    windows, uncertainty = series.filled_windows(end, length, examples.autoregression)
    centre = windows.mean(axis=0)
    windows -= centre
    lag = np.repeat(np.arange(length) - lead, series.channels)
    states = examples.states - examples.states.mean(axis=0)
    return Pairs(windows, states, examples.fold, end, centre, lag), uncertainty


def _finished(
    examples: Examples,
    pairs: Pairs,
    uncertainty: np.ndarray,
    linear: LinearFit,
    shape: Shape | None,
    centres: int,
) -> Regression:
    reach = pairs.distance[linear.matrix.any(axis=1)].max(initial=shape.reach if shape else 0)
    first, last = np.flatnonzero(pairs.distance <= reach)[[0, -1]]
    entries = slice(first, last + 1)
    pairs = pairs.only(entries)
    linear = linear.only(entries)
    held_out = linear.held_out(pairs)
    errors = held_out - pairs.states
    linear_variance = (errors**2).mean(axis=0) * _drift(errors, pairs)

    correction = None
    last_correction = None
    if shape:
        fit = fit_kernels(pairs, linear, shape, centres)
        held_out += fit.held_out
        correction = calibrated_correction(
            fit, linear, pairs, examples.series, examples.autoregression
        )
        last_correction = replace(correction, kernels=fit.without_fold[-1])

    errors = held_out - pairs.states
    covariance = covariance_of(errors, pairs.states) * _drift(errors, pairs)
    # What the gaps in these readings have cost is added at each time, and must not count twice.
    # A quarter is always left, as the two are measured in different ways.
    of_gaps = (uncertainty[entries, entries] @ linear.matrix * linear.matrix).sum(axis=0)
    kept = np.sqrt(np.maximum(1 - of_gaps / covariance.diagonal(), 0.25))
    mean = examples.states.mean(axis=0)
    readout = Readout(
        lead=-int(pairs.lag[0]),
        length=int(pairs.lag[-1] - pairs.lag[0]) + 1,
        centre=pairs.centre,
        matrix=linear.matrix,
        constant=mean,
        covariance=covariance * np.outer(kept, kept),
        explained=((pairs.windows @ linear.matrix) ** 2).mean(axis=0) + of_gaps,
        correction=correction,
    )
    without_last = replace(
        readout,
        matrix=linear.without_fold[-1],
        constant=mean + linear.offsets[-1],
        correction=last_correction,
    )
    return Regression(readout, without_last, shape, linear_variance, held_out + mean)


def _drift(errors: np.ndarray, pairs: Pairs) -> float:
    """The last fold's mean squared error over that of all, if it is larger beyond chance, or 1.

    New readings come after the record, so where that drifts, its end is the better guide.
    """
    squares = (errors**2).sum(axis=1)
    last = squares[pairs.held_out[-1]]
    if len(last) < _DRIFT_BLOCKS:
        return 1.0
    means = [block.mean() for block in np.array_split(last, _DRIFT_BLOCKS)]
    chance = _DRIFT_ERRORS * np.std(means, ddof=1) / np.sqrt(_DRIFT_BLOCKS)
    return float(last.mean() / squares.mean()) if last.mean() > squares.mean() + chance else 1.0


def covariance_of(errors: np.ndarray, states: np.ndarray) -> np.ndarray:
    """The mean product of errors (example, mode), so that a bias counts too."""
    least = max(_LEAST_VARIANCE * (states**2).mean(), np.finfo(float).tiny)
    return errors.T @ errors / len(errors) + least * np.eye(errors.shape[1])
