"""Datasets that the user has opened: the same values, without a task for each chunk."""

import sys

import numpy as np
import pytest
import xarray as xr

import cnm_dask as cnm
from cnm_dask.data import opened as shortcuts
from cnm_dask.data import tracing
from tests.data.reading import read, rows_of
from tests.helpers import svd_energies, table, waves

PACKED = {"dtype": "i2", "scale_factor": 1e-3, "add_offset": 2.0, "_FillValue": -32768}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder, record = tmp_path_factory.mktemp("opened"), waves(24)
    record["v"][:, 2, 3] = np.nan
    record.chunk(time=5, y=4, x=6).to_zarr(folder / "a.zarr", zarr_format=2, encoding={"v": PACKED})
    for number in range(3):
        part = record.isel(time=slice(8 * number, 8 * number + 8))
        packing = {"v": PACKED | {"add_offset": number}}
        part.to_netcdf(folder / f"part{number}.nc", encoding=packing)
    return folder


OPENERS = {
    "zarr": lambda folder: xr.open_zarr(folder / "a.zarr"),
    "zarr without Dask": lambda folder: xr.open_zarr(folder / "a.zarr", chunks=None),
    "netcdf": lambda folder: xr.open_dataset(folder / "part1.nc", chunks={"time": 2, "x": 4}),
    "many files": lambda folder: xr.open_mfdataset(f"{folder}/*.nc", chunks={"time": 2}),
}


def overwritten(ds):
    ds["u"][3, 1:4] = 7.0
    return ds


def with_other_data(ds):
    ds["u"].data = ds["v"].data[::-1]
    return ds


SELECTED = {
    "whole": lambda ds: ds,
    "one variable": lambda ds: ds[["v"]],
    "slices": lambda ds: ds.isel(time=slice(1, None, 3), x=slice(2, 9)).isel(x=slice(1, None)),
    "one row, backwards": lambda ds: ds.isel(y=5, x=slice(None, None, -2)),
    "renamed": lambda ds: ds.rename(x="y", y="x", u="v", v="u"),
    "rechunked": lambda ds: ds.chunk(y=3, x=-1).isel(y=slice(1, 6)),
}
DERIVED = {
    "scaled": lambda ds: ds.copy(data={name: 2 * ds[name].data for name in ds}),
    "overwritten": overwritten,
    "other data": with_other_data,
    "masked": lambda ds: ds.where(ds.x > 1),
    "rolled": lambda ds: ds.roll(x=4).roll(time=3),
    "a list": lambda ds: ds.isel(x=[7, 0, 0, 9], time=[0, 2, 4, 6]),
    "transposed": lambda ds: ds.transpose("x", "time", "y"),
    "spliced": lambda ds: xr.concat([ds.u[:, :4], ds.v[:, 4:]], "y").to_dataset(name="w"),
    "shuffled": lambda ds: xr.concat([ds.u[:4, :3], ds.u[4:, 3:6]], "time", join="override"),
    "persisted": lambda ds: ds.persist(),
}


@pytest.mark.parametrize("change", [*SELECTED, *DERIVED])
@pytest.mark.parametrize("opener", OPENERS)
def test_the_values_are_the_datasets_own(folder, opener, change):
    with OPENERS[opener](folder) as opened:
        dataset = (SELECTED | DERIVED)[change](opened)
        snapshots = read(dataset)
        rows = rows_of(snapshots)
        np.testing.assert_array_equal(rows, rows_of(read(dataset.compute())))
    if change in SELECTED:
        assert all(part.chunks is None for field in snapshots.fields for part in field.parts)


@pytest.mark.parametrize("change", ["slices", "scaled"])
@pytest.mark.parametrize("opener", ["zarr", "zarr without Dask"])
def test_a_fit_bypasses_zarrs_slow_reader(folder, opener, change, monkeypatch):
    dataset = (SELECTED | DERIVED)[change](OPENERS[opener](folder)[["u"]])
    expected = svd_energies(table(dataset.compute()))
    monkeypatch.setattr("xarray.backends.zarr.ZarrArrayWrapper.__getitem__", None)
    np.testing.assert_allclose(cnm.POD(rank=3).fit(dataset).energy_, expected[:3])


def test_large_chunks_that_a_slice_has_shifted_stay_with_dask(folder, monkeypatch):
    monkeypatch.setattr("cnm_dask.data.tracing._LARGE_CHUNK_BYTES", 100)
    for start, is_lazy in ((6, True), (2, False)):
        dataset = xr.open_zarr(folder / "a.zarr").isel(x=slice(start, None))
        assert (read(dataset).fields[0].parts[0].chunks is None) == is_lazy


def test_blocks_follow_the_chunks_of_the_file(folder):
    opened = xr.open_zarr(folder / "a.zarr")
    for dataset in (opened.chunk(time=1), opened.rename(y="row", x="column")):
        (part,) = read(dataset).fields[0].parts
        assert [part.encoding["preferred_chunks"][dim] for dim in part.dims] == [5, 4, 6]


@pytest.fixture
def untried():
    """The trial of the installed libraries is made anew, and its result is not kept."""
    shortcuts._tracing_is_right.cache_clear()
    yield
    shortcuts._tracing_is_right.cache_clear()


def failing_import(patch):
    patch.delattr("cnm_dask.data.tracing")
    patch.delitem(sys.modules, "cnm_dask.data.tracing")
    patch.delattr("dask.layers.ArraySliceDep")


def missing_attribute(patch):
    patch.setattr(tracing, "core", object())


def other_class(patch):
    patch.setattr(tracing, "Blockwise", type("Blockwise", (), {}))


def other_meaning(patch):
    """Dask runs its tasks as ever, but a slice no longer means what tracing takes it for."""
    as_indexer = tracing._as_indexer
    patch.setattr(tracing, "_as_indexer", lambda pick: as_indexer(np.flip(pick)[()]))


def other_layout(patch):
    patch.setattr(shortcuts, "_shortcut", lambda variable, time_dim: [variable[1:]])


@pytest.mark.parametrize(
    "differ", [failing_import, missing_attribute, other_class, other_meaning, other_layout]
)
@pytest.mark.parametrize("opener", ["zarr", "many files"])
def test_dask_reads_the_values_where_the_internals_differ(folder, opener, differ, untried):
    with OPENERS[opener](folder) as opened:
        dataset = SELECTED["slices"](opened)
        expected = rows_of(read(dataset.compute()))
        with pytest.MonkeyPatch.context() as patch:
            differ(patch)
            snapshots = read(dataset)
        assert all(part.chunks for field in snapshots.fields for part in field.parts)
        np.testing.assert_array_equal(rows_of(snapshots), expected)


def test_zarr_reads_the_values_where_xarrays_wrappers_differ(folder, monkeypatch):
    dataset = OPENERS["zarr without Dask"](folder)
    monkeypatch.setattr(shortcuts, "with_chunk_files", lambda lazy: lazy.no_such_attribute)
    np.testing.assert_array_equal(rows_of(read(dataset)), rows_of(read(dataset.compute())))


def test_snapshots_count_as_unread_where_xarray_does_not_tell(monkeypatch):
    snapshots = read(waves(8))
    assert snapshots.is_in_memory
    monkeypatch.delattr(xr.Variable, "_in_memory")
    assert not snapshots.is_in_memory
