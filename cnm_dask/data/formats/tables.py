"""Text and Excel files: a row for each time, or a snapshot with a row for each point."""

import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from cnm_dask.data.accounting import Count, Share, with_inventory
from cnm_dask.data.earlier_reading import reads_as_earlier
from cnm_dask.data.formats import comsol, excel, labview, tecplot
from cnm_dask.data.formats.dialects import DIALECTS, PLAIN, dialect_of
from cnm_dask.data.formats.source import naming
from cnm_dask.data.formats.tecplot_header import has_zone, solution_time
from cnm_dask.data.formats.text import parse_table
from cnm_dask.data.formats.text_decoding import lines_of
from cnm_dask.data.formats.text_rows import MOST_HEADER_LINES, NoRows
from cnm_dask.data.notices import logger
from cnm_dask.data.points import in_order_of
from cnm_dask.data.roles.columns import Table, as_record, as_snapshot
from cnm_dask.data.roles.role import Role, unread_of, with_unread
from cnm_dask.data.time_axis import FILES, TimeDim, settled
from cnm_dask.errors import InputError

log = logger(__name__)

_OTHER_SHEET = Role(
    "omitted", "only the sheet with the most numbers is read (save another as a file of its own)"
)


@dataclass(frozen=True)
class TextReader:
    """Reads the tables of one source, on the driver or on a worker."""

    literal: bool = False  # whether no dialect applies, and only the plainest names have a meaning
    earlier: bool = False  # see `earlier_reading`
    # The names of the first file's columns with their units, if there are several files.
    first_units: Mapping[str, str] = field(default_factory=dict)

    @classmethod
    def of(cls, paths: list[Path], time_dim: TimeDim, literal: bool) -> "TextReader":
        reader = cls(literal, literal or reads_as_earlier())
        if len(paths) == 1:
            return reader
        _, (first, *_) = reader._first_with_rows(paths, time_dim)
        units = {name: column.attrs.get("units", "") for name, column in first.columns.items()}
        return replace(reader, first_units=units)

    def __call__(self, path: Path, time_dim: TimeDim) -> list[xr.Dataset]:
        """The file's snapshot, or its records. Among several records, one may be without rows."""
        try:
            tables = self._tables(path, time_dim)
        except NoRows:
            if time_dim == FILES or not self.first_units:
                raise
            log.warning("Left out, because it holds no rows of numbers: %s.", path)
            return []
        if time_dim == FILES:
            if len(tables) > 1:
                raise InputError(
                    f"{path} holds several Tecplot zones, or several runs. Leave out `time_dim=`."
                )
            return [as_snapshot(path, tables[0])]
        if not tables[0].is_snapshot:
            return [as_record(path, table, time_dim) for table in tables]
        if len(tables) == 1:
            raise InputError(f"{path} is one snapshot. Export all times, or give a file for each.")
        return [_stack_zones(path, tables)]

    def hold_one_snapshot_each(self, paths: list[Path]) -> bool:
        """Whether the rows of these files are points and not times, judged by the first two."""
        path, tables = self._first_with_rows(paths)
        if has_zone(_head_text(path)):
            tables = self._tables(path)
        table, *later_tables = tables
        if later_tables or table.is_snapshot:
            return not later_tables
        stamps = table.stamps()
        if stamps is not None and stamps.are_all_equal:
            # The first time of a long table may fill its head.
            stamps = self._tables(path)[0].stamps()
        if stamps is not None:
            return stamps.are_all_equal
        position_columns = [columns[0] for columns in table.positions().values()]
        # A table of nothing but x, y and z may as well be a path through time.
        if not position_columns or len(position_columns) == len(table.columns):
            raise InputError(
                f"Is each file such as {path} one snapshot, or a record with a row for each time? "
                f"Say so with `time_dim=`: '{FILES}', 0 for the rows, or the "
                "name of the time column."
            )
        self._require_same_points(paths, table, position_columns[0])
        return True

    def stamp_of(self, path: Path) -> Any:
        """The time of a file that holds one snapshot, from its head. None if it states none."""
        time = solution_time(_head_text(path))
        if time is not None:
            return time
        table = self._tables(path, FILES, head_only=True)[0]
        stamps = table.stamps(guess=False)
        if stamps is None or not stamps.are_all_equal:
            return table.solution_time
        return stamps.variable.values[0]

    def _first_with_rows(
        self, paths: list[Path], time_dim: TimeDim = None
    ) -> tuple[Path, list[Table]]:
        """The first file that has rows, with the tables in its head."""
        for path in paths:
            with suppress(NoRows), naming(path):
                return path, self._tables(path, time_dim, head_only=True)
        raise NoRows(paths[0])

    def _require_same_points(self, paths: list[Path], first: Table, column: str) -> None:
        """Compare a column of positions in the first two files. `first` is the first's table."""

        def positions(table: Table) -> np.ndarray:
            return np.asarray(table.columns.get(column, []))

        second = self._tables(paths[1], head_only=True)[0]
        if np.array_equal(positions(first)[:1], positions(second)[:1]):
            return
        # The points may still be the same in another order, which only the whole files can show.
        in_first = np.unique(positions(self._tables(paths[0])[0]))
        in_second = np.unique(positions(self._tables(paths[1])[0]))
        if not np.array_equal(in_first, in_second):
            raise InputError(
                f"{paths[1]} has other points than {paths[0]}. Write it again if it is cut short, "
                "or interpolate all snapshots onto one grid. Only if the rows are times and not "
                "points, say `time_dim=0`."
            )

    def _tables(self, path: Path, time_dim: TimeDim = None, head_only: bool = False) -> list[Table]:
        """One table, unless the file has a Tecplot zone for each time, or holds several runs."""
        other_sheets: list[str] = []
        if excel.is_workbook(path):
            lines, other_sheets = excel.sheet_lines(path)
        else:
            lines = lines_of(path, head_only)

        def all_lines() -> list[str]:
            is_head = head_only and not excel.is_workbook(path)
            return lines_of(path, head_only=False) if is_head else lines

        dialect = PLAIN if self.literal else dialect_of(lines, self.earlier)
        if dialect.check:
            dialect.check(path, lines)
        if dialect is DIALECTS["COMSOL"] and comsol.is_field_export(lines):
            tables = comsol.read_export(path, all_lines(), time_dim)
        elif dialect is DIALECTS["LabVIEW"] and not self.earlier:
            tables = labview.read_segments(path, all_lines())
        elif _needs_zone_parser(lines):
            tables = tecplot.read_zones(path, "\n".join(all_lines()))
        else:
            tables = [replace(parse_table(path, lines, dialect, head_only), literal=self.literal)]
        if dialect.finish:
            tables = [dialect.finish(table, path, lines) for table in tables]
        sheets: dict[str, Role] = {
            Share(f"sheet {title!r} of {path.name}"): _OTHER_SHEET for title in other_sheets
        }
        tables = [replace(table, unread={**table.unread, **sheets}) for table in tables]
        return [self._spelled_like_first(path, table) for table in tables]

    def _spelled_like_first(self, path: Path, table: Table) -> Table:
        """With the first file's names for the columns that differ from them only in letter case."""
        lacking = {name.lower(): name for name in self.first_units if name not in table.columns}
        # Files such as u.csv and U.csv are named after different variables.
        own_names = {*self.first_units, *re.split(r"[\W_]+", path.name)}
        renamed = {
            name: lacking.pop(name.lower())
            for name in table.columns
            if name not in own_names and name.lower() in lacking
        }
        if not renamed:
            return table
        columns = {renamed.get(name, name): column for name, column in table.columns.items()}
        for old, new in renamed.items():
            # Letter case tells mW from MW, unless the whole label is written in one.
            label = old + columns[new].attrs.get("units", "")
            first_label = new + self.first_units[new]
            is_in_one_case = any(text.isupper() or text.islower() for text in (label, first_label))
            if is_in_one_case and label.lower() == first_label.lower() and self.first_units[new]:
                columns[new].attrs["units"] = self.first_units[new]
        listed = [renamed.get(name, name) for name in table.listed]
        return replace(table, columns=columns, listed=listed)


def _head_text(path: Path) -> str:
    if excel.is_workbook(path):
        return ""
    return "\n".join(lines_of(path, head_only=True)[:MOST_HEADER_LINES])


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
    with_inventory(record, tables[0].listed, snapshots=Count(len(tables)))
    return settled(with_unread(record, unread_of(first)), "each zone is a snapshot")
