"""The HDF5 layouts of two collections of simulations, The Well and PDEBench.

Both put the samples along the first axis and time along the second.
"""

from typing import Any

import numpy as np
import xarray as xr

from cnm_dask.data.formats.hdf5_arrays import lazy_dataset
from cnm_dask.data.formats.lazy import as_variable
from cnm_dask.data.roles.role import Role, with_unread
from cnm_dask.data.time_axis import settled

_SAMPLE = "dim_0"


def read_benchmark(file: Any, datasets: dict[str, Any]) -> xr.Dataset | None:
    """None for any other layout."""
    if "dimensions/time" in datasets and any(_rank(name) is not None for name in datasets):
        record = _well(file, datasets)
    elif {"t-coordinate", "x-coordinate"} <= set(datasets):
        record = _pdebench(datasets)
    else:
        return None
    if not record.data_vars:
        return None
    if _SAMPLE in record.dims:
        members = np.arange(record.sizes[_SAMPLE])
        record.coords[_SAMPLE] = (_SAMPLE, members, {"standard_name": "realization"})
    others = [name for name in datasets if name.rpartition("/")[2] not in record.variables]
    unread = {n: Role("clutter", "it describes the set-up") for n in others if "-coord" not in n}
    return settled(with_unread(record, unread), "the collection's layout says so")


def _rank(name: str) -> int | None:
    return {"t0_fields": 0, "t1_fields": 1, "t2_fields": 2}.get(name.partition("/")[0])


def _well(file: Any, datasets: dict[str, Any]) -> xr.Dataset:
    found = [name[11:] for name in datasets if name.startswith("dimensions/")]
    listed = file["dimensions"].attrs.get("spatial_dims", [n for n in found if n != "time"])
    axes = [name.decode() if isinstance(name, bytes) else str(name) for name in listed]
    # Coordinates that the samples each have are those of the first: its steps are the others' too.
    coords = {n: np.atleast_2d(datasets[f"dimensions/{n}"][()])[0] for n in ("time", *axes)}
    fields = {}
    for path, dataset in datasets.items():
        if (rank := _rank(path)) is None:
            continue
        name, attrs = path.rpartition("/")[2], dataset.attrs
        lead = [_SAMPLE] * bool(attrs.get("sample_varying", True))
        lead += ["time"] * bool(attrs.get("time_varying", True))
        space = axes
        if dataset.ndim < len(lead) + len(axes) + min(rank, 1):
            space = [a for a, varies in zip(axes, attrs["dim_varying"], strict=True) if varies]
        sizes = dataset.shape[len(lead) :]
        dims = [
            a if n == len(coords[a]) else f"{name}_{a}" for a, n in zip(space, sizes, strict=False)
        ]
        parts = ["component"] if rank == 1 else [f"{name}_row", f"{name}_column"]
        fields[name] = as_variable([*lead, *dims, *parts][: dataset.ndim], lazy_dataset(dataset))
    return xr.Dataset(fields, coords)


def _pdebench(datasets: dict[str, Any]) -> xr.Dataset:
    """Its list of times can be one longer than the record."""
    coords = {a: datasets[f"{a}-coordinate"][()] for a in "xyz" if f"{a}-coordinate" in datasets}
    times, shape = datasets["t-coordinate"][()], tuple(len(ticks) for ticks in coords.values())
    dims = [_SAMPLE, "time", *coords]
    fields = {
        name: as_variable(dims, lazy_dataset(dataset))
        for name, dataset in datasets.items()
        if dataset.shape[2:] == shape and len(times) - dataset.shape[1] in (0, 1)
    }
    record = xr.Dataset(fields, coords)
    return record.assign_coords(time=times[: record.sizes["time"]]) if fields else record
