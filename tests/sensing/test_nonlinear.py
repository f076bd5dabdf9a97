"""What kernels, the ensemble filter and inputs add to the linear regression."""

import numpy as np
import pytest
import xarray as xr
from scipy.signal import lfilter

import cnm_dask as cnm

CUT = 1500


def misses(model, estimate, truth):
    """The squared error of the whole field at each time."""
    fields = model.inverse_transform(estimate["ensemble_mean"])["data"].values
    return ((fields - truth) ** 2).sum(axis=1)


@pytest.fixture(scope="module")
def lorenz():
    """A local model with one noisy sensor of x, and unseen states and readings."""
    states = cnm.systems.lorenz(CUT + 500, dt=0.05).to_dataarray().values.T
    readings = states[:, 0] + np.random.default_rng(0).normal(0, 0.8, len(states))
    model = cnm.CNM(6, dynamics="local", dt=0.05).fit(states[:CUT])
    sensors = model.learn_sensors(readings[:CUT])
    return model, sensors, states[CUT:], readings[CUT:]


@pytest.mark.parametrize("missing", [0, 0.3])
def test_one_sensor_gives_what_no_linear_regression_can(lorenz, missing):
    model, sensors, states, readings = lorenz
    readings = np.where(np.random.default_rng(1).random(500) < missing, np.nan, readings)
    estimate = model.estimate(readings)
    squared_error = misses(model, estimate, states)[30:].mean()
    assert sensors["regression_error"] > 0.5  # z is an even function of x
    assert squared_error < 0.2**2 * states.var(axis=0).sum()
    assert 0.7 < np.sqrt((estimate["ensemble_spread"][30:] ** 2).mean() / squared_error) < 1.3


def test_the_filter_earns_its_place_and_is_repeatable(lorenz):
    model, sensors, _, readings = lorenz
    assert "Kalman filter" in sensors.attrs["method"]
    whole = model.estimate(readings[:60], random_state=1)
    early = model.estimate(readings[:30], random_state=1)
    xr.testing.assert_identical(early, whole.isel(time=slice(30)))


def test_smoothing_is_more_accurate_and_says_so(lorenz):
    model, _, states, readings = lorenz
    causal, smooth = (model.estimate(readings[:250], smooth=each) for each in (False, True))
    errors = [misses(model, each, states[:250])[30:].mean() for each in (causal, smooth)]
    assert errors[1] < errors[0]
    assert smooth["ensemble_spread"].mean() < causal["ensemble_spread"].mean()


def test_without_readings_the_estimate_knows_only_the_record(lorenz):
    model, _, states, readings = lorenz
    estimate = model.estimate(np.r_[readings[:50], np.full(150, np.nan)])
    fluctuation = states.var(axis=0).sum() ** 0.5
    assert float(estimate["ensemble_spread"][-50:].mean()) == pytest.approx(fluctuation, rel=0.15)


def test_a_forecast_from_one_sensor_beats_climatology_for_a_time_unit(lorenz):
    model, _, states, readings = lorenz
    estimate = model.estimate(readings)
    errors = []
    for now in range(40, 480, 40):
        ahead = model.forecast(estimate.isel(time=slice(now + 1)), 1.0, members=30)
        errors.append(misses(model, ahead, states[now : now + 21]))
    assert np.mean(errors, axis=0).max() < 0.7 * states.var(axis=0).sum()
    assert model.reconstruct(ahead)["data"].shape == (30, 21, 3)


def test_inputs_help_the_estimate_and_drive_its_forecast():
    rng = np.random.default_rng(0)
    jet = rng.standard_normal(400)
    signal = lfilter([1], [1, -1.6, 0.8], jet + 0.05 * rng.standard_normal(400))
    states = np.c_[signal, np.roll(signal, 1)]
    readings = signal + 3 * rng.standard_normal(400)
    record = xr.Dataset({"data": (("time", "x"), states), "jet": ("time", jet)})
    model = cnm.CNM(3, dynamics="local", inputs="jet").fit(record.isel(time=slice(300)))
    model.learn_sensors(readings[:300])

    estimate = model.estimate(readings[300:390], inputs=jet[300:390])
    energy = states.var(axis=0).sum()
    assert misses(model, estimate, states[300:390])[30:].mean() < 0.03 * energy
    together = xr.Dataset({"probe": ("time", readings[300:390]), "jet": ("time", jet[300:390])})
    xr.testing.assert_equal(model.estimate(together), estimate)
    ahead = model.forecast(estimate, 10, members=10, inputs=jet[390:])
    assert misses(model, ahead, states[389:]).mean() < 0.05 * energy
    with pytest.raises(cnm.InputError, match="jet, which the readings do not hold"):
        model.estimate(readings[300:])
