"""Which variables make the state, and what each of the others is."""

import re
from math import prod

import numpy as np
import xarray as xr

from cnm_dask.data.roles import names
from cnm_dask.data.roles.clocks import holds_dates, is_marked_as_time, stamp_variable
from cnm_dask.data.roles.role import BESIDE_FIELDS, STAMPS, WORDS, Role, stated_role

STATE = Role("state", "it holds numbers along time")
_REFERENCES = ("bounds", "climatology", "grid_mapping", "cell_measures", "ancillary_variables")
_VECTOR = 3  # more values than this make a field
_FEW_VALUES = 8  # models keep their step and record numbers in an array as small as this
_SAMPLED = 32  # along each axis of a field, and of a record with a file for each step
# So many snapshots must agree before a steady rise, or any rise, is more than chance.
_STEADY, _RISING = 6, 12


def variable_roles(
    dataset: xr.Dataset, time_dim: str, ensemble_dim: str | None = None
) -> dict[str, Role]:
    """Sorted by name, because a store lists its arrays in no fixed order."""
    variables = {str(n): dataset.variables[n] for n in sorted(dataset.data_vars, key=str)}
    stamps, referred = stamp_variable(dataset, time_dim), _referred_to(dataset)
    known = {
        name: STAMPS if name == stamps else referred.get(name) or _by_metadata(name, v, time_dim)
        for name, v in variables.items()
    }
    sizes = {
        name: prod(n for dim, n in v.sizes.items() if dim not in (time_dim, ensemble_dim))
        for name, v in variables.items()
        if known[name] is None
    }
    largest = max(sizes.values(), default=0)
    guesses = {
        name: _guess(name, variables[name], time_dim, size, largest) if len(sizes) > 1 else None
        for name, size in sizes.items()
    }
    # A solver writes all that it has. Who puts a Dataset together, or converts one, has chosen.
    is_chosen = dataset.encoding.get("assembled") or "cnm_dask_export" in dataset.attrs
    if not is_chosen and any(size > _VECTOR and not guesses[n] for n, size in sizes.items()):
        guesses |= {n: guesses[n] or BESIDE_FIELDS for n, size in sizes.items() if size == 1}
    if all(guesses.values()):
        guesses = {}  # they are all that there is to model
    return {name: role or guesses.get(name) or STATE for name, role in known.items()}


def _referred_to(dataset: xr.Dataset) -> dict[str, Role]:
    return {
        word: Role("clutter", f"{owner!r} names it as its {key.replace('_', ' ')}")
        for owner, variable in dataset.variables.items()
        for key in _REFERENCES
        for word in str(variable.attrs.get(key, "")).split()
        if word != owner
    }


def _by_metadata(name: str, variable: xr.Variable, time_dim: str) -> Role | None:
    attrs = variable.attrs
    if stated := stated_role(variable):
        return stated
    if time_dim not in variable.dims:
        return Role("clutter", "it has no time axis")
    if holds_dates(variable):
        return Role("time", "it holds dates or durations")
    if variable.dtype.kind == "b":
        return Role("flag", "it is true or false")
    if variable.dtype.kind not in "fiuc":
        return WORDS
    if name.startswith("vtk"):
        return Role("clutter", "VTK keeps it for itself")
    if name.lower().endswith(("_bnds", "_bounds")):
        return Role("clutter", "it holds bounds")
    is_flag = str(attrs.get("standard_name")).endswith("_flag")
    if is_flag or {"flag_values", "flag_masks", "flag_meanings"} & set(attrs):
        return Role("flag", "its attributes mark it as one")
    if variable.ndim == 1 and (is_marked_as_time(variable) or " since " in str(attrs.get("units"))):
        return Role("time", "its attributes mark it as one")
    return None


def _guess(name: str, variable: xr.Variable, time_dim: str, size: int, largest: int) -> Role | None:
    if size > _VECTOR and re.fullmatch(
        r"degrees?_(?:north|east)", str(variable.attrs.get("units"))
    ):
        return Role("position", "its unit is that of a latitude or longitude")
    if variable.dtype.kind == "c" or not variable.size:
        return None
    is_small = size == 1 or size <= min(_FEW_VALUES, largest - 1)
    is_cheap = not variable.encoding.get("costly") or variable._in_memory
    if is_small and (is_cheap or size > 1):
        series = variable if is_cheap else variable.isel({time_dim: slice(_RISING)})
        values = np.moveaxis(series[...].values, variable.get_axis_num(time_dim), 0)
        values = values.reshape(len(values), -1).astype(np.float64)
        return _by_behaviour(values, size) or _by_name(name, values, size)
    if not (names.is_counter(name) or names.is_flag(name) or size == 1):
        return None
    corner = {dim: slice(1 if dim == time_dim else _SAMPLED) for dim in variable.dims}
    return _by_name(name, variable[corner].values.reshape(1, -1).astype(np.float64), size)


def _by_behaviour(values: np.ndarray, size: int) -> Role | None:
    """`values` has a row for each snapshot."""
    if len(values) < _STEADY or not np.isfinite(values).all():
        return None
    steps = np.diff(values, axis=0)
    usual = np.median(steps[:, 0])
    if (values % 1).any():
        is_steady = size == 1 and usual > 0 and (np.abs(steps - usual) < 1e-3 * usual).all()
        return Role("time", "it rises steadily, as a clock does") if is_steady else None
    if (steps >= 0).all() and (steps > 0).all(axis=0).any():
        if len(values) >= _RISING or (steps == steps[0]).all():
            return Role("counter", "it only counts up")
    elif size == 1 and len(values) >= _RISING and usual > 0:
        restarts = values[1:][steps != usual]
        if 0 < len(restarts) < 0.3 * len(steps) and (restarts == values.min()).all():
            return Role("counter", "it counts up and starts again")
    return None


def _by_name(name: str, values: np.ndarray, size: int) -> Role | None:
    is_whole = not (values[np.isfinite(values)] % 1).any()
    if size == 1:
        # A t that goes up and down is a temperature.
        is_clock = names.is_clock(name) and (len(name) > 2 or (np.diff(values, axis=0) > 0).all())
        if is_clock or names.is_about_time(name):
            return Role("time", "it is named like a time")
    if is_whole and names.is_flag(name):
        return Role("flag", "it holds whole numbers, and is named like a flag")
    if is_whole and names.is_counter(name):
        return Role("counter", "it holds whole numbers, and is named like a counter")
    return None
