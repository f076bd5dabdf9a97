import numpy as np
import pandas as pd
import pytest
import xarray as xr

import cnm_dask as cnm
from cnm_dask.data.timeline import build_timeline
from tests.helpers import waves


def timeline_of(stamps):
    return build_timeline([[xr.Dataset(coords={"time": stamps})]], "time")


def test_rounded_float32_stamps_count_as_even():
    steps = np.diff(timeline_of((1000 + 0.01 * np.arange(500)).astype("float32")).elapsed)
    assert np.ptp(steps) < 1e-12


def test_months_keep_their_lengths():
    timeline = timeline_of(xr.date_range("2001-01-01", periods=13, freq="MS"))
    assert np.diff(timeline.elapsed)[:3].tolist() == [31, 28, 31]
    assert (timeline.clock.unit, timeline.trajectory.max()) == ("days", 0)


def test_a_gap_starts_a_trajectory(caplog):
    timeline = timeline_of(np.delete(np.arange(20.0), 12))
    assert (np.bincount(timeline.trajectory).tolist(), timeline.step) == ([12, 7], 1)
    assert "before snapshot 12" in caplog.text


def test_an_adaptive_step_is_no_gap():
    stamps = np.cumsum(np.repeat([1.0, 4.0, 0.5], 10))
    assert timeline_of(stamps).trajectory.max() == 0


@pytest.mark.parametrize("calendar", ["standard", "360_day"])
def test_simulations_keep_the_calendar(calendar, tmp_path):
    dates = xr.date_range("2250-02-01", periods=60, freq="D", calendar=calendar)
    cnm.CNM(4).fit(waves().assign_coords(time=dates), store=tmp_path / "run.zarr")
    model = cnm.CNM.load(tmp_path / "run.zarr")
    fields = model.reconstruct(model.simulate(duration=8900))
    assert fields.time.dt.year[-1] == 2274
    stored = xr.open_dataset(tmp_path / "run.zarr", engine="cnm_dask")
    np.testing.assert_array_equal(stored.time, dates)
    np.testing.assert_allclose(fields.u[:, :20], stored.u[:, :20], atol=1e-4)


@pytest.mark.parametrize("units", ["months since 1960-01-01", "minutes since 2000-01-01"])
def test_undecoded_dates_stay_numbers(units, tmp_path):
    dataset = waves().assign_coords(time=("time", 900 + 60.0 * np.arange(60), {"units": units}))
    model = cnm.CNM(4).fit(dataset, store=tmp_path / "run.zarr")
    time = xr.open_dataset(tmp_path / "run.zarr", engine="cnm_dask").time
    assert (time.values[-1], time.units) == (59 * 60, units.split()[0])
    np.testing.assert_array_equal(model.simulate().time, time)


def test_dates_with_a_time_zone_or_in_another_coordinate():
    dates = pd.date_range("2020-01-01", periods=60, freq="6h")
    for dataset in (
        waves().assign_coords(time=dates.tz_localize("UTC")),
        waves().drop_vars("time").assign_coords(valid_time=("time", dates)),
    ):
        time = cnm.CNM(4).fit(dataset).simulate(np.timedelta64(3, "D")).time
        np.testing.assert_array_equal(time, dates[:13])


def test_coarsely_rounded_stamps_have_no_gaps():
    assert timeline_of((1e5 + 0.01 * np.arange(60)).astype("float32")).trajectory.max() == 0


@pytest.mark.parametrize("months", [(12, 1, 2), (6, 7, 8), (6, 7)])
def test_each_season_is_a_trajectory(months):
    dates = xr.date_range("2000-04-01", periods=240, freq="MS")
    lengths = np.bincount(timeline_of(dates[dates.month.isin(months)]).trajectory)
    assert lengths.tolist() == [len(months)] * 20
