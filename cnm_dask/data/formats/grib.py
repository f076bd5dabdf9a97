"""GRIB files of editions 1 and 2, through cfgrib.

A file is a heap of messages, each with one field at one level and time. cfgrib lays messages out as
an array, but of those that fall on one place it keeps the first and says nothing. So the messages
are sorted into variables here, and cfgrib is given those of one variable at a time.
"""

from collections.abc import Iterator, Sequence
from math import prod
from pathlib import Path
from typing import Any

import xarray as xr

from cnm_dask.data.accounting import Count, with_inventory
from cnm_dask.data.earlier_reading import reads_as_earlier
from cnm_dask.data.formats.source import cut_short
from cnm_dask.data.members import grouped
from cnm_dask.data.time_axis import TimeDim
from cnm_dask.errors import require_package

# Every message ends in this mark, after which a writer or a transmission may have added padding.
_END_OF_MESSAGE = b"7777"
_PADDING = b"\0\r\n\x03 "
# The mark is looked for in this much of the file's end, which limits the padding that is accepted.
_TAIL_BYTES = 4096
# What cfgrib puts for a key that a message lacks.
_ABSENT = "undef"

# Messages that differ in one of these are always of different variables.
_IDENTITY = ["paramId", "parameter", "typeOfLevel", "grid", "ensemble"]
# With the time, these give a message's place in its variable.
_AXES = ["number", "level:float", "directionNumber", "frequencyNumber"]
# These tell variables apart only where messages would fall on one place. Otherwise an analysis and
# the forecasts from it, or the output of two centres, make one record.
_DISTINCTIONS = [
    "stepType",
    "origin",
    "centre",
    "typeOfFirstFixedSurface:int",
    "bottomLevel",
    "derivedForecast",
    "percentileValue",
    "forecastProbabilityNumber",
    "constituentType",
    "aerosolType",
    "interval",
]
# cfgrib refuses messages that differ in one of these.
_DESCRIPTIONS = [
    "dataType",
    "stepType",
    "edition",
    "centre",
    "centreDescription",
    "subCentre",
    "uvRelativeToGrid",
]
# Those that name and date a message, and the rest of what cfgrib asks of each.
_FURTHER_KEYS = [
    "paramId",
    "cfVarName",
    "shortName",
    "typeOfLevel",
    "gridType",
    "numberOfPoints",
    "md5GridSection",
    "dataDate",
    "dataTime",
    "validityDate",
    "validityTime",
    "endStep:int",
    "stepUnits:int",
]
# The numbers of a parameter in editions 2 and 1, for those that ecCodes has no name for.
_PARAMETER_NUMBERS = (
    ("discipline", "parameterCategory", "parameterNumber"),
    ("table2Version", "indicatorOfParameter"),
)


class _Header(dict):
    """The keys of one message that were read for the index. Any other is read when asked for."""

    def __init__(self, stream: Any, offset: Any, keys: dict[str, Any]) -> None:
        super().__init__(keys)
        self.stream = stream
        self.offset = offset

    def __missing__(self, key: str) -> Any:
        return self.stream[self.offset][key]


class _Messages(Sequence):
    """Some messages of a file, as the "fieldset" that cfgrib takes.

    cfgrib goes through all to index them, which the headers serve, and later asks for single ones.
    """

    def __init__(self, headers: list[_Header]) -> None:
        self.stream = headers[0].stream
        self.offsets = [header.offset for header in headers]
        self.headers = headers

    def __iter__(self) -> Iterator[Any]:
        return iter(self.headers) if self.headers else super().__iter__()

    def __getitem__(self, number: Any) -> Any:
        return self.stream[self.offsets[number]]

    def __len__(self) -> int:
        return len(self.offsets)


def read_grib(path: Path, time_dim: TimeDim) -> list[xr.Dataset]:
    """A dataset for each set of axes. Time is the valid time, unless forecasts overlap."""
    cfgrib = require_package("cfgrib", "grib", f"Reading {path.name}")
    _require_whole(path)
    stream = cfgrib.FileStream(str(path), errors="raise")
    index = [_Header(stream, offset, _keys_of(message)) for offset, message in stream.items()]

    moment = [*_IDENTITY, "origin", "valid"]
    forecasts_overlap = len(_by(index, *moment, "start")) > len(_by(index, *moment))
    has_starts = len(_by(index, "start")) > 1
    keeps_leads = forecasts_overlap or time_dim == "step" or (time_dim == "time" and has_starts)
    place = [*_AXES, "valid", "start"] if keeps_leads else [*_AXES, "valid"]
    variables = [part for alike in _by(index, *_IDENTITY) for part in _told_apart(alike, place)]
    has_steps = any(len(_by(messages, "endStep:int")) > 1 for messages in variables)
    time_dims = ("valid_time",) if has_steps and not keeps_leads else ("time", "step")

    parts: dict[Any, xr.Dataset] = {}
    for name, messages in _named(variables):
        distinct = [repeats[0] for repeats in _by(messages, *place)]
        dataset = _opened(distinct, time_dims, keeps_leads)
        (field_name,) = dataset.data_vars
        field = dataset.variables[field_name]
        coords = {key: dataset.variables[key] for key in dataset.coords}
        axes = [(key, hash(axis.values.tobytes())) for key, axis in coords.items() if axis.ndim < 2]
        layout = (messages[0]["typeOfLevel"], messages[0]["grid"], *axes)
        part = parts.setdefault(layout, dataset.drop_vars([field_name]))
        part[name] = field
        count = _count(field, len(messages), len(distinct), messages[0]["numberOfPoints"])
        with_inventory(part, [name], **{f"messages of {name}": count})
    return [parts[layout] for layout in sorted(parts, key=lambda layout: layout[0])]


def _by(messages: list[_Header], *keys: str) -> list[list[_Header]]:
    """The groups of messages that agree in these keys."""
    values = (tuple(message[key] for key in keys) for message in messages)
    return list(grouped(messages, values).values())


def _require_whole(path: Path) -> None:
    with open(path, "rb") as file:
        file.seek(max(0, path.stat().st_size - _TAIL_BYTES))
        if not file.read().rstrip(_PADDING).endswith(_END_OF_MESSAGE):
            raise cut_short(path)


def _keys_of(message: Any) -> dict[str, Any]:
    """Its entry in the file's index."""

    def value_of(key: str) -> Any:
        try:
            value = message[key]
        except Exception:  # ecCodes has an error of its own for each key that it cannot work out
            return _ABSENT
        return _ABSENT if value is None else value

    keys = {*_FURTHER_KEYS, *_AXES, *_DISTINCTIONS, *_DESCRIPTIONS} - {"origin", "interval"}
    header = {key: value_of(key) for key in keys}
    numbers = _PARAMETER_NUMBERS[header["edition"] == 1] if header["paramId"] == 0 else ()
    corner = [value_of(f"{axis}OfFirstGridPointInDegrees") for axis in ("latitude", "longitude")]
    corner = [round(degrees % 360, 2) for degrees in corner if degrees != _ABSENT]
    return header | {
        "parameter": "_".join(str(value_of(key)) for key in numbers),
        "grid": repr((header["gridType"], header["numberOfPoints"], corner)),
        "ensemble": "single" if header["number"] == _ABSENT else "members",
        # The control forecast is member 0 of the perturbed ones.
        "origin": "pf" if header["dataType"] == "cf" else header["dataType"],
        "interval": "since_start" if value_of("startStep:int") == 0 else "recent",
        "start": f"{header['dataDate']} {header['dataTime']}",
        "valid": f"{header['validityDate']} {header['validityTime']}",
    }


def _told_apart(messages: list[_Header], place: list[str]) -> list[list[_Header]]:
    """The messages of each variable, in the order in which the variables first occur."""
    n_places = len(_by(messages, *place))
    n_times = len(_by(messages, "valid"))
    for key in _DISTINCTIONS if n_places < len(messages) else ():
        if key == "interval" and reads_as_earlier():
            continue  # an earlier store has the first accumulation of each time
        parts = _by(messages, key)
        # A variable at a few of the times would cost all the others the rest.
        are_whole = all(2 * len(_by(part, "valid")) > n_times for part in parts)
        if are_whole and len(_by(messages, key, *place)) > n_places:
            return [variable for part in parts for variable in _told_apart(part, place)]
    return [messages]


def _named(variables: list[list[_Header]]) -> Iterator[tuple[str, list[_Header]]]:
    """Of those with one name the first keeps it, and the others add what sets them apart.

    Instant values come first, since the first step of a forecast has no others.
    """
    headers = [messages[0] for messages in variables]

    def rank(number: int) -> tuple[bool, str]:
        return headers[number]["stepType"] != "instant", headers[number]["typeOfLevel"]

    names = {}
    owners: dict[str, _Header] = {}
    for number in sorted(range(len(variables)), key=rank):
        header = headers[number]
        name = header["cfVarName"]
        if name in (_ABSENT, "unknown"):
            name = header["shortName"]
        base = name
        for key in ("parameter", "typeOfLevel", "ensemble", *_DISTINCTIONS):
            if name in owners and header[key] != owners[name][key]:
                name += f"_{header[key]}"
        if name in owners:
            name = f"{base}_{sum(other.startswith(base) for other in owners) + 1}"
        owners[name] = header
        names[number] = name
    for number in sorted(names, key=lambda number: headers[number]["paramId"]):
        yield names[number], variables[number]


def _opened(messages: list[_Header], time_dims: tuple[str, ...], keeps_leads: bool) -> xr.Dataset:
    """The dataset of one variable."""
    mixed = [key for key in _DESCRIPTIONS if len(_by(messages, key)) > 1]
    fieldset = _Messages(messages)
    dataset = xr.open_dataset(
        fieldset,  # type: ignore[arg-type]
        engine="cfgrib",
        cache=False,
        decode_timedelta=True,
        errors="raise",
        time_dims=time_dims,
        ignore_keys=mixed,
        read_keys=mixed,
    )
    fieldset.headers = []  # so that they do not travel to the workers
    dataset.attrs.pop("history", None)
    for variable in dataset.variables.values():
        variable.encoding["source"] = fieldset.stream.path
    if parameter := messages[0]["parameter"]:
        for field in dataset.data_vars.values():
            field.attrs["GRIB_parameter"] = parameter
    if keeps_leads or "valid_time" not in dataset.coords:
        return dataset
    if "time" not in dataset.coords:
        return dataset.rename(valid_time="time")
    return dataset.assign_coords(time=dataset["valid_time"].variable).drop_vars("valid_time")


def _count(field: xr.Variable, n_listed: int, n_distinct: int, n_points: int) -> Count:
    """The last one or two axes hold the points of a message, and the others count messages."""
    dims = [str(dim) for dim in field.dims[: -1 if field.dims[-1] == "values" else -2]]
    repeats = {"earlier messages have the same level, member and time": n_listed - n_distinct}
    # An array with too few places has lost messages, which the audit must see.
    gaps = max(0, prod(field.shape) // n_points - n_distinct)
    return Count(n_listed, dims, repeats, gaps)
