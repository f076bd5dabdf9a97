"""HDF5 files: arrays that span all times, or a dataset for each step."""

import re
from collections import defaultdict
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from cnm_dask.base.time_axis import FILES, TimeDim
from cnm_dask.errors import InputError
from cnm_dask.sources.arrays import from_named_arrays, names_a_clock
from cnm_dask.sources.hdf5_arrays import lazy_dataset, numeric_datasets, open_hdf5, short_names
from cnm_dask.sources.lazy import LazyArray
from cnm_dask.sources.netcdf import read_netcdf
from cnm_dask.sources.numbering import NUMBER, by_number, times_in_names
from cnm_dask.sources.series import stack

# u1, u2 and u3 are components and not steps.
_LEAST_STEPS = 4


@dataclass(frozen=True)
class _Step:
    path: Path
    datasets: dict[str, str]  # by variable

    def __str__(self) -> str:
        return f"{self.path} ({next(iter(self.datasets.values()))})"


def read_hdf5(path: Path, time_dim: TimeDim) -> xr.Dataset:
    with open_hdf5(path) as file:
        datasets = numeric_datasets(file)
        if "_NCProperties" in file.attrs:
            return read_netcdf(path, time_dim)
        if time_dim is None and (record := _by_step(path, datasets)) is not None:
            return record
        names = short_names(list(datasets))
        arrays: dict[str, Any] = {names[n]: lazy_dataset(path, d) for n, d in datasets.items()}
        if time_dim == FILES and (stamp := _time_attribute(file)) is not None:
            arrays.setdefault("time", np.asarray(stamp))
        record = from_named_arrays(path, arrays, time_dim)
        for name, dataset in datasets.items():
            if names[name] in record.variables and (units := dataset.attrs.get("units")):
                text = units.decode(errors="replace") if isinstance(units, bytes) else str(units)
                record[names[name]].attrs["units"] = text
    return record


def _by_step(path: Path, datasets: dict[str, Any]) -> xr.Dataset | None:
    members = _families(list(datasets))
    if not members:
        return None
    stems = {
        pattern: re.sub(r"^[\W_]+|[\W_]+$", "", _stem(pattern)) or "data" for pattern in members
    }
    names = short_names(list(stems.values()))
    series = {names[stems[pattern]]: own for pattern, own in members.items()}
    clocks = [n for n, own in series.items() if names_a_clock(n) and datasets[own[0]].size == 1]
    clock = series.pop(clocks[0]) if clocks else None
    if not series:
        return None
    first = max(series.values(), key=len)
    listed = [d for n, d in datasets.items() if names_a_clock(n.rpartition("/")[2]) and d.ndim == 1]
    listed = [d for d in listed if not any(d.name[1:] in own for own in series.values())]
    lengths = {len(dataset) for dataset in listed} - {1}
    if len(first) not in lengths and lengths & set(datasets[first[0]].shape):
        return None  # numbered probes or runs, each of which spans all times
    for name, own in series.items():
        if len(own) != len(first):
            raise InputError(
                f"{path} has {len(own)} steps of {name!r}, but {len(first)} like {first[0]}. "
                "If its writer was stopped, delete the last step."
            )
    stamps = [_time_attribute(datasets[name], datasets[name].parent) for name in first]
    times: Any
    if clock and len(clock) == len(first):
        times = [datasets[name][()].item() for name in clock]
    elif whole := [dataset for dataset in listed if dataset.shape == (len(first),)]:
        times = whole[0][()]
    else:
        times = stamps if None not in stamps and len(set(stamps)) > 1 else times_in_names(first)
    steps = [_Step(path, {name: own[i] for name, own in series.items()}) for i in range(len(first))]
    numbered = {name for own in members.values() for name in own}
    fixed = [name for name in datasets if name not in numbered and datasets[name] not in listed]
    record = stack(steps, _read_step, times)
    # Coordinates and weights are placed by their fit with the first step.
    statics = {
        short: lazy_dataset(path, datasets[name]) for name, short in short_names(fixed).items()
    }
    layout = from_named_arrays(path, _arrays_of(steps[0]) | statics, FILES)
    return _with_layout(record, layout)


def _with_layout(record: xr.Dataset, layout: xr.Dataset) -> xr.Dataset:
    renamed = {
        old: new
        for name, field in record.data_vars.items()
        if name in layout
        for old, new in zip(field.dims[1:], layout[name].dims, strict=True)
        if old != new
    }
    merged = record.rename(renamed).merge(layout.drop_vars(list(record), errors="ignore"))
    merged.encoding = record.encoding
    return merged


def _families(names: list[str]) -> dict[str, list[str]]:
    """The names that differ only in one number, in order, by their pattern with # for it."""
    candidates = defaultdict(list)
    for name in names:
        for number in NUMBER.finditer(name):
            candidates[f"{name[: number.start()]}#{name[number.end() :]}"].append(name)
    families, taken = {}, set[str]()
    for pattern, own in sorted(candidates.items(), key=lambda item: -len(item[1])):
        if len(own) >= _LEAST_STEPS and taken.isdisjoint(own):
            families[pattern] = by_number(own)
            taken.update(own)
    return families


def _stem(pattern: str) -> str:
    """u for step_#/u, for u/# and for u_#."""
    *groups, last = pattern.split("/")
    kept = [group for group in groups if "#" not in group]
    return "/".join([*kept, last.replace("#", "")])


def _time_attribute(*nodes: Any) -> float | None:
    values = (value for node in nodes for key, value in node.attrs.items() if names_a_clock(key))
    usable = (np.asarray(value) for value in values)
    return next((v.item() for v in usable if v.size == 1 and v.dtype.kind in "fiu"), None)


def _arrays_of(step: _Step) -> dict[str, LazyArray]:
    with open_hdf5(step.path) as file:
        return {name: lazy_dataset(step.path, file[key]) for name, key in step.datasets.items()}


def _read_step(step: _Step) -> xr.Dataset:
    return from_named_arrays(step, _arrays_of(step), FILES)
