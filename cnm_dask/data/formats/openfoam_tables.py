"""OpenFOAM's tables of probes and forces, in which brackets enclose each vector or tensor."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import xarray as xr

from cnm_dask.data.formats.source import component_dim
from cnm_dask.data.roles.columns import ROW, Table

# The components of a vector and of a symmetric tensor, by their number.
_COMPONENTS = {
    3: ("x", "y", "z"),
    6: ("xx", "xy", "xz", "yy", "yz", "zz"),
}
# A probe outside the mesh reads this or less.
_OUTSIDE_THE_MESH = -1e300


def force_labels(lines: list[str], n_columns: int) -> list[str]:
    """A label for each column. The first row, which ends `lines`, shows which names are vectors."""
    *header, first_row = lines
    names = _quantities(header[-1].lstrip("# "))
    if len(names) == n_columns:
        return names
    # A number outside brackets gives an empty group.
    groups = re.findall(r"\(([^()]*)\)|[^\s()]+", first_row)
    widths = [len(group.split()) or 1 for group in groups]
    if len(widths) != len(names):
        return ["Time", *(f"column_{index}" for index in range(1, n_columns))]
    labels = []
    for name, width in zip(names, widths, strict=True):
        if width == 1:
            labels.append(name)
        else:
            labels += [f"{name}_{component}" for component in _COMPONENTS.get(width, range(width))]
    return labels


def probe_labels(lines: list[str], n_columns: int) -> list[str]:
    """Stand-ins, until `join_probes` makes one variable of the columns."""
    return ["Time", *map(str, range(1, n_columns))]


def join_probes(table: Table, path: Path, lines: list[str]) -> Table:
    """Make the probes one variable, named like the file, with the positions from the header."""
    probes = re.findall(r"^# Probe \d+ \(([^)]*)\)", "\n".join(lines), re.M)
    table = table.blanked(lambda name, values: values <= _OUTSIDE_THE_MESH)
    clock, *columns = table.columns.values()
    values = np.column_stack([column.values for column in columns])

    dims = [ROW, "probe"]
    shape = [len(values), len(probes)]
    n_components = len(columns) // len(probes)
    if n_components > 1:
        dims.append(component_dim(n_components))
        shape.append(n_components)
    positions = np.array([probe.split() for probe in probes], float).T
    return replace(
        table,
        listed=["Time", path.name],
        columns={"Time": clock, path.name: xr.Variable(dims, values.reshape(shape))},
        coords={axis: ("probe", position) for axis, position in zip("xyz", positions, strict=True)},
    )


def _quantities(line: str) -> list[str]:
    """The names in a header, where forces(pressure viscous) stands for two."""
    names = []
    for name, in_brackets in re.findall(r"([^\s(]*)(?:\(([^)]*)\))?", line):
        parts = re.findall(r"[^\s,]+", in_brackets)
        if parts:
            names += [f"{name}_{part}".lstrip("_") for part in parts]
        elif name:
            names.append(name)
    return names
