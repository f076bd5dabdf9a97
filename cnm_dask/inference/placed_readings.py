"""What sensors at places in the field read: in the fitted record, or in new snapshots.

Readings are a Dataset with a variable for each sensor. They hold the mean and any cycle, as those
of a real sensor do.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from cnm_dask.data.anomalies import Anomalies, as_read, for_months
from cnm_dask.data.cycle import Cycle
from cnm_dask.data.snapshots import Snapshots
from cnm_dask.errors import InputError
from cnm_dask.fitting.component import component_among
from cnm_dask.inference.new_snapshots import new_snapshots
from cnm_dask.inference.past_inputs import held_inputs
from cnm_dask.pod.picking import picked_values
from cnm_dask.store.run import Run

# Stored modes stand in for the source where what they leave out is at most this share of the noise.
# It then adds a tenth to the noise's variance, and how it runs in time does not matter.
_NEGLIGIBLE = 0.3
# A source is the fitted one if it gives the stored modes to this share of a sensor's fluctuation.
_SAME_SOURCE = 1e-3
# Relative to the values, for a sensor that does not fluctuate.
_ROUNDING = 1e-9

# The stored name of a variable, and an index into a snapshot of it.
Place = tuple[str, tuple[int, ...]]


def placed_readings(
    run: Run,
    snapshots: Snapshots | None = None,
    *,
    data: Any = None,
    storage_options: dict[str, Any] | None = None,
) -> xr.Dataset:
    """The record's own values at the placed sensors, with the placement's noise added.

    They come from the fit's `snapshots`, or the source given as `data`, or else from where the
    source lay. Values that are rebuilt from the stored modes lack what those leave out, and would
    flatter the sensors. So they serve only where that is negligible.
    """
    if not run.placement:
        raise InputError("No sensors have been placed. Place some first, or give their readings.")
    if run.control:
        raise InputError(
            "A CNMc model describes a predicted record, which has no readings. Learn the sensors "
            "with a model of a recorded case."
        )
    names = run.placement["sensor"].values.tolist()
    places = places_of(run, names)
    noise = run.placement["noise"].values
    left_out = run.placement["left_out"].values
    coefficients = run.pod["coefficients"][:, : run.stored_modes].values
    values = _rebuilt(run, places, coefficients)
    if data is None and (left_out <= _NEGLIGIBLE * noise).all():
        noise = np.hypot(noise, left_out)
    else:
        if data is not None or snapshots is None:
            snapshots = _fitted_source(run, data, storage_options)
        rebuilt = values
        values = picked_values(as_read(snapshots), places)
        values = values[snapshots.kept] if isinstance(snapshots, Anomalies) else values
        _require_same_record(values, rebuilt, coefficients)
    values = values + noise * np.random.default_rng(0).standard_normal(values.shape)
    return _as_readings(run, names, values, run.pod["elapsed"].coords.variables)


def at_places(
    run: Run,
    data: Any,
    names: Sequence[str],
    storage_options: dict[str, Any] | None = None,
    **choices: Any,
) -> xr.Dataset | None:
    """The values that `names` name, or None unless `data` holds snapshots of their variables.

    The model's inputs come along if `data` holds them. `choices` are those of an `Excerpt`, for
    how to read time.
    """
    choices.pop("variables", None)
    try:
        places = places_of(run, names)
        if not any(index for _, index in places):
            return None  # snapshots of single values are a table already
        part = _with_variables(run, {name for name, _ in places})
        snapshots = new_snapshots(part, data, storage_options, with_inputs=True, **choices)
    except InputError:
        return None
    values = picked_values(as_read(snapshots), places)
    readings = _as_readings(run, names, values, snapshots.timeline.coords())
    if run.inputs:
        for name, series in held_inputs(run, snapshots)[0].items():
            readings[name] = ("time", series)
    return readings if snapshots.timeline.is_stamped else readings.drop_vars("time")


def holds_field(run: Run, data: Any, storage_options: dict[str, Any] | None = None) -> bool:
    """Whether `data` are whole snapshots, from which the placed sensors are to be read."""
    # So few values may well be the readings of as many sensors.
    if not run.placement or sum(mean.size for mean in run.mean.values()) <= run.stored_modes:
        return False
    return are_snapshots(run, data, storage_options)


def are_snapshots(run: Run, data: Any, storage_options: dict[str, Any] | None = None) -> bool:
    """Whether `data` holds the fitted variables on the fitted grid."""
    try:
        new_snapshots(_with_variables(run, set(map(str, run.mean))), data, storage_options)
    except InputError:
        return False
    return True


def places_of(run: Run, names: Sequence[str]) -> list[Place]:
    """Raises unless each name is that of a value of the field, as `u[3,5]` is."""
    layouts = run.source["fields"]
    shapes = {layout["source_name"]: tuple(layout["shape"]) for layout in layouts.values()}
    places = []
    for name in names:
        component = component_among(str(name), shapes)
        if component.field is None:
            raise InputError(f"{name} is no value of the field.")
        places.append((list(layouts)[component.field], component.index))
    return places


def _with_variables(run: Run, names: set[str]) -> Run:
    """As much of the run as opening snapshots of these variables needs."""
    fields = {name: layout for name, layout in run.source["fields"].items() if name in names}
    attrs = run.attrs | {"source": run.source | {"fields": fields}}
    return replace(run, attrs=attrs, mean=run.mean[list(fields)])


def _rebuilt(run: Run, places: list[Place], coefficients: np.ndarray) -> np.ndarray:
    """The record's values as the mean, the stored modes and any cycle give them."""

    def at_sensors(fields: xr.Dataset) -> np.ndarray:
        return np.stack([fields[name].variable[..., *index].values for name, index in places], -1)

    values = at_sensors(run.mean) + coefficients @ at_sensors(run.modes)
    if run.cycle:
        values += Cycle.of(run.cycle).at(run.pod["elapsed"].values) @ at_sensors(run.cycle)
    return values


def _fitted_source(run: Run, data: Any, storage_options: dict[str, Any] | None) -> Snapshots:
    """The snapshots that the fit took from `data`, or from where its source lay."""
    settings = run.settings
    window = {name: settings[name] for name in ("start", "stop", "stride")}
    # Without its cycle, the run opens the values as they are.
    plain = replace(_with_variables(run, set(map(str, run.mean))), cycle=xr.Dataset())
    cure = (
        "What the stored modes leave out matters at these sensors, so their readings must come "
        "from the fitted source. Give that source as the readings, or fit with a larger `n_modes=`."
    )
    if data is None and not run.source.get("paths"):
        raise InputError(f"The store does not say where its source lies. {cure}")
    try:
        source = run.source["paths"] if data is None else data
        snapshots = new_snapshots(plain, source, storage_options, **window)
    except InputError as error:
        raise InputError(f"The source cannot be read again ({error}) {cure}") from None
    return for_months(snapshots, settings.get("months"), drop=True)


def _require_same_record(values: np.ndarray, rebuilt: np.ndarray, coefficients: np.ndarray) -> None:
    """What the stored modes leave of the fitted values has no mean, and no part of any mode."""
    if values.shape == rebuilt.shape:
        # A sensor with gaps, which the fit has filled, gives NaN here and passes.
        left_out = values - rebuilt
        directions = np.c_[np.ones(len(values)), coefficients]
        parts = directions.T @ left_out / np.linalg.norm(directions, axis=0)[:, None]
        tolerance = _SAME_SOURCE * values.std(axis=0) + _ROUNDING * abs(values).max(axis=0)
        if not (abs(parts) > tolerance * np.sqrt(len(values))).any():
            return
    raise InputError(
        "These snapshots are not those that the model was fitted to, or the source has changed. "
        "Give the fitted source, or a table of the sensors' readings."
    )


def _as_readings(run: Run, names: Sequence[str], values: np.ndarray, coords: Any) -> xr.Dataset:
    readings = xr.Dataset(coords=dict(coords))
    for name, (variable, _), series in zip(names, places_of(run, names), values.T, strict=True):
        units = run.mean[variable].attrs.get("units")
        readings[str(name)] = ("time", series, {"units": units} if units else {})
    return readings
