"""Text and Excel files: a row for each time, or a snapshot with a row for each point."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from cnm_dask.data.formats import excel, tecplot
from cnm_dask.data.formats.dialects import PLAIN, dialect_of
from cnm_dask.data.formats.tecplot_header import has_zone, solution_time
from cnm_dask.data.formats.text import parse_table
from cnm_dask.data.formats.text_decoding import lines_of
from cnm_dask.data.formats.text_rows import MOST_HEADER_LINES
from cnm_dask.data.notices import logger
from cnm_dask.data.points import in_order_of
from cnm_dask.data.roles.columns import Table, as_record, as_snapshot
from cnm_dask.data.time_axis import FILES, TimeDim, settled
from cnm_dask.errors import InputError

log = logger(__name__)


def read_text(path: Path, time_dim: TimeDim, literal: bool = False) -> xr.Dataset:
    """With `literal`, no dialect applies, and only the plainest names have a meaning."""
    tables = _read_tables(path, literal)
    if len(tables) == 1:
        if time_dim == FILES:
            return as_snapshot(path, tables[0])
        return as_record(path, tables[0], time_dim)
    if time_dim == FILES:
        raise InputError(
            f"{path} holds several Tecplot zones with a snapshot each. Leave out `time_dim=`."
        )
    return _stack_zones(path, tables)


def hold_one_snapshot_each(paths: list[Path], literal: bool = False) -> bool:
    """Whether the rows of these files are points and not times, judged by the first two files."""
    is_tecplot = has_zone(_head_text(paths[0]))
    table, *later_tables = _read_tables(paths[0], literal, head_only=not is_tecplot)
    if later_tables:
        return False
    stamps = table.stamps()
    if stamps is not None:
        return stamps.are_all_equal
    position_columns = [columns[0] for columns in table.positions().values()]
    # A table of nothing but x, y and z may as well be a path through time.
    if not position_columns or len(position_columns) == len(table.columns):
        raise InputError(
            f"Is each file such as {paths[0]} one snapshot, or a record with a row for each time? "
            f"Say so with `time_dim=`: '{FILES}', 0 for the rows, or the "
            "name of the time column."
        )
    _require_same_points(paths, table, position_columns[0], literal)
    return True


def stamp_of(path: Path, literal: bool = False) -> Any:
    """The time of a file that holds one snapshot, from its head alone. None if it states none."""
    time = solution_time(_head_text(path))
    if time is not None:
        return time
    stamps = _read_tables(path, literal, head_only=True)[0].stamps(guess=False)
    if stamps is None or not stamps.are_all_equal:
        return None
    return stamps.variable.values[0]


def _require_same_points(paths: list[Path], first: Table, column: str, literal: bool) -> None:
    """Compare one column of positions in the first two files. `first` is the first file's table."""

    def positions(table: Table) -> np.ndarray:
        return np.asarray(table.columns.get(column, []))

    second = _read_tables(paths[1], literal, head_only=True)[0]
    if np.array_equal(positions(first)[:1], positions(second)[:1]):
        return
    # The points may still be the same in another order, which only the whole files can show.
    in_first = np.unique(positions(_read_tables(paths[0], literal)[0]))
    in_second = np.unique(positions(_read_tables(paths[1], literal)[0]))
    if not np.array_equal(in_first, in_second):
        raise InputError(
            f"{paths[1]} has other points than {paths[0]}. Leave it out, or, if each file is "
            "a record with a row for each time, say so with `time_dim=0`."
        )


def _head_text(path: Path) -> str:
    if excel.is_workbook(path):
        return ""
    return "\n".join(lines_of(path, head_only=True)[:MOST_HEADER_LINES])


def _read_tables(path: Path, literal: bool, head_only: bool = False) -> list[Table]:
    """One table, unless the file has a Tecplot zone for each time."""
    lines = _workbook_lines(path) if excel.is_workbook(path) else lines_of(path, head_only)
    dialect = PLAIN if literal else dialect_of(lines)
    if _needs_zone_parser(lines):
        all_lines = lines_of(path, head_only=False) if head_only else lines
        tables = tecplot.read_zones(path, "\n".join(all_lines))
    else:
        table = parse_table(path, lines, dialect, head_only)
        tables = [replace(table, literal=literal)]
    if dialect.finish:
        tables = [dialect.finish(table, path, lines) for table in tables]
    return tables


def _workbook_lines(path: Path) -> list[str]:
    lines, other_sheets = excel.sheet_lines(path)
    if other_sheets:
        log.warning(
            "Only the sheet with the most numbers is read, and not %s. To read another, save "
            "it as a file of its own.",
            ", ".join(map(repr, other_sheets)),
        )
    return lines


def _needs_zone_parser(lines: list[str]) -> bool:
    has_zones = any(line.lstrip()[:4].upper() == "ZONE" for line in lines[:MOST_HEADER_LINES])
    return has_zones and not tecplot.is_plain_table("\n".join(lines))


def _stack_zones(path: Path, tables: list[Table]) -> xr.Dataset:
    """The record of a file with a table for each snapshot."""
    first, *later = (as_snapshot(path, table) for table in tables)
    snapshots = [first, *(in_order_of(snapshot, first) for snapshot in later)]
    for number, snapshot in enumerate(snapshots, start=1):
        if snapshot.sizes != first.sizes or not snapshot.coords.equals(first.coords):
            raise InputError(
                f"Snapshot {number} of {path} has other points than the first. Interpolate all "
                "snapshots onto one grid."
            )
    record = xr.concat(snapshots, "time", data_vars="all", coords="minimal", compat="override")
    if tables[0].solution_time is not None:
        record = record.assign_coords(time=[table.solution_time for table in tables])
    return settled(record, "each zone is a snapshot")
