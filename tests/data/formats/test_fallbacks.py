"""The readers give the same values when the internals of xarray and Zarr are not as expected."""

import fcntl
import sys
from types import SimpleNamespace

import netCDF4
import numpy as np
import pytest
import xarray as xr
import zarr
from xarray.backends.netCDF4_ import NETCDF4_PYTHON_LOCK
from xarray.backends.zarr import ZarrArrayWrapper

from cnm_dask.data.formats import netcdf_files
from cnm_dask.data.formats.netcdf import read_netcdf
from cnm_dask.data.formats.zarr_chunks import with_chunk_files
from cnm_dask.data.formats.zarr_places import chunk_naming

VALUES = np.arange(1.0, 25.0).reshape(6, 4)
RECORD = xr.Dataset({"u": (("time", "x"), VALUES)})


@pytest.mark.parametrize("shape", [(), (24, 4)])
@pytest.mark.parametrize("separator", "./")
@pytest.mark.parametrize(("zarr_format", "naming"), [(2, "v2"), (3, "v2"), (3, "default")])
def test_chunks_are_found_by_the_specification(tmp_path, zarr_format, naming, separator, shape):
    array = zarr.create_array(
        tmp_path,
        shape=shape,
        chunks=(2,) * len(shape),
        dtype="f4",
        zarr_format=zarr_format,
        chunk_key_encoding={"name": naming, "separator": separator},
    )
    array[...] = 1
    without_internals = SimpleNamespace(metadata=SimpleNamespace(to_dict=array.metadata.to_dict))
    file_of_chunk = chunk_naming(without_internals)
    for index in np.ndindex(array.cdata_shape if shape else ()):
        assert (tmp_path / file_of_chunk(index)).is_file()
        assert file_of_chunk(index) == chunk_naming(array)(index)


@pytest.mark.parametrize("change", ["module moved", "method renamed"])
def test_unknown_wrappers_are_left_to_xarray(tmp_path, monkeypatch, change):
    RECORD.to_zarr(tmp_path, consolidated=False)
    lazy = xr.open_zarr(tmp_path, chunks=None, consolidated=False)["u"].variable._data
    assert with_chunk_files(lazy) is not lazy
    if change == "module moved":
        monkeypatch.setitem(sys.modules, "xarray.backends.zarr", None)
    else:
        monkeypatch.delattr(ZarrArrayWrapper, "get_array")
    assert with_chunk_files(lazy) is lazy


def test_a_locked_file_is_read_under_xarrays_lock_without_its_name(tmp_path, monkeypatch):
    path = tmp_path / "a.nc"
    RECORD.to_netcdf(path)
    monkeypatch.setitem(sys.modules, "xarray.backends.netCDF4_", None)
    uncached = netcdf_files._library_lock.__wrapped__
    monkeypatch.setattr(netcdf_files, "_library_lock", uncached)
    assert uncached(netCDF4) is NETCDF4_PYTHON_LOCK
    with open(path, "rb") as file:
        fcntl.flock(file, fcntl.LOCK_EX)
        np.testing.assert_array_equal(read_netcdf(path, None)[0]["u"], VALUES)
