"""Which column of some readings is which of the learned sensors.

A name that the user wrote identifies a sensor. One like `p[1]` that only counts the values of an
array does so only in an array of the same shape and coordinates. A bare array has only its order.
"""

import json
import re
from collections.abc import Collection, Sequence
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import numpy as np
import xarray as xr

from cnm_dask.data.roles.dimensions import find_ensemble_dim
from cnm_dask.data.roles.role import unread_of, with_unread
from cnm_dask.data.snapshots import Field
from cnm_dask.data.sources import Source
from cnm_dask.data.tidying import agree
from cnm_dask.errors import InputError
from cnm_dask.inference.placed_readings import places_of
from cnm_dask.store.run import Run

# The name that the readers give to an array without one.
_BARE = "data"
# What they call the columns of a file without a header.
_HEADERLESS = re.compile(r"column_\d+")
_INDEXED = re.compile(r".*\S\[\d+(,\d+)*\]")


@dataclass(frozen=True)
class Sensor:
    name: str
    array: str = ""  # the variable whose values the name only counts
    position: dict[str, Any] = field(default_factory=dict)  # its coordinates
    is_placed: bool = False


def with_indexed_names(source: Source, kept: Collection[str]) -> Source:
    """The readers take the index in a header like `u[3]` for a unit. Names `kept` stay as read."""
    dataset = source.dataset
    names = {
        name: header
        for name, header in dataset.encoding.get("headers", {}).items()
        if name not in (header, *kept) and _INDEXED.fullmatch(header)
    }
    if not names:
        return source
    unread = {names[name]: role for name, role in unread_of(dataset).items() if name in names}
    if "column" in dataset.dims:
        columns = [names.get(name, name) for name in dataset["column"].values.tolist()]
        dataset = dataset.assign_coords(column=columns)
    series = [name for name in names if name in dataset and dataset[name].ndim == 1]
    dataset = dataset.rename({name: names[name] for name in series})
    return replace(source, dataset=with_unread(dataset, unread))


def sensors_in(run: Run, variable: Field, is_alone: bool) -> list[Sensor]:
    """Named as a component is, unless the values lie along one axis with names of its own.

    A coordinate with one value is a position only if the variable `is_alone` in its source.
    """
    source_name = variable.source_name
    labels = variable.coords.get(variable.dims[0]) if len(variable.dims) == 1 else None
    if labels is not None and labels.dtype.kind in "OUT" and len({*labels.values}) == labels.size:
        is_table = source_name == _BARE
        names = [str(label) if is_table else f"{source_name}[{label}]" for label in labels.values]
        return [_placed(run, Sensor(name)) for name in names]

    coords = {
        name: values.compute()
        for name, values in variable.coords.items()
        if values.ndim or (is_alone and _is_position(run, name, values))
    }
    if not variable.dims:
        return [_placed(run, Sensor(source_name, position=_position(coords, {})))]
    # These show axes that were exchanged.
    for dim, size in zip(variable.dims, variable.shape, strict=True):
        if len(variable.dims) > 1 and not dim.startswith("dim_"):
            coords[f"index along {dim}"] = xr.Variable(dim, np.arange(size))
    return [
        Sensor(
            f"{source_name}[{','.join(map(str, index))}]",
            source_name,
            _position(coords, dict(zip(variable.dims, index, strict=True))),
        )
        for index in np.ndindex(variable.shape)
    ]


def columns_of(learned: Sequence[Sensor], given: Sequence[Sensor]) -> list[int]:
    """The number of each learned sensor among those `given`."""
    is_only_one = len(given) == len(learned) == 1
    if are_bare(given) or (is_only_one and are_bare(learned)):
        if len(given) != len(learned):
            raise InputError(
                f"The readings have {len(given)} column(s) without names. {_cure(learned)}"
            )
        columns = list(range(len(given)))
    else:
        columns = _columns_by_name(learned, given)
    _require_same_positions(learned, [given[column] for column in columns])
    return columns


def are_bare(sensors: Sequence[Sensor]) -> bool:
    return all(_BARE in (sensor.name, sensor.array) for sensor in sensors)


def are_numbered(names: Collection[str]) -> bool:
    """Whether these are the names that the columns of a table get if it has none."""
    return all(map(_HEADERLESS.fullmatch, names)) or {*names} == {*map(str, range(len(names)))}


def as_text(sensors: Sequence[Sensor]) -> str:
    return json.dumps([asdict(sensor) for sensor in sensors])


def from_text(text: str) -> list[Sensor]:
    return [Sensor(**entry) for entry in json.loads(text)]


def listed(names: Sequence[str], most: int = 12) -> str:
    more = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(names[:most]) + more


def _placed(run: Run, sensor: Sensor) -> Sensor:
    """With its position in the field, if its name is that of a placed sensor."""
    if not run.placement or sensor.name not in run.placement.indexes["sensor"]:
        return sensor
    ((variable, index),) = places_of(run, [sensor.name])
    mean = run.mean[variable]
    coords = {str(name): values.variable for name, values in mean.coords.items() if values.ndim}
    position = _position(coords, dict(zip(mean.dims, index, strict=True)))
    return replace(sensor, position=position, is_placed=True)


def _is_position(run: Run, name: str, value: xr.Variable) -> bool:
    """A date or a member's label may differ between two records of one sensor."""
    if value.dtype.kind in "mMO" or name in (run.source["ensemble_dim"], "source_member"):
        return False
    return not find_ensemble_dim(xr.Dataset(coords={name: (name, [0, 1], value.attrs)}), "")


def _position(coords: dict[str, xr.Variable], index: dict[Any, int]) -> dict[str, Any]:
    values = {name: each.isel(index, missing_dims="ignore").values for name, each in coords.items()}
    return {
        name: value.item() if value.dtype.kind in "fiu" else str(value)
        for name, value in values.items()
    }


def _columns_by_name(learned: Sequence[Sensor], given: Sequence[Sensor]) -> list[int]:
    numbers = {sensor.name: number for number, sensor in enumerate(given)}
    if absent := [sensor.name for sensor in learned if sensor.name not in numbers]:
        raise InputError(
            f"The readings lack the sensor(s) {listed(absent)}. They hold "
            f"{listed(list(numbers))}. {_cure(learned)}"
        )
    columns = [numbers[sensor.name] for sensor in learned]
    names = {sensor.name for sensor in learned}
    arrays = {given[column].array for column in columns} - {""}
    has_further_values = any(each.array in arrays and each.name not in names for each in given)
    if has_further_values or (arrays and all(sensor.is_placed for sensor in learned)):
        raise InputError(
            f"The values of {listed(sorted(arrays))} in these readings are not the learned ones, "
            f"though their indices may be. {_cure(learned)}"
        )
    if len(given) > len(learned) and are_numbered(names) and are_numbered(numbers):
        raise InputError(
            f"The readings have {len(given)} columns that are only numbered. {_cure(learned)}"
        )
    return columns


def _require_same_positions(learned: Sequence[Sensor], given: Sequence[Sensor]) -> None:
    for coordinate in sorted({name for sensor in learned for name in sensor.position}):
        pairs = [
            (old.position[coordinate], new.position[coordinate])
            for old, new in zip(learned, given, strict=True)
            if coordinate in old.position and coordinate in new.position
        ]
        before = [old for old, _ in pairs]
        after = [new for _, new in pairs]
        if pairs and not agree(xr.Variable("sensor", before), xr.Variable("sensor", after)):
            raise InputError(
                f"These readings have {coordinate} = {listed([*map(str, after)])}, and the learned "
                f"ones had {listed([*map(str, before)])}. Select the same sensors in the same "
                "order, or give a bare array if they are the same."
            )


def _cure(learned: Sequence[Sensor]) -> str:
    of_snapshots = "Only placed sensors can be read from snapshots."
    if all(sensor.is_placed for sensor in learned):
        of_snapshots = "Snapshots serve too, if they are on the fitted grid."
    return (
        f"The {len(learned)} learned sensor(s) are {listed([sensor.name for sensor in learned])}. "
        "Give the same names, or a bare array with a column for each, and NaN for a sensor that "
        f"is gone. {of_snapshots}"
    )
