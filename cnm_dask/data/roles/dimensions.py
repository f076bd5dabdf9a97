"""Which dimension is time, which is an ensemble, and which hold the state."""

from collections.abc import Callable, Mapping
from typing import Any

import xarray as xr

from cnm_dask.data.roles import names
from cnm_dask.data.roles.clocks import holds_dates, is_marked_as_time
from cnm_dask.data.roles.role import Role

_CHOSEN = "it was chosen"
# From the strongest to the weakest. The first that fits exactly one dimension decides.
_TIME_CLUES: dict[str, Callable[[xr.DataArray], bool]] = {
    "it is called time": lambda axis: str(axis.name).lower() == "time",
    "it holds dates, or is marked as time": lambda axis: (
        is_marked_as_time(axis) or holds_dates(axis)
    ),
    "it is named like a step": lambda axis: names.is_step_axis(str(axis.name)),
    "it is named like a clock": lambda axis: names.is_clock(str(axis.name)),
}


def find_time_dim(dataset: xr.Dataset) -> str | None:
    time_dim, _ = _time_dim_and_reason(dataset)
    return time_dim


def find_ensemble_dim(dataset: xr.Dataset, time_dim: str) -> str | None:
    for dim in dataset.dims:
        if dim != time_dim and _why_ensemble(dataset[str(dim)]):
            return str(dim)
    return None


def find_lead_dim(dataset: xr.Dataset, time_dim: str) -> str | None:
    """The dimension of the lead time, which forecasts have as a second axis of time."""
    for dim, size in dataset.sizes.items():
        if dim == time_dim or size <= 1 or dim not in dataset.coords:
            continue
        if dataset[dim].attrs.get("standard_name") == "forecast_period":
            return str(dim)
    return None


def find_version_dim(dataset: xr.Dataset) -> str | None:
    """ERA5 gives final data as version 1 and preliminary data as 5, and NaN in the other."""
    if "expver" not in dataset.dims:
        return None
    versions = {str(version).lstrip("0") for version in dataset["expver"].values}
    return "expver" if versions == {"1", "5"} else None


def is_member_label(name: str, attrs: Mapping[Any, Any]) -> bool:
    """Whether a coordinate names members, even if it has only one value."""
    return _is_marked_as_members(attrs) or names.is_ensemble(name) or names.is_likely_ensemble(name)


def dimension_roles(
    dataset: xr.Dataset, time_dim: str, ensemble_dim: str | None
) -> dict[str, Role]:
    """The roles of the dimensions that are in use, whether they were found or chosen."""
    likely_dim, reason = _time_dim_and_reason(dataset)
    if likely_dim != time_dim:
        reason = _CHOSEN
    roles = {time_dim: Role("time", dataset.encoding.get("time_is_settled") or reason)}
    if ensemble_dim and ensemble_dim in dataset.dims:
        roles[ensemble_dim] = Role("ensemble", _why_ensemble(dataset[ensemble_dim]) or _CHOSEN)
    return roles


def _time_dim_and_reason(dataset: xr.Dataset) -> tuple[str | None, str]:
    for reason, clue in _TIME_CLUES.items():
        matches = [str(dim) for dim in dataset.dims if clue(dataset[dim])]
        if len(matches) == 1:
            return matches[0], reason
    return None, ""


def _why_ensemble(axis: xr.DataArray) -> str | None:
    """The reason to take this dimension for an ensemble, or None."""
    name = str(axis.name)
    # A single member counts only on an unnamed axis, which one of our readers has marked.
    if _is_marked_as_members(axis.attrs) and (axis.size > 1 or name.startswith("dim_")):
        return "the file marks it as members"
    if names.is_ensemble(name) or (axis.size > 1 and names.is_likely_ensemble(name)):
        return "it is named like an ensemble"
    return None


def _is_marked_as_members(attrs: Mapping[Any, Any]) -> bool:
    return (
        attrs.get("standard_name") == "realization"
        or attrs.get("axis") == "E"
        or attrs.get("_CoordinateAxisType") == "Ensemble"
        or str(attrs.get("long_name")).lower().replace("_", " ").startswith("ensemble member")
    )
