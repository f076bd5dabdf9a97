import numpy as np
import pytest
import xarray as xr
import zarr

import cnm_dask as cnm
from cnm_dask.data.anomalies import anomalies_of, cycle_times_by_phase
from cnm_dask.data.clock import Clock
from cnm_dask.data.cycle import Cycle, combined
from cnm_dask.data.cycles_left import harmonics_left
from cnm_dask.data.prepare import Excerpt, prepare
from cnm_dask.data.sources import open_sources
from tests.helpers import invoke

MONSOON = np.array([0, 0, 0, 0, 0, 6, 20, 16, 2, 0, 0, 0.0])


def cycles(days):
    """The daily cycle is stronger in summer."""
    season = np.cos(2 * np.pi * days / 365.2425)
    daily = np.sin(2 * np.pi * days + 1) + 0.3 * np.cos(4 * np.pi * days)
    return (10 * season + (5 - 3 * season) * daily)[:, None] * [1.0, -0.5]


def series(values, freq):
    time = xr.date_range("2001", periods=len(values), freq=freq)
    return xr.DataArray(values, {"time": time}, ("time", "x"), name="u")


@pytest.fixture(scope="module")
def record():
    days = np.arange(3400) / 4
    return series(cycles(days) + 0.1 * np.random.default_rng(0).normal(size=(3400, 2)), "6h")


def test_both_cycles_are_removed_stored_and_put_back(record, tmp_path):
    store = tmp_path / "run.zarr"
    cnm.POD(remove_cycle=["day", "year"]).fit(record[:3000], store=store)
    assert zarr.open_group(store).attrs["cnm_dask_format"] == 3
    pod = cnm.POD.load(store)
    np.testing.assert_allclose(pod.energy_, 0.01, rtol=0.15)
    later = record[3000:].to_dataset()
    assert float(pod.transform(later).std()) == pytest.approx(0.1, rel=0.15)
    restored = pod.add_cycle(xr.zeros_like(later))
    np.testing.assert_allclose(restored.u, cycles(np.arange(3000, 3400) / 4), atol=0.08)


def test_the_advice_names_all_cycles_and_the_flag_can_be_repeated(record, tmp_path):
    record.to_netcdf(tmp_path / "t.nc")

    def summary(flags):
        result = invoke(f"pod {tmp_path}/t.nc -o {tmp_path}/run.zarr --overwrite {flags}")
        return " ".join(result.output.split())

    assert "--remove-cycle year,day" in summary("")
    assert "--remove-cycle day,year" in summary("--remove-cycle day")
    both = summary("--remove-cycle year --remove-cycle 24")
    assert "cycles of 8765.82 and 24 hours are removed" in both
    assert "--remove-cycle" not in both and "--harmonics" not in both


@pytest.mark.parametrize("periods", [(12, 6), (168, 24), (48, 4), (12.42, 12)])
def test_no_wave_is_fitted_twice(periods):
    times = np.arange(2000.0)
    cycle = combined([Cycle(period, min(3, int(period // 2))) for period in periods], 1, 2000, 2000)
    design = cycle.at(times)
    is_seen = np.abs(design).max(axis=0) > 1e-9
    assert np.linalg.matrix_rank(design, 1e-6) == is_seen.sum()
    waves = np.cos(2 * np.pi * times[:, None] / periods + 1)
    np.testing.assert_allclose(design @ (cycle.solver(times) @ waves), waves, atol=1e-9)


def test_a_cycle_that_the_record_cannot_show_is_named(record):
    with pytest.raises(cnm.InputError, match=r"use `remove_cycle=\['year'\]`"):
        cnm.POD(remove_cycle="year,day", stride=4).fit(record)
    for wrong in ([], "year,", ["year", True], ["year", -1]):
        with pytest.raises(cnm.InputError, match="unless 'year' or 'day'"):
            cnm.POD(remove_cycle=wrong).fit(record)


@pytest.mark.parametrize("months", [None, [6, 7, 8]])
def test_the_advised_harmonics_remove_a_sharp_cycle(months, caplog):
    noise = np.random.default_rng(0).normal(size=(240, 4))
    rain = series(noise + np.tile(MONSOON, 20)[:, None], "MS")
    assert cnm.POD(remove_cycle="year", months=months).fit(rain).energy_[0] > 5
    advised = int(caplog.text.partition("`harmonics=")[2].partition("`")[0])
    caplog.clear()
    assert cnm.POD(remove_cycle="year", months=months, harmonics=advised).fit(rain).energy_[0] < 2
    assert "harmonics=" not in caplog.text


@pytest.mark.parametrize("memory", [0, 0.9, 0.995])
@pytest.mark.parametrize("years", [2, 6])
def test_noise_asks_for_no_harmonics(memory, years):
    values = np.random.default_rng(0).normal(size=(73 * years + 1, 40))
    for row in range(1, len(values)):
        values[row] += memory * values[row - 1]
    snapshots = prepare(open_sources(series(values, "5D")), Excerpt())
    anomalies = anomalies_of(snapshots, cnm.POD(remove_cycle="year"))
    cycle, times = anomalies.cycle, anomalies.times
    values -= cycle.at(times) @ cycle.solver(times) @ values
    alarms = [harmonics_left(mode[:, None], mode.var(), anomalies, 3) for mode in values.T]
    assert sum(map(bool, alarms)) <= 2


def test_dates_of_another_calendar_keep_their_season_and_time_of_day():
    clock = Clock("days", np.datetime64("2000-01-01"))

    def times(calendar, *dates):
        stamps = [xr.date_range(date, periods=1, calendar=calendar)[0] for date in dates]
        return cycle_times_by_phase(np.array(stamps), clock).tolist()

    assert times("noleap", "2000-03-01T06:00", "2001-01-01") == [60.25, 366]
    assert times("360_day", "2000-07-01T06:00", "2000-12-30") == [183.25, 365]
