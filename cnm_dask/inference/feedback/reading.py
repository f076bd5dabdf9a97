"""One reading as a user gives it, read in plain NumPy so that a step needs no Dask.

Labels are heeded wherever there are any. Only bare values go by their order.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from cnm_dask.data.input_labels import label_in, labels_of
from cnm_dask.errors import InputError
from cnm_dask.inference.feedback.fields import as_floats
from cnm_dask.inference.sensor_names import Sensor, are_bare, listed

# Coordinates that differ by this share are the same, as they may have been in single precision.
_ROUNDING = 2e-7


def reading_values(given: Any, sensors: list[Sensor]) -> np.ndarray:
    """In the learned order."""
    names = [sensor.name for sensor in sensors]
    if isinstance(given, pd.Series):
        given = _from_series(given, sensors)
    if isinstance(given, pd.DataFrame) and are_bare(sensors) and names[0] not in given:
        given = given.values
    if isinstance(given, xr.DataArray):
        given = _from_array(given, sensors)
    if isinstance(given, Mapping | pd.DataFrame):
        entries = {str(key): entry for key, entry in given.items()}
        given = [_entry_of(entries, sensor, sensors) for sensor in sensors]
        if absent := [name for name, value in zip(names, given, strict=True) if value is None]:
            raise InputError(
                f"The reading lacks the sensor(s) {listed(absent)}. Give NaN for one that has "
                "failed, or bare values in the learned order."
            )
        given = np.concatenate(given)
    values = as_floats(given, "The reading").ravel()
    if len(values) != len(names):
        raise InputError(
            f"The reading has {len(values)} value(s). Give one for each of the sensors "
            f"{listed(names)}."
        )
    return values


def _from_series(series: pd.Series, sensors: list[Sensor]) -> Any:
    if {sensor.name for sensor in sensors} <= set(map(str, series.index)):
        return dict(series.items())
    if series.index.identical(pd.RangeIndex(len(series))):
        return series.values
    is_coordinate = series.index.name in sensors[0].position
    return xr.DataArray(series) if is_coordinate else dict(series.items())


def _from_array(array: xr.DataArray, sensors: list[Sensor]) -> Any:
    """A mapping, or else bare values."""
    long_axes = {dim: size for dim, size in array.sizes.items() if size > 1}
    labels, is_labelled = labels_of(long_axes, array.coords.variables)
    if is_labelled and {sensor.name for sensor in sensors} <= set(labels):
        return dict(zip(labels, array.values.ravel(), strict=True))
    if not is_labelled and not any(array[name].size > 1 for name in array.coords):
        return array.values
    variables = {_variable(sensor) for sensor in sensors}
    return {variables.pop() if len(variables) == 1 else array.name: array}


def _entry_of(entries: dict[str, Any], sensor: Sensor, sensors: list[Sensor]) -> np.ndarray | None:
    """Its value, under its own name or within its variable. None if it is not there."""
    if sensor.name in entries:
        return as_floats(entries[sensor.name], "The reading").ravel()
    variable = _variable(sensor)
    if variable not in entries:
        return None
    entry = entries[variable]
    values = as_floats(entry, "The reading").ravel()
    matches = _matches(entry, sensor) if isinstance(entry, xr.DataArray) else None
    if matches is not None and matches.sum() <= 1:
        return values[matches] if matches.any() else None
    siblings = [each.name for each in sensors if _variable(each) == variable]
    return values[[siblings.index(sensor.name)]] if len(values) == len(siblings) else None


def _matches(array: xr.DataArray, sensor: Sensor) -> np.ndarray | None:
    """A flat mask of the values whose coordinates are the sensor's, if any coordinates tell."""
    coords = array.coords.variables
    wanted = dict(sensor.position)
    if not sensor.array and not wanted:
        wanted = {str(dim): label_in(sensor.name) for dim in array.dims if array.sizes[dim] > 1}
    masks = []
    for name, place in wanted.items():
        dim = name.removeprefix("index along ")
        if name in coords:
            axis = coords[name]
        elif dim != name and dim in array.dims and dim not in wanted.keys() & coords.keys():
            axis = xr.Variable(dim, np.arange(array.sizes[dim]))
        else:
            continue
        values = axis.set_dims(dict(array.sizes)).values.ravel()
        if isinstance(place, float) and values.dtype.kind in "fiu":
            masks.append(np.abs(values - place) <= _ROUNDING * abs(place))
        else:
            masks.append(values.astype(str) == place if isinstance(place, str) else values == place)
    return np.all(masks, axis=0) if masks else None


def _variable(sensor: Sensor) -> str:
    return sensor.array or sensor.name.partition("[")[0]
