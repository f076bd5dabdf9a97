"""The HDF5 layout of The Well, a collection of simulations.

The group `dimensions` holds time and the axes of space. Scalars, vectors and tensors each have a
group, in which a field has the axes (sample, time, space, components). Its attributes say which of
these it does not vary along, and it may then lack them or have them with length 1.
"""

from typing import Any

import numpy as np
import xarray as xr

from cnm_dask.data.formats.arrays import SAMPLE_DIM
from cnm_dask.data.formats.hdf5_arrays import lazy_dataset
from cnm_dask.data.formats.hdf5_files import base_name
from cnm_dask.data.formats.lazy import as_variable

_TENSOR_RANK_OF_GROUP = {"t0_fields": 0, "t1_fields": 1, "t2_fields": 2}


def is_the_well(datasets: dict[str, Any]) -> bool:
    has_fields = any(_tensor_rank(path) is not None for path in datasets)
    return has_fields and "dimensions/time" in datasets


def read_the_well(file: Any, datasets: dict[str, Any]) -> xr.Dataset:
    axes = _spatial_axes(file, datasets)
    # Where each sample has its coordinates, those of the first serve: the steps are the same.
    coords = {dim: np.atleast_2d(datasets[f"dimensions/{dim}"][()])[0] for dim in ("time", *axes)}
    lengths = {axis: len(coords[axis]) for axis in axes}
    fields = {}
    for path, dataset in datasets.items():
        rank = _tensor_rank(path)
        if rank is not None:
            name = base_name(path)
            dims = _dims_of_field(name, dataset, rank, lengths)
            fields[name] = as_variable(dims, lazy_dataset(dataset))
    return xr.Dataset(fields, coords)


def _tensor_rank(path: str) -> int | None:
    """None for a dataset that is no field."""
    return _TENSOR_RANK_OF_GROUP.get(path.partition("/")[0])


def _spatial_axes(file: Any, datasets: dict[str, Any]) -> list[str]:
    """In the order that the file states, or else in that of their names."""
    dims = [path.removeprefix("dimensions/") for path in datasets if path.startswith("dimensions/")]
    axes = file["dimensions"].attrs.get("spatial_dims", [dim for dim in dims if dim != "time"])
    return [axis.decode() if isinstance(axis, bytes) else str(axis) for axis in axes]


def _dims_of_field(name: str, dataset: Any, rank: int, lengths: dict[str, int]) -> list[str]:
    """`lengths` holds that of each spatial axis, in order."""
    dims = []
    if dataset.attrs.get("sample_varying", True):
        dims.append(SAMPLE_DIM)
    if dataset.attrs.get("time_varying", True):
        dims.append("time")

    axes = list(lengths)
    if dataset.ndim < len(dims) + len(axes) + min(rank, 1):
        pairs = zip(axes, dataset.attrs["dim_varying"], strict=True)
        axes = [axis for axis, varies in pairs if varies]
    for axis, length in zip(axes, dataset.shape[len(dims) :], strict=False):
        dims.append(axis if length == lengths[axis] else f"{name}_{axis}")

    dims += ["component"] if rank == 1 else [f"{name}_row", f"{name}_column"]
    return dims[: dataset.ndim]
