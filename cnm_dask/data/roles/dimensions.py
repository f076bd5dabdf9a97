"""Which dimension is time, which is an ensemble, and which hold the state."""

from collections.abc import Callable

import xarray as xr

from cnm_dask.data.roles import names
from cnm_dask.data.roles.clocks import holds_dates, is_marked_as_time
from cnm_dask.data.roles.role import Role

_CHOSEN = "it was chosen"
_TIME_CLUES: dict[str, Callable[[xr.DataArray], bool]] = {
    "it is called time": lambda axis: str(axis.name).lower() == "time",
    "it holds dates, or is marked as time": lambda a: is_marked_as_time(a) or holds_dates(a),
    "it is named like a step": lambda axis: names.is_step_axis(str(axis.name)),
    "it is named like a clock": lambda axis: names.is_clock(str(axis.name)),
}


def find_time_dim(dataset: xr.Dataset) -> str | None:
    return _time_dim(dataset)[0]


def find_ensemble_dim(dataset: xr.Dataset, time_dim: str) -> str | None:
    others = (str(dim) for dim in dataset.dims if dim != time_dim)
    return next((dim for dim in others if _why_ensemble(dataset[dim])), None)


def find_lead_dim(dataset: xr.Dataset, time_dim: str) -> str | None:
    """Forecasts have a second axis of time."""
    for dim, size in dataset.sizes.items():
        is_lead = dim in dataset.coords and dataset[dim].attrs.get("standard_name")
        if dim != time_dim and size > 1 and is_lead == "forecast_period":
            return str(dim)
    return None


def find_version_dim(dataset: xr.Dataset) -> str | None:
    """ERA5 gives final data as version 1 and preliminary data as 5, and NaN in the other."""
    if "expver" not in dataset.dims:
        return None
    versions = {str(version).lstrip("0") for version in dataset["expver"].values}
    return "expver" if versions == {"1", "5"} else None


def dimension_roles(
    dataset: xr.Dataset, time_dim: str, ensemble_dim: str | None
) -> dict[str, Role]:
    found, reason = _time_dim(dataset)
    reason = dataset.encoding.get("time_is_settled") or (reason if found == time_dim else _CHOSEN)
    roles = {time_dim: Role("time", reason)}
    if ensemble_dim and ensemble_dim in dataset.dims:
        roles[ensemble_dim] = Role("ensemble", _why_ensemble(dataset[ensemble_dim]) or _CHOSEN)
    return roles


def _time_dim(dataset: xr.Dataset) -> tuple[str | None, str]:
    for reason, clue in _TIME_CLUES.items():
        if len(matches := [str(dim) for dim in dataset.dims if clue(dataset[dim])]) == 1:
            return matches[0], reason
    return None, ""


def _why_ensemble(axis: xr.DataArray) -> str | None:
    attrs, name = axis.attrs, str(axis.name)
    is_marked = (
        attrs.get("standard_name") == "realization"
        or attrs.get("axis") == "E"
        or attrs.get("_CoordinateAxisType") == "Ensemble"
        or str(attrs.get("long_name")).lower().replace("_", " ").startswith("ensemble member")
    )
    if is_marked and (axis.size > 1 or name.startswith("dim_")):
        return "the file marks it as members"
    if names.is_ensemble(name) or (axis.size > 1 and names.is_likely_ensemble(name)):
        return "it is named like an ensemble"
    return None
