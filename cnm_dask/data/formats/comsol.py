"""COMSOL's exports of fields, in spreadsheet, grid or sectionwise form.

All three list the points once, and then values at them under labels such as `T (K) @ t=0.1, k=2`:
an expression, its unit, and the time and parameters of the solution.
"""

import re
from dataclasses import replace
from itertools import pairwise
from pathlib import Path

import numpy as np
import xarray as xr

from cnm_dask.data.formats.source import cut_short
from cnm_dask.data.formats.text_rows import find_separator, parse_rows, split_cells
from cnm_dask.data.formats.text_values import column_values
from cnm_dask.data.roles.columns import ROW, Table, at_their_points
from cnm_dask.data.roles.role import STAMPS, declare_role
from cnm_dask.data.time_axis import FILES, TimeDim
from cnm_dask.errors import InputError

# The time and the parameters of a solution, as pairs of a name and a value.
_Solution = tuple[tuple[str, float], ...]
# The values at the points, each with its label.
_Fields = list[tuple[str, np.ndarray]]

_SECTION = re.compile(r"%\s*(Grid|Coordinates|Elements|Data)\s*(?:\((.*)\))?[\s,]*")
_SETTING = re.compile(r"([\w.]+)=([-+]?[\d.]+(?:[eE][-+]?\d+)?)")
# A unit after a value is followed by a separator or by the next label's expression. The expression
# itself would be followed by a bracket or an @.
_UNIT_OF_VALUE = r' (?![\w.]+=)[^\s,;"@(]+(?=[,;"]|  |\s*$| [^\s(]\S* [(@])'
_VALUE = rf'[^\s,;"]+(?:{_UNIT_OF_VALUE})?'
# The end of a label, as in "@ t=0, k=2", "@ 3: t=0" or "@ 1.5 s".
_SOLUTION = re.compile(rf"@ *(?:\d+: *)?{_VALUE}(?:[,;]? ?[\w.]+={_VALUE})*")
# What follows the name of an axis: perhaps a unit, and then a separator.
_AFTER_AXIS = re.compile(r'(?: \([^)]*\))?[\s,;"]+')
# A blank sets a unit apart from an expression such as sqrt(u).
_EXPRESSION_AND_UNIT = re.compile(r"(.*?)(?: \((\S*)\))?")


def is_field_export(lines: list[str]) -> bool:
    """Whether it is more than a plain table, as that of a probe is."""
    header = _header(lines)
    if _stated(header, "Table"):
        return False
    return any(_SECTION.fullmatch(line) for line in header) or bool(_SOLUTION.search(header[-1]))


def table_labels(lines: list[str], n_columns: int) -> list[str]:
    """The labels of a plain table, which may hold single blanks and commas.

    Long labels are only one blank apart. If they cannot be told apart, the columns are numbered,
    except for that of the times.
    """
    line = lines[-2].lstrip("% ").rstrip()
    for labels in (
        re.split(r"\s{2,}|\t", line),
        split_cells(line, ",") if "," in lines[-1] else [],
        re.split(r"\s{2,}|(?<=\)) ", line),
        re.split(r"\s{2,}|(?<=[)\d]) (?=[A-Za-z])", line),
    ):
        if len(labels) == n_columns:
            return labels
    if clock := re.match(r"(Time|t) \(\w+\)(?=  )", line):
        return [clock[0], *(f"column_{index}" for index in range(1, n_columns))]
    return []


def mark_snapshot(table: Table, path: Path, lines: list[str]) -> Table:
    """The rows of a stationary field are points, however they are scattered."""
    if _stated(_header(lines), "Dimension") in ("2", "3") and table.stamps() is None:
        return replace(table, is_snapshot=True)
    return table


def read_export(path: Path, lines: list[str], time_dim: TimeDim) -> list[Table]:
    """One snapshot, or else a record for each combination of the parameters."""
    header = _header(lines)
    if any(_SECTION.fullmatch(line) for line in header):
        points, fields = _read_sections(path, lines)
    else:
        points, fields = _read_spreadsheet(path, lines, header)
    n_nodes = int(_stated(header, "Nodes") or 0)
    if points.shape[1] < n_nodes or len(fields) < int(_stated(header, "Expressions") or 1):
        raise cut_short(path)
    length_unit = _stated(header, "Length unit")
    positions = {
        axis: xr.Variable(ROW, values, {"units": length_unit} if length_unit else {})
        for axis, values in zip("xyz", points, strict=False)
    }

    solutions = _by_solution(path, fields, positions)
    if len(solutions) == 1:
        ((solution, columns),) = solutions.items()
        time = dict(solution).get("t")
        return [Table(positions | columns, solution_time=time, is_snapshot=True)]
    clock = _clock(path, list(solutions), time_dim)
    runs: dict[_Solution, dict[float, dict[str, xr.Variable]]] = {}
    for solution, columns in solutions.items():
        parameters = dict(solution)
        time = parameters.pop(clock)
        runs.setdefault(tuple(parameters.items()), {})[time] = columns
    return [_as_record(positions, clock, run, parameters) for parameters, run in runs.items()]


def _header(lines: list[str]) -> list[str]:
    header = []
    for line in filter(str.strip, lines):
        if not line.startswith("%"):
            break
        header.append(line)
    return header or [""]


def _stated(header: list[str], key: str) -> str:
    match = re.search(rf"^% {key}[:,;]\s*([^\s,;]+)", "\n".join(header), re.M)
    return match[1] if match else ""


def _read_spreadsheet(
    path: Path, lines: list[str], header: list[str]
) -> tuple[np.ndarray, _Fields]:
    """The points as (axis, point), and the fields. Each is a column."""
    rows = [row for row in enumerate(lines, start=1) if row[1].strip() and row[1][0] != "%"]
    if not rows:
        raise cut_short(path)
    cells = parse_rows(path, rows, find_separator(rows)).dropna(axis=1, how="all")
    line = header[-1].lstrip("% ")
    ends = [match.end() for match in _SOLUTION.finditer(line)]
    labels = [line[start:end].strip(' \t,;"') for start, end in pairwise([0, *ends])]
    # The names of the axes stand before the first label.
    n_axes = int(_stated(header, "Dimension") or cells.shape[1] - len(labels))
    *axes, labels[0] = _AFTER_AXIS.split(labels[0], maxsplit=n_axes)
    columns = []
    for index, label in enumerate([*axes, *labels]):
        if index not in cells:
            columns.append(np.full(len(rows), np.nan))
        elif (values := column_values(path, label, cells[index], rows, False)) is not None:
            columns.append(values)
    if len(columns) != n_axes + len(labels) or max(cells.columns) >= len(columns):
        raise InputError(
            f"The header of {path} does not name a time for each column of values. Export it again "
            "with its header, and with the same times for all expressions."
        )
    return np.array(columns[:n_axes]), list(zip(labels, columns[n_axes:], strict=True))


def _read_sections(path: Path, lines: list[str]) -> tuple[np.ndarray, _Fields]:
    """The points as (axis, point), and the fields. Each is a section, in which x varies fastest."""
    marks = [(index, _SECTION.fullmatch(line)) for index, line in enumerate(lines) if "%" in line]
    starts = [(index, mark) for index, mark in marks if mark]
    stops = [index for index, _ in starts[1:]] + [len(lines)]
    points = np.empty((0, 0))
    fields = []
    for (start, mark), stop in zip(starts, stops, strict=True):
        if mark[1] == "Elements":
            continue
        section = [line for line in lines[start + 1 : stop] if line.strip()]
        comments = [line.strip('% ,"') for line in section if line.startswith("%")]
        rows = [re.sub("[,;]", " ", line).split() for line in section if not line.startswith("%")]
        if mark[1] == "Grid":
            ticks = [np.array(row, float) for row in rows]
            points = np.reshape(np.meshgrid(*ticks[::-1], indexing="ij")[::-1], (len(ticks), -1))
        elif mark[1] == "Coordinates":
            points = np.array(rows, float).T
        else:
            values = np.array([cell for row in rows for cell in row], float)
            if len(values) != points.shape[1]:
                raise cut_short(path)
            fields.append((mark[2] or "".join(comments[:1]) or "data", values))
    return points, fields


def _by_solution(
    path: Path, fields: _Fields, positions: dict[str, xr.Variable]
) -> dict[_Solution, dict[str, xr.Variable]]:
    """The expressions of each solution."""
    solutions: dict[_Solution, dict[str, xr.Variable]] = {}
    for label, values in fields:
        quantity, _, settings = label.partition("@")
        match = _EXPRESSION_AND_UNIT.fullmatch(quantity.strip())
        assert match is not None
        name, unit = match.groups()
        if name in ("x", "y", "z"):
            if name in positions and np.array_equal(values, positions[name]):
                continue
            name = f"spatial_{name}"  # such as the position of a moving mesh
        if "=" not in settings:
            settings = f"parameter={settings.strip()}"
        solution = tuple((key, float(value)) for key, value in _SETTING.findall(settings))
        columns = solutions.setdefault(solution, {})
        if name in columns and not np.array_equal(columns[name], values, equal_nan=True):
            raise InputError(
                f"{path} has different values under one label, {label!r}. Export times that "
                "differ in their printed digits, and each solution once."
            )
        columns[name] = xr.Variable(ROW, values, {"units": unit} if unit else {})
    if len({frozenset(columns) for columns in solutions.values()}) > 1:
        raise cut_short(path)
    return solutions


def _clock(path: Path, solutions: list[_Solution], time_dim: TimeDim) -> str:
    """The parameter that is time."""
    if time_dim == FILES:
        raise InputError(f"{path} holds {len(solutions)} snapshots. Leave out `time_dim=`.")
    parameters = [name for name, _ in solutions[0]]
    for name in (time_dim, "t", "Time", "time"):
        if name in parameters:
            return str(name)
    raise InputError(
        f"{path} holds solutions for several values of {' and '.join(parameters)}, and no times. "
        f"If they follow each other as times do, say `time_dim={parameters[0]!r}`."
    )


def _as_record(
    positions: dict[str, xr.Variable],
    clock: str,
    run: dict[float, dict[str, xr.Variable]],
    parameters: _Solution,
) -> Table:
    """The table with a row for each time. `run` holds the expressions at each."""
    fields = {
        name: xr.Variable(("time", ROW), [at[name].values for at in run.values()], first.attrs)
        for name, first in next(iter(run.values())).items()
    }
    laid_out = at_their_points(fields, Table(positions)).rename_dims(time=ROW)
    columns = {name: laid_out.variables[name] for name in fields}
    columns[clock] = xr.Variable(ROW, list(run))
    declare_role(columns[clock], STAMPS)
    return Table(
        columns,
        coords={str(axis): values.variable for axis, values in laid_out.coords.items()},
        scalars=dict(parameters),
        listed=list(fields),
        n_rows=len(run),
    )
