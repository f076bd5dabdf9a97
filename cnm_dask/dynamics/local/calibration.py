"""The gain g of each mode's residuals, with which a long run has the record's variance.

The ridge damps the regression, and residuals of a fit are smaller than errors on new data, so a
run with g = 1 tends to lack energy. A linear model's variance grows with g^2, which gives

    g <- g sqrt(recorded variance / simulated variance) .

Other models answer more or less strongly, so the power is estimated from the last two rounds.
"""

from collections.abc import Iterable

import numpy as np

from cnm_dask.dynamics.local.fitted import LocalModel
from cnm_dask.dynamics.realism import ENERGY_TOLERANCE

# Beyond these, noise would cover a fault of the model, and spoil the spread of its forecasts.
_LEAST_GAIN = 0.5
_MOST_GAIN = 2.5
# The rounds end once the modes' variances and their sum are this close: well within the verdict's
# 10 %, and about what a run of affordable length can resolve.
_MODES_TOLERANCE = 0.05
_TOTAL_TOLERANCE = 0.02
# The power of the gain with which the energy grows: that of a linear model, and the range outside
# which an estimate from two noisy runs is not believed. A smaller change of the logarithm of the
# gain than the last figure gives no estimate.
_LINEAR_POWER = 2.0
_LEAST_POWER = 0.5
_MOST_POWER = 3
_LEAST_GAIN_CHANGE = 0.01
# A smaller improvement may be chance: a chaotic system's energy hardly depends on its noise.
_LEAST_IMPROVEMENT = 0.025
# Keeps the logarithm finite for a run that has died away.
_LEAST_ENERGY = 1e-3
# A rough calibration leaves an error of up to so many standard errors alone.
_STANDARD_ERRORS = 2


def calibrated(model: LocalModel, steps: int, rounds: int, seed: int) -> LocalModel:
    """The best of up to `rounds` updates of the gain, each checked by a free run of `steps`."""
    recorded = _recorded_variances(model)
    trials: list[tuple[float, LocalModel]] = []
    power = _LINEAR_POWER
    previous = None  # the logarithms of the last round's gain and energy
    for _ in range(rounds + 1):
        simulated = _variances(model.free_run(steps, seed))
        modes_error = np.abs(simulated - recorded).sum() / recorded.sum()
        energy = simulated.sum() / recorded.sum()
        # Energy in the wrong mode counts twice in `modes_error`: as missing and as surplus.
        trials.append((modes_error / 2 + abs(energy - 1), model))
        if modes_error < _MODES_TOLERANCE and abs(energy - 1) < _TOTAL_TOLERANCE:
            break

        log_gain = np.average(np.log(model.gain), weights=recorded)
        log_energy = np.log(max(energy, _LEAST_ENERGY))
        if previous and abs(log_gain - previous[0]) > _LEAST_GAIN_CHANGE:
            slope = (log_energy - previous[1]) / (log_gain - previous[0])
            power = np.clip(slope, _LEAST_POWER, _MOST_POWER)
        previous = (log_gain, log_energy)
        # The first factor alone would multiply the gain by energy^(-1/2), not energy^(-1/power).
        update = _linear_update(recorded, simulated) * np.exp(-log_energy * (1 / power - 1 / 2))
        model = model.with_gain((model.gain * update).clip(_LEAST_GAIN, _MOST_GAIN))

    first_error, first_model = trials[0]
    least_error, best_model = min(trials, key=lambda trial: trial[0])
    return best_model if least_error < first_error - _LEAST_IMPROVEMENT else first_model


def roughly_calibrated(model: LocalModel, steps: int, energy_error: float, seed: int) -> LocalModel:
    """One unchecked update of a gain of 1. `energy_error` is the standard error of such a run."""
    recorded = _recorded_variances(model)
    simulated = _variances(model.free_run(steps, seed))
    tolerance = ENERGY_TOLERANCE + _STANDARD_ERRORS * energy_error
    if abs(simulated.sum() / recorded.sum() - 1) < tolerance:
        return model
    return model.with_gain(_linear_update(recorded, simulated).clip(_LEAST_GAIN, _MOST_GAIN))


def _linear_update(recorded: np.ndarray, simulated: np.ndarray) -> np.ndarray:
    """The factor on each mode's gain that would give a linear model the recorded variances."""
    return np.sqrt(np.divide(recorded, simulated, out=np.ones_like(simulated), where=simulated > 0))


def _recorded_variances(model: LocalModel) -> np.ndarray:
    """In the record's own scale, in which the strong seasons count most."""
    catalog = model.seasons.restored_catalog(model.catalog) if model.seasons else model.catalog
    return _variances([catalog.states])


def _variances(chunks: Iterable[np.ndarray]) -> np.ndarray:
    """Of each mode, about the record's mean, which is zero."""
    sums = []
    count = 0
    for chunk in chunks:
        sums.append(np.einsum("ij,ij->j", chunk, chunk))
        count += len(chunk)
    return np.sum(sums, axis=0) / count
