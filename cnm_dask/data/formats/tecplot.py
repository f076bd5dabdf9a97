"""Tecplot's text files with several zones, or with values in blocks. Others are plain tables."""

import re
from dataclasses import dataclass
from math import prod
from pathlib import Path

import numpy as np
import xarray as xr

from cnm_dask.data.formats.dialects import tecplot_labels
from cnm_dask.data.formats.text import named_columns
from cnm_dask.data.roles import names
from cnm_dask.data.roles.columns import ROW, Table
from cnm_dask.errors import InputError

_ZONE = re.compile(r"^[ \t]*ZONE\b", re.I | re.M)
_FIRST_NUMBER = re.compile(r"^[ \t]*(?:[-+.\d]|nan\b)", re.I | re.M)
_NEXT_RECORD = re.compile(r"^[ \t]*(?:TEXT|GEOMETRY|TITLE|VARIABLES|\w*AUXDATA)\b", re.I | re.M)
_SETTING = re.compile(r'(\w+)\s*=\s*("[^"]*"|\([^)]*\)|[^\s,]+)')


@dataclass(frozen=True)
class _Zone:
    values: list[np.ndarray]  # for each variable
    on_cells: set[int]
    time: float | None


def is_plain(text: str) -> bool:
    """Whether it is no Tecplot file, or has one zone with a line for each point."""
    before, *zones = _ZONE.split(text, 2)
    if not zones or not (labels := tecplot_labels(before)):
        return True
    settings, numbers = _split(zones[0])
    first_row = re.findall(r"[^\s,]+", numbers.partition("\n")[0])
    is_wrapped = len(first_row) < len(labels) and bool({"I", "N", "NODES"} & set(settings))
    return len(zones) == 1 and not _is_in_blocks(settings) and not is_wrapped


def read_zones(path: Path, text: str) -> list[Table]:
    """A table for each time. Zones of one time are parts of it."""
    before, *texts = _ZONE.split(re.sub(r"(?m)^[ \t]*#.*", "", text))
    labels, zones = tecplot_labels(before), list[_Zone]()
    for own in texts:
        zones.append(_zone(path, own, len(labels), zones))
    places = [i for i, label in enumerate(labels) if names.axis_of_column(label)]
    steps: dict[float, list[_Zone]] = {}
    if len({zone.time for zone in zones} - {None}) > 1:
        # A zone without a time, such as a wall, stands still.
        for zone in zones:
            if zone.time is not None:
                steps.setdefault(zone.time, []).append(zone)
        return [_table(path, labels, parts, time) for time, parts in steps.items()]
    first = zones[0]
    if places and all(np.array_equal(z.values[i], first.values[i]) for z in zones for i in places):
        return [_table(path, labels, [z], first.time if len(zones) == 1 else None) for z in zones]
    return [_table(path, labels, zones, first.time)]


def _table(path: Path, labels: list[str], zones: list[_Zone], time: float | None) -> Table:
    columns = [
        xr.Variable(
            "cell" if place in zones[0].on_cells else ROW,
            np.concatenate([zone.values[place] for zone in zones]),
        )
        for place in range(len(labels))
    ]
    return Table(named_columns(path, labels, columns), solution_time=time)


def _split(zone: str) -> tuple[dict[str, str], str]:
    start = found.start() if (found := _FIRST_NUMBER.search(zone)) else len(zone)
    settings = {key.upper(): value.strip('"') for key, value in _SETTING.findall(zone[:start])}
    return settings, _NEXT_RECORD.split(zone[start:], 1)[0]


def _is_in_blocks(settings: dict[str, str]) -> bool:
    return "BLOCK" in settings.get("DATAPACKING", settings.get("F", "")).upper()


def _zone(path: Path, text: str, count: int, earlier: list[_Zone]) -> _Zone:
    settings, text = _split(text)
    numbers = _numbers(text)
    centred = re.findall(r"\[([^\]]*)\]\s*=\s*CELLCENTERED", settings.get("VARLOCATION", ""), re.I)
    on_cells = {place for listed in centred for place in _places(listed)}
    shared = dict.fromkeys(_places(settings.get("D", "")), len(earlier))
    for listed, zone in re.findall(
        r"\[([^\]]*)\](?:\s*=\s*(\d+))?", settings.get("VARSHARELIST", "")
    ):
        shared |= dict.fromkeys(_places(listed), int(zone or len(earlier)))
    passive = _places(settings.get("PASSIVEVARLIST", ""))
    stored = [place for place in range(count) if place not in {*shared, *passive}]
    shape = [int(settings[axis]) for axis in "IJK" if axis in settings]
    nodes = prod(shape) if shape else len(numbers) // max(1, len(stored))
    nodes = int(settings.get("NODES", settings.get("N", nodes)))
    cells = int(settings.get("ELEMENTS", settings.get("E", prod(max(1, n - 1) for n in shape))))
    sizes = [cells if place in on_cells else nodes for place in range(count)]
    ends = np.cumsum([0, *(sizes[place] for place in stored)])
    if len(numbers) < ends[-1] or (shape and len(numbers) > ends[-1]):
        raise InputError(
            f"Zone {len(earlier) + 1} of {path} has {len(numbers)} numbers and not {ends[-1]}. "
            "If the file is cut short, write it again."
        )
    if _is_in_blocks(settings) or on_cells:
        own = np.split(numbers, ends[1:])[:-1]
    else:
        own = list(numbers[: ends[-1]].reshape(nodes, -1).T)
    values = dict(zip(stored, own, strict=True))
    values |= {place: earlier[zone - 1].values[place] for place, zone in shared.items()}
    values |= {place: np.zeros(sizes[place]) for place in passive}
    time = float(settings["SOLUTIONTIME"]) if "SOLUTIONTIME" in settings else None
    return _Zone([values[place] for place in range(count)], on_cells, time)


def _numbers(text: str) -> np.ndarray:
    text = (
        re.sub(r"(\d+)\*([^\s,]+)", lambda m: f"{m[2]} " * int(m[1]), text) if "*" in text else text
    )
    return np.array(text.translate(str.maketrans(",dD", " ee")).split(), float)


def _places(listed: str) -> list[int]:
    """From 0, of a list such as 1,3-5."""
    spans = re.findall(r"(\d+)(?:\s*-\s*(\d+))?", listed)
    return [place for low, high in spans for place in range(int(low) - 1, int(high or low))]
