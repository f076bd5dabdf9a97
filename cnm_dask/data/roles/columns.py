"""What the columns of a table mean: a record with a row for each time, or one snapshot."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from cnm_dask.data.accounting import Count, with_inventory
from cnm_dask.data.earlier_reading import reads_as_earlier
from cnm_dask.data.notices import logger
from cnm_dask.data.points import grid_axes
from cnm_dask.data.roles import long_tables, names
from cnm_dask.data.roles.clocks import find_stamps
from cnm_dask.data.roles.role import (
    EMPTY,
    STAMPS,
    TEMPERATURE,
    Role,
    declare_role,
    declared_role,
    unread_of,
    with_unread,
)
from cnm_dask.data.roles.serial_dates import decoded_serials
from cnm_dask.data.roles.stamps import Stamps
from cnm_dask.data.roles.variables import variable_roles
from cnm_dask.data.time_axis import TimeDim, settled
from cnm_dask.errors import InputError, require_one_of

log = logger(__name__)

ROW = "row"
# More columns than this become one variable, since each variable costs a pass of its own.
_MOST_VARIABLES = 32
_LENGTH_UNITS = ("m", "cm", "mm", "um", "µm")
_DISPLACED = "they lack a time, or later rows have their time and label"
_TRANSPOSE = "If each column is a time, save the table transposed, and without its positions."
_LABELS = Role("position", "it tells the rows of one time apart")


@dataclass(frozen=True)
class Table:
    """What a reader found. Columns lie along ROW, unless the format gives them another shape."""

    columns: dict[str, xr.Variable]
    unread: dict[str, Role] = field(default_factory=dict)  # the file's other columns
    solution_time: float | None = None  # of all rows, if the header states one
    coords: dict[str, Any] = field(default_factory=dict)  # along dimensions other than ROW
    literal: bool = False  # whether only the plainest names have a meaning; see `names`
    words: dict[str, pd.Series] = field(default_factory=dict)  # the unread columns of words
    scalars: dict[str, float] = field(default_factory=dict)  # the parameters of a run
    is_snapshot: bool = False  # whether the format says that the rows are points
    # What the file lists, for `accounting`: its columns, its rows, and the rows lost by reason.
    listed: Sequence[str] = ()
    n_rows: int | None = None
    left_out: dict[str, int] = field(default_factory=dict)

    @property
    def series(self) -> dict[str, xr.Variable]:
        """The columns with one value in each row."""
        return {name: column for name, column in self.columns.items() if column.dims == (ROW,)}

    def stamps(self, wanted: str | None = None, guess: bool = True) -> Stamps | None:
        return find_stamps(self.series, wanted, self.literal, guess)

    def positions(self) -> dict[str, list[str]]:
        """For each axis the names of its columns, with the one in a unit of length first."""
        columns_of: dict[str, list[str]] = {}
        for name in self.series:
            axis = names.axis_of_column(name, self.literal)
            if axis and not (self.literal and axis in columns_of):
                columns_of.setdefault(axis, []).append(name)

        def is_no_length(name: str) -> bool:
            return self.columns[name].attrs.get("units") not in _LENGTH_UNITS

        return {axis: sorted(columns_of[axis], key=is_no_length) for axis in sorted(columns_of)}

    def position_columns(self) -> dict[str, xr.Variable]:
        """For each axis the column that serves as its coordinate."""
        return {axis: self.columns[columns[0]] for axis, columns in self.positions().items()}

    def grid(self) -> list[tuple[str, np.ndarray, np.ndarray]]:
        """Each axis with its ticks and each row's place on it; empty unless rows fill a grid."""
        return grid_axes({axis: column.values for axis, column in self.position_columns().items()})

    def blanked(self, is_missing: Callable[[str, np.ndarray], np.ndarray]) -> "Table":
        """A copy with NaN wherever `is_missing` says so, given a column's name and values."""
        columns = dict(self.columns)
        for name, column in self.series.items():
            if column.dtype.kind == "f":
                values = np.where(is_missing(name, column.values), np.nan, column.values)
                columns[name] = column.copy(data=values)
        return replace(self, columns=columns)


def as_record(file: Any, table: Table, time_dim: TimeDim) -> xr.Dataset:
    """Read the table as a record with a row for each time, which `time_dim` may name."""
    table = replace(table, columns=table.columns | decoded_serials(table.series, time_dim))
    stamps = table.stamps()
    if isinstance(time_dim, str) and not (time_dim == "time" and stamps):
        require_one_of("column", time_dim, table.series)
        stamps = table.stamps(time_dim)
    elif isinstance(time_dim, int) and time_dim not in (0, -2):
        raise InputError(
            f"Time must run down the rows of {file}. If it does, say `time_dim=0`. {_TRANSPOSE}"
        )
    elif stamps is None and len(table.columns) > 1:
        _settle_missing_clock(file, table, time_dim)
    return record_of(table, stamps, by_numbers=not isinstance(time_dim, int))


def record_of(table: Table, stamps: Stamps | None, by_numbers: bool = True) -> xr.Dataset:
    """The record whose snapshots are the rows, or in a long table all rows of one time.

    With `by_numbers`, columns of numbers may be the labels of a long table, as words always may.
    """
    rows = None if table.n_rows is None else Count(table.n_rows, "time", table.left_out)
    if stamps and (layout := _long_layout(table, stamps, by_numbers)):
        table, stamps, rows = _widened(table, stamps, layout)
    for name, words in table.words.items():
        if long_tables.is_label(name) and long_tables.take_turns(words):
            log.warning(
                "The words in the column %r take turns, but not within one time, so each row is a "
                "snapshot. If they name places or sensors, give their rows the same time stamps.",
                name,
            )
    unread = dict(table.unread)
    fields = {}
    for name, column in table.columns.items():
        if role := _why_no_variable(name, column, stamps):
            unread[name] = role
            continue
        dims = ("time", *column.dims[1:])
        fields[name] = xr.Variable(dims, column.values, column.attrs, column.encoding)
        if stamps and name in stamps.made_of:
            declare_role(fields[name], STAMPS)
        elif name == "t" and not stamps:
            declare_role(fields[name], TEMPERATURE)
    coords = dict(table.coords)
    if stamps:
        coords["time"] = ("time", stamps.variable.data, stamps.variable.attrs)
    record = xr.Dataset(fields, coords)
    if len(fields) > _MOST_VARIABLES and all(column.ndim == 1 for column in fields.values()):
        record = _with_state_as_one_variable(record, list(fields))
    record.encoding["headers"] = {
        name: column.encoding.get("header", name) for name, column in table.columns.items()
    }
    if table.scalars:
        record.encoding["scalars"] = table.scalars
    merged = dict.fromkeys(_merged_columns(record), "data")
    with_inventory(record, {name: name for name in table.listed} | merged)
    if rows and "time" in record.dims:  # otherwise every column is named as left out
        with_inventory(record, rows=rows)
    return settled(with_unread(record, unread), "each row is a snapshot")


def with_columns_apart(records: list[xr.Dataset], wanted: Sequence[str]) -> list[xr.Dataset]:
    """With a variable for each wanted column. Beside a wide table, an unknown name is refused."""
    columns = [name for record in records for name in _merged_columns(record)]
    if not columns:
        return records
    others = [name for record in records for name in (*record, *unread_of(record))]
    for name in wanted:
        require_one_of("column", name, dict.fromkeys([*columns, *others]))
    return [with_column_variables(record, wanted) for record in records]


def with_columns(record: xr.Dataset, wanted: list[str]) -> xr.Dataset:
    """Make these columns the one variable `data`, whether they are in it already or not."""
    columns = {
        str(name): variable.values
        for name, variable in record.data_vars.items()
        if variable.dims == ("time",)
    }
    if "column" in record.dims:
        columns |= zip(record["column"].values.tolist(), record["data"].values.T, strict=True)
    for name in wanted:
        require_one_of("column", name, columns)
    values = np.column_stack([columns[name] for name in wanted]).astype(np.float64)
    others = record.drop_vars([*wanted, "data", "column"], errors="ignore")
    return others.assign_coords(column=wanted).assign(data=(("time", "column"), values))


def as_snapshot(file: Any, table: Table) -> xr.Dataset:
    """Read the table as one snapshot with a row for each point, on a grid if they fill one."""
    unread: dict[str, Role] = {}
    for position_names in table.positions().values():
        unread |= dict.fromkeys(position_names, Role("position", "it is named like one"))
    unread |= dict.fromkeys(_time_columns_of_snapshot(file, table), STAMPS)
    fields = {name: column for name, column in table.columns.items() if name not in unread}
    if not fields:
        raise InputError(f"{file} holds positions, but no values at them. Check the export.")
    flags = [column.values for name, column in fields.items() if names.is_validity(name)]
    if flags:
        fields = without_rejected(fields, np.all(flags, axis=0))
    snapshot = with_inventory(at_their_points(fields, table), table.listed)
    if table.n_rows is not None:
        with_inventory(snapshot, rows=Count(table.n_rows, [*"xyz", "point"], table.left_out))
    return with_unread(snapshot, table.unread | unread)


def without_rejected(columns: Mapping[str, xr.Variable], valid: Any) -> dict[str, xr.Variable]:
    """Put NaN for what was measured in the rows that are not `valid`.

    PIV software writes a vector that it has rejected as zero, and flags it.
    """
    blanked = dict(columns)
    for name, column in columns.items():
        if names.is_flag(name) or names.is_counter(name) or names.axis_of_column(name):
            continue
        if column.dtype.kind == "f" and column.dims == (ROW,):
            blanked[name] = column.copy(data=np.where(valid, column.values, np.nan))
    return blanked


def _merged_columns(record: xr.Dataset) -> list[str]:
    is_wide = "column" in record.coords and "data" in record
    if is_wide and record["data"].dims == ("time", "column"):
        return record["column"].values.tolist()
    return []


def with_column_variables(record: xr.Dataset, wanted: Sequence[str]) -> xr.Dataset:
    """With a variable for each wanted column that is within `data`. Other names are ignored."""
    chosen = [name for name in _merged_columns(record) if name in wanted]
    if not chosen:
        return record
    attrs = record.encoding.get("column_attrs", {})
    columns = {
        name: xr.Variable("time", record["data"].sel(column=name).data, attrs.get(name))
        for name in chosen
    }
    return record.drop_sel(column=chosen).assign(columns)


def _long_layout(table: Table, stamps: Stamps, by_numbers: bool) -> long_tables.Layout | None:
    times = stamps.variable.values
    has_only_series = len(table.series) == len(table.columns)
    if reads_as_earlier() or not has_only_series or (times[1:] > times[:-1]).all():
        return None
    numbers = {
        name: column.values
        for name, column in table.series.items()
        if column.dtype.kind in "fiu" and name not in stamps.made_of
    }
    may_be_labels = by_numbers and len(numbers) > 1
    layout = long_tables.find_layout(times, table.words, numbers if may_be_labels else {})
    if layout is None or not numbers.keys() - set(layout.keys):
        return None
    keys = " and ".join(map(repr, layout.keys))
    if len(layout.keys) == 1 and not long_tables.is_label(*layout.keys) and layout.is_stacked:
        log.warning(
            "Time starts again for each value of %s, and the rows of one time are one snapshot. "
            "If each value is a run of its own, say `ensemble_dim=%s`.",
            keys,
            keys,
        )
    elif all(key in table.words or long_tables.is_label(key) for key in layout.keys):
        log.info("There is a row for each time and %s. Those of one time are one snapshot.", keys)
    else:
        log.warning(
            "There is a row for each time and value of %s, so those of one time are one snapshot. "
            "If each row is a snapshot, say `time_dim=0` and set `dt=`.",
            keys,
        )
    return layout


def _widened(
    table: Table, stamps: Stamps, layout: long_tables.Layout
) -> tuple[Table, Stamps, Count]:
    """The long table with one row for each time, its stamps, and what became of its rows."""
    n_rows = len(stamps.variable)
    has_row = layout.rows >= 0
    left_out = table.left_out | {_DISPLACED: n_rows - has_row.sum()}
    if has_row[:-1].all() and not has_row[-1].all():
        left_out["the last time lacks its other rows"] = has_row[-1].sum()
        layout = layout._replace(rows=layout.rows[:-1])

    first_key, *other_keys = layout.keys
    dim = "point" if other_keys or long_tables.is_position(first_key) else first_key
    if not other_keys and long_tables.is_run(first_key):
        dim = "member"
    coords = {}
    columns = {}
    for name, words in table.words.items():
        if name in layout.keys:
            coords[name] = xr.Variable(dim, np.char.strip(layout.of_labels(words).astype(str)))
    for name, column in table.columns.items():
        values = column.values
        if name in stamps.made_of or column.dtype.kind in "mM":
            columns[name] = xr.Variable(ROW, layout.of_times(values), column.attrs, column.encoding)
            continue
        spread = layout.spread(values)
        is_fixed = ((spread == layout.of_labels(values)) | (layout.rows < 0)).all()
        is_shared = ((layout.of_times(values) == spread.T) | (layout.rows.T < 0)).all()
        if name in layout.keys or (is_fixed and long_tables.is_label(name)):
            coords[name] = xr.Variable(dim, layout.of_labels(values), column.attrs)
        elif is_shared and (names.is_counter(name) or names.is_about_time(name)):
            columns[name] = xr.Variable(ROW, layout.of_times(values), column.attrs, column.encoding)
        else:
            columns[name] = xr.Variable((ROW, dim), spread, column.attrs, column.encoding)
    if dim == "member":
        coords[dim] = coords.pop(first_key)

    unread = table.unread | dict.fromkeys(layout.keys, _LABELS)
    times = xr.Variable(ROW, layout.of_times(stamps.variable.values), stamps.variable.attrs)
    rows = Count(table.n_rows or n_rows, ("time", dim), left_out, int((layout.rows < 0).sum()))
    widened = replace(table, columns=columns, coords=coords, unread=unread, words={})
    return widened, Stamps(times, stamps.made_of), rows


def _why_no_variable(name: str, column: xr.Variable, stamps: Stamps | None) -> Role | None:
    """The role of a column that stays out of the record.

    A mere part of a date, such as the month, stays in it, so that the user can choose it.
    """
    is_time = column.dtype.kind in "mM" or (name == "time" and stamps)
    if stamps and name in stamps.made_of and (is_time or len(stamps.made_of) == 1):
        return STAMPS
    if is_time:
        return Role("time", "it is a second clock")
    if column.dtype.kind == "f" and np.isnan(column.values).all():
        return EMPTY
    return None


def _with_state_as_one_variable(record: xr.Dataset, column_names: list[str]) -> xr.Dataset:
    roles = variable_roles(record, "time")
    state = []
    for name in column_names:
        if roles[name].kind == "state":
            state.append(name)
        else:
            declare_role(record.variables[name], roles[name])
    record.encoding["column_attrs"] = {name: record[name].attrs for name in state}
    return with_columns(record, state)


def _settle_missing_clock(file: Any, table: Table, time_dim: TimeDim) -> None:
    """Ask the user if a table without stamps seems to have a clock, or to be one snapshot."""
    undecided = [
        name
        for name, column in table.series.items()
        if not names.is_counter(name) and not declared_role(column)
    ]
    if undecided and (np.diff(table.columns[undecided[0]].values) > 0).all():
        name = undecided[0]
        if time_dim is None:
            raise InputError(
                f"Is the column {name!r} of {file} time? If so, say `time_dim={name!r}`; if it is "
                f"part of the state, say `time_dim=0`. {_TRANSPOSE}"
            )
        declare_role(table.columns[name], Role("state", "it was said not to be time"))
    elif time_dim is None and len(table.positions()) < len(table.columns) and len(table.grid()) > 1:
        raise InputError(
            f"{file} is one snapshot on a grid. Give all the files, as in 'name*{file.suffix}'."
        )


def _time_columns_of_snapshot(file: Any, table: Table) -> list[str]:
    """The columns that give the snapshot's time, which must be the same in all rows."""
    stamps = table.stamps()
    if stamps is None:
        return []
    if stamps.are_all_equal:
        return stamps.made_of
    times = stamps.variable.values
    if stamps.made_of == ["t"] and not (times[1:] >= times[:-1]).all():
        return []  # it is a temperature
    raise InputError(
        f"{file} holds points at several times (column {stamps.made_of[0]!r}). Leave out "
        "`time_dim=`, or save a file for each time."
    )


def at_their_points(fields: dict[str, xr.Variable], table: Table) -> xr.Dataset:
    """Lay the rows out on the grid that they fill, or else along the dimension `point`."""
    positions = table.position_columns()
    axes = table.grid()
    row_order: np.ndarray | slice
    if axes:
        dims = [dim for dim, _, _ in axes]
        shape = [len(ticks) for _, ticks, _ in axes]
        row_order = np.argsort(np.ravel_multi_index([index for _, _, index in axes], shape))
        coords = {dim: (dim, ticks, positions[dim].attrs) for dim, ticks, _ in axes}
    else:
        dims = ["point"]
        shape = [-1]
        row_order = slice(None)
        coords = {
            axis: ("point", column.values, column.attrs) for axis, column in positions.items()
        }
    laid_out = dict(fields)
    for name, column in fields.items():
        if column.dims[-1] == ROW:
            values = column.values[..., row_order].reshape(*column.shape[:-1], *shape)
            all_dims = [*column.dims[:-1], *dims]
            laid_out[name] = xr.Variable(all_dims, values, column.attrs, column.encoding)
    return xr.Dataset(laid_out, coords)
