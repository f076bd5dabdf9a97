"""The forecasts of the model, and of those rivals that are sums of stored fields.

Each function yields one `Prediction` for each origin of the schedule, and sees the held-out record
only up to that origin. Of a record with inputs, the model and the linear rival also see the inputs
to come.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from math import ceil

import numpy as np

from cnm_dask.data.splits import is_uneven
from cnm_dask.dynamics.catalog import Catalog
from cnm_dask.dynamics.driven.record import even_inputs, latest_inputs
from cnm_dask.dynamics.interface import Dynamics, DynamicsWithInputs, Observed, Training
from cnm_dask.dynamics.markov import MarkovDynamics
from cnm_dask.dynamics.trajectories import latest_states
from cnm_dask.runtime.delegation import results_in_order
from cnm_dask.validation.arx import Arx
from cnm_dask.validation.rivals import Analog, Linear
from cnm_dask.validation.skill.held_out import Basis, Event, HeldOut
from cnm_dask.validation.skill.schedule import Schedule

# The cost of tuning the rivals grows with their modes, and weak modes are hardly predictable.
_RIVAL_MODES = 128
# With fewer stretches as long as the horizon, the rivals have nothing to be tuned on.
_LEAST_STRETCHES = 16
# Mean steps that differ by less than this share are one step, as those of two monthly records are.
_SAME_STEP = 0.02


@dataclass(frozen=True)
class Prediction:
    """One forecast at its targets."""

    mean: np.ndarray  # the weights of the leading fields of a basis, as (target, field)
    variance: np.ndarray  # of the state about that mean, as (target,)
    signals: np.ndarray  # the event's component, as (member, target)
    probabilities: np.ndarray | None = None  # of the members; by default they are equal
    signals_are_drawn: bool = False  # whether the members only sample the forecast
    mean_is_drawn: bool = False  # whether the mean, too, is only that of such a sample


def model_predictions(
    dynamics: Dynamics, held: HeldOut, schedule: Schedule, event: Event, members: int, seed: int
) -> Iterator[Prediction]:
    # What reads the held-out source again stays behind, since a worker may make the forecasts.
    basis = Basis(held.model_fields.products, held.model_fields.gram)
    arrays = replace(held, modes=basis, model_fields=basis, squared_changes=np.subtract)
    forecast = partial(_model_prediction, dynamics, arrays, schedule, event, members, seed)
    nbytes = dynamics.training.pod.nbytes + basis.products.nbytes
    return results_in_order("Forecasts", forecast, range(len(schedule.origins)), nbytes)


def _model_prediction(
    dynamics: Dynamics,
    held: HeldOut,
    schedule: Schedule,
    event: Event,
    members: int,
    seed: int,
    number: int,
) -> Prediction:
    """From the schedule's origin with this `number`."""
    record = held.labelled
    basis = held.model_fields
    origin = schedule.origins[number]
    level, at_fields = event.in_fields(dynamics)
    # A path through the rows of the identity gives the weights of the fields.
    identity = dynamics.points if dynamics.is_continuous else np.eye(len(at_fields))
    past = slice(schedule.firsts[number], origin + 1)
    time = None if held.times is None else float(held.times[origin])
    recent = Observed(record.states[past], record.elapsed[past], basis.products[past], time)
    lags, of_target = np.unique(schedule.lags[number], return_inverse=True)
    if held.inputs is not None:
        assert isinstance(dynamics, DynamicsWithInputs)
        recent = replace(recent, inputs=held.inputs[past])
        step = _fitted_step(dynamics.training, held, schedule)
        steps = np.arange(1, ceil(round(lags[-1] / step, 6)) + 1)
        dynamics = dynamics.with_inputs(_inputs_around(held, origin, steps, step))
    stream = np.random.SeedSequence(seed, spawn_key=(number,))
    paths = dynamics.go_on(recent, lags[-1], members, stream).paths
    weights = np.array([path.through(identity, lags)[of_target] for path in paths])
    mean = weights.mean(axis=0)
    variance = basis.squared_norms(weights - mean).mean(axis=0)
    signals = level + weights @ at_fields
    return Prediction(mean, variance, signals, signals_are_drawn=True, mean_is_drawn=True)


def markov_predictions(
    training: Training, held: HeldOut, schedule: Schedule, event: Event
) -> Iterator[Prediction]:
    """The probabilities of the clusters spread from the present one. They need no members."""
    chain = MarkovDynamics.learn(training).chain
    basis = held.model_fields
    if basis.gram is None:
        centroids = training.centroids[:, : basis.products.shape[1]]
    else:
        centroids = np.eye(len(basis.gram))
    centroid_squares = basis.squared_norms(centroids)
    all_steps = _fitted_steps(training, held, schedule)
    for origin, steps in zip(schedule.origins, all_steps, strict=True):
        by_step = chain.propagate(int(held.labelled.states[origin]), ceil(steps.max()))
        probabilities = _between_steps(by_step, steps)
        mean = probabilities @ centroids
        variance = probabilities @ centroid_squares - basis.squared_norms(mean)
        yield Prediction(mean, variance, event.at_centroids[:, None], probabilities.T)


def climatology_predictions(schedule: Schedule, energy: float) -> Iterator[Prediction]:
    """The fitted mean, which is a sum of no fields. Its signal is scored apart."""
    n_targets = schedule.targets.shape[1]
    for _ in schedule.origins:
        yield Prediction(np.zeros((n_targets, 0)), np.full(n_targets, energy), np.zeros((1, 1)))


def tuned_predictions(
    training: Training, held: HeldOut, schedule: Schedule, event: Event, members: int, seed: int
) -> dict[str, Iterator[Prediction]]:
    """Those of the linear and the analog rival, or none if they cannot be tuned."""
    coefficients = held.modes.products[:, :_RIVAL_MODES]
    if not coefficients.shape[1]:
        return {}
    all_steps = _fitted_steps(training, held, schedule)
    last_step = max(1, ceil(all_steps.max()))
    # Members that look alike may differ in just their inputs, and must then all be kept.
    catalog = Catalog.of_record(training.record, coefficients.shape[1], by_time=not training.inputs)
    if len(catalog.rows(1, last_step)) < _LEAST_STRETCHES:
        return {}
    linear: Linear | Arx
    if training.inputs:
        linear = Arx(catalog, np.concatenate(even_inputs(training))[catalog.record_row])
    else:
        linear = Linear(catalog)
    analog = Analog(catalog, last_step)

    length = max(linear.past, analog.past)
    pasts = []
    for first, origin in zip(schedule.firsts, schedule.origins, strict=True):
        rows = slice(first, origin + 1)
        elapsed = held.labelled.elapsed[rows]
        pasts.append(latest_states(coefficients[rows], elapsed, training.record.step, length))

    def linear_predictions() -> Iterator[Prediction]:
        rng = np.random.default_rng(seed)
        step = _fitted_step(training, held, schedule)
        for origin, past, steps in zip(schedule.origins, pasts, all_steps, strict=True):
            if isinstance(linear, Arx):
                inputs = _inputs_around(held, origin, np.arange(-len(past), last_step) + 1, step)
                mean, ensemble = linear.forecast(past, inputs, members, rng)
            else:
                mean, ensemble = linear.forecast(past, last_step, members, rng)
            yield _of_ensemble(mean, ensemble, steps, held.modes, event, is_drawn=True)

    def analog_predictions() -> Iterator[Prediction]:
        padded = [np.pad(past, ((length - len(past), 0), (0, 0)), "edge") for past in pasts]
        for rows, steps in zip(analog.neighbours(np.array(padded)), all_steps, strict=True):
            ensemble = analog.forecast(rows)
            mean = ensemble.mean(axis=0)
            yield _of_ensemble(mean, ensemble, steps, held.modes, event, is_drawn=False)

    return {"linear": linear_predictions(), "analog": analog_predictions()}


def _of_ensemble(
    mean: np.ndarray,
    ensemble: np.ndarray,
    steps: np.ndarray,
    modes: Basis,
    event: Event,
    is_drawn: bool,
) -> Prediction:
    """From coefficients at whole steps: `mean` is (step, mode), `ensemble` (member, step, mode)."""
    mean = _between_steps(mean, steps)
    ensemble = _between_steps(ensemble, steps)
    variance = modes.squared_norms(ensemble - mean).mean(axis=0)
    signals = event.mean + ensemble @ event.at_modes[: mean.shape[1]]
    return Prediction(mean, variance, signals, signals_are_drawn=is_drawn)


def _fitted_steps(training: Training, held: HeldOut, schedule: Schedule) -> np.ndarray:
    """The lags of the targets in steps of the fitted record, by which the rivals advance."""
    step = _fitted_step(training, held, schedule)
    return (schedule.lags / step).round(6)  # whole steps stay whole


def _fitted_step(training: Training, held: HeldOut, schedule: Schedule) -> float:
    """The fitted record's step, or the held-out one's if both are the same but for the calendar."""
    step = training.labelled.step
    is_same = schedule.later_share is None and abs(held.labelled.step / step - 1) < _SAME_STEP
    return held.labelled.step if is_same else step


def _inputs_around(held: HeldOut, origin: int, steps: np.ndarray, step: float) -> np.ndarray:
    """What acted in the steps that end so many `steps` after the origin, as (step, input)."""
    assert held.inputs is not None
    record = held.labelled
    number = record.trajectory[origin]
    first, end = record.trajectory.searchsorted([number, number + 1])
    times = (record.elapsed[first:end] - record.elapsed[origin]) / step
    if not is_uneven(times):
        return held.inputs[(origin + steps).clip(first, end - 1)]
    # The last row that counts is the one that acts as the last step ends.
    earlier = times[:-1][times[:-1] < steps[-1]]
    inputs = held.inputs[first : first + len(earlier) + 1]
    return latest_inputs(inputs, np.append(earlier, steps[-1]), len(steps))


def _between_steps(values: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """Linearly along the last axis but one, which counts whole steps."""
    earlier = values[..., np.floor(steps).astype(int), :]
    later = values[..., np.ceil(steps).astype(int), :]
    return earlier + (steps % 1)[:, None] * (later - earlier)
