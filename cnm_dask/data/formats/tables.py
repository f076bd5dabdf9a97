"""Text and Excel files: a row for each time, or a snapshot with a row for each point."""

import re
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from cnm_dask.data.formats import excel, tecplot
from cnm_dask.data.formats.dialects import PLAIN, dialect_of
from cnm_dask.data.formats.text import lines_of, parse_table, solution_time
from cnm_dask.data.notices import logger
from cnm_dask.data.points import in_order_of
from cnm_dask.data.roles.columns import Table, as_record, as_snapshot
from cnm_dask.data.time_axis import FILES, TimeDim, settled
from cnm_dask.errors import InputError

log = logger(__name__)


def read_text(path: Path, time_dim: TimeDim, literal: bool = False) -> xr.Dataset:
    first, *later = _tables(path, literal)
    if not later:
        return as_snapshot(path, first) if time_dim == FILES else as_record(path, first, time_dim)
    if time_dim == FILES:
        raise InputError(
            f"{path} holds several Tecplot zones with a snapshot each. Leave out `time_dim=`."
        )
    return _stacked(path, [first, *later])


def hold_one_snapshot_each(paths: list[Path], literal: bool = False) -> bool:
    first, *later = _tables(paths[0], literal, head_only=not _is_tecplot(paths[0]))
    if later:
        return False
    if (stamps := first.stamps()) is not None:
        return len(np.unique(stamps.variable.values)) == 1
    names = [own[0] for own in first.positions().values()]
    if len(names) == len(first.columns) or not names:
        raise InputError(
            f"Is each file such as {paths[0]} one snapshot, or a record with a row for each time? "
            f"Say so with `time_dim=`: '{FILES}', 0 for the rows, or the "
            "name of the time column."
        )

    def places(table: Table) -> np.ndarray:
        return np.asarray(table.columns.get(names[0], []))

    # In another order the points are the same, so a mismatch is no proof; but it leaves a doubt.
    second = _tables(paths[1], literal, head_only=True)[0]
    if not np.array_equal(places(first)[:1], places(second)[:1]):
        ours, theirs = (np.unique(places(_tables(path, literal)[0])) for path in paths[:2])
        if not np.array_equal(ours, theirs):
            raise InputError(
                f"{paths[1]} has other points than {paths[0]}. Leave it out, or, if each file is "
                "a record with a row for each time, say so with `time_dim=0`."
            )
    return True


def stamp_of(path: Path, literal: bool = False) -> Any:
    if (time := solution_time(_head(path))) is not None:
        return time
    stamps = _tables(path, literal, head_only=True)[0].stamps(guess=False)
    is_stamp = stamps is not None and len(np.unique(stamps.variable.values)) == 1
    return stamps.variable.values[0] if stamps and is_stamp else None


def _head(path: Path) -> str:
    return "" if path.suffix.lower() in excel.SUFFIXES else "\n".join(lines_of(path, True)[:1000])


def _is_tecplot(path: Path) -> bool:
    return bool(re.search(r"(?im)^\s*ZONE\b", _head(path)))


def _tables(path: Path, literal: bool, head_only: bool = False) -> list[Table]:
    """One, unless the file has a zone for each time."""
    if path.suffix.lower() in excel.SUFFIXES:
        lines, others = excel.sheet_lines(path)
        if others:
            log.warning(
                "Only the sheet with the most numbers is read, and not %s. To read another, save "
                "it as a file of its own.",
                ", ".join(map(repr, others)),
            )
    else:
        lines = lines_of(path, head_only)
    dialect = PLAIN if literal else dialect_of(lines)
    has_zones = any(line.lstrip()[:4].upper() == "ZONE" for line in lines[:1000])
    if has_zones and not tecplot.is_plain(text := "\n".join(lines)):
        tables = tecplot.read_zones(path, "\n".join(lines_of(path, False)) if head_only else text)
    else:
        tables = [replace(parse_table(path, lines, dialect, head_only), literal=literal)]
    return [dialect.finish(table, path, lines) for table in tables] if dialect.finish else tables


def _stacked(path: Path, tables: list[Table]) -> xr.Dataset:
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
