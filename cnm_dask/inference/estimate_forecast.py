"""A forecast that goes on from an estimate, with members that start as uncertain as that is.

Each member follows the latest estimates plus an error of its own, drawn with the stated spread. A
network keeps only the clusters along that course, and so loses where in them the state lay.
Dynamics with a state are stepped along it and corrected at each step, so that what they remember is
a motion of their own. Successive estimates jump, and a regression of long memory would amplify that
if it took them for its past.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr
from dask.utils import format_bytes

from cnm_dask.data.clock import Clock
from cnm_dask.dynamics.interface import Observed, Path, SteppedDynamics
from cnm_dask.dynamics.trajectories import latest_states
from cnm_dask.errors import InputError
from cnm_dask.inference.events import event_of
from cnm_dask.inference.forecast import ForecastRequest, require_one_step, summarised
from cnm_dask.inference.given_inputs import GivenInputs, Present, input_names
from cnm_dask.runtime.spooling import driver_memory
from cnm_dask.sensing.probabilities import gaussian_draws, resized
from cnm_dask.store.run import Run

# The steps of the estimate that a network looks at, and those along which members are stepped.
_LABELLED_STEPS = 1000
_GUIDED_STEPS = 64


@dataclass(frozen=True, eq=False)
class _Recent:
    """The end of an estimate, at the model's step."""

    means: np.ndarray  # (step, mode)
    errors: np.ndarray  # (member, mode)
    inputs: np.ndarray | None  # (step, input)
    time: float  # of the last step, on the record's clock


@dataclass(frozen=True, eq=False)
class _SteppedPath:
    """See `interface.Path`. It is known only at the model's steps."""

    coefficients: np.ndarray  # (step, mode)
    labels: np.ndarray
    step: float

    def through(self, values: Any, times: np.ndarray) -> np.ndarray:
        return self.coefficients[self._rows(times)] @ values

    def cluster_at(self, times: np.ndarray) -> np.ndarray:
        return self.labels[self._rows(times)]

    def near(self, first: float, last: float, share: Callable[[Any], Any]) -> Self:
        return self

    def _rows(self, times: np.ndarray) -> np.ndarray:
        return np.round(times / self.step).astype(int)


def forecast_from_estimate(
    run: Run, estimate: xr.Dataset, request: ForecastRequest, given: GivenInputs
) -> xr.Dataset:
    """Go on from the estimate's last time. `CNM.forecast` describes the result."""
    require_one_step(run, request.horizon)
    simulator = run.simulator
    leads = simulator.times(request.horizon, None, request.members)
    event, _ = event_of(run, None, request.component, request.threshold)
    estimate = _checked(run, estimate)
    for_errors, for_paths = np.random.SeedSequence(request.seed).spawn(2)
    recent = _recent(run, estimate, request.members, np.random.default_rng(for_errors))

    stamp = estimate["time"].values[-1]
    is_dated = run.clock.origin is not None and estimate.attrs["on_record_clock"]
    inputs = None
    if recent.inputs is not None:
        present = Present(stamp) if estimate.attrs["on_record_clock"] else Present()
        inputs = given.to_come(present, len(leads) - 1, recent.inputs[-1])
    if run.dynamics_type.is_continuous:
        paths = _stepped_paths(run, recent, len(leads) - 1, inputs, for_paths)
    else:
        paths = _walked_paths(run, recent, leads[-1], for_paths)

    labels = _labels(run, recent.means[-1] + recent.errors)
    result = summarised(run, paths, leads, request.seed, event, labels)
    result = simulator.with_inputs(result, leads, inputs, recent.inputs)
    if is_dated:
        return result.assign_coords(simulator.time_coords(leads, stamp))
    return result.assign_coords(time=("time", recent.time + leads, Clock(run.clock.unit).attrs))


def _checked(run: Run, estimate: xr.Dataset) -> xr.Dataset:
    """With the dimension `time`, also if one time was selected."""
    if estimate.attrs.get("model_id") != run.attrs["model_id"]:
        raise InputError("This estimate comes from another model. Forecast with that.")
    if "time" not in estimate.dims:
        estimate = estimate.expand_dims("time").assign(
            error_covariance=estimate["error_covariance"].variable
        )
    if not estimate.sizes["time"]:
        raise InputError("This selection of the estimate has no time. Select at least one.")
    if (np.diff(estimate["elapsed"].values) <= 0).any():
        raise InputError("The estimate has several trajectories, such as an ensemble. Select one.")
    return estimate


def _recent(run: Run, estimate: xr.Dataset, members: int, rng: np.random.Generator) -> _Recent:
    count = _GUIDED_STEPS if run.dynamics_type.is_continuous else _LABELLED_STEPS
    elapsed = estimate["elapsed"].values
    first = max(0, elapsed.searchsorted(elapsed[-1] - count * run.time_step) - 1)
    estimate = estimate.isel(time=slice(first, None))

    def latest(name: str) -> np.ndarray:
        return latest_states(estimate[name].values, elapsed[first:], run.time_step, count)

    covariance = estimate["error_covariance"].values
    correlated = gaussian_draws(covariance, members, rng)
    independent = gaussian_draws(np.eye(len(covariance)), members, rng)[rng.permutation(members)]
    variance = estimate["mode_spread"].values[-1] ** 2
    errors = resized(correlated, independent, covariance.diagonal(), variance)
    inputs = None
    if run.inputs:
        held = pd.DataFrame(estimate["inputs"].values, columns=estimate["input"].values)
        held = held.reindex(columns=input_names(run)).ffill().bfill()
        if held.isna().any(axis=None):
            raise InputError("The estimate's latest inputs are all missing. Give them to it.")
        inputs = latest_states(held.values, elapsed[first:], run.time_step, count)
    return _Recent(latest("ensemble_mean"), errors, inputs, float(elapsed[-1]))


def _labels(run: Run, states: np.ndarray) -> np.ndarray:
    """The nearest centroid of each state, whose further modes count as zero."""
    centroids = run.clusters["centroid"].values
    scores = states @ centroids[:, : states.shape[-1]].T - (centroids**2).sum(axis=1) / 2
    return scores.argmax(axis=-1).astype(np.int32)


def _walked_paths(
    run: Run, recent: _Recent, horizon: float, seed: np.random.SeedSequence
) -> list[Path]:
    elapsed = recent.time + np.arange(1 - len(recent.means), 1) * run.time_step
    paths: list[Path] = []
    for error, stream in zip(recent.errors, seed.spawn(len(recent.errors)), strict=True):
        observed = Observed(_labels(run, recent.means + error), elapsed, time=recent.time)
        paths += run.simulator.dynamics.go_on(observed, horizon, 1, stream).paths
    return paths


def _stepped_paths(
    run: Run, recent: _Recent, steps: int, inputs: np.ndarray | None, seed: np.random.SeedSequence
) -> list[Path]:
    dynamics = run.simulator.dynamics
    assert isinstance(dynamics, SteppedDynamics)
    modes = dynamics.points.shape[1]
    members = len(recent.errors)
    if (size := 8 * members * steps * modes) > driver_memory() / 2:
        raise InputError(
            f"This forecast from an estimate takes {format_bytes(size)}, which is too much for "
            "this process. Lower `members=` or the horizon."
        )

    def row(rows: np.ndarray | None, step: int) -> np.ndarray | None:
        return None if rows is None else rows[step : step + 1]

    means = recent.means[:, :modes]
    errors = recent.errors[:, :modes]
    time = recent.time - (len(means) - 1) * run.time_step
    first = Observed(np.zeros(1, int), np.zeros(1), means[:1], time, row(recent.inputs, 0))
    state = dynamics.start(first, members, seed).with_coefficients(means[0] + errors)
    for step in range(1, len(means)):
        state = dynamics.advance(state, 1, row(recent.inputs, step))
        state = state.with_coefficients(means[step] + errors)

    coefficients = np.empty((members, steps + 1, modes))
    coefficients[:, 0] = state.coefficients
    for step in range(steps):
        state = dynamics.advance(state, 1, row(inputs, step))
        coefficients[:, step + 1] = state.coefficients
    return [_SteppedPath(path, _labels(run, path), run.time_step) for path in coefficients]
