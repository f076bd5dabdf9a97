import numpy as np
import pytest
import xarray as xr

import cnm_dask as cnm
from tests.helpers import invoke, save, svd_energies, table, waves

RECORD = waves(30)


def assert_fits_as(source, expected, **settings):
    pod = cnm.POD(**settings).fit(source)
    np.testing.assert_array_equal(pod.coefficients_.time, expected.time)
    np.testing.assert_allclose(pod.energy_[:4], svd_energies(table(expected))[:4])
    assert not pod.coefficients_.trajectory.any()


def test_after_a_restart_the_later_snapshots_count(tmp_path, caplog):
    abandoned = RECORD.isel(time=slice(14, 19)) + 100
    parts = [RECORD.isel(time=slice(14)), abandoned, RECORD.isel(time=slice(14, None))]
    assert_fits_as(save(xr.concat(parts, "time"), tmp_path / "in.zarr", time=4), RECORD)
    assert "5 earlier snapshot(s)" in caplog.text


def test_unsorted_snapshots_and_sources_are_sorted(caplog):
    assert_fits_as(RECORD.isel(time=np.random.default_rng(0).permutation(30)), RECORD)
    assert "are sorted" in caplog.text
    assert_fits_as([RECORD.isel(time=slice(20, None)), RECORD.isel(time=slice(20))], RECORD)


def test_two_runs_in_one_source_are_not_taken_for_a_restart():
    with pytest.raises(cnm.InputError, match="does not increase at snapshot 20"):
        cnm.POD().fit(xr.concat([RECORD.isel(time=slice(20)), RECORD], "time"))


def test_overlapping_sources_are_named(caplog):
    pod = cnm.POD().fit([RECORD.isel(time=slice(20)), RECORD.isel(time=slice(15, None))])
    assert np.bincount(pod.coefficients_.trajectory).tolist() == [20, 15]
    assert "overlap in time" in caplog.text


def test_members_continue_from_file_to_file():
    both = xr.concat([RECORD, 2 * RECORD], "member")
    pod = cnm.POD().fit([both.isel(time=slice(12)), both.isel(time=slice(12, None))])
    xr.testing.assert_allclose(pod.coefficients_, cnm.POD().fit(both).coefficients_)


def test_start_stop_and_stride_run_across_sources():
    parts = [RECORD.isel(time=slice(10)), RECORD.isel(time=slice(10, None))]
    expected = RECORD.isel(time=slice(3, 25, 3))
    assert_fits_as(parts, expected, start=1.5, stop=12, stride=3)
    assert_fits_as(RECORD.drop_vars("time"), expected, dt=0.5, start=1.5, stop=12, stride=3)


@pytest.mark.parametrize("calendar", ["standard", "360_day"])
def test_start_and_stop_may_be_dates(calendar):
    dated = RECORD.assign_coords(
        time=xr.date_range("2001-01", periods=30, freq="MS", calendar=calendar)
    )
    assert_fits_as(dated, dated.isel(time=slice(2, 25)), start="2001-03", stop="2003-01-01")
    with pytest.raises(cnm.InputError, match="must be a date"):
        cnm.POD(start=3.0).fit(dated)


def test_another_window_is_another_pod(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    save(RECORD, "in.zarr")
    invoke("pod in.zarr -o run.zarr --stop 9.5")
    assert "differs in: start, stop" in invoke("run in.zarr -o run.zarr --start 5").stderr
    assert "runs from time 0.0 to 14.5" in invoke("pod in.zarr -o b.zarr --start 99").stderr


def test_whole_numbers_serve_as_time():
    counted = RECORD.assign_coords(time=100 * np.arange(30))
    np.testing.assert_array_equal(cnm.CNM(4).fit(counted).simulate().time, counted.time)


def test_a_lost_frame_is_named(tmp_path, caplog):
    for number in np.delete(np.arange(8), 5):
        np.save(tmp_path / f"a{number}.npy", RECORD.u[number])
    cnm.POD(time_dim="files").fit(tmp_path / "a*.npy")
    assert "first after a4.npy" in caplog.text


def test_ordinary_clutter(tmp_path):
    record = (
        waves(30).isel(y=slice(None, None, -1)).drop_vars("x").rename(x="mode", u="U[m/s]", v="U:0")
    )
    record = record.assign(
        time_bnds=(("time", "side"), np.c_[RECORD.time, RECORD.time + 0.5]),
        crs=((), 0, {"grid_mapping_name": "latitude_longitude"}),
    ).assign_coords(lon=(("y", "mode"), np.arange(77.0).reshape(7, 11)))
    record["U:0"][:, 0, 0] = np.nan
    packing = {
        "dtype": "int16",
        "scale_factor": 1e-4,
        "_FillValue": -32768,
        "chunksizes": (30, 7, 11),
    }
    record.rename({"U[m/s]": "u"}).to_netcdf(tmp_path / "a.nc", encoding={"U:0": packing})
    stale = xr.open_dataset(tmp_path / "a.nc").rename(u="U[m/s]").isel(time=slice(20))
    pod = cnm.POD().fit(stale, store=tmp_path / "run.zarr")
    expected = record[["U[m/s]", "U:0"]].isel(time=slice(20)).mean("time")
    expected = expected.rename({"U[m/s]": "U[m_s]", "U:0": "U_0", "mode": "source_mode"})
    xr.testing.assert_allclose(pod.mean_, expected, atol=1e-4)


def test_to_stop_at_a_month_or_a_year_includes_all_of_it():
    dated = RECORD.assign_coords(time=xr.date_range("2001-01-16", periods=30, freq="30D"))
    for stop in ("2001-12", "2001", "2001-12-12"):
        assert_fits_as(dated, dated.sel(time=slice(None, stop)), stop=stop)


@pytest.mark.parametrize("rounding", [-1e-14, 0, 1e-14])
def test_a_snapshot_that_two_sources_share_counts_once(rounding):
    first, second = RECORD.isel(time=slice(11)), RECORD.isel(time=slice(10, None))
    assert_fits_as(
        [first.assign_coords(time=first.time * (1 + rounding)), second],
        RECORD.assign_coords(time=np.r_[RECORD.time[:10] * (1 + rounding), RECORD.time[10:]]),
    )
