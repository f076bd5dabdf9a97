"""The HDF5 layout of PDEBench, a collection of simulations.

Fields have the axes (sample, time, x, y, z), and each coordinate is a dataset such as
`x-coordinate`. Its files with a group for each sample need no reader of their own.
"""

from typing import Any

import xarray as xr

from cnm_dask.data.formats.arrays import SAMPLE_DIM
from cnm_dask.data.formats.hdf5_arrays import lazy_dataset
from cnm_dask.data.formats.lazy import as_variable


def is_pdebench(datasets: dict[str, Any]) -> bool:
    return "t-coordinate" in datasets and "x-coordinate" in datasets


def read_pdebench(datasets: dict[str, Any]) -> xr.Dataset:
    times = datasets["t-coordinate"][()]
    axes = [axis for axis in "xyz" if f"{axis}-coordinate" in datasets]
    coords = {axis: datasets[f"{axis}-coordinate"][()] for axis in axes}
    grid_shape = tuple(len(ticks) for ticks in coords.values())
    fields = {}
    for name, dataset in datasets.items():
        # The list of times can be one longer than the record.
        if dataset.shape[2:] == grid_shape and len(times) - dataset.shape[1] in (0, 1):
            fields[name] = as_variable([SAMPLE_DIM, "time", *axes], lazy_dataset(dataset))
    record = xr.Dataset(fields, coords)
    if not fields:
        return record
    return record.assign_coords(time=times[: record.sizes["time"]])
