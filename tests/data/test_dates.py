"""Time as it is written."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import cnm_dask as cnm
from tests.data.reading import HOURS, MONTHS, TIMES, U, X, Y, assert_read, read, write_table

pytestmark = pytest.mark.usefixtures("here")
DAYS = np.arange("2020-12-25", "2021-01-06", dtype="M8[D]")


def written(dates, form):
    return list(pd.DatetimeIndex(dates).strftime(form))


def record(times, rows=U, dim="time", **attrs):
    return xr.Dataset({"u": ((dim, "x"), rows)}, {dim: (dim, times, attrs)})


@pytest.mark.parametrize(
    ("header", "form", "dates"),
    [
        ("date", "%d.%m.%Y", DAYS),
        ("date", "%m/%d/%Y", DAYS),
        ("date", "%d-%b-%Y", DAYS),
        ("date", '"%B %d, %Y"', DAYS),
        ("date", "%Y%m%d", DAYS),
        ("month", "%Y-%m", MONTHS),
        ("time", "%Y%m", MONTHS),
        ("when", "%d/%m/%Y %I:%M:%S %p", HOURS),
        ("Date,Time", "%Y-%m-%d,%H:%M:%S", HOURS),
        ("Time,Date", "%H:%M,%d/%m/%Y", HOURS),
        ("Date,Hour", "%Y%m%d,%H", HOURS),
        ("date,time", "%Y-%m-%d,%H%M", HOURS),
        ("Year,Month", "%Y,%m", MONTHS),
        ("year,doy", "%Y,%j", DAYS),
        ("YY,MM,DD,hh,mm", "%y,%m,%d,%H,%M", HOURS),
    ],
)
def test_dates_in_a_table(header, form, dates):
    write_table("a.csv", f"{header},u,v", written(dates, form), *U.T[:2])
    assert_read("a.csv", U[:, :2], dates, "u,v")


def test_a_date_and_its_time_between_blanks():
    for header in ("date time u", "timestamp u"):
        write_table("a.txt", header, written(HOURS, "%Y-%m-%d %H:%M"), U[:, 0], separator=" ")
        assert_read("a.txt", U[:, :1], HOURS, "u")


def test_a_time_of_day_runs_on_past_midnight():
    write_table("a.csv", "time,u", written(HOURS, "%H:%M:%S"), U[:, 0])
    assert_read("a.csv", U[:, :1], HOURS - np.datetime64("2021-03-12"))


def test_a_spreadsheet_counts_its_days():
    write_table("a.csv", "Date,Time,u", 44_000 + np.arange(12), ["06:00"] * 12, U[:, 0])
    assert_read("a.csv", U[:, :1], np.datetime64("2020-06-18T06") + 24 * np.arange(12))


def test_dates_that_can_be_read_in_two_ways_are_refused():
    write_table("a.csv", "date,u", written(DAYS[7:], "%d/%m/%Y"), U[7:, 0])
    with pytest.raises(cnm.InputError, match=r"Line 3 .* two ways"):
        read("a.csv")


@pytest.mark.parametrize(
    ("dim", "times", "attrs", "dates"),
    [
        ("time", written(MONTHS, "%Y%m"), {"units": "YYYYMM"}, MONTHS),
        ("date", written(MONTHS, "%Y%m%d"), {}, MONTHS),
        ("time", written(HOURS, "%Y%m%d%H"), {}, HOURS),
        (
            "time",
            written(DAYS, "%Y%m%d.5"),
            {"units": "day as %Y%m%d.%f"},
            DAYS.astype("M8[h]") + 12,
        ),
        ("time", 6 + np.arange(12), {"units": "months since 2019-01-01"}, MONTHS),
        ("time", 200_000 + 100 * np.arange(12), {}, 200_000 + 100 * np.arange(12)),
    ],
)
def test_dates_as_numbers(dim, times, attrs, dates):
    record(np.array(times, float), dim=dim, **attrs).to_netcdf("a.nc")
    assert_read("a.nc", U, dates)


def test_files_with_different_epochs_follow_each_other():
    side = {"age": ("x", np.zeros(6), {"units": "days since planting"})}
    for unit, later, dates in (("months", "2020-01-01", MONTHS), ("days", "2020-12-31", DAYS)):
        for part, epoch in enumerate((str(dates[0].astype("M8[D]")), later)):
            half = record(np.arange(6.0), U[6 * part :][:6], units=f"{unit} since {epoch}")
            half.assign(side).to_netcdf(f"a{1 - part}.nc")
        assert_read("a?.nc", U, dates)
    with pytest.raises(cnm.InputError, match="different units"):
        read([record(TIMES, units=f"s since launch {n}") for n in (1, 2)])


@pytest.mark.filterwarnings("ignore::xarray.SerializationWarning")
def test_files_on_both_sides_of_the_year_2262():
    for part in (0, 1):
        units = f"days since {2250 + 20 * part}-01-01"
        record(np.arange(6.0), U[6 * part :][:6], units=units).to_netcdf(f"a{part}.nc")
    assert assert_read("a?.nc", U).timeline.stamps[6] == np.datetime64("2270-01-01")


def test_wrf_spells_its_times_and_repeats_its_latitudes(caplog):
    times = np.array(written(HOURS, "%Y-%m-%d_%H:%M:%S"), "S19")
    latitude = (("Time", "x"), np.tile(10.0 * np.arange(6), (12, 1)), {"units": "degree_north"})
    whole = xr.Dataset({"T2": (("Time", "x"), U), "Times": ("Time", times)}, {"XLAT": latitude})
    whole.to_netcdf("whole")
    for step in range(3):
        whole.isel(Time=[step]).to_netcdf(f"wrfout_{step}.nc")
    (field,) = assert_read("whole", U, HOURS, weights="coslat").fields
    np.testing.assert_allclose(field.weights[0], np.cos(np.deg2rad(10 * np.arange(6))))
    assert_read("wrfout_*", U[:3], HOURS[:3])
    assert not caplog.text


def test_the_valid_time_of_single_snapshots():
    for step in range(3):
        valid = ((), HOURS[step], {"standard_name": "time"})
        coords = {"time": HOURS[0], "valid_time": valid}
        xr.Dataset({"u": ("x", U[step])}, coords).to_netcdf(f"a{step}.nc")
    assert_read("a*.nc", U[:3], HOURS[:3])


def test_times_in_the_names_of_folders(here):
    for step in range(4):
        (here / str(5 * step + 5)).mkdir()
        write_table(f"{5 * step + 5}/plane.raw", "# x y u", X, Y, U[step], separator=" ")
    assert_read("*/plane.raw", U[:4], [5, 10, 15, 20])
