"""Forecasts see nothing later than their start, and filled values are no truth."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import cnm_dask as cnm
from cnm_dask.pod.dropouts import Tally
from cnm_dask.validation.skill import summary
from tests.inference.noise import red_noise

RECORD = xr.DataArray(red_noise(0, (360, 4), 0.7) * [1, 2, 1, 3], dims=("time", "x"), name="u")
WEIGHTS = xr.DataArray([1.0, 0.5, 2.0, 1.0], dims="x")


def with_gaps(record):
    values = record.values.copy()
    values[:20, 0] = values[25:35, 1] = values[30:45, 3] = values[50] = np.nan
    return record.copy(data=values)


def fitted(**settings):
    settings |= {"missing": "interpolate", "weights": WEIGHTS, "component": "u[3]"}
    return cnm.CNM(5, threshold=1, **settings).fit(RECORD[:300])


@pytest.fixture
def predictions(monkeypatch):
    """Each call of `skill` adds the model's, Markov's, the linear and the analog forecasts."""
    noted, scores_of = [], summary.scores_of

    def noting(made, basis, held, schedule, event):
        noted.append(dict(zip(schedule.origins.tolist(), made, strict=True)))
        return scores_of(noted[-1].values(), basis, held, schedule, event)

    monkeypatch.setattr(summary, "scores_of", noting)
    return noted


@pytest.mark.parametrize("dynamics", ["network", "local"])
def test_no_forecast_depends_on_a_later_value(dynamics, predictions):
    model, held_out = fitted(dynamics=dynamics), with_gaps(RECORD[300:])
    for present in (60, 18, 32):
        changed = held_out + 20 * (np.arange(60)[:, None] > present)
        model.skill(changed, 2, members=2)
        for before, after in zip(predictions[:4], predictions[-4:], strict=True):
            origins = [origin for origin in before if origin <= present]
            assert origins
            for origin in origins:
                np.testing.assert_allclose(after[origin].mean, before[origin].mean, atol=1e-9)

    ahead = model.forecast(held_out, 2, stop=32, members=2)
    xr.testing.assert_allclose(model.forecast(changed, 2, stop=32, members=2), ahead)


@pytest.mark.parametrize("settings", [{}, {"n_modes": 2, "rank": 3}], ids=["modes", "centroids"])
def test_scores_count_only_the_values_that_are_there(settings, predictions, small_blocks):
    model, held_out = fitted(**settings), with_gaps(RECORD[300:])
    small_blocks(600)
    skill = model.skill(held_out, 2, members=3).isel(lead=2)

    mean, weights = model.mean_.u.values, WEIGHTS.values
    truth = held_out.values - mean
    known = pd.DataFrame(truth).ffill().fillna(0).values
    origins = np.array(list(predictions[0]))
    on_centroids = np.array([made.mean[2] for made in predictions[0].values()])
    on_modes = np.array([made.mean[2] for made in predictions[2].values()])
    forecasts = {
        "model": on_centroids @ (model.centroids_.u.values - mean),
        "linear": on_modes @ model.modes_.u.values,
        "persistence": known[origins],
        "climatology": 0,
    }
    targets = truth[origins + 2]
    energy = weights * np.nanmean(truth**2, axis=0)
    coverage = ~np.isnan(targets) @ energy / energy.sum()
    for name, forecast in forecasts.items():
        squares = np.nansum(weights * (forecast - targets) ** 2) / coverage.sum()
        expected = np.sqrt(squares / (RECORD[:300].var("time") @ WEIGHTS))
        assert skill.error.sel(predictor=name).item() == pytest.approx(expected.item()), name
    misses = np.abs(known[origins, 3] - targets[:, 3])
    assert skill.crps.sel(predictor="persistence").item() == pytest.approx(np.nanmean(misses))
    values = held_out.values[:, 3]
    assert skill.event_share.item() == pytest.approx(np.mean(values[~np.isnan(values)] > 1))


def test_a_mode_that_gaps_always_hide_is_not_scored(caplog):
    model = fitted()
    model.skill(with_gaps(RECORD[300:]), 2, component="mode[0]", threshold=0, forecasts=10)
    assert np.isfinite(model.skill_.crps).all()

    wave = np.sin(np.arange(4) - 0.5 * np.arange(360)[:, None]) + 0.01 * RECORD.values
    model, values = cnm.CNM(5, missing="interpolate").fit(wave[:300]), wave[300:].copy()
    values[::2, :2] = values[1::2, 2:] = np.nan
    skill = model.skill(values, 2, component="mode[0]", threshold=0, forecasts=10)
    assert np.isfinite(skill.error).all() and np.isnan(skill.crps).all()
    assert "Gaps hide mode[0]" in caplog.text

    values[:, 0] = np.nan
    with pytest.raises(cnm.InputError, match="NaN at 1 of the 4 points"):
        model.forecast(values, 2)


@pytest.mark.parametrize("dynamics", ["network", "local"])
def test_the_log_says_once_what_becomes_of_gaps(dynamics, caplog):
    model = fitted(dynamics=dynamics)
    model.skill(with_gaps(RECORD[300:]), 2, members=2, forecasts=5)
    (notice,) = [message for message in caplog.messages if "gap" in message or "missing" in message]
    assert notice.startswith("49 values (20 %) are missing, at 4 of 4 points (100 %).")
    assert "holds the last value" in notice


def test_shares_of_gaps_have_no_exponent():
    expected = "3 values (0.00003 %) are missing, at 3 of 200 points (1.5 %)"
    assert str(Tally(3, 3, 10**7, 200)) == expected
