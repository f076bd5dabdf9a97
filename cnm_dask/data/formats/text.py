"""The lines of a text file as a table of named columns.

`text_rows` finds the rows and splits them into cells, `text_header` finds the labels above them,
and `text_values` converts each column. A `Dialect` overrides these steps where a program writes
something that they could not work out.
"""

import re
from dataclasses import replace
from pathlib import Path

import pandas as pd
import xarray as xr

from cnm_dask.data.formats.dialects import PLAIN, Dialect
from cnm_dask.data.formats.tecplot_header import count_nodes, count_points, solution_time
from cnm_dask.data.formats.text_header import (
    find_labels,
    labels_of_misfit,
    name_and_unit,
    named_columns,
)
from cnm_dask.data.formats.text_rows import (
    COMMENT,
    SAMPLED_LINES,
    NoRows,
    NumberedLine,
    find_first_row,
    find_separator,
    parse_rows,
    require_whole_end,
    starts_with_column_numbers,
    with_whole_cells,
)
from cnm_dask.data.formats.text_values import column_values
from cnm_dask.data.roles.columns import ROW, Table
from cnm_dask.data.roles.role import ABSENT, WORDS, Role, declare_role
from cnm_dask.errors import InputError

# A line of nothing but these is empty. The last one is the mark with which DOS ends a file.
_FILLERS = " \t,;|\"'\x1a"
_ROW_INDEX = Role("counter", "it is the first column, and the header gives it no name")
_UNNAMED = Role("omitted", "the header gives it no name")


def parse_table(path: Path, lines: list[str], dialect: Dialect, head_only: bool) -> Table:
    """Parse the lines of `path`. With `head_only`, the table has only the first rows."""
    lines = with_whole_cells(lines)
    content = _content_lines(lines, dialect)
    separator = find_separator(content)
    first_row = _index_of_first_row(path, content, separator, dialect)
    first_line_number, _ = content[first_row]
    header = [line for line in lines[: first_line_number - 1] if line.strip(_FILLERS)]
    header_text = "\n".join(header)

    # In a Tecplot file, a list of elements may follow the rows of the nodes.
    rows = content[first_row:][: count_nodes(header_text)]
    if head_only:
        rows = rows[:SAMPLED_LINES]
    cells = parse_rows(path, rows, separator)
    if not head_only:
        require_whole_end(path, lines, rows)
    n_columns = cells.shape[1]

    labels = None
    if dialect.labels:
        labels = dialect.labels([*header, lines[first_line_number - 1]], n_columns)
    if labels is None or len(labels) != n_columns:
        labels = find_labels(header, separator, cells)
    if labels is None and separator == ",":
        _require_two_numbers(path, rows)
    _, line_above_rows = content[max(0, first_row - 1)]
    if labels is None and header and header[-1] == line_above_rows:  # so it is no comment
        labels = labels_of_misfit(path, header[-1], separator, n_columns)
    if labels is None:
        labels = _numbered_labels(cells)

    columns, unread = columns_of(path, labels, cells, rows, dialect, head_only)
    column_names = [name_and_unit(label)[0] for label in labels[:n_columns]]
    words = {
        name: cells[index] for index, name in enumerate(column_names) if unread.get(name) == WORDS
    }
    table = Table(
        columns,
        unread,
        solution_time(header_text),
        words=words,
        listed=[*columns, *unread],
        n_rows=len(rows),
    )
    n_points = count_points(header_text)
    return table if head_only or len(rows) >= n_points else _short_zone(path, table, n_points)


def _short_zone(path: Path, table: Table, n_points: int) -> Table:
    """A history may end before the size that its zone states, but a snapshot may not."""
    stamps = table.stamps(guess=False)
    if stamps is None or stamps.are_all_equal:
        raise InputError(
            f"The zone of {path} has {table.n_rows} rows and not {n_points}. If the file is cut "
            "short, write it again. Otherwise correct the size of the zone in its header."
        )
    left_out = {"the file ends before them": n_points - len(stamps.variable)}
    return replace(table, n_rows=n_points, left_out=left_out)


def _content_lines(lines: list[str], dialect: Dialect) -> list[NumberedLine]:
    """The lines that may be rows: no comments, no empty ones, none of the dialect's header."""
    content = [
        (number, line)
        for number, line in enumerate(lines, start=1)
        if line.strip(_FILLERS) and not COMMENT.match(line) and number > dialect.header_lines
    ]
    if not dialect.rewrite:
        return content
    pattern, replacement = dialect.rewrite
    rewritten = ((number, re.sub(pattern, replacement, line)) for number, line in content)
    return [(number, line) for number, line in rewritten if line]


def _index_of_first_row(
    path: Path, content: list[NumberedLine], separator: str, dialect: Dialect
) -> int:
    index = find_first_row(content, separator)
    if index is None:
        raise NoRows(path)
    lacks_header = index == 0 and dialect.labels is None
    if lacks_header and starts_with_column_numbers(path, content, separator):
        return 1
    return index


def _require_two_numbers(path: Path, rows: list[NumberedLine]) -> None:
    """Without a header, rows such as 3,14 may as well be one column with decimal commas."""
    if all(re.fullmatch(r"-?\d+,\d+", line) for _, line in rows):
        number, line = rows[0]
        raise InputError(
            f"In {path}, line {number} ({line}) may be one number or two. Add a header."
        )


def _numbered_labels(cells: pd.DataFrame) -> list[str]:
    """Labels for a table without a header. An empty column gets none."""
    return ["" if cells[index].isna().all() else f"column_{index}" for index in cells.columns]


def columns_of(
    path: Path,
    labels: list[str],
    cells: pd.DataFrame,
    rows: list[NumberedLine],
    dialect: Dialect = PLAIN,
    head_only: bool = False,
) -> tuple[dict[str, xr.Variable], dict[str, Role]]:
    """The columns that hold values, and the reason for leaving out each of the others."""
    n_columns = cells.shape[1]
    unread = dict.fromkeys(labels[n_columns:], ABSENT)
    read_labels = []
    columns = []
    for index, label in enumerate(labels[:n_columns]):
        if not label:
            if cells[index].notna().any():  # an empty one comes of a trailing separator
                unread[f"column_{index}"] = _UNNAMED if index else _ROW_INDEX
            continue
        name, _ = name_and_unit(label)
        values = column_values(path, name, cells[index], rows, head_only)
        if values is None:
            unread[name] = WORDS
            continue
        column = xr.Variable(ROW, values)
        for pattern, role in dialect.roles.items():
            if re.fullmatch(pattern, label):
                declare_role(column, role)
        read_labels.append(label)
        columns.append(column)
    return named_columns(path, read_labels, columns, dialect.has_units), unread
