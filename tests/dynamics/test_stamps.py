"""The times of simulations, and the phase of the cycle that goes back on their fields."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import cnm_dask as cnm
from cnm_dask.dynamics.markov import MarkovDynamics
from cnm_dask.dynamics.monthly_stamps import months_per_step
from tests.helpers import invoke

WINTER = [12, 1, 2]


def stamped(time, cycle=0.0, dim="time"):
    """Small noise about a cycle."""
    values = 0.01 * np.random.default_rng(0).standard_normal((len(time), 2))
    return xr.Dataset({"u": ((dim, "x"), values + np.reshape(cycle, (-1, 1)))}, {dim: time})


def cycle_and_trend(time):
    return 10 * np.cos(2 * np.pi * time / 10) + time / 7


def assert_shows(fields, expected):
    np.testing.assert_allclose(fields.u.isel(member=-1, x=0), expected, atol=0.1)


@pytest.fixture(scope="module")
def late_store(tmp_path_factory):
    """A model of a record whose time is named t, and begins in the middle of a cycle."""
    time = 105 + 0.5 * np.arange(120)
    store = tmp_path_factory.mktemp("late") / "run.zarr"
    model = cnm.CNM(3, remove_cycle=10, detrend=True, time_dim="t")
    model.fit(stamped(time, cycle_and_trend(time), "t"), store=store)
    return store


def test_numeric_stamps_count_from_0_and_keep_the_records_phase(late_store):
    model = cnm.CNM.load(late_store)
    simulation = model.simulate(8, dt=0.25, members=2)
    time = 0.25 * np.arange(33)
    np.testing.assert_array_equal(simulation.time, time)
    expected = cycle_and_trend(105 + time)
    assert_shows(model.add_cycle(model.reconstruct(simulation)), expected)
    assert_shows(model.add_cycle(model.inverse_transform(simulation)), expected)
    for rows in (slice(5, None, 3), 7):
        assert_shows(model.add_cycle(model.reconstruct(simulation.isel(time=rows))), expected[rows])
        assert_shows(model.add_cycle(model.reconstruct(simulation).isel(t=rows)), expected[rows])
    # As an older store holds it.
    stored = simulation.drop_vars("cycle_time").isel(time=slice(4, None))
    assert_shows(model.add_cycle(model.reconstruct(stored)), expected[4:])


def test_the_phase_reaches_exports_and_the_xarray_backend(late_store, tmp_path):
    expected = cycle_and_trend(105 + 0.5 * np.arange(7))
    invoke(f"simulate {late_store} --name short --duration 3 --start 1")
    invoke(f"export {late_store} --name short -o {tmp_path}/out.zarr --add-cycle")
    assert_shows(xr.open_zarr(tmp_path / "out.zarr"), expected)
    fields = xr.open_dataset(late_store, engine="cnm_dask", simulation="short")
    assert_shows(cnm.CNM.load(late_store).add_cycle(fields.isel(t=slice(2, None))), expected[2:])


@pytest.mark.parametrize("last", [0.0, 203.0])
def test_a_simulation_after_numbered_snapshots_has_their_phase(late_store, last):
    model = cnm.CNM.load(late_store)
    time = last + 0.5 * np.arange(-3, 1)
    simulation = model.simulate(4, start=stamped(time, cycle_and_trend(time), "t"))
    expected = cycle_and_trend(last + 0.5 * np.arange(9))
    assert_shows(model.add_cycle(model.reconstruct(simulation)), expected)


@pytest.mark.parametrize("calendar", ["standard", "360_day"])
@pytest.mark.parametrize("cycle", [None, 10])
def test_a_simulation_carries_on_the_dates_of_its_start(calendar, cycle):
    dates = xr.date_range("2001-01-01", periods=100, calendar=calendar)
    wave = 10 * np.cos(2 * np.pi * np.arange(100) / 10)
    record = stamped(dates, wave)
    model = cnm.CNM(3, remove_cycle=cycle).fit(record.isel(time=slice(60)))
    simulation = model.simulate(6, start=record.isel(time=slice(80, 84))).isel(time=slice(2, None))
    fields = model.reconstruct(simulation)
    np.testing.assert_array_equal(fields.time, dates[85:90])
    np.testing.assert_allclose(fields.u, model.inverse_transform(simulation).u, atol=1e-9)
    if cycle:
        assert_shows(model.add_cycle(fields), wave[85:90])


def test_the_dynamics_of_every_member_are_told_the_time(monkeypatch):
    time = 105 + 0.5 * np.arange(120)
    record = stamped(time, cycle_and_trend(time))
    model = cnm.CNM(3, dynamics="markov", remove_cycle=10, detrend=True).fit(record)
    told = []
    sample = MarkovDynamics.sample

    def spy(*arguments, time):
        told.append(time)
        return sample(*arguments)

    monkeypatch.setattr(MarkovDynamics, "sample", spy)
    model.simulate(2, members=2)
    model.simulate(2, members=2, start=record.isel(time=slice(7)))
    assert told == [105, 105, 108, 108]


@pytest.mark.parametrize(
    ("freq", "calendar", "months"),
    [("MS", "standard", WINTER), ("ME", "noleap", [6, 7, 8])],
)
def test_seasons_of_equally_long_months_go_on_by_the_calendar(freq, calendar, months):
    dates = xr.date_range(f"1950-{months[0]:02}", periods=1200, freq=freq, calendar=calendar)
    model = cnm.CNM(4, months=months, dynamics="markov").fit(stamped(dates[:240]))
    simulation = model.simulate(1199 * 31)
    np.testing.assert_array_equal(simulation.time, dates)
    assert np.diff(model.simulate(3, dt=1).time.dt.day).all()


def test_a_fixed_step_that_enters_a_new_month_each_time_is_no_month():
    dates = pd.date_range("2001-01-05", periods=12, freq="31D").values
    assert months_per_step(dates, np.zeros(12)) == 0


@pytest.mark.parametrize("origin", [pd.Timedelta(0), pd.Timestamp("2020-01-01") + pd.Timedelta(7)])
@pytest.mark.parametrize("step", [200, 1500, 33_333_333])
def test_nanoseconds_survive_simulation_and_storage(origin, step, tmp_path):
    time = origin + pd.to_timedelta(step * np.arange(100))
    model = cnm.CNM(4).fit(stamped(time, np.sin(np.arange(100))), store=tmp_path / "run.zarr")
    simulation = model.simulate(pd.Timedelta(99 * step))
    fields = xr.open_dataset(tmp_path / "run.zarr", engine="cnm_dask")
    np.testing.assert_allclose(fields.u, model.inverse_transform(simulation).u, atol=1e-9)
    assert np.abs(fields.time.values - time.values).max() <= np.timedelta64(step // 10_000, "ns")


def test_simulated_fields_lose_the_cycle_that_they_were_given(late_store):
    model = cnm.CNM.load(late_store)
    simulation = model.simulate(4).isel(member=0)
    fields = model.add_cycle(model.reconstruct(simulation))
    expected = simulation.coefficients
    np.testing.assert_allclose(model.transform(fields), expected, atol=1e-9)
    np.testing.assert_allclose(model.transform(fields.isel(t=3)), expected[3:4], atol=1e-9)
