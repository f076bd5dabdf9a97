"""The NetCDF library's cache of chunks must not end up holding the record."""

import netCDF4
import numpy as np
import pytest
import xarray as xr

from cnm_dask.data.formats.netcdf_files import open_group


@pytest.mark.parametrize(
    "chunk, rows, is_cached",
    [(1, slice(3, 9), False), (1, [2, 7], False), (20, slice(0, 20), False), (20, [2, 7], True)],
)
def test_only_chunks_that_later_snapshots_need_are_cached(chunk, rows, is_cached, tmp_path):
    values = np.arange(40.0 * 4000).reshape(40, 4000)
    encoding = {"u": {"zlib": True, "complevel": 1, "chunksizes": (chunk, 4000)}}
    xr.Dataset({"u": (("time", "x"), values)}).to_netcdf(tmp_path / "a.nc", encoding=encoding)
    dataset, _ = open_group(tmp_path / "a.nc", "/")
    with dataset:
        dataset["u"][:].load()
        np.testing.assert_array_equal(dataset["u"][rows, 5:], values[rows, 5:])
        store = dataset._close.__self__
        assert bool(store.ds["u"].get_var_chunk_cache()[0]) == is_cached


@pytest.mark.parametrize("dims", [("member", "step", "y", "x"), ("member", "y", "x", "time")])
def test_chunks_are_cached_where_time_is_not_the_first_axis(dims, tmp_path):
    values = np.zeros((1, 60, 60, 60))
    encoding = {"u": {"chunksizes": values.shape}}
    xr.Dataset({"u": (dims, values)}).to_netcdf(tmp_path / "a.nc", encoding=encoding)
    dataset, _ = open_group(tmp_path / "a.nc", "/")
    with dataset:
        dataset["u"].isel(step=0, time=0, missing_dims="ignore").load()
        assert dataset._close.__self__.ds["u"].get_var_chunk_cache()[0]


@pytest.mark.parametrize("is_renamed", [False, True])
def test_a_field_may_be_named_as_a_dimension(is_renamed, tmp_path):
    values = np.arange(40.0 * 4000).reshape(40, 4000)
    with netCDF4.Dataset(tmp_path / "a.nc", "w") as file:
        for dim, size in {"time": None, "x": 4000, "p": 3}.items():
            file.createDimension(dim, size)
        file.createVariable("p", "f8", ("time", "x"))[:] = values
        if is_renamed:
            file.renameDimension("p", "level")
    dataset, _ = open_group(tmp_path / "a.nc", "/")
    with dataset:
        np.testing.assert_array_equal(dataset["p"], values)
