"""Anomalies whose variance and persistence follow the cycle, in a process that is known exactly."""

import numpy as np
import pytest
import xarray as xr
from scipy.signal import lfilter

import cnm_dask as cnm
from cnm_dask.dynamics.catalog import Catalog
from cnm_dask.dynamics.local.design import Design
from cnm_dask.dynamics.local.fitter import Fitter
from cnm_dask.dynamics.local.search import shows_seasons
from cnm_dask.dynamics.local.seasons import Seasons
from cnm_dask.dynamics.trajectories import Trajectories

PERIOD = 24
FIRST_TIME = 107


def deviation(time):
    return 1 + 0.5 * np.cos(2 * np.pi * time / PERIOD)


def persistence(time):
    return 0.55 + 0.35 * np.sin(2 * np.pi * time / PERIOD)


def seasonal_noise(steps, seed=0):
    """Three series with that deviation, and that correlation with their next value."""
    time = FIRST_TIME + np.arange(steps)
    values = np.random.default_rng(seed).standard_normal((steps, 3))
    for step, factor in enumerate(persistence(time[:-1])):
        values[step + 1] = factor * values[step] + np.sqrt(1 - factor**2) * values[step + 1]
    return xr.DataArray(deviation(time)[:, None] * values, {"time": time}, ("time", "x"), "u")


@pytest.fixture(scope="module")
def model():
    return cnm.CNM(4, dynamics="local", remove_cycle=PERIOD).fit(seasonal_noise(150 * PERIOD))


def test_a_simulation_has_the_variance_and_persistence_of_each_season(model):
    paths = model.simulate(300 * PERIOD, members=2).coefficients.values
    now = paths[:, :-1].reshape(-1, PERIOD, 3)
    then = paths[:, 1:].reshape(-1, PERIOD, 3)
    time = FIRST_TIME + np.arange(PERIOD)
    np.testing.assert_allclose(now.std(axis=(0, 2)), deviation(time), rtol=0.1)
    correlation = (now * then).mean(axis=(0, 2)) / now.std(axis=(0, 2)) / then.std(axis=(0, 2))
    np.testing.assert_allclose(correlation, persistence(time), atol=0.1)
    assert "variance and persistence of each season" in model._repr_html_()


@pytest.mark.parametrize("time", [5040, 5046, 5052, 5058])
def test_a_forecast_has_the_mean_and_spread_of_its_season(model, time):
    times = time + np.arange(-5, 1)
    recent = xr.DataArray(np.full((6, 3), deviation(time)), {"time": times}, ("time", "x"), "u")
    fields, mirrored = (
        model.add_cycle(model.reconstruct(model.forecast(start, 1, members=600))).u.values
        for start in (recent, -recent)
    )
    np.testing.assert_allclose(fields[:, 0], deviation(time))
    size = deviation(time + 1)
    response = (fields - mirrored)[:, 1].mean() / 2  # free of the fitted cycle's own error
    assert response / size == pytest.approx(persistence(time), abs=0.1)
    spread = fields[:, 1].std(axis=0).mean() / size
    assert spread == pytest.approx(np.sqrt(1 - persistence(time) ** 2), abs=0.12)


def test_seasons_survive_the_store_and_any_chunks(model, tmp_path, monkeypatch):
    expected = model.simulate(500)
    model.save(tmp_path / "run.zarr")
    assert xr.open_zarr(tmp_path / "run.zarr").attrs["cnm_dask_format"] == 3
    monkeypatch.setattr("cnm_dask.dynamics.segments._SEGMENT_VALUES", 111)
    xr.testing.assert_identical(cnm.CNM.load(tmp_path / "run.zarr").simulate(500), expected)


def seasons_of(values):
    catalog = Catalog.of_record(Trajectories.of_paths([values - values.mean(axis=0)], 1.0), 4)
    seasons = Seasons.of_moments(catalog, PERIOD, PERIOD)
    catalog = seasons.standardised_catalog(catalog)
    seasons = Fitter(catalog, 0, seasons).fit(Design(values.shape[1], 1, 1e-3)).seasons
    return seasons if seasons.are_evident(catalog) else None


def test_noise_without_seasons_is_seldom_given_any():
    noise = np.random.default_rng(0).standard_normal((100, 20 * PERIOD, 4))
    records = lfilter([1], [1, -0.8], noise, axis=1)
    assert sum(seasons_of(record) is not None for record in records) <= 8


def test_seasons_are_found_that_show_only_in_which_modes_vary_together():
    noise = np.random.default_rng(0).standard_normal((60 * PERIOD, 2))
    opposite = deviation(np.arange(len(noise))[:, None] + [0, PERIOD / 2])
    seasons = seasons_of(noise * opposite @ [[1, 1], [1, -1]])
    assert seasons.describe() == "with the patterns of each season"


def test_monthly_winters_keep_their_months_over_centuries():
    time = xr.date_range("1900-01-01", periods=1800, freq="MS")
    noise = np.random.default_rng(0).standard_normal((len(time), 3))
    sizes = np.where(time.month == 1, 3.0, 1.0)[:, None]
    record = xr.DataArray(sizes * noise, {"time": time}, ("time", "x"), "u")
    model = cnm.CNM(3, dynamics="local", remove_cycle="year", months=[12, 1, 2]).fit(record)
    paths = model.simulate(31 * 2400, members=2).coefficients.isel(time=slice(1200, None))
    by_month = paths.groupby("time.month").std(...)
    np.testing.assert_allclose(by_month.sel(month=[12, 1, 2]), [1, 3, 1], rtol=0.15)
    assert by_month.max() < 3.5


def monthly(values, first="1900-01-01"):
    time = xr.date_range(first, periods=len(values), freq="MS")
    return xr.DataArray(values, {"time": time}, ("time", "x"), "u")


def red_noise(steps, seed=0):
    return lfilter(
        [0.8], [1, -0.6], np.random.default_rng(seed).standard_normal((steps, 6)), axis=0
    )


def test_months_that_are_always_frozen_neither_cause_a_replay_nor_get_blame():
    winter = np.cos(np.pi * np.arange(720) / 6)[:, None]
    ice = monthly((1.5 + winter + 0.25 * red_noise(720)).clip(0, 1))
    model = cnm.CNM(4, dynamics="local", remove_cycle="year").fit(ice)
    assert 0.7 < model.validation_.novelty < 1.4
    np.testing.assert_allclose(model.validation_.season_ratio, 1, atol=0.2)


def test_all_members_start_in_the_season_of_their_stamps():
    def record(first_month):
        size = np.exp(np.cos(np.pi * (first_month - 1 + np.arange(360)) / 6))[:, None]
        return monthly(size * red_noise(360, first_month), f"19{8 - first_month}0-{first_month}-01")

    model = cnm.CNM(3, dynamics="local", remove_cycle="year").fit([record(7), record(1)])
    quiet = int(model.predict(0 * record(7))[0])
    for start in (None, [quiet]):
        july = model.simulate(40, members=20, start=start).isel(time=0)
        assert july.time.dt.month == 7
        assert float((july.coefficients**2).mean()) < 3 * np.exp(-2)
    assert (july.label == quiet).all()


def test_a_misfit_that_is_the_same_all_year_is_no_season():
    """Smooth noise, of which a regression with a strong ridge leaves much to explain."""
    smooth = lfilter(
        [1], [1, -1.6, 0.8], np.random.default_rng(0).standard_normal((960, 2)), axis=0
    )
    catalog = Catalog.of_record(Trajectories.of_paths([smooth], 1.0), 2)
    assert not shows_seasons(catalog, Design(2, 2, 0.1), Seasons.of_moments(catalog, 24, 24))


@pytest.mark.parametrize("swing", [1.2, -1.2])
def test_a_record_of_winters_is_calibrated_on_winters(swing):
    size = np.exp(swing * np.cos(np.pi * np.arange(1800) / 6))[:, None]
    settings = {"dynamics": "local", "remove_cycle": "year", "months": [11, 12, 1, 2, 3]}
    model = cnm.CNM(3, **settings).fit(monthly(size * red_noise(1800)))
    assert model.validation_.energy_share == pytest.approx(1, abs=0.07)
