"""The method "map": the cases' own paths, moved to the target's mean, covariance and pace.

Each record is whitened, and coloured again with a factor of the interpolated covariance. Of all
such maps this one moves the states least: it is the optimal transport between two Gaussians. Its
time is stretched to the interpolated frequency. Every path stays one that a real system took.
"""

from collections.abc import Sequence

import numpy as np

from cnm_dask.validation import statistics as stats
from cnm_dask.validation.record import Record

_PACES = np.geomspace(1 / 4, 4, 2773)  # a tenth of a percent apart
_NULL = 1e-7


def mapped_record(cases: Sequence[Record], weights: Sequence[float], step: float) -> Record:
    """The nearer case is used whole, and the other in proportion to its weight."""
    from scipy.interpolate import CubicSpline

    means = [case.states.mean(axis=0) for case in cases]
    whitened, factors = zip(*map(_whitened, cases, means), strict=True)
    # The rotation that turns the second factor as near to the first as it can get.
    left, _, right = np.linalg.svd(factors[0] @ factors[1].T)
    rotation = left @ right
    factor = weights[0] * factors[0] + weights[1] * rotation @ factors[1]
    mean = np.average(means, axis=0, weights=weights)
    frequencies = np.array([1, pace_ratio(*cases) if weights[1] else 1])
    stretches = frequencies / (frequencies @ weights)
    paths = []
    for case, white, stretch, weight in zip(
        cases, (whitened[0], whitened[1] @ rotation.T), stretches, weights, strict=True
    ):
        for piece, elapsed in zip(case.split(white), case.split(case.elapsed), strict=True):
            times = (elapsed - elapsed[0]) * stretch
            if (count := int(times[-1] * weight / weights[0] / step + 1e-6) + 1) > 2:
                paths.append(mean + CubicSpline(times, piece)(np.arange(count) * step) @ factor)
    return Record.of_paths(paths, step)


def pace_ratio(first: Record, second: Record) -> float:
    """How many times as fast the second is: the stretch that best aligns their autocorrelations."""
    from scipy.interpolate import CubicSpline

    curves, ends = [], []
    for case in (first, second):
        pieces = case.evenly(case.states)
        lags = max(2, stats.time_scales(pieces)[1])
        curve = stats.autocorrelation(pieces, lags)
        curves.append(CubicSpline(np.arange(lags) * case.step, curve / curve[0]))
        ends.append((lags - 1) * case.step)

    def misfit(pace: float) -> float:
        lags = np.linspace(0, min(ends[0], ends[1] * pace), 500)
        ours, theirs = curves[0](lags), curves[1](lags / pace)
        return float(((ours - theirs) ** 2).sum() / (ours**2 + theirs**2).sum())

    return float(min(_PACES, key=misfit))


def _whitened(case: Record, mean: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Uncorrelated coordinates of unit variance, and the square factor that restores the states."""
    centred = case.states - mean
    variances, axes = np.linalg.eigh(centred.T @ centred / len(centred))
    sizes = np.sqrt(variances.clip(min=0))
    kept = sizes > _NULL * sizes.max()
    return centred @ (axes * kept / np.where(kept, sizes, 1)), (axes * sizes * kept).T
