"""A source as the later steps expect it: dates decoded, a fixed grid fixed, versions merged."""

from collections.abc import Sequence
from functools import partial
from math import ceil

import numpy as np
import xarray as xr

from cnm_dask.data.dates import as_numpy_dates
from cnm_dask.data.formats.lazy import Key, LazyArray, as_variable
from cnm_dask.data.order import kind_of, stamps_of
from cnm_dask.data.roles.clocks import stamp_variable, with_written_dates
from cnm_dask.data.roles.dimensions import find_time_dim, find_version_dim
from cnm_dask.data.roles.role import Role, with_unread

# Comparing more values would find smaller changes of a grid, and take more memory on the driver.
_COMPARED_VALUES = 1_000_000
# A few roundings in single precision, as a share of a value and of the range of all values.
_RELATIVE_TOLERANCE = 3e-7
_RANGE_TOLERANCE = 1e-6


def tidied(datasets: Sequence[xr.Dataset], time_dim: str) -> list[xr.Dataset]:
    datasets = [_tidied(dataset, time_dim) for dataset in datasets]
    return _with_one_kind_of_date(datasets, time_dim)


def agree(first: xr.Variable, other: xr.Variable) -> bool:
    """Whether they are equal up to float32 rounding. Of a large field, a sample is compared."""
    if dict(first.sizes) != dict(other.sizes):
        return False
    stride = ceil((first.size / _COMPARED_VALUES) ** (1 / max(1, first.ndim)))
    sample = dict.fromkeys(first.dims, slice(None, None, stride))
    values = first[sample].values
    other_values = other[sample].compute().transpose(*first.dims).values
    if values.dtype.kind not in "fiu" or other_values.dtype.kind not in "fiu":
        return np.array_equal(values, other_values)
    atol = _RANGE_TOLERANCE * np.ptp(np.nan_to_num(values))
    return np.allclose(values, other_values, rtol=_RELATIVE_TOLERANCE, atol=atol, equal_nan=True)


def _tidied(dataset: xr.Dataset, time_dim: str) -> xr.Dataset:
    if time_dim not in dataset.dims:
        # One archive has called it time, and later valid_time.
        other_name = find_time_dim(dataset)
        if other_name is None:
            return dataset
        dataset = dataset.drop_vars(time_dim, errors="ignore").rename({other_name: time_dim})
    if not dataset.sizes[time_dim]:
        return dataset
    dataset = with_written_dates(dataset, time_dim)
    dataset = _with_fixed_grid(dataset, time_dim)
    version_dim = find_version_dim(dataset)
    return _with_merged_versions(dataset, version_dim) if version_dim else dataset


def _with_fixed_grid(dataset: xr.Dataset, time_dim: str) -> xr.Dataset:
    """Take time out of coordinates that only repeat, as WRF's latitudes and longitudes do."""
    last = dataset.sizes[time_dim] - 1
    fixed = {}
    for name in dataset.coords:
        variable = dataset.variables[name]
        if time_dim in variable.dims and variable.ndim > 1 and variable.dtype.kind == "f":
            first = variable[{time_dim: 0}]
            if all(agree(first, variable[{time_dim: index}]) for index in (min(1, last), last)):
                fixed[name] = first
    return dataset.assign_coords(fixed) if fixed else dataset


def _with_merged_versions(dataset: xr.Dataset, dim: str) -> xr.Dataset:
    """ERA5's final values where there are any, and its preliminary ones elsewhere."""
    final_index, preliminary_index = np.argsort(dataset[dim].values)
    merged = dataset.isel({dim: final_index}, drop=True)
    fallback = dataset.isel({dim: preliminary_index}, drop=True)
    for name in [name for name, variable in dataset.data_vars.items() if dim in variable.dims]:
        final = merged.variables[name]
        preliminary = fallback.variables[name]
        if final.chunks is None:
            lazy = LazyArray(partial(_read_filled, final, preliminary), final.shape, final.dtype)
            filled = as_variable(tuple(map(str, final.dims)), lazy)
        else:
            filled = final.fillna(preliminary)
        filled.attrs = final.attrs
        filled.encoding = final.encoding
        merged[name] = filled
    return with_unread(merged, {dim: Role("clutter", "its two versions are merged")})


def _read_filled(final: xr.Variable, preliminary: xr.Variable, key: Key) -> np.ndarray:
    values = final[key].values
    is_missing = np.isnan(values)
    if not is_missing.any():
        return values
    return np.where(is_missing, preliminary[key].values, values)


def _with_one_kind_of_date(datasets: Sequence[xr.Dataset], time_dim: str) -> list[xr.Dataset]:
    """If the sources have several kinds of stamps, give NumPy dates to all that can have them."""
    stamps = [stamps_of(dataset, time_dim) for dataset in datasets]
    if len({kind_of(times) for times in stamps if times is not None and len(times)}) < 2:
        return list(datasets)
    converted = []
    for dataset, times in zip(datasets, stamps, strict=True):
        dates = None if times is None else as_numpy_dates(times)
        if dates is not None:
            dataset = dataset.assign_coords({stamp_variable(dataset, time_dim): (time_dim, dates)})
        converted.append(dataset)
    return converted
