"""Which reader takes a path, and whether several files are snapshots or records."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from cnm_dask.base.paths import Location, is_remote
from cnm_dask.base.time_axis import FILES, TimeDim, find_time_dim, stamp_variable
from cnm_dask.errors import InputError
from cnm_dask.sources import tables, vtk
from cnm_dask.sources.hdf5 import read_hdf5
from cnm_dask.sources.matlab import read_matlab
from cnm_dask.sources.netcdf import read_netcdf
from cnm_dask.sources.numbering import by_number, times_in_names
from cnm_dask.sources.numpy_files import read_npy, read_npz
from cnm_dask.sources.series import stack
from cnm_dask.sources.source import Source, naming
from cnm_dask.sources.zarr_store import is_zarr, read_zarr

Reader = Callable[[Any, TimeDim], xr.Dataset]

_SUFFIXES = {
    "netcdf": ".nc .nc3 .nc4 .cdf .netcdf",
    "hdf5": ".h5 .hdf5 .hdf .he5",
    "npy": ".npy",
    "npz": ".npz",
    "matlab": ".mat",
    "text": ".csv .tsv .txt .dat .asc .vec .tec .out .xy",
    "vtk": ".vtk .vtu .vtp .vti .vtr .vts .vtm .pvtu .pvti .pvtr .pvts .vtkhdf",
    "pvd": ".pvd",
    "xdmf": ".xdmf .xmf",
    "openfoam": ".foam .openfoam",
}
_SIGNATURES = {b"CDF": "netcdf", b"\x89HDF": "hdf5", b"\x93NUMPY": "npy", b"MATLAB": "matlab"}
_READERS: dict[str, Reader] = {
    "zarr": read_zarr,
    "netcdf": read_netcdf,
    "hdf5": read_hdf5,
    "npy": read_npy,
    "npz": read_npz,
    "matlab": read_matlab,
    "text": tables.read_text,
}
_COLLECTIONS = {"pvd": vtk.open_collection, "xdmf": vtk.open_xdmf, "openfoam": vtk.open_openfoam}
_MOST_FILES = 1_000_000


def format_of(path: Location) -> str:
    if is_zarr(path):
        return "zarr"
    if is_remote(path):
        raise InputError(f"{path} is not a Zarr store. Download it, or convert it where it lies.")
    if path.is_dir():
        if vtk.is_openfoam_case(path):
            return "openfoam"
        raise InputError(
            f"{path} is a folder, but neither a Zarr store nor an OpenFOAM case. Name the files "
            f"in it, as in '{path.name}/*.nc'."
        )
    for kind, suffixes in _SUFFIXES.items():
        if path.suffix.lower() in suffixes.split():
            return kind
    with naming(path), open(path, "rb") as file:
        start = file.read(8)
    for signature, kind in _SIGNATURES.items():
        if start.startswith(signature):
            return kind
    raise InputError(
        f"{path} is in no format that can be read. Known: Zarr, {' '.join(_SUFFIXES.values())}. "
        "For others, use cnm_dask.open_files in Python."
    )


def open_paths(kind: str, paths: list[Location], time_dim: TimeDim) -> list[Source]:
    if len(paths) > _MOST_FILES:
        raise InputError(f"{len(paths)} files are more than the limit of {_MOST_FILES}. Use fewer.")
    if kind == "vtk":
        return [vtk.open_vtk_files(paths)]
    if kind in _COLLECTIONS:
        return [_named(_COLLECTIONS[kind], path) for path in paths]
    read = _READERS[kind]
    if time_dim == FILES or (len(paths) > 1 and _are_snapshots(kind, paths, time_dim)):
        return [_series(kind, by_number(paths), time_dim)]
    return [Source(_named(read, path, time_dim), (path,), path.name) for path in paths]


def _named(read: Callable[..., Any], path: Location, *args: Any) -> Any:
    with naming(path):
        return read(path, *args)


def _are_snapshots(kind: str, paths: list[Path], time_dim: TimeDim) -> bool:
    if kind == "text":
        with naming(paths[0]):
            return time_dim is None and tables.hold_one_snapshot_each(paths)
    if kind != "netcdf":
        return False
    # Files of one step each are far cheaper to handle as a series than as as many records.
    ends = [_named(read_netcdf, path, None) for path in (paths[0], paths[1], paths[-1])]
    return time_dim is None and all(
        end.sizes.get(dim, 1) == 1
        for end in ends
        for dim in (find_time_dim(end), *end.encoding.get("unlimited_dims", ()))
    )


def _series(kind: str, paths: list[Location], time_dim: TimeDim) -> Source:
    stamp_of = tables.stamp_of if kind == "text" else partial(_stamp_in_file, _READERS[kind])
    first = _named(stamp_of, paths[0])
    times: Any = None
    if first is not None:
        stamps = [first, *(_named(stamp_of, path) for path in paths[1:])]
        if lacking := [path for path, stamp in zip(paths, stamps, strict=True) if stamp is None]:
            raise InputError(f"{lacking[0]} has no time stamp, unlike {paths[0]}. Leave it out.")
        values = np.array([getattr(stamp, "values", stamp) for stamp in stamps])
        if len(paths) == 1 or (values != values[0]).any():
            times = xr.Variable("time", values, getattr(first, "attrs", None))
    if times is None and len(paths) > 1:
        times = times_in_names([str(path) for path in paths])
    record = stack(paths, partial(_snapshot_in_file, _READERS[kind]), times)
    return Source(record, tuple(paths), f"{paths[0].name} to {paths[-1].name}", per_file=True)


def _stamp_in_file(read: Reader, path: Location) -> xr.Variable | None:
    with read(path, FILES) as opened:
        dim = find_time_dim(dataset := _with_time_axis(opened, path))
        name = stamp_variable(dataset, dim) if dim else None
        return None if name is None else dataset.variables[name][0].to_base_variable().load()


def _snapshot_in_file(read: Reader, path: Location) -> xr.Dataset:
    dataset = read(path, FILES)
    if (dim := find_time_dim(_with_time_axis(dataset, path))) not in dataset.dims:
        snapshot = dataset.drop_vars(dim or [], errors="ignore")
    else:
        # What has no time axis here, such as cell areas, belongs to the grid.
        fixed = [name for name, variable in dataset.data_vars.items() if dim not in variable.dims]
        snapshot = dataset.set_coords(fixed).isel({dim: 0}, drop=True)
    snapshot.set_close(dataset.close)
    return snapshot


def _with_time_axis(dataset: xr.Dataset, path: Location) -> xr.Dataset:
    dim = find_time_dim(dataset)
    if dim and dataset.sizes[dim] > 1:
        raise InputError(
            f"{path} holds {dataset.sizes[dim]} snapshots and not one. If each file is a record, "
            f"say so with --time-dim {dim}."
        )
    scalar = next(
        (n for n, v in dataset.variables.items() if n in ("time", "t") and not v.ndim), None
    )
    return dataset.set_coords(scalar).expand_dims(scalar) if scalar and not dim else dataset
