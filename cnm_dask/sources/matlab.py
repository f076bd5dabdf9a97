"""MATLAB files. Axes keep MATLAB's order, and the fields of a struct count as variables."""

from collections.abc import Iterator
from math import prod
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from cnm_dask.base.time_axis import TimeDim
from cnm_dask.errors import InputError
from cnm_dask.sources.arrays import from_named_arrays
from cnm_dask.sources.hdf5_arrays import lazy_dataset, numeric_datasets, open_hdf5, short_names
from cnm_dask.sources.source import require_loadable


def read_matlab(path: Path, time_dim: TimeDim) -> xr.Dataset:
    from scipy.io import matlab

    if matlab.matfile_version(path)[0] == 2:
        arrays = dict(_version_7_3(path))
    else:
        require_loadable(path, sum(8 * prod(shape) for _, shape, _ in matlab.whosmat(path)))
        arrays = dict(_flattened(matlab.loadmat(path, simplify_cells=True)))
    names = short_names(list(arrays))
    return from_named_arrays(path, {names[n]: _real(a) for n, a in arrays.items()}, time_dim)


def _version_7_3(path: Path) -> Iterator[tuple[str, Any]]:
    with open_hdf5(path) as file:
        if complex_names := [
            n for n, d in file.items() if getattr(d, "dtype", np.dtype(int)).names
        ]:
            raise InputError(
                f"{complex_names[0]!r} in {path} is complex. Save its real and imaginary parts."
            )
        for name, dataset in numeric_datasets(file).items():
            if not name.startswith("#") and dataset.attrs.get("MATLAB_class") not in (
                b"char",
                "char",
            ):
                array = lazy_dataset(path, dataset, reverse=True)
                # MATLAB has no vectors, only matrices with one row or one column.
                yield (
                    name,
                    array.whole().squeeze() if 1 in array.shape and array.ndim == 2 else array,
                )


def _flattened(struct: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, np.ndarray]]:
    for name, value in struct.items():
        if isinstance(value, dict):
            yield from _flattened(value, f"{prefix}{name}/")
        elif isinstance(value, np.ndarray | int | float) and not name.startswith("__"):
            yield prefix + name, np.asarray(value)


def _real(array: Any) -> Any:
    """Spectral solvers leave an imaginary part of the size of their rounding error."""
    if array.dtype.kind != "c" or np.abs(array.imag).max() > 1e-10 * np.abs(array.real).max():
        return array
    return array.real
