"""Which variables make the state, and what each of the others is.

Metadata decides where it can. The role of any other variable is guessed, from how its values behave
and from its name, and what has no other role belongs to the state.
"""

import re
from math import ceil, prod

import numpy as np
import xarray as xr

from cnm_dask.data.roles import names
from cnm_dask.data.roles.clocks import holds_dates, is_marked_as_time, stamp_variable
from cnm_dask.data.roles.role import BESIDE_FIELDS, STAMPS, WORDS, Role, declared_role
from cnm_dask.runtime.internals import is_in_memory

STATE = Role("state", "it holds numbers along time")
# The attributes by which, in the CF conventions, a variable names others that only serve it.
_REFERENCES = ("bounds", "climatology", "grid_mapping", "cell_measures", "ancillary_variables")
_DATE_WORD = re.compile(r"(?:^|_)(?:times?|dates?|datetime|year|month|day|doy|hour)(?:_|$)", re.I)
# More values than this in a snapshot make a field.
_VECTOR_SIZE = 3
# Models keep their step and record numbers in an array as small as this.
_FEW_VALUES = 8
# So many values along each axis of a field show whether it holds whole numbers, at little cost.
_SAMPLED_POINTS = 32
# So many snapshots must agree before a steady rise, or any rise, is more than chance.
_LEAST_STEADY_SNAPSHOTS = 6
_LEAST_RISING_SNAPSHOTS = 12
# A clock's steps agree to this share of a step, which allows for times printed with few digits.
_CLOCK_TOLERANCE = 1e-3
# A counter starts again in less than this share of its steps. More would let a state pass for one.
_MOST_RESTARTS = 0.3


def variable_roles(
    dataset: xr.Dataset, time_dim: str, ensemble_dim: str | None = None
) -> dict[str, Role]:
    """The role of each variable, sorted by name because a store lists them in no fixed order."""
    variables = {str(name): dataset.variables[name] for name in sorted(dataset.data_vars, key=str)}
    stamps_name = stamp_variable(dataset, time_dim)
    auxiliary = _auxiliary_roles(dataset)
    roles = {}
    sizes = {}  # of a snapshot, for the variables that metadata leaves open
    for name, variable in variables.items():
        if name == stamps_name:
            roles[name] = STAMPS
        elif role := auxiliary.get(name) or _by_metadata(name, variable, time_dim):
            roles[name] = role
        else:
            space = [dim for dim in variable.dims if dim not in (time_dim, ensemble_dim)]
            sizes[name] = prod(variable.sizes[dim] for dim in space)
    # A solver writes all that it has. Who puts a Dataset together, or converts one, has chosen.
    is_chosen = bool(dataset.encoding.get("assembled")) or "cnm_dask_export" in dataset.attrs
    roles |= _guessed_roles(variables, sizes, time_dim, is_chosen)
    return {name: roles.get(name, STATE) for name in variables}


def _auxiliary_roles(dataset: xr.Dataset) -> dict[str, Role]:
    """The roles of the variables that another one names in its attributes."""
    roles = {}
    for owner, variable in dataset.variables.items():
        for key in _REFERENCES:
            for name in str(variable.attrs.get(key, "")).split():
                if name != owner:
                    reason = f"{owner!r} names it as its {key.replace('_', ' ')}"
                    roles[name] = Role("clutter", reason)
    return roles


def _by_metadata(name: str, variable: xr.Variable, time_dim: str) -> Role | None:
    attrs = variable.attrs
    if role := declared_role(variable):
        return role
    if time_dim not in variable.dims:
        return Role("clutter", "it has no time axis")
    if name.lower().endswith(("_bnds", "_bounds")):
        return Role("clutter", "it holds bounds")
    if holds_dates(variable):
        return Role("time", "it holds dates or durations")
    if variable.dtype.kind == "b":
        return Role("flag", "it is true or false")
    if variable.dtype.kind not in "fiuc":
        return WORDS
    if name.startswith("vtk"):
        return Role("clutter", "VTK keeps it for itself")
    is_flag = str(attrs.get("standard_name")).endswith("_flag")
    if is_flag or {"flag_values", "flag_masks", "flag_meanings"} & set(attrs):
        return Role("flag", "its attributes mark it as one")
    if variable.ndim == 1 and (is_marked_as_time(variable) or " since " in str(attrs.get("units"))):
        return Role("time", "its attributes mark it as one")
    return None


def _guessed_roles(
    variables: dict[str, xr.Variable], sizes: dict[str, int], time_dim: str, is_chosen: bool
) -> dict[str, Role]:
    """The roles of those variables in `sizes` that seem not to belong to the state."""
    if len(sizes) < 2:
        return {}
    largest = max(sizes.values())
    guesses = {}
    for name, size in sizes.items():
        role = _guess(name, variables[name], time_dim, size, largest)
        if role is None and size > _FEW_VALUES and not is_chosen:
            role = _as_date_on_grid(name, variables[name], time_dim)
        if role:
            guesses[name] = role
    has_fields = any(size > _VECTOR_SIZE and name not in guesses for name, size in sizes.items())
    if has_fields and not is_chosen:
        for name, size in sizes.items():
            if size == 1:
                guesses.setdefault(name, BESIDE_FIELDS)
    if len(guesses) == len(sizes):
        return {}  # they are all that there is to model
    return guesses


def _guess(name: str, variable: xr.Variable, time_dim: str, size: int, largest: int) -> Role | None:
    """`size` is that of one of its snapshots, and `largest` the largest such size in the record."""
    units = str(variable.attrs.get("units"))
    if size > _VECTOR_SIZE and re.fullmatch(r"degrees?_(?:north|east)", units):
        return Role("position", "its unit is that of a latitude or longitude")
    if variable.dtype.kind == "c" or not variable.size:
        return None

    is_small = size == 1 or (size <= _FEW_VALUES and size < largest)
    # A costly variable has a file to open for each snapshot.
    is_cheap = not variable.encoding.get("costly") or is_in_memory(variable)
    if is_small and (is_cheap or size > 1):
        if not is_cheap:
            variable = variable.isel({time_dim: slice(_LEAST_RISING_SNAPSHOTS)})
        values = np.moveaxis(variable[...].values, variable.get_axis_num(time_dim), 0)
        values = values.reshape(len(values), -1).astype(np.float64)
        return _by_behaviour(values, size) or _by_name(name, values, size)

    if not (names.is_counter(name) or names.is_flag(name) or size == 1):
        return None
    corner = {dim: slice(1 if dim == time_dim else _SAMPLED_POINTS) for dim in variable.dims}
    values = variable[corner].values.reshape(1, -1).astype(np.float64)
    return _by_name(name, values, size)


def _as_date_on_grid(name: str, variable: xr.Variable, time_dim: str) -> Role | None:
    """Recognize a date, or its parts along one short axis, that is repeated at every point."""
    is_named_so = bool(_DATE_WORD.search(name))
    is_described = {"units", "standard_name"} & set(variable.attrs)
    is_doubtful = " since " in str(variable.attrs.get("units")) or not is_described
    if variable.dtype.kind == "c" or not variable.size:
        return None
    if not is_named_so and (not is_doubtful or variable.encoding.get("costly")):
        return None  # which spares the reading

    last = variable.sizes[time_dim] - 1
    space = [dim for dim in variable.dims if dim != time_dim]
    corner = {dim: slice(_SAMPLED_POINTS) for dim in space}
    spread = {dim: slice(None, None, ceil(variable.sizes[dim] / _SAMPLED_POINTS)) for dim in space}
    dates = []
    # Nearly every field fails at the corner, which is the cheapest to read.
    for step, points in ((last, corner), (0, spread), (last // 2, spread), (last, spread)):
        date = _repeated_values(variable[{time_dim: step, **points}].values)
        if date is None:
            return None
        dates.append(tuple(date))
    if len(set(dates[1:])) == 1:
        return None
    if is_named_so:
        return Role("time", "it is named like a time, and is the same at every point")
    if all(value % 1 == 0 for date in dates for value in date):
        return Role("omitted", "it holds the same whole numbers at every point, as a date would")
    return None


def _repeated_values(snapshot: np.ndarray) -> np.ndarray | None:
    """The few values that it has at every point, if it varies along one short axis at most."""
    varying = [axis for axis in range(snapshot.ndim) if np.ptp(snapshot, axis).any()]
    if not varying:
        return snapshot.ravel()[:1]
    rows = np.moveaxis(snapshot, varying[0], 0).reshape(snapshot.shape[varying[0]], -1)
    is_repeated = len(varying) == 1 and len(rows) <= _FEW_VALUES and rows.shape[1] > 1
    return rows[:, 0] if is_repeated else None


def _by_behaviour(values: np.ndarray, size: int) -> Role | None:
    """Recognize a clock or a counter. `values` has a row for each snapshot."""
    if len(values) < _LEAST_STEADY_SNAPSHOTS or not np.isfinite(values).all():
        return None
    steps = np.diff(values, axis=0)
    usual_step = np.median(steps[:, 0])
    is_rising_scalar = size == 1 and usual_step > 0
    is_long = len(values) >= _LEAST_RISING_SNAPSHOTS

    if (values % 1).any():
        is_steady = (np.abs(steps - usual_step) < _CLOCK_TOLERANCE * usual_step).all()
        if is_rising_scalar and is_steady:
            return Role("time", "it rises steadily, as a clock does")
        return None

    none_falls = (steps >= 0).all()
    one_always_rises = (steps > 0).all(axis=0).any()
    if none_falls and one_always_rises:
        if is_long or (steps == steps[0]).all():
            return Role("counter", "it only counts up")
    elif is_rising_scalar and is_long:
        restarts = values[1:][steps != usual_step]
        if 0 < len(restarts) < _MOST_RESTARTS * len(steps) and (restarts == values.min()).all():
            return Role("counter", "it counts up and starts again")
    return None


def _by_name(name: str, values: np.ndarray, size: int) -> Role | None:
    """A name counts only if the values, with a row for each snapshot, do not contradict it."""
    if size == 1:
        # A t that goes up and down is a temperature.
        is_spelled_out = len(name) > 2
        is_clock = names.is_clock(name) and (is_spelled_out or (np.diff(values, axis=0) > 0).all())
        if is_clock or names.is_about_time(name):
            return Role("time", "it is named like a time")
    is_whole = not (values[np.isfinite(values)] % 1).any()
    if is_whole and names.is_flag(name):
        return Role("flag", "it holds whole numbers, and is named like a flag")
    if is_whole and names.is_counter(name):
        return Role("counter", "it holds whole numbers, and is named like a counter")
    return None
