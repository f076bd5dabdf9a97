"""The method "map": the cases' own paths, moved to the target's mean, covariance and pace.

Each record is whitened, and coloured again with a factor of the interpolated covariance. Of all
such maps this one moves the states least: it is the optimal transport between two Gaussians. Its
time is stretched to the interpolated frequency. Every path stays one that a real system took.

With the means m_i, the covariances F_i F_i^T, the frequencies f_i, and their weighted means m, F
and f, the path a(t) of case i becomes m + F F_i^-1 (a(t f / f_i) - m_i).
"""

import logging
from collections.abc import Sequence

import numpy as np

from cnm_dask.dynamics import statistics as stats
from cnm_dask.dynamics.trajectories import Trajectories
from cnm_dask.errors import InputError

log = logging.getLogger(__name__)

# The ratios of frequency that are tried. They lie a tenth of a percent apart.
_PACES = np.geomspace(1 / 10, 10, 4607)
# Lags at which two autocorrelations are compared: 50 to a period, over the ten that are scored.
_COMPARED_LAGS = 500
# An axis with this share of the largest spread holds only the eigensolver's rounding, which
# whitening would blow up.
_NULL = 1e-7
# A case with less than this share of the other's RMS fluctuation is steady, and has no pace.
_STEADY = 0.01
# The user is warned above this misfit of two autocorrelations, which is 0 if they are equal and 1
# if they are unrelated, and if the blend keeps less than this share of the energy.
_UNLIKE = 0.3
_KEPT_ENERGY = 0.9
# Keeps the last snapshot of a trajectory whose length is a whole number of steps, up to rounding.
_ROUNDING = 1e-6
# A spline halves the energy of the fastest motion that a record can show. A coordinate that would
# need more than this factor on its amplitude has not been smoothed, but missed by the new step.
_MOST_GAIN = 2


def mapped_record(
    cases: Sequence[Trajectories], weights: Sequence[float], step: float
) -> Trajectories:
    """The nearer case is used whole, and the other in proportion to its weight."""
    means = [np.average(case.states, axis=0, weights=_durations(case)) for case in cases]
    whitened, factors = zip(*map(_whitened, cases, means), strict=True)
    # The rotation that turns the second factor as near to the first as it can get.
    left, _, right = np.linalg.svd(factors[0] @ factors[1].T)
    rotation = left @ right
    factor = weights[0] * factors[0] + weights[1] * rotation @ factors[1]
    colourings = [factor, rotation.T @ factor]
    mean = np.average(means, axis=0, weights=weights)
    sizes = np.linalg.norm(factors, axis=(1, 2))
    _warn_of_lost_energy(float((factor**2).sum() / (sizes @ weights) ** 2))

    shares, stretches = _shares_and_stretches(cases, np.array(weights), sizes)
    times = [
        [(elapsed - elapsed[0]) * stretch for elapsed in case.split(case.elapsed)]
        for case, stretch in zip(cases, stretches, strict=True)
    ]
    durations = np.array([sum(piece[-1] for piece in case_times) for case_times in times])
    used = np.minimum(1, shares / shares.max() * durations[shares.argmax()] / durations)
    paths = []
    for number, case in enumerate(cases):
        if not used[number]:
            continue
        pieces = _resampled(times[number], case.split(whitened[number]), used[number], step)
        paths += [mean + piece @ colourings[number] for piece in pieces]
    if not paths:
        raise InputError(
            "At the predicted pace, no trajectory of the cases has three snapshots. Use longer "
            "trajectories."
        )
    return Trajectories.of_paths(paths, step)


def _resampled(
    times: list[np.ndarray], whitened: list[np.ndarray], share: float, step: float
) -> list[np.ndarray]:
    """The first `share` of each trajectory at even steps, if that is three snapshots or more.

    Between its knots a spline smooths noise. So each coordinate is scaled back to unit variance,
    by a factor from the whole case, which the choice of a share then leaves as it is.
    """
    from scipy.interpolate import CubicSpline

    def snapshots_in(duration: float) -> int:
        return int(duration / step + _ROUNDING) + 1

    pieces = []
    sum_of_squares = np.zeros(whitened[0].shape[1])
    n_snapshots = 0
    for knot_times, knots in zip(times, whitened, strict=True):
        if len(knots) < 2:
            continue
        spline = CubicSpline(knot_times, knots)
        even_times = np.arange(snapshots_in(knot_times[-1])) * step
        # In batches, because a slow case may have many more steps than are used of it.
        for batch in np.array_split(even_times, 1 + len(even_times) // len(knots)):
            sum_of_squares += (spline(batch) ** 2).sum(axis=0)
        n_snapshots += len(even_times)
        count = snapshots_in(share * knot_times[-1])
        if count > 2:
            pieces.append(spline(even_times[:count]))
    amplitude = np.sqrt(sum_of_squares / n_snapshots).clip(min=1 / _MOST_GAIN)
    return [piece / amplitude for piece in pieces]


def _durations(case: Trajectories) -> np.ndarray:
    """The share of the case's time for which each snapshot stands."""
    duration = case.chronology.duration
    return duration / duration.sum()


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


def _warn_of_lost_energy(energy_share: float) -> None:
    if energy_share < _KEPT_ENERGY:
        log.warning(
            "The cases' structures differ so much that their blend has only %.0f %% of the energy "
            "that theirs suggest. Add a case between them.",
            100 * energy_share,
        )


def pace_ratio(first: Trajectories, second: Trajectories) -> float:
    """How many times as fast the second is: the stretch that best aligns their autocorrelations."""
    from scipy.interpolate import CubicSpline

    curves = []
    last_lags = []
    for case in (first, second):
        pieces = case.evenly(case.states)
        lags = max(2, stats.time_scales(pieces)[1])
        curve = stats.autocorrelation(pieces, lags)
        curves.append(CubicSpline(np.arange(lags) * case.step, curve / curve[0]))
        last_lags.append((lags - 1) * case.step)

    def misfit(pace: float) -> float:
        lags = np.linspace(0, min(last_lags[0], last_lags[1] * pace), _COMPARED_LAGS)
        fixed = curves[0](lags)
        stretched = curves[1](lags / pace)
        return float(((fixed - stretched) ** 2).sum() / (fixed**2 + stretched**2).sum())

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
    variances, axes = np.linalg.eigh((centred.T * _durations(case)) @ centred)
    sizes = np.sqrt(variances.clip(min=0))
    varies = sizes > _NULL * sizes.max()
    whitening = axes * varies / np.where(varies, sizes, 1)
    return centred @ whitening, (axes * sizes * varies).T
