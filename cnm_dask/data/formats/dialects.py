"""How solvers and instruments depart from a plain table. Each is known by its first lines."""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
import xarray as xr

from cnm_dask.data.roles.columns import ROW, Table, without_rejected
from cnm_dask.data.roles.role import STAMPS, Role

_QUOTED = re.compile(r'"([^"]*)"')
_OF_THE_SOLVER = Role("clutter", "it describes the solver and not the flow")
_DERIVED = Role("clutter", "it is derived from the velocity")
_COMPONENTS = {3: "x y z".split(), 6: "xx xy xz yy yz zz".split()}  # noqa: SIM905
_NDBC_MISSING = {999: "WDIR WD MWD ATMP WTMP DEWP", 9999: "PRES BAR"}
_NDBC_MISSING[99] = "WSPD GST WVHT DPD APD VIS TIDE"


@dataclass(frozen=True)
class Dialect:
    sign: str  # is found at the start of the file
    header: int = 0  # lines that are never rows
    # Takes the lines up to the first row, and the number of columns. Gives labels such as u[m/s].
    labels: Callable[[list[str], int], list[str]] | None = None
    rewrite: tuple[str, str] | None = None  # a pattern in the rows, and what replaces it
    roles: Mapping[str, Role] = field(default_factory=dict)  # by a pattern for the label
    has_units: bool = True  # whether brackets in a label hold a unit
    finish: Callable[[Table, Path, list[str]], Table] | None = None


def dialect_of(lines: list[str]) -> Dialect:
    start = "\n".join(line for line in lines[:200] if line.strip())[:50_000]
    return next((own for own in DIALECTS.values() if re.search(own.sign, start)), PLAIN)


def tecplot_labels(text: str) -> list[str]:
    found = re.search(r'VARIABLES\s*=((?:\s*,?\s*"[^"]*")+)', text, re.I)
    if found:
        return _QUOTED.findall(found[1])
    found = re.search(r"VARIABLES\s*=(.*?)(?:\b(?:ZONE|\w*AUXDATA)\b|\Z)", text, re.I | re.S)
    return re.findall(r"[^\s,]+", found[1]) if found else []


def _with_units(labels: list[str], units: list[str]) -> list[str]:
    pairs = zip(labels, units + [""] * len(labels), strict=False)
    return [f"{label}[{unit}]" if unit else label for label, unit in pairs]


def _tsi(lines: list[str], count: int) -> list[str]:
    return [re.sub(r"^([XYZUVW]) (\S+)$", r"\1[\2]", own) for own in tecplot_labels(lines[0])]


def _davis(lines: list[str], count: int) -> list[str]:
    """Up to version 8, the header has a quantity and a unit for each axis, and for the vectors."""
    words = _QUOTED.findall(lines[0])
    if len(words) == count and not re.search(r"\dD-vector", lines[0]):
        return words
    labels = {4: "xyuv", 5: "xyuvw", 6: "xyzuvw"}.get(count, "")
    units = words[1::2] or [""]
    return _with_units(list(labels), [units[0 if name in "xyz" else -1] for name in labels])


def _ndbc(lines: list[str], count: int) -> list[str]:
    labels, *others = (line.lstrip("#").split() for line in lines if line.startswith(("#", "YY")))
    return _with_units(labels, others[0] if others else [])


def _ndbc_missing(table: Table, path: Path, lines: list[str]) -> Table:
    marks = {name: mark for mark, names in _NDBC_MISSING.items() for name in names.split()}
    marks |= {name: 999 for name in table.columns if re.fullmatch(r"\d*\.\d+", name)}  # spectra
    return _blanked(table, lambda name, values: values == marks.get(name, np.nan))


def _blanked(table: Table, is_missing: Callable[[str, np.ndarray], np.ndarray]) -> Table:
    columns = {
        name: column.copy(data=np.where(is_missing(name, column.values), np.nan, column.values))
        for name, column in table.series.items()
        if column.dtype.kind == "f"
    }
    return replace(table, columns=table.columns | columns)


def _foam(lines: list[str], count: int) -> list[str]:
    """Names stand for vectors, as forces(pressure viscous) does for two."""
    *header, row = lines
    labels = []
    for name, inner in re.findall(r"([^\s(]*)(?:\(([^)]*)\))?", header[-1].lstrip("# ")):
        words = re.findall(r"[^\s,]+", inner)
        labels += [f"{name}_{word}".lstrip("_") for word in words] or [name] * bool(name)
    if len(labels) == count:
        return labels
    widths = [len(group.split()) or 1 for group in re.findall(r"\(([^()]*)\)|[^\s()]+", row)]
    if len(widths) != len(labels):
        return ["Time", *(f"column_{place}" for place in range(1, count))]
    return [
        f"{label}_{part}" if width > 1 else label
        for label, width in zip(labels, widths, strict=True)
        for part in _COMPONENTS.get(width, range(width))
    ]


def _probes(table: Table, path: Path, lines: list[str]) -> Table:
    """One variable, named like the file. A probe outside the mesh reads -1e300 or less."""
    places = re.findall(r"^# Probe \d+ \(([^)]*)\)", "\n".join(lines), re.M)
    clock, *columns = _blanked(table, lambda name, values: values <= -1e300).columns.values()
    values = np.column_stack([column.values for column in columns])
    width = len(columns) // len(places)
    dims = (ROW, "probe", "component" if width == 3 else f"component_{width}")[: 2 + (width > 1)]
    shape = (len(values), len(places), width)[: len(dims)]
    positions = np.array([place.split() for place in places], float).T
    return Table(
        {"Time": clock, path.name: xr.Variable(dims, values.reshape(shape))},
        coords={axis: ("probe", own) for axis, own in zip("xyz", positions, strict=True)},
    )


def _converged(table: Table, path: Path, lines: list[str]) -> Table:
    """SU2 can write each inner iteration. The last one of a time step is its result."""
    if not np.ptp(steps := table.columns["Time_Iter"].values):
        return table
    last = np.append(np.diff(steps) != 0, True)
    return replace(table, columns={name: column[last] for name, column in table.columns.items()})


def _flagged(
    flag: str, is_valid: Callable[[np.ndarray], np.ndarray]
) -> Callable[[Table, Path, list[str]], Table]:
    def finish(table: Table, path: Path, lines: list[str]) -> Table:
        if flag not in table.columns:
            return table
        valid = is_valid(np.nan_to_num(table.columns[flag].values).astype(int))
        return replace(table, columns=without_rejected(table.columns, valid))

    return finish


PLAIN = Dialect("")
_BRACKETS = (r"[()]", " ")
DIALECTS = {
    "OpenFOAM probes": Dialect(
        r"\A# Probe 0 \(",
        labels=lambda lines, count: ["Time", *map(str, range(1, count))],
        rewrite=_BRACKETS,
        finish=_probes,
    ),
    "OpenFOAM forces": Dialect(
        r"(?m)^# Time\b.*\n\s*\d\S*\s.*\(", labels=_foam, rewrite=_BRACKETS, has_units=False
    ),
    "OpenFOAM surface": Dialect(
        r"\A# \S+\s+(?:POINT|FACE)_DATA",
        roles={"area_[xyz]": Role("clutter", "it describes the surface")},
    ),
    "Fluent report": Dialect(
        r'(?m)^\("(?:Time Step|Iteration|flow-time)" .*\)\s*$',
        labels=lambda lines, count: _QUOTED.findall(lines[-2]),
        roles={"delta-time|iters-per-timestep": _OF_THE_SOLVER},
        has_units=False,
    ),
    "SU2 history": Dialect(
        r'\A\s*"Time_Iter"\s*,',
        roles={r"(?:rms|max|bgs|avg|relrms)\[.*|Time\(sec\).*|Time_Step|.*CFL.*|LinSol.*|"
               r"Cauchy.*|RefForce": _OF_THE_SOLVER},
        has_units=False,
        finish=_converged,
    ),
    "TSI Insight": Dialect(
        r'\ATITLE=.*VARIABLES=.*"CHC".*ZONE', 1, _tsi, finish=_flagged("CHC", lambda code: code > 0)
    ),
    "LaVision DaVis": Dialect(r"\A#DaVis .*vector", 1, _davis),
    "Dantec DynamicStudio": Dialect(
        r"DynamicStudio",
        roles={r"(?:Length|[UVW] pix)\b.*": _DERIVED},
        # Its bits say: 1 rejected, 2 outside, 4 disabled, 16 substituted.
        finish=_flagged("Status", lambda bits: (bits & 7 == 0) | (bits & 16 > 0)),
    ),
    "PIVlab": Dialect(
        r"Vector type \[-\]",
        roles={r"(?:vorticity|magnitude|divergence|dcev|Q crit|simple|vector dir).*": _DERIVED},
        finish=_flagged("Vector type", lambda kind: kind != 0),
    ),
    "Campbell TOA5": Dialect(
        r'\A"?TOA5"?,',
        4,
        lambda lines, count: _with_units(*(_QUOTED.findall(line) for line in lines[1:3])),
    ),
    "NDBC buoy": Dialect(
        r"\A#?YY(?:YY)? +MM +DD +hh", 1, _ndbc, (r"\bMM\b", "NaN"), finish=_ndbc_missing
    ),
    "FLUXNET": Dialect(
        r"(?m)^TIMESTAMP_START,",
        finish=lambda table, path, lines: _blanked(table, lambda name, values: values == -9999),
    ),
    "LabVIEW": Dialect(r"\ALabVIEW Measurement", roles={"X_Value": STAMPS}),
}  # fmt: skip
