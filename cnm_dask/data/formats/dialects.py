"""How solvers and instruments depart from a plain table. Each is known by its first lines."""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path

import numpy as np

from cnm_dask.data.formats import comsol, openfoam_tables
from cnm_dask.data.formats.tecplot_header import tecplot_labels
from cnm_dask.data.notices import logger
from cnm_dask.data.roles.columns import Table, without_rejected
from cnm_dask.data.roles.role import DERIVED_FROM_VELOCITY, STAMPS, Role
from cnm_dask.errors import InputError

log = logger(__name__)

# The signatures are looked for in this much of a file. That covers a long header, and keeps the
# search quick in a table with very wide rows.
_SEARCHED_LINES = 200
_SEARCHED_CHARACTERS = 50_000

_QUOTED = re.compile(r'"([^"]*)"')
_PLUMED_FIELDS = "#! FIELDS"
_OF_THE_SOLVER = Role("clutter", "it describes the solver and not the flow")

# The names of the columns in a file of DaVis 8 or earlier, by their number.
_DAVIS_NAMES = {4: "xyuv", 5: "xyuvw", 6: "xyzuvw"}
# The bits of the column Status in Dantec's files.
_DANTEC_REJECTED = 1
_DANTEC_OUTSIDE = 2
_DANTEC_DISABLED = 4
_DANTEC_SUBSTITUTED = 16
# What stands for a missing value.
_FLUXNET_MISSING = -9999
_NDBC_MISSING_IN_SPECTRUM = 999
_NDBC_MISSING = {
    **dict.fromkeys(["WSPD", "GST", "WVHT", "DPD", "APD", "VIS", "TIDE"], 99),
    **dict.fromkeys(["WDIR", "WD", "MWD", "ATMP", "WTMP", "DEWP"], 999),
    **dict.fromkeys(["PRES", "BAR"], 9999),
}


@dataclass(frozen=True)
class Dialect:
    """What one program's tables need beyond the rules for a plain table.

    Attributes
    ----------
    signature : str
        A pattern that is found at the start of its files.
    header_lines : int
        So many first lines are never rows, even if they hold numbers.
    labels : callable, optional
        Takes the lines up to and including the first row, and the number of columns. Returns
        labels such as u[m/s].
    rewrite : tuple of str, optional
        A pattern in the rows, and what replaces it before they are parsed.
    roles : mapping
        The roles of columns, by a pattern for their labels.
    has_units : bool
        Whether brackets in a label hold a unit.
    finish : callable, optional
        Takes the parsed table, the file's path and its lines, and returns the final table.
    check : callable, optional
        Takes the file's path and its lines before they are parsed, and may refuse them.
    is_recent : bool
        Whether the stores of earlier releases were fitted to such files as to plain tables.
    """

    signature: str
    header_lines: int = 0
    labels: Callable[[list[str], int], list[str]] | None = None
    rewrite: tuple[str, str] | None = None
    roles: Mapping[str, Role] = field(default_factory=dict)
    has_units: bool = True
    finish: Callable[[Table, Path, list[str]], Table] | None = None
    check: Callable[[Path, list[str]], None] | None = None
    is_recent: bool = False


def dialect_of(lines: list[str], earlier: bool) -> Dialect:
    """The first dialect whose signature is found, or else `PLAIN`. `earlier` skips recent ones."""
    filled_lines = [line for line in lines[:_SEARCHED_LINES] if line.strip()]
    start = "\n".join(filled_lines)[:_SEARCHED_CHARACTERS]
    for dialect in DIALECTS.values():
        if not (earlier and dialect.is_recent) and re.search(dialect.signature, start):
            return dialect
    return PLAIN


def _with_units(names: list[str], units: list[str]) -> list[str]:
    padded_units = units + [""] * len(names)
    pairs = zip(names, padded_units, strict=False)
    return [f"{name}[{unit}]" if unit else name for name, unit in pairs]


def _fluent_labels(lines: list[str], n_columns: int) -> list[str]:
    return _QUOTED.findall(lines[-2])


def _tsi_labels(lines: list[str], n_columns: int) -> list[str]:
    """Insight writes "U m/s" for U[m/s]."""
    return [re.sub(r"^([XYZUVW]) (\S+)$", r"\1[\2]", label) for label in tecplot_labels(lines[0])]


def _davis_labels(lines: list[str], n_columns: int) -> list[str]:
    """Up to version 8, the header has a quantity and a unit for each axis, and for the vectors."""
    words = _QUOTED.findall(lines[0])
    if len(words) == n_columns and not re.search(r"\dD-vector", lines[0]):
        return words
    names = list(_DAVIS_NAMES.get(n_columns, ""))
    units = words[1::2] or [""]
    position_unit = units[0]
    velocity_unit = units[-1]
    return _with_units(names, [position_unit if name in "xyz" else velocity_unit for name in names])


def _toa5_labels(lines: list[str], n_columns: int) -> list[str]:
    """The second line holds the names, and the third the units."""
    return _with_units(_QUOTED.findall(lines[1]), _QUOTED.findall(lines[2]))


def _ndbc_labels(lines: list[str], n_columns: int) -> list[str]:
    """A line of units may follow the line of names."""
    header = [line.lstrip("#").split() for line in lines if line.startswith(("#", "YY"))]
    names, *lines_below = header
    return _with_units(names, lines_below[0] if lines_below else [])


def _openfast_labels(lines: list[str], n_columns: int) -> list[str]:
    """A line of names and one of units stand above the rows."""
    names, units = (line.split() for line in lines[-3:-1])
    return _with_units(names, [re.sub(r"^\((.*)\)$", r"\1", unit) for unit in units])


def _plumed_labels(lines: list[str], n_columns: int) -> list[str]:
    return next(line for line in lines if line.startswith(_PLUMED_FIELDS)).split()[2:]


def _check_plumed_headers(path: Path, lines: list[str]) -> None:
    """Each restart repeats the header, whose lines SET give the range of each periodic variable."""
    header = {number: line for number, line in enumerate(lines, start=1) if line.startswith("#!")}
    fields = _plumed_labels(list(header.values()), 0)
    for number, line in header.items():
        if line.startswith(_PLUMED_FIELDS) and line.split()[2:] != fields:
            raise InputError(
                f"From line {number} on, {path} has other fields. Split it before that line, and "
                "pass both parts."
            )
    ranged = {word for line in header.values() for word in line.split()[2:3]}
    if periodic := [name for name in fields if f"min_{name}" in ranged]:
        log.warning(
            "Periodic variables are modeled as plain numbers, which jump where they wrap around: "
            "%s. If they do, print their sines and cosines and model those.",
            ", ".join(map(repr, periodic)),
        )


def _blank_ndbc_gaps(table: Table, path: Path, lines: list[str]) -> Table:
    def is_missing(name: str, values: np.ndarray) -> np.ndarray:
        is_frequency = re.fullmatch(r"\d*\.\d+", name)
        mark = _NDBC_MISSING_IN_SPECTRUM if is_frequency else _NDBC_MISSING.get(name, np.nan)
        return values == mark

    return table.blanked(is_missing)


def _blank_fluxnet_gaps(table: Table, path: Path, lines: list[str]) -> Table:
    return table.blanked(lambda name, values: values == _FLUXNET_MISSING)


def _keep_last_iterations(table: Table, path: Path, lines: list[str]) -> Table:
    """SU2 can write each inner iteration. The last one of a time step is its result."""
    steps = table.columns["Time_Iter"].values
    if not np.ptp(steps):
        return table
    is_last = np.append(np.diff(steps) != 0, True)
    return replace(
        table,
        columns={name: column[is_last] for name, column in table.columns.items()},
        words={name: words[is_last] for name, words in table.words.items()},
        left_out={"they are inner iterations before the last": int((~is_last).sum())},
    )


def _blank_rejected_vectors(
    flag_column: str,
    is_valid: Callable[[np.ndarray], np.ndarray],
    table: Table,
    path: Path,
    lines: list[str],
) -> Table:
    if flag_column not in table.columns:
        return table
    flags = np.nan_to_num(table.columns[flag_column].values).astype(int)
    return replace(table, columns=without_rejected(table.columns, is_valid(flags)))


def _is_valid_for_dantec(status: np.ndarray) -> np.ndarray:
    is_faulty = (status & (_DANTEC_REJECTED | _DANTEC_OUTSIDE | _DANTEC_DISABLED)) != 0
    is_substituted = (status & _DANTEC_SUBSTITUTED) != 0
    return ~is_faulty | is_substituted


PLAIN = Dialect(signature="")
_DROP_BRACKETS = (r"[()]", " ")
_SU2_SOLVER_LABELS = (
    r"(?:rms|max|bgs|avg|relrms)\[.*|Time\(sec\).*|Time_Step|.*CFL.*|LinSol.*|Cauchy.*|RefForce"
)
_PIVLAB_DERIVED_LABELS = r"(?:vorticity|magnitude|divergence|dcev|Q crit|simple|vector dir).*"
DIALECTS = {
    "OpenFOAM probes": Dialect(
        signature=r"\A# Probe 0 \(",
        labels=openfoam_tables.probe_labels,
        rewrite=_DROP_BRACKETS,
        finish=openfoam_tables.join_probes,
    ),
    "OpenFOAM forces": Dialect(
        signature=r"(?m)^# Time\b.*\n\s*\d\S*\s.*\(",
        labels=openfoam_tables.force_labels,
        rewrite=_DROP_BRACKETS,
        has_units=False,
    ),
    "OpenFOAM surface": Dialect(
        signature=r"\A# \S+\s+(?:POINT|FACE)_DATA",
        roles={"area_[xyz]": Role("clutter", "it describes the surface")},
    ),
    "Fluent report": Dialect(
        signature=r'(?m)^\("(?:Time Step|Iteration|flow-time)" .*\)\s*$',
        labels=_fluent_labels,
        roles={"delta-time|iters-per-timestep": _OF_THE_SOLVER},
        has_units=False,
    ),
    "SU2 history": Dialect(
        signature=r'\A\s*"Time_Iter"\s*,',
        roles={_SU2_SOLVER_LABELS: _OF_THE_SOLVER},
        has_units=False,
        finish=_keep_last_iterations,
    ),
    "TSI Insight": Dialect(
        signature=r'\ATITLE=.*VARIABLES=.*"CHC".*ZONE',
        header_lines=1,
        labels=_tsi_labels,
        finish=partial(_blank_rejected_vectors, "CHC", lambda code: code > 0),
    ),
    "LaVision DaVis": Dialect(
        signature=r"\A#DaVis .*vector",
        header_lines=1,
        labels=_davis_labels,
    ),
    "Dantec DynamicStudio": Dialect(
        signature=r"DynamicStudio",
        roles={r"(?:Length|[UVW] pix)\b.*": DERIVED_FROM_VELOCITY},
        finish=partial(_blank_rejected_vectors, "Status", _is_valid_for_dantec),
    ),
    "PIVlab": Dialect(
        signature=r"Vector type \[-\]",
        roles={_PIVLAB_DERIVED_LABELS: DERIVED_FROM_VELOCITY},
        finish=partial(_blank_rejected_vectors, "Vector type", lambda code: code != 0),
    ),
    "Campbell TOA5": Dialect(
        signature=r'\A"?TOA5"?,',
        header_lines=4,
        labels=_toa5_labels,
    ),
    "NDBC buoy": Dialect(
        signature=r"\A#?YY(?:YY)? +MM +DD +hh",
        header_lines=1,
        labels=_ndbc_labels,
        rewrite=(r"\bMM\b", "NaN"),
        finish=_blank_ndbc_gaps,
    ),
    "FLUXNET": Dialect(
        signature=r"(?m)^TIMESTAMP_START,",
        finish=_blank_fluxnet_gaps,
    ),
    "LabVIEW": Dialect(
        signature=r"\ALabVIEW Measurement",
        roles={"X_Value": STAMPS},
    ),
    "COMSOL": Dialect(
        signature=r"(?m)^% Version[:,;]\s*COMSOL|\A%.*(?:\n%.*)* @ t=",
        labels=comsol.table_labels,
        finish=comsol.mark_snapshot,
        is_recent=True,
    ),
    "OpenFAST": Dialect(
        signature=r"(?m)redictions were generated (?s:.*)^\s*Time\s.*\n\s*\(s(?:ec)?\)",
        labels=_openfast_labels,
        rewrite=(r"^\s*This output file was closed on .*", ""),
        roles={r"(?i).*\[INVALID\]": Role("clutter", "the solver marks it as invalid")},
        is_recent=True,
    ),
    "PLUMED": Dialect(
        signature=rf"(?m)^{_PLUMED_FIELDS} ",
        labels=_plumed_labels,
        has_units=False,
        check=_check_plumed_headers,
        is_recent=True,
    ),
}
