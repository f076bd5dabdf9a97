"""Arrays without dimension names: NumPy, Dask, and `.npz` files."""

import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from dask import is_dask_collection

from cnm_dask.errors import InputError


def from_array(array: Any, time_dim: str | int | None) -> xr.Dataset:
    """Name the axes: `time` is the first, unless `time_dim` is another axis's number."""
    if not isinstance(array, np.ndarray) and not is_dask_collection(array):
        import dask.array as da

        is_chunked = getattr(array, "chunks", None) is not None
        array = da.from_array(array, chunks=array.chunks) if is_chunked else np.asarray(array)
    if np.isnan(array.shape).any():
        raise InputError("The Dask array's shape is unknown. Call compute_chunk_sizes() first.")
    time_axis = time_dim if isinstance(time_dim, int) else 0
    if not -array.ndim <= time_axis < array.ndim:
        raise InputError(
            f"An array of shape {array.shape} has no axis {time_axis} to serve as time. "
            "Pass an array of snapshots, and the number of its time axis as time_dim."
        )
    dims = [f"dim_{axis}" for axis in range(array.ndim)]
    dims[time_axis] = "time"
    return xr.Dataset({"data": (dims, array)})


def read_npz(path: Path, time_dim: str | int | None) -> xr.Dataset:
    """Read the array `data` and, if there is one, the time step `dt`."""
    try:
        with np.lib.npyio.NpzFile(path, allow_pickle=False) as archive:  # type: ignore[arg-type]
            names = archive.files
            arrays = {name: archive[name] for name in ("data", "dt") if name in names}
    except (OSError, ValueError, EOFError, zipfile.BadZipFile, zlib.error) as error:
        raise InputError(
            f"{path} cannot be read ({error}). Save it again with numpy.savez(path, data=..., "
            "dt=...), holding plain numbers."
        ) from error
    if "data" not in arrays:
        raise InputError(
            f"{path} holds {', '.join(names) or 'nothing'}, but no array named 'data'. "
            "Save it with numpy.savez(path, data=..., dt=...)."
        )
    dataset = from_array(arrays["data"], time_dim)
    if "dt" not in arrays:
        return dataset
    dt = arrays["dt"]
    if dt.size != 1 or dt.dtype.kind not in "fiu" or not 0 < dt.item() < np.inf:
        raise InputError(f"'dt' in {path} must be one positive number. Save the file again.")
    return dataset.assign_coords(time=np.arange(dataset.sizes["time"]) * float(dt.item()))
