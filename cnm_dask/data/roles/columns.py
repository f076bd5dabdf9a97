"""What the columns of a table mean: a record with a row for each time, or one snapshot."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import xarray as xr

from cnm_dask.data.points import grid_axes
from cnm_dask.data.roles import names
from cnm_dask.data.roles.clocks import Stamps, find_stamps
from cnm_dask.data.roles.role import (
    EMPTY,
    STAMPS,
    TEMPERATURE,
    Role,
    state_role,
    stated_role,
    with_unread,
)
from cnm_dask.data.roles.variables import variable_roles
from cnm_dask.data.time_axis import TimeDim, settled
from cnm_dask.errors import InputError, require_one_of

ROW = "row"
# More columns than this become one variable, since each variable costs a pass of its own.
_MOST_VARIABLES = 32
_LENGTHS = ("m", "cm", "mm", "um", "µm")


@dataclass(frozen=True)
class Table:
    """What a reader found. Columns lie along ROW, unless the format gives them another shape."""

    columns: dict[str, xr.Variable]
    unread: dict[str, Role] = field(default_factory=dict)
    solution_time: float | None = None
    coords: dict[str, Any] = field(default_factory=dict)
    literal: bool = False

    @property
    def series(self) -> dict[str, xr.Variable]:
        return {name: column for name, column in self.columns.items() if column.dims == (ROW,)}

    def stamps(self, wanted: str | None = None, guess: bool = True) -> Stamps | None:
        return find_stamps(self.series, wanted, self.literal, guess)

    def positions(self) -> dict[str, list[str]]:
        """For each axis its columns, the one in a unit of length first."""
        found: dict[str, list[str]] = {}
        for name in self.series:
            axis = names.axis_of_column(name, self.literal)
            if axis and not (self.literal and axis in found):
                found.setdefault(axis, []).append(name)
        return {
            axis: sorted(own, key=lambda n: self.columns[n].attrs.get("units") not in _LENGTHS)
            for axis, own in sorted(found.items())
        }

    def grid(self) -> list[tuple[str, np.ndarray, np.ndarray]]:
        return grid_axes({a: self.columns[own[0]].values for a, own in self.positions().items()})


def as_record(file: Any, table: Table, time_dim: TimeDim) -> xr.Dataset:
    stamps = table.stamps()
    if isinstance(time_dim, str) and not (time_dim == "time" and stamps):
        require_one_of("column", time_dim, table.series)
        stamps = table.stamps(time_dim)
    elif isinstance(time_dim, int) and time_dim not in (0, -2):
        raise InputError(
            f"Time must run down the rows of {file}. Transpose it, or use `time_dim=0`."
        )
    elif stamps is None and len(table.columns) > 1:
        _settle_missing_clock(file, table, time_dim)
    return record_of(table, stamps)


def record_of(table: Table, stamps: Stamps | None) -> xr.Dataset:
    unread, fields, coords = dict(table.unread), {}, dict(table.coords)
    used = stamps.made_of if stamps else []
    for name, column in table.columns.items():
        if name in used and (len(used) == 1 or column.dtype.kind in "mM" or name == "time"):
            unread[name] = STAMPS
        elif column.dtype.kind in "mM" or (name == "time" and stamps):
            unread[name] = Role("time", "it is a second clock")
        elif column.dtype.kind == "f" and np.isnan(column.values).all():
            unread[name] = EMPTY
        else:
            dims = ("time", *column.dims[1:])
            fields[name] = xr.Variable(dims, column.values, column.attrs, column.encoding)
            if name in used:
                state_role(fields[name], STAMPS)
            elif name == "t" and not stamps:
                state_role(fields[name], TEMPERATURE)
    if stamps:
        coords["time"] = ("time", stamps.variable.data, stamps.variable.attrs)
    record = xr.Dataset(fields, coords)
    if len(fields) > _MOST_VARIABLES and all(column.ndim == 1 for column in fields.values()):
        roles = variable_roles(record, "time")
        state = [name for name in fields if roles[name].kind == "state"]
        for name in set(fields) - set(state):
            state_role(record.variables[name], roles[name])
        record = with_columns(record, state)
    return settled(with_unread(record, unread), "each row is a snapshot")


def with_columns(record: xr.Dataset, wanted: list[str]) -> xr.Dataset:
    """These columns as the one variable `data`, whether they are in it already or not."""
    columns = {str(n): v.values for n, v in record.data_vars.items() if v.dims == ("time",)}
    if "column" in record.dims:
        columns |= zip(record["column"].values.tolist(), record["data"].values.T, strict=True)
    for name in wanted:
        require_one_of("column", name, columns)
    values = np.column_stack([columns[name] for name in wanted]).astype(np.float64)
    others = record.drop_vars([*wanted, "data", "column"], errors="ignore")
    return others.assign_coords(column=wanted).assign(data=(("time", "column"), values))


def _settle_missing_clock(file: Any, table: Table, time_dim: TimeDim) -> None:
    unnamed = (n for n, v in table.series.items() if not (names.is_counter(n) or stated_role(v)))
    name = next(unnamed, None)
    if name is not None and (np.diff(table.columns[name].values) > 0).all():
        if time_dim is None:
            raise InputError(
                f"Is the column {name!r} of {file} time? If so, say `time_dim={name!r}`; if it is "
                "part of the state, say `time_dim=0`."
            )
        state_role(table.columns[name], Role("state", "it was said not to be time"))
    elif time_dim is None and len(table.positions()) < len(table.columns) and table.grid()[1:]:
        raise InputError(
            f"{file} is one snapshot on a grid. Give all the files, as in 'name*{file.suffix}'."
        )


def as_snapshot(file: Any, table: Table) -> xr.Dataset:
    positions, stamps = table.positions(), table.stamps()
    unread = {n: Role("position", "it is named like one") for p in positions.values() for n in p}
    if stamps and len(np.unique(times := stamps.variable.values)) == 1:
        unread |= dict.fromkeys(stamps.made_of, STAMPS)
    elif stamps and (stamps.made_of != ["t"] or (times[1:] >= times[:-1]).all()):
        raise InputError(
            f"{file} holds points at several times (column {stamps.made_of[0]!r}). Save a file "
            "for each time, or a table with a column for each point."
        )
    fields = _valid({name: v for name, v in table.columns.items() if name not in unread})
    if not fields:
        raise InputError(f"{file} holds positions, but no values at them. Check the export.")
    places = {axis: table.columns[own[0]] for axis, own in positions.items()}
    dims: list[str] = ["point"]
    shape: list[int] = [-1]
    order: Any = slice(None)
    coords = {axis: ("point", column.values, column.attrs) for axis, column in places.items()}
    if axes := table.grid():
        dims, shape = [dim for dim, _, _ in axes], [len(ticks) for _, ticks, _ in axes]
        order = np.argsort(np.ravel_multi_index([index for _, _, index in axes], shape))
        coords = {dim: (dim, ticks, places[dim].attrs) for dim, ticks, _ in axes}
    for name, column in fields.items():
        if column.dims == (ROW,):
            values = column.values[order].reshape(shape)
            fields[name] = xr.Variable(dims, values, column.attrs, column.encoding)
    return with_unread(xr.Dataset(fields, coords), table.unread | unread)


def without_rejected(columns: Mapping[str, xr.Variable], valid: Any) -> dict[str, xr.Variable]:
    """PIV software writes a vector that it has rejected as zero, and flags it."""

    def is_measured(name: str) -> bool:
        is_other = names.is_flag(name) or names.is_counter(name) or names.axis_of_column(name)
        return not is_other and columns[name].dtype.kind == "f" and columns[name].dims == (ROW,)

    return {
        name: column.copy(data=np.where(valid, column.values, np.nan))
        if is_measured(name)
        else column
        for name, column in columns.items()
    }


def _valid(columns: dict[str, xr.Variable]) -> dict[str, xr.Variable]:
    flags = [column.values for name, column in columns.items() if names.is_validity(name)]
    return without_rejected(columns, np.all(flags, axis=0)) if flags else columns
