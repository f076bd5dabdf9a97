"""HDF5 files: arrays that span all times, or a dataset for each step."""

import re
from collections import defaultdict
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from cnm_dask.data.formats.arrays import from_named_arrays, is_time_array
from cnm_dask.data.formats.benchmarks import read_benchmark
from cnm_dask.data.formats.hdf5_arrays import blank_unwritten_end, lazy_dataset, short_names
from cnm_dask.data.formats.hdf5_files import file_of, files_behind, numeric_datasets, open_hdf5
from cnm_dask.data.formats.lazy import LazyArray
from cnm_dask.data.formats.netcdf import read_netcdf
from cnm_dask.data.formats.numbering import NUMBER, by_number, times_in_names
from cnm_dask.data.formats.series import stack
from cnm_dask.data.roles import names
from cnm_dask.data.time_axis import FILES, TimeDim
from cnm_dask.errors import InputError

# u1, u2 and u3 are components and not steps.
_LEAST_STEPS = 4


@dataclass(frozen=True)
class _Step:
    path: Path
    datasets: dict[str, tuple[Path, str]]  # by variable: a link may lead to another file

    def __str__(self) -> str:
        return f"{self.path} ({next(iter(self.datasets.values()))[1].lstrip('/')})"


def read_hdf5(path: Path, time_dim: TimeDim, literal: bool = False) -> list[xr.Dataset]:
    with ExitStack() as opened:
        file = opened.enter_context(open_hdf5(path))
        if "_NCProperties" in file.attrs:
            opened.close()
            return read_netcdf(path, time_dim)
        datasets = numeric_datasets(file, opened)
        records = [] if literal or time_dim == FILES else _by_sample(path, file, datasets, time_dim)
        if not records and time_dim is None and (record := _by_step(path, datasets)) is not None:
            records = [record]
        records = records or [_by_array(path, file, datasets, time_dim)]
        if others := [own for own in files_behind(datasets.values()) if own != path]:
            records[0].encoding["files"] = others
    for record in records:
        for name in map(str, record.data_vars):
            if not record.variables[name].encoding.get("costly"):
                blank_unwritten_end(name, record.variables[name])
    return records


def _by_array(path: Path, node: Any, datasets: dict[str, Any], time_dim: TimeDim) -> xr.Dataset:
    short = short_names(list(datasets))
    arrays: dict[str, Any] = {short[name]: lazy_dataset(own) for name, own in datasets.items()}
    if time_dim == FILES and (stamp := _time_attribute(node)) is not None:
        arrays.setdefault("time", np.asarray(stamp))
    record = from_named_arrays(path, arrays, time_dim)
    for name, dataset in datasets.items():
        if short[name] in record.variables and (units := dataset.attrs.get("units")):
            text = units.decode(errors="replace") if isinstance(units, bytes) else str(units)
            record[short[name]].attrs["units"] = text
    return record


def _by_sample(
    path: Path, file: Any, datasets: dict[str, Any], time_dim: TimeDim
) -> list[xr.Dataset]:
    """Numbered groups are trajectories if each has its own list of times, or is named as a run."""
    if time_dim in (None, 1, "time") and (record := read_benchmark(file, datasets)) is not None:
        return [record]
    groups: dict[str, dict[str, Any]] = defaultdict(dict)
    shared = {}
    for name, dataset in datasets.items():
        if found := re.fullmatch(r"(\D*\d[^/]*)/(.*)", name):
            groups[found[1]][found[2]] = dataset
        else:
            shared[name] = dataset
    if len(groups) < 2 or len({(NUMBER.sub("", n), *own) for n, own in groups.items()}) > 1:
        return []
    name, first = next(iter(groups.items()))
    clocks = first | shared if names.is_run(name.rpartition("/")[2]) else first
    lengths = {
        d.size for n, d in clocks.items() if is_time_array(n.rpartition("/")[2]) and d.ndim == 1
    }
    # Each step may as well hold a temperature t, but that does not rise from point to point.
    if not any(d.ndim > 1 and (lengths - {1}) & set(d.shape) for d in first.values()):
        return []
    if not all((np.diff(d[()]) > 0).all() for n, d in clocks.items() if n == "t" and d.ndim == 1):
        return []
    return [_by_array(path, file, shared | groups[name], time_dim) for name in by_number(groups)]


def _by_step(path: Path, datasets: dict[str, Any]) -> xr.Dataset | None:
    members = _families(list(datasets))
    if not members:
        return None
    stems = {
        pattern: re.sub(r"^[\W_]+|[\W_]+$", "", _stem(pattern)) or "data" for pattern in members
    }
    short = short_names(list(stems.values()))
    series = {short[stems[pattern]]: own for pattern, own in members.items()}
    clocks = [n for n, own in series.items() if is_time_array(n) and datasets[own[0]].size == 1]
    clock = series.pop(clocks[0]) if clocks else None
    if not series:
        return None
    first = max(series.values(), key=len)
    listed = [d for n, d in datasets.items() if is_time_array(n.rpartition("/")[2]) and d.ndim == 1]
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
    places = {name: (file_of(dataset), dataset.name) for name, dataset in datasets.items()}
    steps = [
        _Step(path, {name: places[own[i]] for name, own in series.items()})
        for i in range(len(first))
    ]
    numbered = {name for own in members.values() for name in own}
    fixed = [name for name in datasets if name not in numbered and datasets[name] not in listed]
    record = stack(steps, _read_step, times)
    # Coordinates and weights are placed by their fit with the first step.
    statics = {own: lazy_dataset(datasets[name]) for name, own in short_names(fixed).items()}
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


def _families(paths: list[str]) -> dict[str, list[str]]:
    """The names that differ only in one number, in order, by their pattern with # for it."""
    candidates = defaultdict(list)
    for name in paths:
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
    values = (value for node in nodes for key, value in node.attrs.items() if is_time_array(key))
    usable = (np.asarray(value) for value in values)
    return next((v.item() for v in usable if v.size == 1 and v.dtype.kind in "fiu"), None)


def _arrays_of(step: _Step) -> dict[str, LazyArray]:
    with ExitStack() as opened:
        paths = {path for path, _ in step.datasets.values()}
        files = {path: opened.enter_context(open_hdf5(path)) for path in paths}
        return {name: lazy_dataset(files[path][key]) for name, (path, key) in step.datasets.items()}


def _read_step(step: _Step) -> xr.Dataset:
    return from_named_arrays(step, _arrays_of(step), FILES)
