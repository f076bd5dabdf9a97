"""Whether the model's score differs from a rival's by more than chance.

Forecasts that start close in time are alike: they overlap, and members of an ensemble may show the
same weather. So whole blocks of time are drawn with replacement, the same ones for all predictors.
With B blocks, and the standard deviation s of a difference over the draws, its interval is

    difference +- t(B - 1) s sqrt(B / (B - 1)) .

Student's t and the root allow for the few blocks of a short record.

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


def blocks_of_forecasts(schedule: Schedule, error: Measure) -> np.ndarray:
    """The number of each forecast's block, from 0 and with none empty."""
    chronology = schedule.chronology
    spacing = chronology.span / len(schedule.origins)
    by_forecast = error.weighted(error.values).sum(axis=2)
    advantages = [by_forecast[0] - rival for rival in by_forecast[1:] if np.isfinite(rival).all()]
    correlation_time = spacing * max(map(_correlation_length, advantages), default=0.0)
    memory = max(len(schedule.leads) - 1, correlation_time)

    most_blocks = int(chronology.span / (_LEAST_MEMORIES * memory))
    if most_blocks >= LEAST_BLOCKS:
        blocks = chronology.blocks(memory)
    else:
        blocks = chronology.parts(max(1, most_blocks))
    return np.unique(blocks[schedule.origins], return_inverse=True)[1]


def differences(measure: Measure, blocks: np.ndarray, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """The model's score less each rival's as (rival, lead), and its interval along a last axis.

    One further lead is appended, which is the mean over all leads after 0. An interval is NaN if
    fewer than two blocks have something to verify against.
    """
    from scipy.special import stdtrit

    scores = _with_lead_mean(measure.mean())
    fair_sums = measure.weighted(measure.values - measure.from_sampling).sum(axis=1)
    fair_scores = _with_lead_mean(measure.score(fair_sums, measure.weights.sum(axis=0)))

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
    margin = quantile * deviation * np.sqrt(n_verified / freedom)
    margin += _ROUNDING * np.nan_to_num(scores).max()

    lower = fair_scores[0] - scores[1:] - margin
    upper = scores[0] - fair_scores[1:] + margin
    return scores[0] - scores[1:], np.stack([lower, upper], axis=-1)


def _with_lead_mean(scores: np.ndarray) -> np.ndarray:
    """Leads at which nothing was verified are left out of the mean."""
    lead_mean = np.ma.masked_invalid(scores[..., 1:]).mean(axis=-1, keepdims=True)
    return np.concatenate([scores, lead_mean.filled(np.nan)], axis=-1)


def _sum_by_block(values: np.ndarray, blocks: np.ndarray) -> np.ndarray:
    sums = np.zeros((blocks.max() + 1, values.shape[1]))
    np.add.at(sums, blocks, values)
    return sums


def _correlation_length(series: np.ndarray) -> float:
    """The sum of the autocorrelation from lag 1 until it first turns negative."""
    centred = series - series.mean()
    covariance = np.correlate(centred, centred, "full")[len(centred) - 1 :]
    if covariance[0] <= 0:
        return 0.0
    first_negative = np.argmax(covariance < 0)
    return float(covariance[1:first_negative].sum() / covariance[0])
