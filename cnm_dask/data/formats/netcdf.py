"""NetCDF files of all versions."""

import re
from collections import Counter
from pathlib import Path
from typing import Any

import xarray as xr

from cnm_dask.data.accounting import with_inventory
from cnm_dask.data.formats.calibration import PALETTE, other_calibration, unapplied
from cnm_dask.data.formats.cf_decoding import decode_cf
from cnm_dask.data.formats.masking import mark_invalid
from cnm_dask.data.formats.netcdf_classic import require_whole
from cnm_dask.data.formats.netcdf_files import open_group
from cnm_dask.data.roles.dimensions import find_time_dim
from cnm_dask.data.roles.role import Role, declare_role, with_unread
from cnm_dask.data.time_axis import FILES, TimeDim
from cnm_dask.errors import require_package

_GROUP_BESIDE_TOP = Role(
    "omitted",
    "the top level has snapshots of its own (xarray.open_dataset with group= reads a group)",
)
_TIMELESS = Role("clutter", "it holds nothing along time")
_FITS_NO_GROUP = Role("clutter", "it fits none of the groups that are read")


def read_netcdf(path: Path, time_dim: TimeDim) -> list[xr.Dataset]:
    """The top level, or, if that holds nothing along time, each group that does."""
    netcdf4 = require_package("netCDF4", "netcdf", f"Reading {path.name}")
    require_whole(path)
    raw_top, group_paths = open_group(path, "/")
    top = _decoded(raw_top, netcdf4.default_fillvals)
    with_inventory(top, [*map(str, raw_top.variables), *group_paths])
    if not group_paths:
        return [top]
    if _holds_snapshots(top, time_dim):
        roles = {name: _role_beside_top(path, name, top, time_dim) for name in group_paths}
        return [with_unread(top, roles)]

    raw_groups = {"": raw_top}
    with_arrays = set()
    for group_path in group_paths:  # a parent comes before its groups
        group, _ = open_group(path, group_path)
        if any(field.ndim for field in group.data_vars.values()):
            with_arrays.add(group_path)
        parent = raw_groups[group_path.rpartition("/")[0]]
        raw_groups[group_path] = _with_inherited(group, parent, time_dim)
    groups = {name: _decoded(raw_groups[name], netcdf4.default_fillvals) for name in group_paths}
    chosen = {name: group for name, group in groups.items() if _holds_snapshots(group, time_dim)}
    if not chosen:
        chosen = {name: group for name, group in groups.items() if name in with_arrays}
    if not chosen:
        return [with_unread(top, dict.fromkeys(group_paths, _TIMELESS))]

    for name, group in chosen.items():
        with_inventory(group, map(str, raw_groups[name].variables))
    parts = _with_distinct_names(chosen)
    read = {name for group in chosen.values() for name in group.variables}
    unread = {str(name): _FITS_NO_GROUP for name in top.variables if name not in read}
    for name in groups.keys() - chosen.keys():
        if not any(other.startswith(f"{name}/") for other in chosen):
            unread[name] = _TIMELESS
    with_unread(parts[0], dict(sorted(unread.items())))
    return parts


def _role_beside_top(path: Path, group_path: str, top: xr.Dataset, time_dim: TimeDim) -> Role:
    """Many products keep their settings in groups, and a fit need not warn of those."""
    if time_dim == FILES:  # looking into the groups of each file would be slow
        return _GROUP_BESIDE_TOP
    group, _ = open_group(path, group_path)
    dim = time_dim if time_dim in top.dims else find_time_dim(top)
    is_along_time = dim in group.dims or _holds_snapshots(group, time_dim)
    return _GROUP_BESIDE_TOP if is_along_time else _TIMELESS


def _decoded(raw: xr.Dataset, default_fills: dict[str, Any]) -> xr.Dataset:
    """`default_fills` holds the value of what was never written, by types such as f4."""
    dataset = raw.copy()
    for name in dataset.data_vars:
        variable = dataset.variables[name]
        if variable.dtype.names:
            reason = f"it has a compound type, with the parts {', '.join(variable.dtype.names)}"
            declare_role(variable, Role("omitted", reason))
        elif name == "palette" and "rgb" in variable.dims:  # in NASA's products of ocean colour
            declare_role(variable, PALETTE)
        # What only repeats CF's attributes would seem unapplied once those are decoded.
        if stated := other_calibration(variable.attrs):
            for key in stated.keys() - unapplied(stated, variable.attrs).keys():
                del variable.attrs[key]
        type_code = variable.dtype.str[1:]  # without the byte order
        mark_invalid(variable, default_fills.get(type_code))
    return decode_cf(dataset)


def _holds_snapshots(dataset: xr.Dataset, time_dim: TimeDim) -> bool:
    dim = time_dim if time_dim in dataset.dims else find_time_dim(dataset)
    return any(dim in field.dims for field in dataset.data_vars.values())


def _with_inherited(group: xr.Dataset, parent: xr.Dataset, time_dim: TimeDim) -> xr.Dataset:
    """Add those coordinates and static variables of the parent that fit the group."""
    inherited = {}
    for name, variable in parent.variables.items():
        fits = all(group.sizes.get(dim, size) == size for dim, size in variable.sizes.items())
        if name in group.variables or not fits:
            continue
        if name in parent.coords or not _holds_snapshots(parent[[name]], time_dim):
            inherited[name] = variable.copy(deep=False)
    return group.assign(inherited)


def _with_distinct_names(groups: dict[str, xr.Dataset]) -> list[xr.Dataset]:
    """Groups such as run1 and run2 are trajectories, and keep the names of their fields.

    Other groups are parts of one state, so a name that several have gets the group's path in front.
    """
    if len({re.sub(r"\d+", "", path) for path in groups}) == 1:
        return list(groups.values())
    counts = Counter(name for group in groups.values() for name in group.data_vars)
    parts = []
    for path, group in groups.items():
        new_names = {
            str(name): f"{path}/{name}".removeprefix("/").replace("/", "_")
            for name, field in group.data_vars.items()
            if counts[name] > 1 and find_time_dim(group) in field.dims
        }
        parts.append(with_inventory(group.rename(new_names), new_names))
    return parts
