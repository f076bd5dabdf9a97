"""Whether the model's score differs from a rival's by more than chance.

Forecasts that start close in time are alike: they overlap, and members of an ensemble may show the
same weather. So whole blocks of time are drawn with replacement, the same ones for all predictors.
With B blocks, and the standard deviation s of a difference over the draws, its interval is

    difference +- t(B - 1) s sqrt(B / (B - 1)) .

Student's t and the root allow for the few blocks of a short record. Members that are only weakly
alike may each remember more than a block of time holds. So whole members are drawn as well, and
the wider interval holds.

A small ensemble scores worse than the forecast that it samples. So the interval's lower end takes
that handicap from the model's score, and its upper end takes it from the rival's. Neither can then
lose for want of members alone.
"""

from dataclasses import dataclass

import numpy as np

from cnm_dask.data.splits import LEAST_BLOCKS
from cnm_dask.validation.skill.schedule import Schedule

# An interval decides whether a win is claimed, so it takes the usual level of a test.
CONFIDENCE = 0.95
# So many draws give a standard deviation to about 2 %.
_DRAWS = 1000
# Where ten blocks would be shorter than this many memories, there are fewer. Shorter blocks share
# too much with their neighbours, and longer ones leave no interval for a short record.
_LEAST_MEMORIES = 3
# Forecasts may start in only a few of the members. Fewer groups would widen an interval by chance.
_LEAST_GROUPS = 5
# A difference below this share of the largest score is rounding. The root of an error of zero, as
# at lead 0, is only good to half the digits.
_ROUNDING = 1e-6


@dataclass(frozen=True)
class Measure:
    """One kind of score for all forecasts. The first predictor is the model."""

    values: np.ndarray  # (predictor, origin, lead)
    from_sampling: np.ndarray  # the part of them that more members would remove
    weights: np.ndarray  # (origin, lead); 0 where there is nothing to verify against
    is_square: bool = False  # whether the score is the root of the values' mean

    def mean(self) -> np.ndarray:
        """The score of each predictor, as (predictor, lead)."""
        sums = self.weighted(self.values).sum(axis=1)
        return self.score(sums, self.weights.sum(axis=0))

    def weighted(self, values: np.ndarray) -> np.ndarray:
        return np.where(self.weights > 0, values * self.weights, 0.0)

    def score(self, sums: np.ndarray, total_weights: np.ndarray) -> np.ndarray:
        means = sums / np.where(total_weights > 0, total_weights, np.nan)
        return np.sqrt(means.clip(min=0)) if self.is_square else means


def splits_of_forecasts(schedule: Schedule, error: Measure) -> list[np.ndarray]:
    """The number of each forecast's block of time and, if members allow it, of its members' group.

    Both count from 0, and none is empty.
    """
    splits = [_blocks_of_time(schedule, error)]
    if schedule.member_groups is not None:
        groups = np.unique(schedule.member_groups, return_inverse=True)[1]
        if groups.max() + 1 >= _LEAST_GROUPS:
            splits.append(groups)
    return splits


def _blocks_of_time(schedule: Schedule, error: Measure) -> np.ndarray:
    chronology = schedule.chronology
    by_forecast = error.weighted(error.values).sum(axis=2)
    advantages = [by_forecast[0] - rival for rival in by_forecast[1:] if np.isfinite(rival).all()]
    correlation_times = [_correlation_time(advantage, schedule) for advantage in advantages]
    memory = max([len(schedule.leads) - 1, *correlation_times])

    most_blocks = int(chronology.span / (_LEAST_MEMORIES * memory))
    if most_blocks >= LEAST_BLOCKS:
        blocks = chronology.blocks(memory)
    else:
        blocks = chronology.parts(max(1, most_blocks))
    return np.unique(blocks[schedule.origins], return_inverse=True)[1]


def differences(
    measure: Measure, splits: list[np.ndarray], seed: int
) -> tuple[np.ndarray, np.ndarray]:
    """The model's score less each rival's as (rival, lead), and its interval along a last axis.

    One further lead is appended, which is the mean over all leads after 0. An interval is NaN if
    fewer than two blocks of a split have something to verify against.
    """
    scores = _with_lead_mean(measure.mean())
    fair_sums = measure.weighted(measure.values - measure.from_sampling).sum(axis=1)
    fair_scores = _with_lead_mean(measure.score(fair_sums, measure.weights.sum(axis=0)))

    margin = np.max([_margin(measure, blocks, seed) for blocks in splits], axis=0)
    margin += _ROUNDING * np.nan_to_num(scores).max()
    lower = fair_scores[0] - scores[1:] - margin
    upper = scores[0] - fair_scores[1:] + margin
    return scores[0] - scores[1:], np.stack([lower, upper], axis=-1)


def _margin(measure: Measure, blocks: np.ndarray, seed: int) -> np.ndarray:
    """Half the width of each interval, if these blocks are independent."""
    from scipy.special import stdtrit

    n_blocks = blocks.max() + 1
    block_weights = _sum_by_block(measure.weights, blocks)
    rng = np.random.default_rng(seed)
    counts = rng.multinomial(n_blocks, np.full(n_blocks, 1 / n_blocks), _DRAWS).astype(float)
    drawn_sums = [counts @ _sum_by_block(measure.weighted(row), blocks) for row in measure.values]
    drawn = _with_lead_mean(measure.score(np.array(drawn_sums), counts @ block_weights))
    deviation = np.ma.masked_invalid(drawn[0] - drawn[1:]).std(axis=1).filled(np.nan)

    is_verified = block_weights > 0
    n_verified = np.append(is_verified.sum(axis=0), is_verified[:, 1:].any(axis=1).sum())
    freedom = np.where(n_verified > 1, n_verified - 1, np.nan)
    quantile = stdtrit(freedom, (1 + CONFIDENCE) / 2)
    return quantile * deviation * np.sqrt(n_verified / freedom)


def _with_lead_mean(scores: np.ndarray) -> np.ndarray:
    """Leads at which nothing was verified are left out of the mean."""
    lead_mean = np.ma.masked_invalid(scores[..., 1:]).mean(axis=-1, keepdims=True)
    return np.concatenate([scores, lead_mean.filled(np.nan)], axis=-1)


def _sum_by_block(values: np.ndarray, blocks: np.ndarray) -> np.ndarray:
    sums = np.zeros((blocks.max() + 1, values.shape[1]))
    np.add.at(sums, blocks, values)
    return sums


def _correlation_time(series: np.ndarray, schedule: Schedule) -> float:
    """The steps for which a value of each forecast stays alike, along time or within trajectories.

    The first shows what members share. It misses what each remembers of its own past, since the
    forecasts that follow each other in time then belong to different members.
    """
    centred = series - series.mean()
    spacing = schedule.chronology.span / len(series)
    along_time = spacing * _correlation_length([centred])

    by_row = np.argsort(schedule.origins)
    goes_on = np.diff(schedule.firsts[by_row]) == 0
    if goes_on.all() or not goes_on.any():
        return along_time
    intervals = np.diff(schedule.chronology.position[schedule.origins[by_row]])
    pieces = np.split(centred[by_row], np.flatnonzero(~goes_on) + 1)
    return max(along_time, float(np.median(intervals[goes_on])) * _correlation_length(pieces))


def _correlation_length(pieces: list[np.ndarray]) -> float:
    """The sum of the autocorrelation of centred pieces, from lag 1 until it turns negative."""
    covariance = np.zeros(max(map(len, pieces)))
    for piece in pieces:
        covariance[: len(piece)] += np.correlate(piece, piece, "full")[len(piece) - 1 :]
    if covariance[0] <= 0:
        return 0.0
    is_before_negative = np.logical_and.accumulate(covariance >= 0)
    return float(covariance[is_before_negative][1:].sum() / covariance[0])
