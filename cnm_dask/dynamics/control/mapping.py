"""The method "map": the cases' own paths, moved to the target's mean, covariance and pace.

Each record is whitened, and coloured again with a factor of the interpolated covariance. Of all
such maps this one moves the states least: it is the optimal transport between two Gaussians. Its
time is stretched to the interpolated frequency. Every path stays one that a real system took.
"""

import logging
from collections.abc import Sequence

import numpy as np

from cnm_dask.dynamics import statistics as stats
from cnm_dask.dynamics.trajectories import Trajectories

log = logging.getLogger(__name__)

_PACES = np.geomspace(1 / 10, 10, 4607)  # a tenth of a percent apart
_NULL = 1e-7
_STEADY = 0.01  # of the other case's RMS fluctuation
_UNLIKE = 0.3  # the misfit of two autocorrelations: 0 if they are equal, 1 if unrelated
_KEPT_ENERGY = 0.9


def mapped_record(
    cases: Sequence[Trajectories], weights: Sequence[float], step: float
) -> Trajectories:
    """The nearer case is used whole, and the other in proportion to its weight."""
    from scipy.interpolate import CubicSpline

    means = [case.states.mean(axis=0) for case in cases]
    whitened, factors = zip(*map(_whitened, cases, means), strict=True)
    # The rotation that turns the second factor as near to the first as it can get.
    left, _, right = np.linalg.svd(factors[0] @ factors[1].T)
    rotation = left @ right
    factor = weights[0] * factors[0] + weights[1] * rotation @ factors[1]
    mean = np.average(means, axis=0, weights=weights)
    sizes = np.linalg.norm(factors, axis=(1, 2))
    _warn_of_lost_energy(float((factor**2).sum() / (sizes @ weights) ** 2))
    shares, stretches = _shares_and_stretches(cases, np.array(weights), sizes)
    pieces = [
        [
            ((elapsed - elapsed[0]) * stretch, piece)
            for piece, elapsed in zip(case.split(white), case.split(case.elapsed), strict=True)
        ]
        for case, white, stretch in zip(
            cases, (whitened[0], whitened[1] @ rotation.T), stretches, strict=True
        )
    ]
    durations = np.array([sum(times[-1] for times, _ in own) for own in pieces])
    used = np.minimum(1, shares / shares.max() * durations[shares.argmax()] / durations)
    paths = [
        mean + CubicSpline(times, piece)(np.arange(count) * step) @ factor
        for own, part in zip(pieces, used, strict=True)
        for times, piece in own
        if (count := int(times[-1] * part / step + 1e-6) + 1) > 2
    ]
    return Trajectories.of_paths(paths, step)


def _shares_and_stretches(
    cases: Sequence[Trajectories], weights: np.ndarray, sizes: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """How much each case's path is to count, and by what factor its time is stretched."""
    if not weights[1]:
        return weights, np.ones(2)
    if sizes.min() < _STEADY * sizes.max():
        log.warning(
            "One case is steady, so the motion is the other's, at its own pace and made smaller. "
            "The system changes its regime somewhere between them: add a case on the same side."
        )
        return 1.0 * (sizes == sizes.max()), np.ones(2)
    frequencies = np.array([1, pace_ratio(*cases)])
    return weights, frequencies / (frequencies @ weights)


def _warn_of_lost_energy(kept: float) -> None:
    if kept < _KEPT_ENERGY:
        log.warning(
            "The cases' structures differ so much that their blend has only %.0f %% of the energy "
            "that theirs suggest. Add a case between them.",
            100 * kept,
        )


def pace_ratio(first: Trajectories, second: Trajectories) -> float:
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

    best = min(_PACES, key=misfit)
    if misfit(best) > _UNLIKE or best in _PACES[[0, -1]]:
        log.warning(
            "No stretch of time makes the cases' autocorrelations alike, so they may be in "
            "different regimes, and the predicted frequency is a guess. Add a case between them."
        )
    return float(best)


def _whitened(case: Trajectories, mean: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Uncorrelated coordinates of unit variance, and the square factor that restores the states."""
    centred = case.states - mean
    variances, axes = np.linalg.eigh(centred.T @ centred / len(centred))
    sizes = np.sqrt(variances.clip(min=0))
    kept = sizes > _NULL * sizes.max()
    return centred @ (axes * kept / np.where(kept, sizes, 1)), (axes * sizes * kept).T
