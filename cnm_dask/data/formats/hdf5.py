"""HDF5 files. The format prescribes no layout, so these are tried in turn:

1. that of a known collection of simulations;
2. numbered groups, each of which is a trajectory;
3. numbered groups or datasets, each of which is a step;
4. arrays that span all times.
"""

import re
from collections import defaultdict
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from cnm_dask.data.formats.arrays import SAMPLE_DIM, from_named_arrays
from cnm_dask.data.formats.hdf5_arrays import lazy_dataset
from cnm_dask.data.formats.hdf5_files import (
    base_name,
    files_behind,
    numeric_datasets,
    open_hdf5,
    short_names,
)
from cnm_dask.data.formats.hdf5_steps import is_list_of_times, read_steps, time_attribute
from cnm_dask.data.formats.hdf5_unwritten import blank_unwritten_end
from cnm_dask.data.formats.netcdf import read_netcdf
from cnm_dask.data.formats.numbering import NUMBER, by_number
from cnm_dask.data.formats.pdebench import is_pdebench, read_pdebench
from cnm_dask.data.formats.the_well import is_the_well, read_the_well
from cnm_dask.data.roles import names
from cnm_dask.data.roles.role import Role, with_unread
from cnm_dask.data.time_axis import FILES, TimeDim, settled

# Captures a path up to the first group with a digit in its name, and the rest.
_IN_NUMBERED_GROUP = re.compile(r"(\D*\d[^/]*)/(.*)")


def read_hdf5(path: Path, time_dim: TimeDim, literal: bool = False) -> list[xr.Dataset]:
    """A dataset for each trajectory. With `literal`, the first two layouts are not tried."""
    with ExitStack() as open_files:
        file = open_files.enter_context(open_hdf5(path))
        if "_NCProperties" in file.attrs:
            open_files.close()
            return read_netcdf(path, time_dim)
        datasets = numeric_datasets(file, open_files)
        records = _read_any_layout(path, file, datasets, time_dim, literal)
        other_files = [part for part in files_behind(datasets.values()) if part != path]
        if other_files:
            records[0].encoding["files"] = other_files
    for record in records:
        for name in map(str, record.data_vars):
            if not record.variables[name].encoding.get("costly"):
                blank_unwritten_end(name, record.variables[name])
    return records


def _read_any_layout(
    path: Path, file: Any, datasets: dict[str, Any], time_dim: TimeDim, literal: bool
) -> list[xr.Dataset]:
    if not literal and time_dim != FILES:
        # In the collections, time is axis 1.
        record = _read_collection(file, datasets) if time_dim in (None, 1, "time") else None
        if record is not None:
            return [record]
        trajectories = _datasets_by_trajectory(datasets)
        if trajectories:
            return [_read_arrays(path, file, trajectory, time_dim) for trajectory in trajectories]
    if time_dim is None:
        record = read_steps(path, datasets)
        if record is not None:
            return [record]
    return [_read_arrays(path, file, datasets, time_dim)]


def _read_collection(file: Any, datasets: dict[str, Any]) -> xr.Dataset | None:
    """A file of a known collection, with its samples as an ensemble. None for any other file."""
    if is_the_well(datasets):
        record = read_the_well(file, datasets)
    elif is_pdebench(datasets):
        record = read_pdebench(datasets)
    else:
        return None
    if not record.data_vars:
        return None
    if SAMPLE_DIM in record.dims:
        members = np.arange(record.sizes[SAMPLE_DIM])
        record.coords[SAMPLE_DIM] = (SAMPLE_DIM, members, {"standard_name": "realization"})
    unread = {
        name: Role("clutter", "it describes the set-up")
        for name in datasets
        if base_name(name) not in record.variables and "-coord" not in name
    }
    return settled(with_unread(record, unread), "the collection's layout says so")


def _datasets_by_trajectory(datasets: dict[str, Any]) -> list[dict[str, Any]]:
    """For each numbered group its datasets and the shared ones. Empty unless they are trajectories.

    They are trajectories if each has its own list of times, or is named as a run.
    """
    groups: dict[str, dict[str, Any]] = defaultdict(dict)
    shared = {}
    for name, dataset in datasets.items():
        if match := _IN_NUMBERED_GROUP.fullmatch(name):
            group_name, inner_name = match.groups()
            groups[group_name][inner_name] = dataset
        else:
            shared[name] = dataset
    layouts = {(NUMBER.sub("", name), *group) for name, group in groups.items()}
    if len(groups) < 2 or len(layouts) > 1:
        return []

    first_name, first_group = next(iter(groups.items()))
    is_run = names.is_run(base_name(first_name))
    reachable = first_group | shared if is_run else first_group
    clocks = {name: data for name, data in reachable.items() if is_list_of_times(name, data)}
    lengths = {clock.size for clock in clocks.values()} - {1}
    if not any(field.ndim > 1 and lengths & set(field.shape) for field in first_group.values()):
        return []
    # Each step may as well hold a temperature t, but that does not rise from point to point.
    if "t" in clocks and not (np.diff(clocks["t"][()]) > 0).all():
        return []
    return [shared | groups[name] for name in by_number(groups)]


def _read_arrays(path: Path, file: Any, datasets: dict[str, Any], time_dim: TimeDim) -> xr.Dataset:
    """Datasets that span all times, or that are one snapshot if `time_dim` is FILES."""
    short = short_names(list(datasets))
    arrays: dict[str, Any] = {short[name]: lazy_dataset(data) for name, data in datasets.items()}
    if time_dim == FILES:
        stamp = time_attribute(file)
        if stamp is not None:
            arrays.setdefault("time", np.asarray(stamp))
    record = from_named_arrays(path, arrays, time_dim)
    for name, dataset in datasets.items():
        units = dataset.attrs.get("units") if short[name] in record.variables else None
        if units:
            text = units.decode(errors="replace") if isinstance(units, bytes) else str(units)
            record[short[name]].attrs["units"] = text
    return record
