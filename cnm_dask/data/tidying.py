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

_COMPARED_VALUES = 1_000_000


def tidied(datasets: Sequence[xr.Dataset], time_dim: str) -> list[xr.Dataset]:
    return _with_one_kind_of_date([_tidied(dataset, time_dim) for dataset in datasets], time_dim)


def agree(first: xr.Variable, other: xr.Variable) -> bool:
    """Up to float32 rounding. Of something as large as a field, only a sample is compared."""
    if dict(first.sizes) != dict(other.sizes):
        return False
    stride = ceil((first.size / _COMPARED_VALUES) ** (1 / max(1, first.ndim)))
    sample = dict.fromkeys(first.dims, slice(None, None, stride))
    ours, theirs = first[sample].values, other[sample].compute().transpose(*first.dims).values
    if ours.dtype.kind not in "fiu" or theirs.dtype.kind not in "fiu":
        return np.array_equal(ours, theirs)
    return np.allclose(ours, theirs, 3e-7, 1e-6 * np.ptp(np.nan_to_num(ours)), equal_nan=True)


def _tidied(dataset: xr.Dataset, time_dim: str) -> xr.Dataset:
    if time_dim not in dataset.dims:
        # One archive has called it time, and later valid_time.
        if (own := find_time_dim(dataset)) is None:
            return dataset
        dataset = dataset.drop_vars(time_dim, errors="ignore").rename({own: time_dim})
    if not dataset.sizes[time_dim]:
        return dataset
    dataset = _with_fixed_grid(with_written_dates(dataset, time_dim), time_dim)
    return _merged(dataset, dim) if (dim := find_version_dim(dataset)) else dataset


def _with_fixed_grid(dataset: xr.Dataset, time_dim: str) -> xr.Dataset:
    """WRF repeats its latitudes and longitudes at every time."""
    count, fixed = dataset.sizes[time_dim], {}
    for name in dataset.coords:
        variable = dataset.variables[name]
        if time_dim in variable.dims and variable.ndim > 1 and variable.dtype.kind == "f":
            first, *others = (variable[{time_dim: i}] for i in (0, min(1, count - 1), count - 1))
            if all(agree(first, other) for other in others):
                fixed[name] = first
    return dataset.assign_coords(fixed) if fixed else dataset


def _merged(dataset: xr.Dataset, dim: str) -> xr.Dataset:
    order = np.argsort(dataset[dim].values)
    final, early = (dataset.isel({dim: place}, drop=True) for place in order)
    for name in [name for name, variable in dataset.data_vars.items() if dim in variable.dims]:
        own, other = final.variables[name], early.variables[name]
        if own.chunks is None:
            read = LazyArray(partial(_either, own, other), own.shape, own.dtype)
            merged = as_variable(tuple(map(str, own.dims)), read)
        else:
            merged = own.fillna(other)
        merged.attrs, merged.encoding = own.attrs, own.encoding
        final[name] = merged
    return with_unread(final, {dim: Role("clutter", "its two versions are merged")})


def _either(first: xr.Variable, second: xr.Variable, key: Key) -> np.ndarray:
    values = first[key].values
    return (
        np.where(absent, second[key].values, values)
        if (absent := np.isnan(values)).any()
        else values
    )


def _with_one_kind_of_date(datasets: list[xr.Dataset], time_dim: str) -> list[xr.Dataset]:
    stamps = [stamps_of(dataset, time_dim) for dataset in datasets]
    if len({kind_of(own) for own in stamps if own is not None and len(own)}) < 2:
        return datasets
    alike = [None if own is None else as_numpy_dates(own) for own in stamps]
    return [
        dataset
        if dates is None
        else dataset.assign_coords({stamp_variable(dataset, time_dim): (time_dim, dates)})
        for dataset, dates in zip(datasets, alike, strict=True)
    ]
