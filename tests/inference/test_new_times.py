"""Forecasts and their scores follow time, and not rows."""

import numpy as np
import pytest
import xarray as xr

import cnm_dask as cnm
from cnm_dask.dynamics.network.model import NetworkDynamics
from tests.inference.noise import red_noise


def circle(times):
    values = np.column_stack([np.cos(0.5 * times), np.sin(0.5 * times)])
    return xr.DataArray(values, {"time": times}, ("time", "x"), name="u")


@pytest.fixture
def observed(monkeypatch):
    """What each forecast of a network has started from."""
    noted, go_on = [], NetworkDynamics.go_on

    def noting(self, recent, *args):
        noted.append(recent)
        return go_on(self, recent, *args)

    monkeypatch.setattr(NetworkDynamics, "go_on", noting)
    return noted


def test_uneven_steps_count_by_their_duration(observed):
    model = cnm.CNM(30).fit(circle(0.15 * np.arange(1000)))
    # Ten turns in short steps, and then ten in long ones.
    times = 200 + np.cumsum(np.repeat([0.1, 0.3], [1257, 419]))
    skill = model.skill(circle(times), 3, forecasts=40, members=2, component="u[0]", threshold=0)
    chord = 2 * np.sin(0.5 * skill.lead / 2)
    np.testing.assert_allclose(skill.error.sel(predictor="persistence"), chord, atol=0.01)
    assert skill.error.sel(predictor=["linear", "analog"]).max() < 0.03
    assert skill.error.sel(predictor="model").max() < 0.1
    np.testing.assert_allclose(np.diff([recent.time for recent in observed]), 6.36, atol=0.4)


def test_the_share_of_an_event_is_one_of_time():
    times = np.cumsum(np.tile(np.repeat([0.1, 0.3], [99, 33]), 12))
    is_high = np.tile(np.repeat([1.0, 0.0], [99, 33]), 12)
    record = circle(times).copy(data=is_high[:, None] + 0.01 * red_noise(0, (len(times), 2), 0))
    model = cnm.CNM(2).fit(record[:792])
    skill = model.skill(record[792:], 1, forecasts=40, members=1, component="u[0]", threshold=0.5)
    assert skill.event_share == pytest.approx(0.5, abs=0.01)
    np.testing.assert_allclose(skill.brier_score.sel(predictor="climatology"), 0.25, atol=0.01)


STAMPS = {
    "numbers": 105 + 0.5 * np.arange(300),
    "dates": xr.date_range("2001-03-01", periods=300, freq="12h").values,
    "durations": np.timedelta64(12, "h") * np.arange(210, 510),
}


def seasonal(stamps):
    """With a period of twenty steps."""
    cycle = 10 * np.cos(2 * np.pi * np.arange(300) / 20)[:, None]
    values = cycle + 0.05 * red_noise(0, (300, 2), 0.5)
    return xr.DataArray(values, {"time": stamps}, ("time", "x"), name="u")


@pytest.mark.parametrize(
    ("kind", "period", "time"),
    [("numbers", 10, 226.5), ("dates", 240, 2916), ("durations", 240, 2916)],
)
def test_a_forecast_knows_its_time_and_carries_on_the_cycle(kind, period, time, observed):
    record = seasonal(STAMPS[kind])
    model = cnm.CNM(3, remove_cycle=period).fit(record[:200])
    forecast = model.forecast(record[233:244], period / 4, members=2)
    assert observed[-1].time == time
    fields = model.add_cycle(model.reconstruct(forecast))
    np.testing.assert_array_equal(fields.time, record.time[243:249])
    np.testing.assert_allclose(fields.u.mean("member"), record[243:249], atol=0.3)


def test_snapshots_without_stamps_lose_the_cycle_at_the_records_pace(observed):
    record = seasonal(0.5 * np.arange(300))
    model = cnm.CNM(3, remove_cycle=10).fit(record[:200])
    forecast = model.forecast(record.values[:244], 2.5, members=2)
    assert observed[-1].time == 121.5
    fields = model.add_cycle(model.reconstruct(forecast))
    np.testing.assert_allclose(fields.u.mean("member"), record[243:249], atol=0.3)


def test_without_a_cycle_only_stamps_tell_the_time(observed):
    record = seasonal(STAMPS["dates"])
    model = cnm.CNM(3).fit(record[:200])
    model.forecast(record[233:244], 24, members=1)
    model.forecast(record.values[233:244], 24, members=1)
    assert [recent.time for recent in observed] == [2916, None]
