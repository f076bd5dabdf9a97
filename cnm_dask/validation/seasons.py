"""The energy in each part of a removed cycle, and how far chance alone moves it.

Removing a cycle takes away its mean, but the anomalies may still be stronger in winter than in
summer. With E_s the mean energy in the season s, and E that over all seasons,

    season_ratio = (E_s / E of the model) / (E_s / E of the record).

Dividing by E leaves a lack of energy in all seasons alike to the check of the energy. The ratio
may differ from 1 by the factor `season_tolerance` by chance: the record's standard error comes
from blocks of time, and the model's from its members.
"""

from typing import Any

import numpy as np

from cnm_dask.dynamics.interface import Training
from cnm_dask.dynamics.trajectories import Trajectories
from cnm_dask.settings import cycle_names
from cnm_dask.validation.ensemble import MatchedEnsemble

# The cycle is cut into months, as a year is. Where the record covers more than half of them, two
# make a season: that is less noisy, and still shows a variance that peaks twice in a cycle.
_MONTHS = 12
# `months=` can leave a few days in a further season. One below this share of the fullest is noise.
_LEAST_SEASON_SHARE = 0.25
# A season with less than this share of the mean energy is still, and counts as having this much.
# The ratio of two such remainders would be large and mean nothing.
_STILL_SHARE = 0.05
# The share of faultless models that chance may put beyond the tolerance in any season.
_FALSE_ALARMS = 0.01
# Keeps a snapshot that lies exactly between two months in the later one, in any unit of time.
_ROUNDING = 1e-6


def seasonal_energies(
    training: Training,
    record: Trajectories,
    curve: np.ndarray,
    ensemble: MatchedEnsemble,
    is_simulated: np.ndarray,
    points: Any,
) -> dict[str, Any]:
    """Variables along `season`. `record` has even steps, and `curve` is its autocorrelation.

    `is_simulated` marks the snapshots of those trajectories for which the ensemble has paths.
    """
    season, phases = _seasons(record, training.cycle_period)
    n_seasons = len(phases)
    energy = np.einsum("ij,ij->i", record.states, record.states)
    simulated_season = season[is_simulated]

    def energy_by_season(pieces: list[np.ndarray]) -> np.ndarray:
        simulated = np.concatenate([np.einsum("ij,ij->i", piece, piece) for piece in pieces])
        return _season_means(simulated, simulated_season, n_seasons)

    data_energy = _season_means(energy, season, n_seasons)
    (model_energy,) = ensemble.summed(points, energy_by_season)
    time_shares = np.bincount(season[season >= 0]) / np.count_nonzero(season >= 0)
    # A season or a member without energy gives NaN, which the verdict takes for "not checked".
    with np.errstate(divide="ignore", invalid="ignore"):
        data_profile = data_energy / (data_energy @ time_shares)
        model_profiles = model_energy / (model_energy @ time_shares)[:, None]
        model_profile = model_profiles.mean(axis=0)
        model_variance = (model_profiles / model_profile).var(axis=0, ddof=1) / len(model_profiles)
        # The energy of a Gaussian process stays alike as the square of its autocorrelation does.
        blocks = record.chronology.blocks(memory=((curve / curve[0]) ** 2).sum())
        data_variance = _relative_variance(energy, season, blocks)
        ratio = model_profile.clip(min=_STILL_SHARE) / data_profile.clip(min=_STILL_SHARE)
    return {
        "season": ("season", phases, {"long_name": "phase of the cycle"}),
        "season_energy_data": ("season", data_energy),
        "season_energy_model": (("member", "season"), model_energy),
        "season_ratio": ("season", ratio, {"cycle": _name_of_longest_cycle(training)}),
        "season_tolerance": ("season", _tolerance(data_variance + model_variance, blocks.max())),
    }


def _name_of_longest_cycle(training: Training) -> str:
    names = cycle_names(training.settings.get("remove_cycle"))
    if len(names) == 1:
        return str(names[0])
    if training.cycle_period in names:
        return str(training.cycle_period)
    return "year" if "year" in names else "day"


def _seasons(record: Trajectories, period: float) -> tuple[np.ndarray, np.ndarray]:
    """Each snapshot's season, or -1 if it is in none, and the mean phase of each season."""
    # Half a step on, monthly stamps lie in the middle of a month, and not on its edge.
    half_step = record.step / 2 / period
    phase = (record.elapsed / period + half_step + _ROUNDING) % 1
    part = (phase * _MONTHS).astype(np.int64)
    if _is_well_covered(part).sum() > _MONTHS // 2:
        part //= 2
    is_season = _is_well_covered(part)
    numbers = np.where(is_season, is_season.cumsum() - 1, -1)
    season = numbers[part]
    return season, _season_means(phase, season, is_season.sum()) - half_step


def _is_well_covered(part: np.ndarray) -> np.ndarray:
    counts = np.bincount(part)
    return counts >= _LEAST_SEASON_SHARE * counts.max()


def _season_means(values: np.ndarray, season: np.ndarray, n_seasons: int) -> np.ndarray:
    return np.array([values[season == number].mean() for number in range(n_seasons)])


def _relative_variance(energy: np.ndarray, season: np.ndarray, blocks: np.ndarray) -> np.ndarray:
    """The variance of log(E_s / E) in each season, if blocks are independent.

    To first order, each snapshot adds its own term to the error of that logarithm. The terms are
    summed within each block, and the squares of those sums give the variance.
    """

    def terms(is_counted: np.ndarray) -> np.ndarray:
        return is_counted * (energy / energy[is_counted].mean() - 1) / is_counted.sum()

    overall_terms = terms(season >= 0)
    variances = np.empty(season.max() + 1)
    for number in range(len(variances)):
        in_season = season == number
        block_sums = np.bincount(blocks, terms(in_season) - overall_terms)
        n_blocks = np.count_nonzero(np.bincount(blocks[in_season]))
        correction = n_blocks / (n_blocks - 1) if n_blocks > 1 else np.nan
        variances[number] = correction * (block_sums**2).sum()
    # A season that happens to lack bursts looks both weak and certain, so the others set a floor.
    return np.maximum(variances, variances.mean())


def _tolerance(variance: np.ndarray, degrees_of_freedom: int) -> np.ndarray:
    """The factor that chance explains in either direction, allowing for the number of seasons."""
    from scipy.special import stdtrit

    quantile = stdtrit(degrees_of_freedom, 1 - _FALSE_ALARMS / (2 * len(variance)))
    return np.exp(quantile * np.sqrt(variance))
