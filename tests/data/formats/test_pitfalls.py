"""Files that invite a wrong reading. Each gives NumPy's answer, or is refused."""

from pathlib import Path

import h5py
import netCDF4
import numpy as np
import pandas as pd
import pytest
import pyvista as pv
import xarray as xr
from scipy.io import savemat

import cnm_dask as cnm
from tests.helpers import invoke, svd_energies

U, TEMPERATURE = np.random.default_rng(0).standard_normal((2, 24, 5))
TIME = 0.5 * np.arange(24)


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def assert_reads_as(source, rows, time=TIME, atol=0, **settings):
    pod = cnm.POD(**settings).fit(source)
    np.testing.assert_allclose(pod.energy_[:3], svd_energies(rows)[:3], atol=atol)
    np.testing.assert_allclose(pod.coefficients_.time, time)
    return pod


def test_a_capital_t_is_a_temperature_unless_it_is_the_clock():
    both = np.c_[U, TEMPERATURE]
    with h5py.File("steps.h5", "w") as file:
        for step, time in enumerate(TIME):
            arrays = {"T": TEMPERATURE[step], "u": U[step], "t": time}
            savemat(f"a{step}.mat", arrays)
            file.create_group(f"step_{step}").update(arrays)
    assert_reads_as("a*.mat", both, time_dim="files")
    assert_reads_as("steps.h5", both)
    for others, rows in (
        ({"T": TEMPERATURE, "t": TIME}, both),
        ({"t": TEMPERATURE, "time": TIME}, both),
        ({"T": 12.0, "t": TIME}, U),
        ({"T": TIME}, U),
        ({"T": TIME[:, None] + 0 * U, "t": TIME}, U),
        ({"sim_time": TIME, "iteration": 100 * np.arange(24)}, U),
    ):
        np.savez("a.npz", **others, u=U)
        assert_reads_as("a.npz", rows)


def test_a_frame_number_after_a_digit_is_no_fraction():
    for step in range(24):
        np.save(f"Re100.{step}.npy", U[step])
    pod = assert_reads_as("Re100.*.npy", U, time_dim="files", dt=0.5)
    np.testing.assert_allclose(pod.inverse_transform(pod.coefficients_).data, U, atol=1e-9)


@pytest.mark.parametrize(
    ("dtype", "attrs", "last"),
    [
        ("i2", {"scale_factor": 1e-3}, None),
        ("f8", {"missing_value": -999.0}, None),
        ("f8", {"valid_range": [-50.0, 50.0]}, -999),
        ("f8", {"valid_max": 50.0, "missing_value": -999.0}, 999),
    ],
)
def test_unwritten_and_invalid_netcdf_values_are_dropouts(dtype, attrs, last):
    with netCDF4.Dataset("a.nc", "w") as file:
        file.createDimension("time"), file.createDimension("x", 5)
        file.createVariable("time", "f8", "time")[:] = TIME
        (u := file.createVariable("u", dtype, ("time", "x"))).setncatts(attrs)
        u[:23] = U[:23]
        if last:
            u[23] = last
    with pytest.raises(cnm.InputError, match="NaN in snapshot 23"):
        cnm.POD().fit("a.nc")
    assert_reads_as("a.nc", U[:23], TIME[:23], atol=2e-3, stop=11)


def test_a_valid_range_in_unpacked_units_masks_nothing():
    record = xr.Dataset({"u": (("time", "x"), U, {"valid_range": [-9.0, 9.0]})}, {"time": TIME})
    packing = {"dtype": "i2", "scale_factor": 1e-3, "_FillValue": -32767}
    record.to_netcdf("a.nc", encoding={"u": packing})
    assert_reads_as("a.nc", U, atol=2e-3)


def test_hdf5_is_unpacked_and_what_was_never_written_is_missing():
    packed = np.round(1000 * U).astype("i2")
    packed[:, 0] = -9999
    with h5py.File("a.h5", "w") as file:
        file["t"] = TIME
        (u := file.create_dataset("u", U.shape, "i2", chunks=(4, 3)))[:20] = packed[:20]
        u.attrs.update({"scale_factor": 1e-3, "_FillValue": np.int16(-9999)})
    with pytest.raises(cnm.InputError, match="NaN in snapshot 20"):
        cnm.POD().fit("a.h5")
    assert_reads_as("a.h5", packed[:20, 1:] / 1000, TIME[:20], stop=9.5)


def test_records_are_not_taken_for_snapshots():
    with h5py.File("probes.h5", "w") as file:
        file.update({"t": TIME} | {f"probe_{number}": U[:, number] for number in range(5)})
    assert_reads_as("probes.h5", U)
    for part in range(3):
        record = xr.Dataset({"u": (("nt", "x"), U[8 * part : 8 * part + 8])})
        record.to_netcdf(f"a{part}.nc", unlimited_dims=["nt"])
        rows = {"time": np.repeat(TIME[2 * part : 2 * part + 2], 60), "x": np.arange(120) % 60}
        pd.DataFrame(rows | {"u": U.ravel()}).to_csv(f"a{part}.csv", index=False)
    with pytest.raises(cnm.InputError, match="No time axis"):
        cnm.POD().fit("a*.nc")
    assert cnm.POD().fit("a*.csv").coefficients_.sizes["time"] == 6
    with pytest.raises(cnm.InputError, match="points at several times"):
        cnm.POD(time_dim="files").fit("a*.csv")


def test_the_column_numbers_of_pandas_are_a_header():
    for index in (False, True):
        pd.DataFrame(U).to_csv("a.csv", index=index)
        assert_reads_as("a.csv", U, dt=0.5)
    pd.DataFrame(U, pd.Index(TIME, name="time")).to_csv("a.csv")
    assert_reads_as("a.csv", U)
    pd.DataFrame(U[:, :2]).to_csv("a.csv", index=False)
    with pytest.raises(cnm.InputError, match="a header or a row"):
        cnm.POD().fit("a.csv")


def test_a_step_counter_stays_out_of_a_wide_table():
    wide = np.tile(U, 8)
    table = pd.DataFrame(wide).add_prefix("p").assign(time=TIME, step=1000 * np.arange(24))
    table.to_csv("a.csv", index=False)
    assert_reads_as("a.csv", wide)


def test_rejected_piv_vectors_and_a_blank_frame_are_missing():
    for step in range(24):
        valid = np.arange(5) != (2 if step == 7 else -1)
        u = np.where(valid, 10 + U[step], 0) * (np.nan if step == 12 else 1)
        pd.DataFrame({"x": range(5), "u": u, "isValid": 1 * valid}).to_csv(
            f"a{step}.csv", index=False, na_rep="NaN"
        )
    expected = U.copy()
    expected[7, 2], expected[12] = U[[6, 8], 2].mean(), U[[11, 13]].mean(axis=0)
    assert_reads_as("a*.csv", expected, dt=0.5, missing="interpolate")


def test_a_second_tecplot_zone_is_not_dropped():
    zone = "ZONE N=3, E=1, F=FEPOINT\n0 0 1.5\n1 0 2.5\n0 1 3.5\n1 2 3\n"
    Path("a.dat").write_text(f'VARIABLES = "x" "y" "u"\n{zone}{zone}')
    with pytest.raises(cnm.InputError, match="several Tecplot zones"):
        cnm.POD(time_dim="files").fit("a.dat")


def test_ghost_cells_do_not_count():
    for step in range(24):
        grid = pv.ImageData(dimensions=(6, 2, 2)).cast_to_unstructured_grid()
        grid.cell_data.update({"u": U[step], "vtkGhostType": np.uint8([0, 0, 0, 0, 1])})
        grid.save(f"a{step}.vtu")
    assert_reads_as("a*.vtu", U[:, :4], dt=0.5, weights="volume")


def test_grid_weights_name_an_axis_that_has_no_coordinate(caplog):
    np.savez("a.npz", u=U.reshape(2, 5, 4, 3).repeat(2, 0)[:3], t=TIME[:3], x=np.arange(5) ** 2)
    cnm.POD(weights="grid", time_dim=0).fit("a.npz")
    assert "no coordinate along 'dim_2'" in caplog.text


def test_an_export_never_replaces_a_converted_source():
    cnm.convert(U, "flow.zarr", dt=0.5)
    invoke("pod flow.zarr -o run.zarr")
    refused = invoke("export run.zarr --fields modes -o flow.zarr --overwrite")
    assert "not an earlier export" in refused.stderr
    assert_reads_as("flow.zarr", U)
