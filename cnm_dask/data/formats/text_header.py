"""The labels of a table's columns, found among the lines above its rows.

A label is what the header says, such as u[m/s]. It consists of a name and perhaps a unit.
"""

import re
from collections.abc import Iterable
from itertools import count
from pathlib import Path

import pandas as pd
import xarray as xr

from cnm_dask.data.dates import TIME_OF_DAY
from cnm_dask.data.formats.tecplot_header import tecplot_labels
from cnm_dask.data.formats.text_rows import (
    BLANKS,
    COMMENT,
    QUOTED_CHARACTERS,
    SAMPLED_LINES,
    split_cells,
)
from cnm_dask.data.notices import logger
from cnm_dask.data.roles.names import axis_of_column, is_clock
from cnm_dask.data.roles.role import declared_role
from cnm_dask.errors import InputError

log = logger(__name__)

_NAME_AND_UNIT = re.compile(r"(.*?)\s*(?:\[(.*)\]|\((.*)\))")
# A cell in a line of units.
_UNIT = re.compile(
    r"\[.*\]|\(.*\)"  # anything in brackets
    r"|[^\[(]*[/°%^][^\[(]*"  # such as m/s or °C
    r"|[kmµuhM]?(?:[smgKNVAWJ]|Pa|Hz|bar)"  # a common unit, perhaps with a prefix
    r"|min|deg(?:[CFKT]|rees?)?|mbar|dB|ppm|rad|rpm|sec"
    r"|-|"  # no unit
)


def find_labels(header: list[str], separator: str, cells: pd.DataFrame) -> list[str] | None:
    """A label for each column of `cells`, or None if no line of the header fits them."""
    n_columns = cells.shape[1]
    labels = _fitting_labels(header, separator, n_columns)
    if labels:
        return labels
    # Between blanks, a date and its time of day are two columns under one label.
    if separator == BLANKS and n_columns > 2 and TIME_OF_DAY.fullmatch(str(cells[1][0])):
        labels = _fitting_labels(header, separator, n_columns - 1)
        if labels:
            return [labels[0], "time of day", *labels[1:]]
    return None


def labels_of_misfit(path: Path, line: str, separator: str, n_columns: int) -> list[str] | None:
    """Judge the line right above the rows, when it does not have a cell for each column.

    With more cells, it names last columns that the rows lack. Any other line that looks like a
    header is refused. What is left is a title, and gives None.
    """
    cells = split_cells(line, separator)
    if separator == BLANKS:
        return None
    if len(cells) > n_columns > 1:
        return [label for index, label in enumerate(cells) if label or index < n_columns]
    if len(cells) > 1 or (separator == "," and n_columns == 2):
        raise InputError(
            f"The header of {path} ({line[:QUOTED_CHARACTERS]!r}) has {len(cells)} name(s) for "
            f"{n_columns} columns. Give each column a name. With decimal commas, separate the "
            "columns by semicolons."
        )
    return None


def named_columns(
    path: Path, labels: list[str], columns: Iterable[xr.Variable], has_units: bool = True
) -> dict[str, xr.Variable]:
    """The columns by name, with their units as attributes."""
    by_name: dict[str, xr.Variable] = {}
    for label, column in zip(labels, columns, strict=True):
        name, unit = name_and_unit(label) if has_units else (label, "")
        if name in by_name:
            name = label  # the unit may tell them apart, as in x[px] and x[mm]
        if name in by_name and not declared_role(column):
            stem = name_and_unit(label)[0] if has_units else label
            if (is_clock(stem) or axis_of_column(stem)) and column.equals(by_name[name]):
                continue
            if is_clock(stem):
                raise InputError(
                    f"{path} has two columns called {name!r} that differ. Save the values that "
                    "belong to each in a file of their own, or rename the one to ignore."
                )
            numbered = (f"{stem}_{number}" for number in count(2))
            name = next(new for new in numbered if new not in by_name and new not in labels)
            log.warning("Several columns are called %r, so a later one is %r.", stem, name)
        column.attrs = {"units": unit} if unit else {}
        column.encoding["header"] = label
        by_name[name] = column
    return by_name


def name_and_unit(label: str) -> tuple[str, str]:
    """Split u[m/s] or u (m/s). The unit is empty if the label has none."""
    match = _NAME_AND_UNIT.fullmatch(label)
    if not match or not match[1]:
        return label, ""
    return match[1], match[2] or match[3] or ""


def _fitting_labels(header: list[str], separator: str, n_columns: int) -> list[str] | None:
    labels = tecplot_labels("\n".join(header))
    if labels:
        return labels if len(labels) == n_columns else None
    candidates = _fitting_lines(header, separator, n_columns)
    if not candidates:
        return None
    if len(candidates) > 1:
        names, units = candidates[-2:]
        if all(names[1:]) and all(_UNIT.fullmatch(unit) for unit in units):
            return [_label(name, unit) for name, unit in zip(names, units, strict=True)]
    # Loggers add lines such as Avg, Avg, Max below the names.
    distinct = [cells for cells in candidates if _are_distinct(cells)]
    return (distinct or candidates)[-1]


def _fitting_lines(header: list[str], separator: str, n_columns: int) -> list[list[str]]:
    """The cells of the header's last lines that have one for each column."""
    comments = []
    plain_lines = []
    for line in header[-SAMPLED_LINES:]:
        cells = _fitting_cells(line, separator, n_columns)
        if cells is None:
            continue
        if COMMENT.match(line):
            comments.append(cells)
        else:
            plain_lines.append(cells)
    if header and _has_too_many_cells(header[-1], separator, n_columns):
        # That line is likely the header, so only a full line of labels may take its place.
        return [cells for cells in plain_lines if cells[-1]]
    # Comments that fit by chance yield to a line that is no comment.
    return plain_lines or comments


def _fitting_cells(line: str, separator: str, n_columns: int) -> list[str] | None:
    """A header may have blanks between its labels, even if the rows have another separator."""
    line = line.lstrip("#%!/ ")
    for cells in (split_cells(line, separator), split_cells(line, BLANKS)):
        while len(cells) > n_columns and not cells[-1]:
            cells.pop()
        if len(cells) == n_columns:
            return cells
        if len(cells) == n_columns - 1 and len(cells) > 1 and separator != BLANKS:
            return [*cells, ""]  # the rows end in a separator
    return None


def _has_too_many_cells(line: str, separator: str, n_columns: int) -> bool:
    if separator == BLANKS or COMMENT.match(line):
        return False
    return len(split_cells(line.rstrip(separator + " "), separator)) > n_columns


def _label(name: str, unit: str) -> str:
    unit = unit.strip("[]()")
    if not name or not unit or name.endswith(("]", ")")):
        return name
    return f"{name}[{unit}]"


def _are_distinct(cells: list[str]) -> bool:
    filled = [cell for cell in cells if cell]
    return len(set(filled)) == len(filled)
