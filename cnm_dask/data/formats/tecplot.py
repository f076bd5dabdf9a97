"""Tecplot's text files with several zones, or with values in blocks. Others are plain tables.

A zone has settings, as in I=3, J=2, and then a stream of numbers. These run point by point, or in
a block for each variable. A zone leaves out the variables that it shares with an earlier zone, and
the passive ones, which are zero.
"""

import re
from dataclasses import dataclass, replace
from math import prod
from pathlib import Path

import numpy as np
import xarray as xr

from cnm_dask.data.accounting import Share
from cnm_dask.data.formats.tecplot_header import tecplot_labels
from cnm_dask.data.formats.text_header import named_columns
from cnm_dask.data.roles import names
from cnm_dask.data.roles.columns import ROW, Table
from cnm_dask.data.roles.role import Role
from cnm_dask.errors import InputError

_ZONE = re.compile(r"^[ \t]*ZONE\b", re.I | re.M)
_COMMENT = re.compile(r"^[ \t]*#.*", re.M)
_FIRST_NUMBER = re.compile(r"^[ \t]*(?:[-+.\d]|nan\b)", re.I | re.M)
_NEXT_RECORD = re.compile(r"^[ \t]*(?:TEXT|GEOMETRY|TITLE|VARIABLES|\w*AUXDATA)\b", re.I | re.M)
_SETTING = re.compile(r'(\w+)\s*=\s*("[^"]*"|\([^)]*\)|[^\s,]+)')
# As in VARLOCATION=([3-4]=CELLCENTERED).
_CELL_CENTRED = re.compile(r"\[([^\]]*)\]\s*=\s*CELLCENTERED", re.I)
# As in VARSHARELIST=([1,2]=1). Without a number, the zone before is meant.
_SHARED_WITH_ZONE = re.compile(r"\[([^\]]*)\](?:\s*=\s*(\d+))?")
# 6*0.0 stands for six zeros.
_REPETITION = re.compile(r"(\d+)\*([^\s,]+)")


@dataclass(frozen=True)
class _Zone:
    values: list[np.ndarray]  # for each variable
    on_cells: set[int]  # the variables that have a value for each cell, and not for each node
    time: float | None


def is_plain_table(text: str) -> bool:
    """Whether it is no Tecplot file, or has one zone with a line for each point."""
    header, *zones = _ZONE.split(text, 2)
    labels = tecplot_labels(header) if zones else []
    if not labels:
        return True
    settings, numbers = _settings_and_numbers(zones[0])
    first_row = re.findall(r"[^\s,]+", numbers.partition("\n")[0])
    states_its_size = bool({"I", "N", "NODES"} & set(settings))
    rows_are_wrapped = states_its_size and len(first_row) < len(labels)
    return len(zones) == 1 and not _is_in_blocks(settings) and not rows_are_wrapped


def read_zones(path: Path, text: str) -> list[Table]:
    """A table for each time. Zones of one time are parts of it."""
    header, *zone_texts = _ZONE.split(_COMMENT.sub("", text))
    labels = tecplot_labels(header)
    zones: list[_Zone] = []
    for zone_text in zone_texts:
        zones.append(_parse_zone(path, zone_text, len(labels), zones))

    zones_at: dict[float, list[_Zone]] = {}
    for zone in zones:
        if zone.time is not None:
            zones_at.setdefault(zone.time, []).append(zone)
    if len(zones_at) > 1:
        tables = [_as_table(path, labels, parts, time) for time, parts in zones_at.items()]
        unread: dict[str, Role] = {
            Share(f"zone {number} of {path.name}"): Role("omitted", "it has no time, as others do")
            for number, zone in enumerate(zones, start=1)
            if zone.time is None
        }
        return [replace(table, unread=unread, is_snapshot=True) for table in tables]
    if len(zones) > 1 and _have_the_same_points(zones, labels):
        return [replace(_as_table(path, labels, [zone], None), is_snapshot=True) for zone in zones]
    return [_as_table(path, labels, zones, zones[0].time)]


def _have_the_same_points(zones: list[_Zone], labels: list[str]) -> bool:
    positions = [index for index, label in enumerate(labels) if names.axis_of_column(label)]
    return bool(positions) and all(
        np.array_equal(zone.values[index], zones[0].values[index])
        for zone in zones
        for index in positions
    )


def _as_table(path: Path, labels: list[str], zones: list[_Zone], time: float | None) -> Table:
    columns = []
    for index in range(len(labels)):
        dim = "cell" if index in zones[0].on_cells else ROW
        columns.append(xr.Variable(dim, np.concatenate([zone.values[index] for zone in zones])))
    by_name = named_columns(path, labels, columns)
    return Table(by_name, solution_time=time, listed=list(by_name))


def _settings_and_numbers(zone_text: str) -> tuple[dict[str, str], str]:
    first_number = _FIRST_NUMBER.search(zone_text)
    start = first_number.start() if first_number else len(zone_text)
    settings = {key.upper(): value.strip('"') for key, value in _SETTING.findall(zone_text[:start])}
    return settings, _NEXT_RECORD.split(zone_text[start:], 1)[0]


def _is_in_blocks(settings: dict[str, str]) -> bool:
    return "BLOCK" in settings.get("DATAPACKING", settings.get("F", "")).upper()


def _parse_zone(path: Path, zone_text: str, n_variables: int, earlier: list[_Zone]) -> _Zone:
    settings, number_text = _settings_and_numbers(zone_text)
    numbers = _parse_numbers(number_text)
    on_cells = _variables_on_cells(settings)
    shared = _shared_variables(settings, previous_zone=len(earlier))
    passive = _variable_indices(settings.get("PASSIVEVARLIST", ""))
    stored = [index for index in range(n_variables) if index not in shared and index not in passive]

    shape = [int(settings[axis]) for axis in "IJK" if axis in settings]
    implied_nodes = prod(shape) if shape else len(numbers) // max(1, len(stored))
    implied_cells = prod(max(1, length - 1) for length in shape)
    n_nodes = int(settings.get("NODES", settings.get("N", implied_nodes)))
    n_cells = int(settings.get("ELEMENTS", settings.get("E", implied_cells)))
    sizes = [n_cells if index in on_cells else n_nodes for index in range(n_variables)]
    n_values = sum(sizes[index] for index in stored)
    # In a zone without a shape, the list of elements follows the values.
    if len(numbers) < n_values or (shape and len(numbers) > n_values):
        raise InputError(
            f"Zone {len(earlier) + 1} of {path} has {len(numbers)} numbers and not {n_values}. "
            "If the file is cut short, write it again."
        )

    if _is_in_blocks(settings) or on_cells:
        block_ends = np.cumsum([sizes[index] for index in stored], dtype=int)
        columns = np.split(numbers, block_ends)[:-1]
    else:
        columns = list(numbers[:n_values].reshape(n_nodes, -1).T)
    values = dict(zip(stored, columns, strict=True))
    for index, zone_number in shared.items():
        values[index] = earlier[zone_number - 1].values[index]
    for index in passive:
        values[index] = np.zeros(sizes[index])
    time = float(settings["SOLUTIONTIME"]) if "SOLUTIONTIME" in settings else None
    return _Zone([values[index] for index in range(n_variables)], on_cells, time)


def _variables_on_cells(settings: dict[str, str]) -> set[int]:
    lists = _CELL_CENTRED.findall(settings.get("VARLOCATION", ""))
    return {index for listed in lists for index in _variable_indices(listed)}


def _shared_variables(settings: dict[str, str], previous_zone: int) -> dict[int, int]:
    """For each shared variable, the number of the zone that holds it, counted from 1."""
    shared = dict.fromkeys(_variable_indices(settings.get("D", "")), previous_zone)
    for listed, zone_number in _SHARED_WITH_ZONE.findall(settings.get("VARSHARELIST", "")):
        shared |= dict.fromkeys(_variable_indices(listed), int(zone_number or previous_zone))
    return shared


def _parse_numbers(text: str) -> np.ndarray:
    if "*" in text:
        text = _REPETITION.sub(lambda match: f"{match[2]} " * int(match[1]), text)
    # Commas may separate the numbers, and Fortran writes 1d-3 for 1e-3.
    text = text.translate(str.maketrans(",dD", " ee"))
    return np.array(text.split(), float)


def _variable_indices(listed: str) -> list[int]:
    """The indices, counted from 0, of the variables in a list such as 1,3-5."""
    indices: list[int] = []
    for first, last in re.findall(r"(\d+)(?:\s*-\s*(\d+))?", listed):
        indices.extend(range(int(first) - 1, int(last or first)))
    return indices
