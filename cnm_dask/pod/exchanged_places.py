"""Better places for sensors whose past readings are used too.

The greedy choice counts one reading of each sensor. An estimate also has their past, and so gains
from a sensor upstream, say. Here each sensor in turn is exchanged for the best of some spare ones.
The measure is the energy that a regression of the record's coefficients leaves unexplained, from
the recent past, plus some of that from one reading.
"""

from dataclasses import dataclass

import numpy as np
import xarray as xr

# The past is so many steps long. It is divided into spans that grow with the lag, and a sensor's
# mean over each span is a regressor.
_PAST_STEPS = 64
# The most spans. On a wake, 16 missed a gain of 6 %, and 64 found the same places as 32.
_MOST_SPANS = 32
# Many sensors get fewer spans, as the time grows with the cube of all their regressors.
_MOST_REGRESSORS = 192
# The weight of what one reading leaves. Without it, the places on a wake did no better with their
# past, and explained up to 60 % less without. A weight of 1 missed gains of 4 to 6 % there.
_WEIGHT_OF_PRESENT = 0.25
# The record is sampled by so many stretches of this length. More would only take longer.
_STRETCHES = 16
_STRETCH_LENGTH = 600
# With fewer snapshots for each regressor, the past would seem to tell what it does not.
_SNAPSHOTS_PER_REGRESSOR = 6
# The exchanges must together save this share of the unexplained energy, as less may be chance.
_LEAST_SAVING = 0.02


@dataclass(frozen=True)
class _Regression:
    """Of the coefficients on the regressors of some sensors, which have `width` each."""

    covariance: np.ndarray  # of the regressors
    shared: np.ndarray  # their covariance with the coefficients, times its transpose
    width: int

    def explained(self, sensors: np.ndarray) -> float:
        columns = (self.width * sensors[:, None] + np.arange(self.width)).ravel()
        among = np.ix_(columns, columns)
        return float(np.trace(np.linalg.solve(self.covariance[among], self.shared[among])))


def exchanged(pod: xr.Dataset, modes: np.ndarray, errors: np.ndarray, count: int) -> np.ndarray:
    """The numbers of `count` sensors, beginning from the first so many.

    `modes` is (mode, sensor), and `errors` the covariance of what else the sensors read.
    """
    chosen = np.arange(count)
    rows = _sampled_rows(pod.sizes["time"])
    trajectory = pod["trajectory"].values[rows]
    ends = np.arange(_PAST_STEPS - 1, len(rows))
    starts = ends - _PAST_STEPS + 1
    is_unbroken = rows[ends] - rows[starts] == ends - starts
    ends = ends[is_unbroken & (trajectory[ends] == trajectory[starts])]
    n_regressors = min(_MOST_REGRESSORS, len(ends) // _SNAPSHOTS_PER_REGRESSOR)
    n_spans = min(_MOST_SPANS, n_regressors // count)
    if n_spans < 2:
        return chosen
    stretch = np.geomspace(1, _PAST_STEPS / n_spans, n_spans)
    edges = np.append(0, np.arange(1, n_spans + 1) * stretch).round().astype(int)
    lengths = np.diff(edges)

    coefficients = pod["coefficients"][rows, : len(modes)].values
    readings = coefficients @ modes
    # Sensors may differ in their units by many orders of magnitude.
    scale = np.sqrt(readings.var(axis=0) + np.diag(errors))
    sums = np.cumsum(np.pad(readings / scale, ((1, 0), (0, 0))), axis=0)
    means = -np.diff(sums[ends[:, None] + 1 - edges], axis=1) / lengths[:, None]
    regressors = means.transpose(0, 2, 1).reshape(len(ends), -1)
    covariance = regressors.T @ regressors / len(ends)
    covariance += np.kron(errors / np.outer(scale, scale), np.diag(1 / lengths))
    shared = regressors.T @ coefficients[ends] / len(ends)
    past = _Regression(covariance, shared @ shared.T, n_spans)
    latest = slice(None, None, n_spans)
    present = _Regression(covariance[latest, latest], past.shared[latest, latest], 1)
    left_out = float(pod["total_energy"] - pod["energy"][: len(modes)].sum())
    energy = (coefficients[ends] ** 2).sum(axis=1).mean() + left_out

    def unexplained(sensors: np.ndarray) -> float:
        left_by_present = energy - present.explained(sensors)
        return energy - past.explained(sensors) + _WEIGHT_OF_PRESENT * left_by_present

    best = chosen
    for slot in reversed(range(count)):
        kept = np.delete(best, slot)
        free = np.setdiff1d(np.arange(modes.shape[1]), kept)
        best = min((np.insert(kept, slot, sensor) for sensor in free), key=unexplained)
    return best if unexplained(best) < (1 - _LEAST_SAVING) * unexplained(chosen) else chosen


def _sampled_rows(length: int) -> np.ndarray:
    if length <= _STRETCHES * _STRETCH_LENGTH:
        return np.arange(length)
    starts = np.linspace(0, length - _STRETCH_LENGTH, _STRETCHES).astype(int)
    return (starts[:, None] + np.arange(_STRETCH_LENGTH)).ravel()
