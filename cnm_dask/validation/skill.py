"""Forecasts from many times of a held-out record, scored beside five rivals."""

import logging
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from cnm_dask.dynamics.catalog import Catalog
from cnm_dask.dynamics.interface import Dynamics, Observed, Training
from cnm_dask.dynamics.markov import MarkovDynamics
from cnm_dask.dynamics.trajectories import Trajectories, latest_states
from cnm_dask.errors import InputError
from cnm_dask.runtime.progress import report_progress
from cnm_dask.validation.rivals import Analog, Linear

log = logging.getLogger(__name__)

PREDICTORS = ("model", "persistence", "climatology", "markov", "linear", "analog")
_RIVAL_MODES = 128


@dataclass(frozen=True)
class Event:
    """A component above a threshold, with the component's value in each stored field."""

    component: str
    threshold: float
    mean: float
    at_modes: np.ndarray
    at_centroids: np.ndarray

    def in_fields(self, dynamics: Dynamics) -> tuple[float, np.ndarray]:
        """The component is the first of these, plus a path through the second."""
        return (self.mean, self.at_modes) if dynamics.is_continuous else (0.0, self.at_centroids)

    @property
    def attrs(self) -> dict[str, Any]:
        return {"component": self.component, "threshold": self.threshold}


@dataclass(frozen=True)
class HeldOut:
    """Arrays with a row for each snapshot. Fluctuations are about the model's mean."""

    labelled: Trajectories
    products: np.ndarray  # with the fields that the model's paths are made of
    coefficients: np.ndarray  # of the stored modes
    sizes: np.ndarray  # squared norms
    states: np.ndarray  # in any basis that keeps their distances
    series: np.ndarray  # the event's component


class _Scores:
    """Sums over the forecasts, as (predictor, lead)."""

    def __init__(self, held: HeldOut, event: Event, leads: int) -> None:
        self._held, self._event = held, event
        self.squares, self.spreads, self.crps, self.brier = np.zeros((4, len(PREDICTORS), leads))

    def of_state(self, name: str, squares: Any, spread: Any) -> None:
        self.squares[PREDICTORS.index(name)] += squares
        self.spreads[PREDICTORS.index(name)] += spread

    def of_signal(
        self,
        name: str,
        ahead: np.ndarray,
        values: np.ndarray,
        weights: Any = None,
        drawn: bool = False,
    ) -> None:
        """`values` and `weights` are (member, lead). A `drawn` ensemble only samples a forecast."""
        truth, limit, count = self._held.series[ahead], self._event.threshold, len(values)
        values = np.broadcast_to(values, (count, len(ahead)))
        weights = np.broadcast_to(1 / count if weights is None else weights, values.shape)
        order = values.argsort(axis=0)
        below = np.take_along_axis(weights, order, 0).cumsum(axis=0)[:-1]
        gaps = np.diff(np.take_along_axis(values, order, 0), axis=0)
        width = (below * (1 - below) * gaps).sum(axis=0) * (
            count / max(1, count - 1) if drawn else 1
        )
        self.crps[PREDICTORS.index(name)] += (weights * np.abs(values - truth)).sum(axis=0) - width
        chance = (weights * (values > limit)).sum(axis=0)
        self.brier[PREDICTORS.index(name)] += (chance - (truth > limit)) ** 2

    def of_modes(
        self, name: str, ahead: np.ndarray, mean: np.ndarray, members: np.ndarray, drawn: bool
    ) -> None:
        event, modes = self._event, mean.shape[1]
        truth = self._held.coefficients[ahead, :modes]
        squares = self._held.sizes[ahead] + (mean * (mean - 2 * truth)).sum(axis=1)
        self.of_state(name, squares, ((members - mean) ** 2).sum(axis=2).mean(axis=0))
        self.of_signal(name, ahead, event.mean + members @ event.at_modes[:modes], drawn=drawn)


def forecast_skill(
    training: Training,
    dynamics: Dynamics,
    held: HeldOut,
    event: Event,
    horizon: float,
    members: int,
    forecasts: int,
    seed: int,
) -> xr.Dataset:
    record = held.labelled
    offsets = np.arange(int(horizon / record.step + 1e-6) + 1)
    origins = _origins(record, dynamics, len(offsets) - 1, forecasts)
    leads, scores = offsets * record.step, _Scores(held, event, len(offsets))
    steps = np.round(leads / training.labelled.step).astype(int)
    level, at_fields = event.in_fields(dynamics)
    points, seeds = dynamics.points, np.random.SeedSequence(seed).spawn(len(origins))
    is_modes = dynamics.is_continuous
    # Modes are orthonormal, so their weights are their own products with the state.
    gram, fields = points @ points.T, points if is_modes else np.eye(len(points))
    for number, ((first, now), own_seed) in enumerate(zip(origins, seeds, strict=True)):
        report_progress("Forecasts", number / (len(origins) + 1))
        seen, ahead = slice(first, now + 1), now + offsets
        recent = Observed(record.states[seen], record.elapsed[seen], held.products[seen])
        paths = dynamics.go_on(recent, leads[-1], members, own_seed).paths
        weights = np.array([path.through(fields, leads) for path in paths])
        gaps = (weights - (mean := weights.mean(axis=0))).reshape(-1, mean.shape[1])
        spread = ((gaps @ gram) * gaps).reshape(weights.shape).sum(axis=2).mean(axis=0)
        squares = held.sizes[ahead] + (mean * (mean @ gram - 2 * held.products[ahead])).sum(axis=1)
        scores.of_state("model", squares, spread)
        scores.of_signal("model", ahead, level + weights @ at_fields, drawn=True)
    aheads = [now + offsets for _, now in origins]
    _score_plain(scores, held, aheads, energy := float(training.pod["total_energy"]), event)
    centroids = training.centroids[:, : points.shape[1]]
    products = held.products @ centroids.T if is_modes else held.products
    matrix = MarkovDynamics.learn(training).chain.matrix
    _score_chain(scores, held, aheads, steps, matrix, centroids, products, event)
    _score_rivals(scores, training, held, origins, aheads, steps, members, seed)
    report_progress("Forecasts", 1.0)

    dims, count = ("predictor", "lead"), len(origins)
    error, spread = (
        np.sqrt(x.clip(min=0) / energy / count) for x in (scores.squares, scores.spreads)
    )
    ratio = np.divide(spread, error, np.full_like(error, np.nan), where=error > 1e-6)
    # A few members show less than the whole spread, and their mean has an error of its own.
    ratio[0] *= np.sqrt((members + 1) / max(1, members - 1))
    return xr.Dataset(
        {
            "error": (dims, error),
            "spread": ("lead", spread[0]),
            "spread_over_error": (dims, ratio),
            "crps": (dims, scores.crps / count, {"component": event.component}),
            "brier_score": (dims, scores.brier / count, event.attrs),
            "event_share": (held.series > event.threshold).mean(),
        },
        {"predictor": list(PREDICTORS), "lead": leads},
        {"forecasts": count, "members": members, "random_state": seed},
    )


def _origins(
    record: Trajectories, dynamics: Dynamics, steps: int, count: int
) -> list[tuple[int, int]]:
    """Evenly spread snapshots with a past and a future, each with its trajectory's first."""
    usable = []
    for indices in record.split(np.arange(len(record.states))):
        known = min(dynamics.warm_up(record.states[indices]), len(indices) // 4)
        nows = indices[known : max(0, len(indices) - steps)]
        usable.append(np.column_stack([np.full(len(nows), indices[0]), nows]))
    pairs = np.concatenate(usable)
    if not steps or not len(pairs):
        raise InputError(
            "The horizon must be at least one step, and well below the length of the held-out "
            "record. Change `horizon=`."
        )
    return pairs[np.unique(np.linspace(0, len(pairs) - 1, count).astype(int))].tolist()


def _score_plain(
    scores: _Scores, held: HeldOut, aheads: list[np.ndarray], energy: float, event: Event
) -> None:
    """Climatology's signal is the held-out record's own distribution, which is hard to beat."""
    values, row = np.sort(held.series), PREDICTORS.index("climatology")
    sums, count = np.append(0, values.cumsum()), len(values)

    def distance(x: np.ndarray) -> np.ndarray:
        below = values.searchsorted(x)
        return (x * (2 * below - count) + sums[-1] - 2 * sums[below]) / count

    width, rate = distance(values).mean() / 2, (values > event.threshold).mean()
    for ahead in aheads:
        moved = ((held.states[ahead] - held.states[ahead[0]]) ** 2).sum(axis=1)
        scores.of_state("persistence", moved, 0)
        scores.of_signal("persistence", ahead, held.series[None, ahead[:1]])
        scores.of_state("climatology", held.sizes[ahead], energy)
        scores.crps[row] += distance(held.series[ahead]) - width
        scores.brier[row] += (rate - (held.series[ahead] > event.threshold)) ** 2


def _score_chain(
    scores: _Scores,
    held: HeldOut,
    aheads: list[np.ndarray],
    steps: np.ndarray,
    matrix: np.ndarray,
    centroids: np.ndarray,
    products: np.ndarray,
    event: Event,
) -> None:
    gram = centroids @ centroids.T
    for ahead in aheads:
        spreading = [1.0 * (np.arange(len(matrix)) == held.labelled.states[ahead[0]])]
        for _ in range(steps[-1]):
            spreading.append(matrix @ spreading[-1])
        chances = np.array(spreading)[steps]
        size = (chances * (chances @ gram)).sum(axis=1)
        squares = held.sizes[ahead] + size - 2 * (chances * products[ahead]).sum(axis=1)
        scores.of_state("markov", squares, chances @ np.diag(gram) - size)
        scores.of_signal("markov", ahead, event.at_centroids[:, None], chances.T)


def _score_rivals(
    scores: _Scores,
    training: Training,
    held: HeldOut,
    origins: list[tuple[int, int]],
    aheads: list[np.ndarray],
    steps: np.ndarray,
    members: int,
    seed: int,
) -> None:
    modes, last = min(_RIVAL_MODES, held.coefficients.shape[1]), max(1, int(steps[-1]))
    library = Catalog.of_record(training.record, modes) if modes else None
    if library is None or len(library.rows(1, last)) < 16:
        log.warning(
            "The linear and the analog rival are left out: they need stored modes (`n_modes=`), "
            "and a fitted record well longer than the horizon."
        )
        for table in (scores.squares, scores.spreads, scores.crps, scores.brier):
            table[-2:] = np.nan
        return
    linear, analog = Linear(library), Analog(library, last)
    past, rng, pasts = max(linear.past, analog.past), np.random.default_rng(seed), []
    for first, now in origins:
        seen = held.coefficients[first : now + 1, :modes], held.labelled.elapsed[first : now + 1]
        pasts.append(latest_states(*seen, training.record.step, past))
    padded = np.array([np.pad(own, ((past - len(own), 0), (0, 0)), "edge") for own in pasts])
    for ahead, own, rows in zip(aheads, pasts, analog.neighbours(padded), strict=True):
        mean, ensemble = linear.forecast(own, last, members, rng)
        scores.of_modes("linear", ahead, mean[steps], ensemble[:, steps], drawn=True)
        ensemble = analog.forecast(rows)[:, steps]
        scores.of_modes("analog", ahead, ensemble.mean(axis=0), ensemble, drawn=False)
