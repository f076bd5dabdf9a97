"""The scores of each single forecast.

With the true fluctuation u, and a forecast mean that is the sum m of stored fields, the squared
error is |u|^2 - 2 (u, m) + |m|^2, so it needs no further pass over the snapshots. With the true
component y and two independent members X and X', the CRPS is E|X - y| - E|X - X'| / 2. The Brier
score is (p - o)^2, where p is the forecast probability of the event, and o is 1 if it happened.

A sample of n members raises the squared error of its mean by the variance of that mean, and the
Brier score by the variance of p. Both are estimated here, so that intervals can allow for them.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from cnm_dask.validation.skill.held_out import Basis, Event, HeldOut
from cnm_dask.validation.skill.predictors import Prediction, climatology_predictions
from cnm_dask.validation.skill.schedule import Schedule


@dataclass(frozen=True)
class Scores:
    """One predictor's, each as (origin, target). Those of the signal are NaN where it is hidden."""

    squared_error: np.ndarray
    variance: np.ndarray
    crps: np.ndarray
    brier: np.ndarray
    squared_error_from_sampling: np.ndarray
    brier_from_sampling: np.ndarray

    @classmethod
    def filled_with(cls, value: float, schedule: Schedule) -> Self:
        return cls(*np.full((6, *schedule.targets.shape), value))


def scores_of(
    predictions: Iterable[Prediction], basis: Basis, held: HeldOut, schedule: Schedule, event: Event
) -> Scores:
    scores = Scores.filled_with(0.0, schedule)
    means = []
    for number, prediction in enumerate(predictions):
        rows = schedule.targets[number]
        mean = prediction.mean
        product = (mean * basis.products[rows, : mean.shape[1]]).sum(axis=1)
        squared_error = held.squared_norms[rows] - 2 * product + basis.squared_norms(mean)
        scores.squared_error[number] = squared_error
        scores.variance[number] = prediction.variance
        if basis.squared_errors_at_gaps:
            means.append(mean)

        truth = held.true_signal[rows]
        n_members = len(prediction.signals)
        signals = np.broadcast_to(prediction.signals, (n_members, len(rows)))
        probabilities = prediction.probabilities
        if probabilities is None:
            probabilities = np.full(signals.shape, 1 / n_members)
        chance = (probabilities * (signals > event.threshold)).sum(axis=0)
        scores.crps[number] = _crps(signals, probabilities, truth, prediction.signals_are_drawn)
        scores.brier[number] = _brier(chance, truth, event.threshold)

        if prediction.mean_is_drawn and n_members > 1:
            scores.squared_error_from_sampling[number] = prediction.variance / (n_members - 1)
        if prediction.signals_are_drawn and n_members > 1:
            scores.brier_from_sampling[number] = chance * (1 - chance) / (n_members - 1)

    at_known_points = scores.squared_error
    if basis.squared_errors_at_gaps:
        at_gaps = basis.squared_errors_at_gaps(np.array(means), schedule.targets)
        at_known_points = at_known_points - at_gaps
    return replace(scores, squared_error=_for_whole_field(at_known_points, held, schedule))


def persistence_scores(held: HeldOut, schedule: Schedule, event: Event) -> Scores:
    at_known_points = held.squared_changes(schedule.origins, schedule.targets)
    present = held.signal[schedule.origins, None]
    truth = held.true_signal[schedule.targets]
    return replace(
        Scores.filled_with(0.0, schedule),
        squared_error=_for_whole_field(at_known_points, held, schedule),
        crps=np.abs(present - truth),
        brier=_brier(present > event.threshold, truth, event.threshold),
    )


def climatology_scores(held: HeldOut, schedule: Schedule, event: Event, energy: float) -> Scores:
    """Its signal has the held-out record's own distribution, which is hard to beat."""
    predictions = climatology_predictions(schedule, energy)
    scores = scores_of(predictions, held.modes, held, schedule, event)
    values, probabilities = _distribution(held, schedule)
    probability_below = np.append(0, probabilities.cumsum())
    moment_below = np.append(0, (probabilities * values).cumsum())

    def mean_distance(signal: np.ndarray) -> np.ndarray:
        below = values.searchsorted(signal)
        total = moment_below[-1]
        return signal * (2 * probability_below[below] - 1) + total - 2 * moment_below[below]

    truth = held.true_signal[schedule.targets]
    return replace(
        scores,
        crps=mean_distance(truth) - probabilities @ mean_distance(values) / 2,
        brier=_brier(event_share(held, schedule, event), truth, event.threshold),
    )


def event_share(held: HeldOut, schedule: Schedule, event: Event) -> float:
    """Of the time for which the component is known."""
    values, probabilities = _distribution(held, schedule)
    return float(probabilities[values > event.threshold].sum()) if len(values) else np.nan


def _distribution(held: HeldOut, schedule: Schedule) -> tuple[np.ndarray, np.ndarray]:
    """The component's known values in ascending order, and the share of the time at each."""
    rows = np.flatnonzero(~np.isnan(held.true_signal))
    rows = rows[held.true_signal[rows].argsort()]
    durations = schedule.durations[rows]
    return held.true_signal[rows], durations / durations.sum()


def _crps(
    signals: np.ndarray, probabilities: np.ndarray, truth: np.ndarray, is_drawn: bool
) -> np.ndarray:
    """E|X - X'| / 2 is the integral of F (1 - F), where F is the distribution function."""
    order = signals.argsort(axis=0)
    below = np.take_along_axis(probabilities, order, axis=0).cumsum(axis=0)[:-1]
    spacings = np.diff(np.take_along_axis(signals, order, axis=0), axis=0)
    half_width = (below * (1 - below) * spacings).sum(axis=0)
    if is_drawn:
        # X and X' must be two members. One that is paired with itself would narrow the width.
        half_width *= len(signals) / max(1, len(signals) - 1)
    return (probabilities * np.abs(signals - truth)).sum(axis=0) - half_width


def _brier(chance: np.ndarray | float, truth: np.ndarray, threshold: float) -> np.ndarray:
    outcome = np.where(np.isnan(truth), np.nan, truth > threshold)
    return (chance - outcome) ** 2


def _for_whole_field(at_known_points: np.ndarray, held: HeldOut, schedule: Schedule) -> np.ndarray:
    """Scale squared errors up by the share of the energy that their points hold."""
    coverage = held.coverage[schedule.targets]
    return np.divide(at_known_points, coverage, out=np.zeros(coverage.shape), where=coverage > 0)
