"""What `estimate` does: the coefficients and their uncertainty at each reading."""

import logging
from contextlib import suppress
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
import xarray as xr
from dask.utils import format_bytes

from cnm_dask.data.anomalies import cycle_values
from cnm_dask.data.clock import Clock
from cnm_dask.dynamics.interface import SteppedDynamics
from cnm_dask.errors import InputError, require_one_of
from cnm_dask.inference.given_inputs import GivenInputs
from cnm_dask.inference.new_snapshots import counted_step
from cnm_dask.inference.placed_readings import at_places
from cnm_dask.inference.readings import Readings, Sampling, as_stretches, inputs_at, open_readings
from cnm_dask.inference.readings_match import on_record_clock
from cnm_dask.inference.sensor_names import Sensor, are_bare, from_text, listed
from cnm_dask.inference.sensors import unresolved_energy, warn_if_smoothing_is_useless
from cnm_dask.runtime.progress import report_progress
from cnm_dask.runtime.spooling import driver_memory
from cnm_dask.sensing.probabilities import ClusterOdds
from cnm_dask.sensing.tracker import Stretch, Tracker, causal_estimates, smooth_estimates
from cnm_dask.settings import check_setting
from cnm_dask.store.run import Run

log = logging.getLogger(__name__)

# Progress is shown after so many readings, which take about a second.
_PROGRESS_ROWS = 2000


@dataclass(frozen=True)
class EstimateRequest:
    name: str = "default"
    smooth: bool = False
    seed: int = 0
    has_source: bool = False  # whether modes that were not stored can be formed again


def estimate(
    run: Run,
    data: Any,
    request: EstimateRequest,
    inputs: Any = None,
    storage_options: dict[str, Any] | None = None,
    **choices: Any,
) -> xr.Dataset:
    """`POD.estimate` describes the result. `choices` are those of an `Excerpt`."""
    group = learned_sensors(run, request.name)
    names = group["sensor"].values.tolist()
    given = GivenInputs.of(run, inputs, storage_options)
    check_setting("stride", choices.get("stride", 1))
    sampling = Sampling(**{field.name: group.attrs[field.name] for field in fields(Sampling)})
    sensors = from_text(sampling.sources)
    readings = _open(run, data, sensors, group.attrs["step"], storage_options, choices)
    sampling.require_same_step(readings, group.attrs["step"], run.clock.unit)
    steps_before = sampling.steps_before(readings)
    values = np.hstack([readings.values, inputs_at(run, readings, given)])
    # The stamps of readings that were matched by row need not be of the record's clock.
    is_comparable = readings.has_stamps and bool(group.attrs["on_record_clock"])
    is_comparable &= (readings.timeline.clock.origin is None) == (run.clock.origin is None)
    coords, times = _times(run, readings, group.attrs["step"], is_comparable, steps_before)
    modes = _usable_modes(run, group, request)
    _require_room(len(values), 2 * modes + run.clusters.sizes.get("cluster", 0))

    if request.smooth:
        warn_if_smoothing_is_useless(group)

    tracker = tracker_of(run, request.name, request.seed)
    result = _tracked(run, tracker, as_stretches(values, times, steps_before), request, modes)
    attrs = {"sensors": request.name, "smooth": int(request.smooth), "random_state": request.seed}
    attrs["on_record_clock"] = int(is_comparable)
    result["elapsed"] = ("time", times)
    if run.inputs:
        result["inputs"] = (("time", "input"), values[:, len(names) :])
        coords["input"] = group.attrs["inputs"]
    return result.assign_coords(coords).assign_attrs(attrs, model_id=run.attrs["model_id"])


def learned_sensors(run: Run, name: str) -> xr.Dataset:
    if not run.sensors:
        raise InputError("No sensors have been learned. Call `learn_sensors` first.")
    require_one_of("set of sensors", name, sorted(run.sensors))
    return run.sensors[name]


def tracker_of(run: Run, name: str = "default", seed: int = 0) -> Tracker:
    """What gives the causal estimate one reading at a time."""
    group = learned_sensors(run, name)
    dynamics = run.simulator.dynamics if "filter_noise" in group else None
    assert dynamics is None or isinstance(dynamics, SteppedDynamics)
    return Tracker.of(group, dynamics, seed)


def _open(
    run: Run,
    data: Any,
    sensors: list[Sensor],
    step: float,
    storage_options: dict[str, Any] | None,
    choices: dict[str, Any],
) -> Readings:
    """The readings of these sensors, from a table or from snapshots. `step` is the learned one."""
    names = [sensor.name for sensor in sensors]
    stride = choices.get("stride", 1)
    of_field = None
    if all(sensor.is_placed for sensor in sensors):
        of_field = at_places(run, data, names, storage_options, **choices)
    if of_field is None:
        readings = open_readings(run, data, storage_options, names, **choices).of_sensors(sensors)
    else:
        readings = open_readings(run, of_field, None, names, time_dim="time").of_sensors(sensors)
        is_counted = choices.get("dt") is not None
        readings = replace(readings, timeline=replace(readings.timeline, is_counted=is_counted))
        _require_no_table(run, data, readings, storage_options, choices)
    if readings.has_stamps:
        return readings
    _require_learned_stride(run, step, stride, of_field is not None)
    # The rows of a table were counted before the stride, and are wanted in learned steps.
    steps = readings.timeline.elapsed / (stride if of_field is None else 1)
    return replace(readings, timeline=replace(readings.timeline, elapsed=steps))


def _require_no_table(
    run: Run,
    data: Any,
    of_field: Readings,
    storage_options: dict[str, Any] | None,
    choices: dict[str, Any],
) -> None:
    """A bare array can have the shape of snapshots, and also a column for each sensor."""
    size = sum(mean.size for mean in run.mean.values())
    if size > len(of_field.sensors) and len(of_field.values) > 1:
        return
    as_table = of_field
    with suppress(InputError):
        table = open_readings(run, data, storage_options, **choices)
        if are_bare(table.sensors):
            as_table = table.of_sensors(of_field.sensors)
    if not np.array_equal(as_table.values, of_field.values, equal_nan=True):
        raise InputError(
            "This bare array may hold snapshots, or the readings of the sensors in their order "
            f"({listed(of_field.names)}). Give a table with these names for its columns."
        )


def _require_learned_stride(run: Run, step: float, stride: int, are_snapshots: bool) -> None:
    """Rows without stamps are as far apart as those of the fitted source were.

    A table that is read whole is taken to be at the learned step.
    """
    needed = max(1, round(step / counted_step(run)))
    if stride != needed and (are_snapshots or stride > 1):
        raise InputError(
            f"These rows have no time stamps, and `stride={stride}` does not give the learned step "
            f"if they are as far apart as the fitted source's. Read them with `stride={needed}`, "
            "or state the time between them as `dt=`."
        )


def _tracked(
    run: Run, tracker: Tracker, stretches: list[Stretch], request: EstimateRequest, modes: int
) -> xr.Dataset:
    count = sum(len(stretch.steps) for stretch in stretches)
    covariance = tracker.model.covariance(request.smooth)
    group = run.sensors[request.name]
    beyond = unresolved_energy(run, modes) + float(group["unseen_energy"][modes - 1])
    means = np.empty((count, modes))
    mode_spread = np.empty((count, modes))
    spread = np.empty(count)
    probabilities = np.empty((count, run.clusters.sizes.get("cluster", 0)))
    odds = None
    if run.clusters:
        centroids = run.clusters["centroid"].values
        odds = ClusterOdds(centroids, run.pod["energy"].values, covariance, request.seed)

    row = 0
    faults = []
    estimates = smooth_estimates if request.smooth else causal_estimates
    for stretch in stretches:
        for mean, variance in estimates(tracker, stretch):
            means[row] = mean[:modes]
            mode_spread[row] = np.sqrt(variance[:modes])
            spread[row] = np.sqrt(variance[:modes].sum() + beyond)
            if odds:
                probabilities[row] = odds(mean, variance)
            row += 1
            if count > _PROGRESS_ROWS and (row % _PROGRESS_ROWS == 0 or row == count):
                report_progress("Estimate", row / count)
        screen = tracker.listener.screen
        faults.append([screen.stuck, screen.far, screen.absurd, tracker.listener.restless])
    _warn_of_faults(group["sensor"].values, *np.sum(faults, axis=0))

    result = xr.Dataset(
        {
            "ensemble_mean": (("time", "mode"), means),
            "ensemble_spread": ("time", spread),
            "mode_spread": (("time", "mode"), mode_spread),
            "error_covariance": (("mode", "other_mode"), covariance[:modes, :modes]),
            "unresolved_energy": beyond,
        },
        {"mode": np.arange(modes)},
    )
    if odds:
        result["cluster_probability"] = (("time", "cluster"), probabilities)
        result.coords["cluster"] = np.arange(probabilities.shape[1])
    return result


def _times(
    run: Run, readings: Readings, step: float, is_comparable: bool, steps_before: np.ndarray
) -> tuple[dict[str, Any], np.ndarray]:
    """The estimate's coordinates along time, and its times in the record's unit."""
    timeline = readings.timeline
    coords: dict[str, Any] = timeline.coords()
    if is_comparable:
        times = on_record_clock(run, timeline)
    elif readings.has_stamps:
        times = (np.cumsum(steps_before.clip(min=1)) - 1) * step
    else:
        times = timeline.elapsed * step
        coords["time"] = xr.Variable("time", times, Clock(run.clock.unit).attrs)
    if run.cycle:
        stamps = coords["time"].values
        cycle_values(run.cycle, stamps[[0, len(stamps) // 2, -1]], run.clock)  # for its checks
        if not is_comparable or timeline.is_counted:
            log.warning(
                "These readings count from time 0, and lose the stored cycle as it was then. If "
                "they were taken later, stamp them with the record's time."
            )
    return coords, times


def _usable_modes(run: Run, group: xr.Dataset, request: EstimateRequest) -> int:
    """The learned modes, as far as they can be turned into fields."""
    modes = group.sizes["mode"]
    if request.has_source or not 0 < run.stored_modes < modes:
        return modes
    log.warning(
        "Only the %d stored modes are estimated. A fit with `n_modes=%d` would lower the error "
        "from %.3g to %.3g.",
        run.stored_modes,
        modes,
        float(group["stored_modes_error"]),
        float(group["error"]),
    )
    return run.stored_modes


def _require_room(rows: int, columns: int) -> None:
    if (size := 8 * rows * columns) > driver_memory():
        raise InputError(
            f"An estimate at {rows:,} readings takes {format_bytes(size)}, and this process may "
            f"count on {format_bytes(driver_memory())}. Give the readings in parts."
        )


def _warn_of_faults(
    names: np.ndarray, stuck: np.ndarray, far: np.ndarray, absurd: np.ndarray, restless: np.ndarray
) -> None:
    for sensor, name in enumerate(names):
        if stuck[sensor]:
            log.warning(
                "The sensor %s is stuck: it stays at one value far longer than it ever did. %d of "
                "its readings count as missing.",
                name,
                stuck[sensor],
            )
        if far[sensor]:
            log.warning(
                "The sensor %s has %d reading(s) far from anything learned. %d of them count as "
                "missing, and the spread does not allow for the others. Check its calibration.",
                name,
                far[sensor],
                absurd[sensor],
            )
        if restless[sensor] and not (stuck[sensor] or far[sensor]):
            log.warning(
                "The sensor %s is far less predictable than it was in learning, at %d reading(s). "
                "It may have grown noisy, or the flow may be in a regime that the record lacks. "
                "The spread is wider there.",
                name,
                restless[sensor],
            )
