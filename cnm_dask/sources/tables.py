"""What a text table means: a row for each time, or one snapshot with a row for each point."""

import re
from math import prod
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from cnm_dask.base.time_axis import FILES, TimeDim, settled
from cnm_dask.errors import InputError, require_one_of
from cnm_dask.sources.text import Table, read_table

_TIME_NAMES = ("time", "t", "times", "date", "datetime", "timestamp", "time_s", "flow-time")
_POSITION = re.compile(r"(?:coordinate|pos(?:ition)?)?[-_ ]?([xyz])(?:[-_ ]?(?:coordinate|mm|m))?")
_PARAVIEW_POSITION = re.compile(r"points[:_]([012])")
_BOOKKEEPING = re.compile(r"vtk.*|(?:is)?valid|flags?|mask|status|chc|(?:time ?)?step|index|.*\bid")
# More columns than this become one variable, since each variable costs a pass of its own.
_MOST_VARIABLES = 32
_JITTER = 1e-2  # of the largest spacing; coordinates are printed with few digits


def read_text(path: Path, time_dim: TimeDim) -> xr.Dataset:
    table = read_table(path)
    return _snapshot(path, table) if time_dim == FILES else _record(path, table, time_dim)


def hold_one_snapshot_each(paths: list[Path]) -> bool:
    first, second = (read_table(path, head_only=True) for path in paths[:2])
    if (clock := _time_column(first)) is not None:
        return len(np.unique(first.columns[clock])) == 1
    names = list(_positions(first).values())
    if len(names) == len(first.columns) or not names:
        raise InputError(
            f"Is each file such as {paths[0]} one snapshot, or a record with a row for each time? "
            f"Say so with --time-dim (time_dim in Python): '{FILES}', 0 for the rows, or the "
            "name of the time column."
        )
    # In another order the points are the same, so a mismatch is no proof; but it leaves a doubt.
    if not np.array_equal(first.columns[names[0]][:1], second.columns.get(names[0], [])[:1]):
        ours, theirs = (np.unique(read_table(p).columns.get(names[0], [])) for p in paths[:2])
        if not np.array_equal(ours, theirs):
            raise InputError(
                f"{paths[1]} has other points than {paths[0]}. Leave it out, or, if each file is "
                "a record with a row for each time, say so with --time-dim 0."
            )
    return True


def stamp_of(path: Path) -> Any:
    table = read_table(path, head_only=True)
    clock = _time_column(table)
    is_stamp = clock is not None and len(np.unique(table.columns[clock])) == 1
    return table.columns[clock][0] if clock and is_stamp else table.solution_time


def _record(path: Path, table: Table, time_dim: TimeDim) -> xr.Dataset:
    columns, clock = dict(table.columns), _time_column(table)
    if isinstance(time_dim, str) and not (time_dim == "time" and clock):
        require_one_of("column", clock := time_dim, columns)
    elif isinstance(time_dim, int) and time_dim not in (0, -2):
        raise InputError(
            f"Time must run down the rows of {path}. Transpose it, or use --time-dim 0."
        )
    elif clock is None and time_dim is None and len(columns) > 1:
        name, leading = next(iter(columns.items()))
        if (np.diff(leading) > 0).all():
            raise InputError(
                f"Is the first column of {path} time? If so, say --time-dim {name}; if it is part "
                "of the state, say --time-dim 0 (time_dim in Python)."
            )
        if len(positions := _positions(table)) < len(columns) and _grid(table, positions)[1:]:
            raise InputError(
                f"{path} is one snapshot on a grid. Give all the files, as in 'name*{path.suffix}'."
            )
    coords = {} if clock is None else {"time": ("time", columns.pop(clock), _attrs(table, clock))}
    columns = {n: v for n, v in columns.items() if v.dtype.kind == "f" and not np.isnan(v).all()}
    if len(columns) > _MOST_VARIABLES:
        columns = {n: v for n, v in columns.items() if not _is_bookkeeping(n)}
        values = (("time", "column"), np.column_stack(list(columns.values())))
        return settled(xr.Dataset({"data": values}, coords | {"column": list(columns)}))
    fields = {name: ("time", values, _attrs(table, name)) for name, values in columns.items()}
    return settled(xr.Dataset(fields, coords))


def _snapshot(path: Path, table: Table) -> xr.Dataset:
    positions, clock = _positions(table), _time_column(table)
    if clock and len(np.unique(times := table.columns[clock])) > 1:
        if clock != "t" or (times[1:] >= times[:-1]).all():
            raise InputError(
                f"{path} holds points at several times (column {clock!r}). Save a file for each "
                "time, or a table with a column for each point."
            )
        clock = None  # a temperature
    names = [name for name in table.columns if name not in (*positions.values(), clock)]
    if not names:
        raise InputError(f"{path} holds positions, but no values at them. Check the export.")
    values = _valid_values(table, names)
    if not (axes := _grid(table, positions)):
        coords = {d: ("point", table.columns[n], _attrs(table, n)) for d, n in positions.items()}
        return xr.Dataset({n: ("point", values[n], _attrs(table, n)) for n in names}, coords)
    dims, shape = [dim for dim, _, _ in axes], [len(ticks) for _, ticks, _ in axes]
    order = np.argsort(np.ravel_multi_index([index for _, _, index in axes], shape))
    return xr.Dataset(
        {n: (dims, values[n][order].reshape(shape), _attrs(table, n)) for n in names},
        {dim: (dim, ticks, _attrs(table, positions[dim])) for dim, ticks, _ in axes},
    )


def _valid_values(table: Table, names: list[str]) -> dict[str, np.ndarray]:
    """PIV software writes a vector that it has rejected as zero, and flags it."""
    values = {name: table.columns[name] for name in names}
    if flags := [values[name] for name in names if name.lower() in ("valid", "isvalid")]:
        valid = np.all(flags, axis=0)
        values |= {n: np.where(valid, values[n], np.nan) for n in names if not _is_bookkeeping(n)}
    return values


def _grid(table: Table, positions: dict[str, str]) -> list[tuple[str, np.ndarray, np.ndarray]]:
    """Each axis with its ticks and each row's place on it; empty unless the rows fill a grid."""
    for tolerance in (0.0, _JITTER):
        axes = [(dim, *_ticks(table.columns[name], tolerance)) for dim, name in positions.items()]
        axes = [axis for axis in axes if len(axis[1]) > 1]
        shape = [len(ticks) for _, ticks, _ in axes]
        if axes and prod(shape) == len(axes[0][2]):
            places = np.ravel_multi_index([index for _, _, index in axes], shape)
            if np.bincount(places).max() == 1:
                return axes
    return []


def _ticks(positions: np.ndarray, tolerance: float) -> tuple[np.ndarray, np.ndarray]:
    distinct, index = np.unique(positions, return_inverse=True)
    gaps = np.diff(distinct)
    is_new = np.concatenate([[True], gaps > tolerance * gaps.max(initial=0)])
    return distinct[is_new], (np.cumsum(is_new) - 1)[index]


def _positions(table: Table) -> dict[str, str]:
    """The columns that hold x, y and z."""
    found: dict[str, str] = {}
    for name in table.columns:
        if match := _PARAVIEW_POSITION.fullmatch(name.lower()):
            found["xyz"[int(match[1])]] = name
        elif match := _POSITION.fullmatch(name.lower()):
            found.setdefault(match[1], name)
    return dict(sorted(found.items()))


def _time_column(table: Table) -> str | None:
    """A capital T is a temperature, unless it leads the table and rises as a clock does."""
    for place, (name, values) in enumerate(table.columns.items()):
        if values.dtype.kind == "M" or (name != "T" and name.lower() in _TIME_NAMES):
            return name
        if name == "T" and not place and (np.diff(values) > 0).all():
            return name
    return None


def _is_bookkeeping(name: str) -> bool:
    return bool(_BOOKKEEPING.fullmatch(name.lower()))


def _attrs(table: Table, name: str) -> dict[str, Any]:
    attrs = {"units": table.units[name]} if table.units.get(name) else {}
    # Flags are left out of the state unless they are asked for.
    return attrs | ({"flag_meanings": name} if _is_bookkeeping(name) else {})
