"""HDF5 files. The format prescribes no layout, so these are tried in turn:

1. that of a known collection of simulations;
2. numbered groups, each of which is a trajectory;
3. numbered groups or datasets, each of which is a step;
4. arrays that span all times, whose axes may have labels and dimension scales.
"""

import re
from collections import defaultdict
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from cnm_dask.data.accounting import with_inventory
from cnm_dask.data.formats import hdf5_axes
from cnm_dask.data.formats.arrays import (
    SAMPLE_DIM,
    from_named_arrays,
    is_written_clock,
    role_of_unread,
    unreadable_error,
)
from cnm_dask.data.formats.attribute_times import TIME_ATTRIBUTES
from cnm_dask.data.formats.calibration import (
    PALETTE,
    is_radar_quality,
    other_calibration,
    unapplied,
)
from cnm_dask.data.formats.hdf5_arrays import decoding_attributes, lazy_dataset
from cnm_dask.data.formats.hdf5_files import (
    all_datasets,
    attributes_of,
    base_name,
    files_behind,
    holds_numbers,
    open_hdf5,
    short_names,
)
from cnm_dask.data.formats.hdf5_steps import (
    LEAST_STEPS,
    is_list_of_times,
    read_steps,
    time_attribute,
)
from cnm_dask.data.formats.hdf5_unwritten import blank_unwritten_end
from cnm_dask.data.formats.netcdf import read_netcdf
from cnm_dask.data.formats.numbering import NUMBER, by_number
from cnm_dask.data.formats.pdebench import is_pdebench, read_pdebench
from cnm_dask.data.formats.the_well import is_the_well, read_the_well
from cnm_dask.data.roles import names
from cnm_dask.data.roles.role import STAMPS, WORDS, Role, declare_role, with_unread
from cnm_dask.data.time_axis import FILES, TimeDim, settled

# Captures a path up to the first group with a digit in its name, and the rest.
_IN_NUMBERED_GROUP = re.compile(r"(\D*\d[^/]*)/(.*)")
# Beside the top level, these groups describe a whole file of ODIM and of KNMI.
_HEADER_GROUPS = ("what", "overview")


def read_hdf5(
    path: Path, time_dim: TimeDim, literal: bool = False, plain: bool = False
) -> list[xr.Dataset]:
    """A dataset for each trajectory.

    Two options serve the stores of earlier releases. With `plain`, dimension scales and the
    conventions of radars and of FEniCS are ignored. With `literal`, so are the first two layouts.
    """
    with ExitStack() as open_files:
        file = open_files.enter_context(open_hdf5(path))
        if "_NCProperties" in file.attrs:
            open_files.close()
            return read_netcdf(path, time_dim)
        listed = all_datasets(file, open_files)
        datasets = {name: dataset for name, dataset in listed.items() if holds_numbers(dataset)}
        others = {name: dataset for name, dataset in listed.items() if name not in datasets}
        if others and not datasets:
            name = max(others, key=lambda name: others[name].size)
            raise unreadable_error(path, name, _why_not_numbers(others[name]))
        records = _read_any_layout(path, file, datasets, time_dim, literal, plain or literal)
        for name, dataset in others.items():
            if len(records) == 1 and is_written_clock(base_name(name), dataset, records[0]):
                records[0][base_name(name)] = ("time", dataset[()].astype(str))
                continue
            shape = (*dataset.shape, len(dataset.dtype.names or "1"))
            role = role_of_unread(_why_not_numbers(dataset), shape, records[0])
            with_unread(records[0], {name: role})
        other_files = [part for part in files_behind(datasets.values()) if part != path]
        if other_files:
            records[0].encoding["files"] = other_files
    for record in records:
        for name in map(str, record.data_vars):
            if not record.variables[name].encoding.get("costly"):
                blank_unwritten_end(name, record)
    return records


def holds_radar_scan(path: Path) -> bool:
    with open_hdf5(path) as file:
        return _is_radar_scan(file)


def _is_radar_scan(file: Any) -> bool:
    """ODIM numbers sweeps and quantities of one time. Many images of KNMI are a forecast."""
    is_odim = "what" in file and "dataset1" in file
    return is_odim or ("image1/calibration" in file and f"image{LEAST_STEPS}" not in file)


def _why_not_numbers(dataset: Any) -> str:
    if dataset.dtype.names:
        return f"it is a table with the columns {', '.join(dataset.dtype.names)}"
    is_ragged = isinstance((dataset.dtype.metadata or {}).get("vlen"), np.dtype)
    return "its entries vary in length" if is_ragged else WORDS.reason


def _read_any_layout(
    path: Path, file: Any, datasets: dict[str, Any], time_dim: TimeDim, literal: bool, plain: bool
) -> list[xr.Dataset]:
    if not literal and time_dim != FILES:
        # In the collections, time is axis 1.
        record = _read_collection(file, datasets) if time_dim in (None, 1, "time") else None
        if record is not None:
            return [record]
        trajectories = _datasets_by_trajectory(datasets)
        if trajectories:
            return [_read_arrays(path, file, part, time_dim, plain) for part in trajectories]
    if time_dim is None and (plain or not (_is_radar_scan(file) or _has_time_axis(datasets))):
        record = read_steps(path, datasets, plain)
        if record is not None:
            return [record]
    return [_read_arrays(path, file, datasets, time_dim, plain)]


def _has_time_axis(datasets: dict[str, Any]) -> bool:
    """Whether the largest dataset states that it spans several times."""
    axes = _main_axes(datasets)
    number = hdf5_axes.find_time_axis(axes, None)
    return number is not None and axes[number].length > 1


def _main_axes(datasets: dict[str, Any]) -> list[hdf5_axes.Axis]:
    """The stated axes of the largest dataset."""
    largest = max((dataset.size for dataset in datasets.values()), default=0)
    stated = (hdf5_axes.stated_axes(data) for data in datasets.values() if data.size == largest)
    return next(filter(None, stated), [])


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
    listed = {name: base_name(name).removesuffix("-coordinate") for name in datasets}
    if is_pdebench(datasets):
        listed["t-coordinate"] = "time"
    unread = {
        name: role_of_unread("it is no field of the collection", datasets[name].shape, record)
        for name, new_name in listed.items()
        if new_name not in record.variables
    }
    record = with_inventory(with_unread(record, unread), listed)
    return settled(record, "the collection's layout says so")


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


def _read_arrays(
    path: Path, file: Any, datasets: dict[str, Any], time_dim: TimeDim, plain: bool
) -> xr.Dataset:
    """Datasets that span all times, or that are one snapshot if `time_dim` is FILES."""
    short = short_names(list(datasets))
    unread = {} if plain else _descriptive_roles(datasets)
    fields = {short[name]: dataset for name, dataset in datasets.items() if name not in unread}
    arrays: dict[str, Any] = {
        name: lazy_dataset(dataset, calibrate=not plain) for name, dataset in fields.items()
    }
    if time_dim == FILES and (stamp := time_attribute(file)) is not None:
        arrays.setdefault("time", np.asarray(stamp))
    if plain:
        record = from_named_arrays(path, arrays, time_dim)
    else:
        record = _with_axes(path, fields, arrays, time_dim)
    for name, dataset in fields.items():
        if name in record.variables:
            _describe(record.variables[name], dataset, plain)
    if time_dim == FILES:
        record.attrs = _attributes_about_time(file)
    return with_unread(record, {short[name]: role for name, role in unread.items()})


def _descriptive_roles(datasets: dict[str, Any]) -> dict[str, Role]:
    """The roles of the datasets that only describe others."""
    scales = {scale for data in datasets.values() for scale in hdf5_axes.attached_scales(data)}
    roles = {}
    for name, dataset in datasets.items():
        if dataset in scales:
            roles[name] = Role("clutter", "it is the scale of an axis")
        elif "CLASS" in dataset.attrs and attributes_of(dataset).get("CLASS") == "PALETTE":
            roles[name] = PALETTE
    return roles


def _with_axes(
    path: Path, datasets: dict[str, Any], arrays: dict[str, Any], time_dim: TimeDim
) -> xr.Dataset:
    """The record of the arrays, with whatever their datasets state about the axes."""
    axes = {
        name: hdf5_axes.with_scales_by_name(stated, datasets)
        for name, dataset in datasets.items()
        if (stated := hdf5_axes.stated_axes(dataset))
    }
    if not axes:
        return from_named_arrays(path, arrays, time_dim)
    coordinates = {axis.name for stated in axes.values() for axis in stated if axis.scale}
    arrays = {name: array for name, array in arrays.items() if name not in coordinates}
    main_axes = hdf5_axes.with_scales_by_name(_main_axes(datasets), datasets)
    number = None if time_dim == FILES else hdf5_axes.find_time_axis(main_axes, time_dim)
    record = from_named_arrays(path, arrays, time_dim if number is None else number)
    if number is not None and main_axes[number].scale:
        record.coords["time"] = hdf5_axes.coordinate_of(main_axes[number], "time")
        with_unread(record, {main_axes[number].name: STAMPS})
    if number is not None and time_dim is None:
        settled(record, "its label or its scale says so")
    return hdf5_axes.with_stated_axes(record, axes)


def _describe(variable: xr.Variable, dataset: Any, plain: bool) -> None:
    """Pass on the unit, the role of a radar's quality field, and a scaling that is not applied."""
    attrs = attributes_of(dataset)
    if attrs.get("units"):
        variable.attrs["units"] = str(attrs["units"])
    if plain:
        return
    if stated := other_calibration(dataset.attrs):
        variable.attrs |= unapplied(stated, decoding_attributes(dataset, calibrate=True))
    if is_radar_quality(dataset):
        declare_role(variable, Role("flag", "it gives the quality of a radar's values"))


def _attributes_about_time(file: Any) -> dict[str, Any]:
    nodes = [file, *(file[name] for name in _HEADER_GROUPS if name in file)]
    attrs = {key: value for node in nodes for key, value in attributes_of(node).items()}
    return {key: value for key, value in attrs.items() if key.lower() in TIME_ATTRIBUTES}
