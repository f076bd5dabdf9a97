"""New snapshots, read as those were that a model was fitted to."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from cnm_dask.data.notices import logger
from cnm_dask.data.reordering import reordered
from cnm_dask.data.roles.columns import with_columns
from cnm_dask.data.same_points import find_points
from cnm_dask.data.snapshots import Field
from cnm_dask.data.units import same_unit
from cnm_dask.errors import InputError

log = logger(__name__)

# The standard acceleration of gravity in m/s^2, by which a geopotential height is defined.
_GRAVITY = 9.80665
# The conversions that are needed most often, as (from, to, what to do with the values).
_CONVERSIONS = (
    ("m2 s-2", "m", f"/ {_GRAVITY}"),
    ("m", "m2 s-2", f"* {_GRAVITY}"),
    ("hPa", "Pa", "* 100"),
    ("Pa", "hPa", "/ 100"),
    ("degC", "K", "+ 273.15"),
    ("K", "degC", "- 273.15"),
)
_ONE_TIME = "time of the snapshot"


def laid_out_like(dataset: xr.Dataset, fitted: xr.Dataset) -> xr.Dataset:
    """The dataset with the fitted columns. A short table may suggest other roles for them."""
    are_wide_tables = all(
        "column" in table.coords and "data" in table for table in (dataset, fitted)
    )
    if are_wide_tables and dataset["data"].dims == ("time", "column"):
        wanted = fitted["column"].values.tolist()
        if wanted != dataset["column"].values.tolist():
            return with_columns(dataset, wanted)
    return dataset


def on_grid_of(fitted: xr.DataArray, field: Field, time_dim: str) -> Field:
    """The field with the name, axes and points of a `fitted` one. Raises if it lacks any."""
    _require_same_unit(fitted, field.attrs, field.source_name)
    if field.name != fitted.name:
        _require_same_quantity(fitted, field)
    no_values = np.broadcast_to(0.0, field.shape)
    indexers, doubts = find_points(fitted, xr.DataArray(no_values, field.coords, field.dims))
    for doubt in doubts:
        log.warning("%s", doubt)
    if field.size > fitted.size:
        log.info(
            "The model's %d points of %r are picked from %d.", fitted.size, fitted.name, field.size
        )
    sizes = {str(dim): size for dim, size in fitted.sizes.items()}
    return replace(
        field,
        name=str(fitted.name),
        dims=tuple(sizes),
        parts=tuple(reordered(part, indexers, time_dim, sizes) for part in field.parts),
        coords={str(name): coordinate.variable for name, coordinate in fitted.coords.items()},
    )


def values_on_grid_of(fitted: xr.DataArray, snapshot: xr.DataArray) -> np.ndarray:
    """The same for one snapshot in memory. It logs nothing, as it may be called at every step."""
    _require_same_unit(fitted, snapshot.attrs, str(snapshot.name or fitted.name))
    indexers, _ = find_points(fitted, snapshot)
    sizes = {str(dim): size for dim, size in fitted.sizes.items()}
    part = xr.Variable((_ONE_TIME, *snapshot.dims), snapshot.values[None])
    return reordered(part, indexers, _ONE_TIME, sizes).transpose(_ONE_TIME, *sizes).values[0]


def _require_same_unit(fitted: xr.DataArray, new_attrs: Mapping[Any, Any], name: str) -> None:
    """A unit that only one of them states cannot be checked."""
    unit = fitted.attrs.get("units")
    new_unit = new_attrs.get("units")
    if not (unit and new_unit) or same_unit(unit, new_unit):
        return
    cure = "Convert them to the model's, and set their attribute 'units'."
    for source, target, operation in _CONVERSIONS:
        if same_unit(new_unit, source) and same_unit(unit, target):
            cure = (
                "Convert them, with the snapshots opened by xarray as the Dataset `data`:\n"
                f"data[{name!r}] = (data[{name!r}] {operation}).assign_attrs(units={unit!r})"
            )
    raise InputError(
        f"The units of {fitted.name!r} differ between the new snapshots and the fitted ones: "
        f"{new_unit} against {unit}. {cure}"
    )


def _require_same_quantity(fitted: xr.DataArray, field: Field) -> None:
    """Of a variable with another name than the fitted one."""
    name = field.source_name
    # CF has called the pressure at sea level by two names, which differ in this word.
    quantity, new_quantity = (
        str(attrs.get("standard_name", "")).replace("_mean_", "_")
        for attrs in (fitted.attrs, field.attrs)
    )
    # A conversion between these leaves the standard name as it was. The units have been compared.
    has_units = fitted.attrs.get("units") and field.attrs.get("units")
    is_converted = has_units and {quantity, new_quantity} == {"geopotential", "geopotential_height"}
    if {quantity, new_quantity} & {"", "unknown"}:
        log.warning("%r is taken for the model's %r.", name, fitted.name)
    elif quantity == new_quantity or is_converted:
        log.info("%r is taken for the model's %r.", name, fitted.name)
    else:
        raise InputError(
            f"The model's {fitted.name!r} is {quantity}, and {name!r} is {new_quantity}. If "
            f"you do mean to compare these, rename {name!r} to {fitted.name!r}."
        )


def only_counts(stamps: np.ndarray, stride: int) -> bool:
    """Whether the stamps count files, as the first release did where it found no times."""
    return stamps.dtype.kind == "f" and np.array_equal(np.diff(stamps[:2]), [stride])
