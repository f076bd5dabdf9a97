"""Estimates from sensors, against the exact Kalman filter and smoother of a linear system."""

import pickle

import numpy as np
import pytest
import xarray as xr
from scipy.linalg import block_diag, solve_discrete_lyapunov
from scipy.ndimage import gaussian_filter1d
from scipy.signal import lfilter

import cnm_dask as cnm
from cnm_dask.inference.estimate import tracker_of
from cnm_dask.sensing.stillness import Stillness, least_ranges

TURN = 0.95 * np.array([[np.cos(0.3), np.sin(0.3)], [-np.sin(0.3), np.cos(0.3)]])
DYNAMICS = block_diag(TURN, 0.8)
SENSORS = np.array([[1.0, 0, 1], [0.3, 0.2, -1]])
NOISE = 1.5
# The second sensor is in other units, and has a large mean.
UNITS = np.array([1e-8, 100])
OFFSETS = np.array([0, 101_325])
LEARNED = 3000


def kalman(readings):
    """The means and total variances of the filter, and of the Rauch-Tung-Striebel smoother."""
    mean = np.zeros(3)
    covariance = solve_discrete_lyapunov(DYNAMICS, np.eye(3))
    filtered = []
    for reading in (readings - OFFSETS) / UNITS:
        mean = DYNAMICS @ mean
        covariance = DYNAMICS @ covariance @ DYNAMICS.T + np.eye(3)
        for row, value in zip(SENSORS, reading, strict=True):
            if not np.isnan(value):
                gain = covariance @ row / (row @ covariance @ row + NOISE**2)
                mean = mean + gain * (value - row @ mean)
                covariance = covariance - np.outer(gain, row @ covariance)
        filtered.append((mean, covariance))
    smoothed = [filtered[-1]]
    for mean, covariance in filtered[-2::-1]:
        ahead = DYNAMICS @ covariance @ DYNAMICS.T + np.eye(3)
        gain = covariance @ DYNAMICS.T @ np.linalg.inv(ahead)
        later_mean, later = smoothed[-1]
        change = gain @ (later - ahead) @ gain.T
        smoothed.append((mean + gain @ (later_mean - DYNAMICS @ mean), covariance + change))
    return [
        (np.array([mean for mean, _ in run]), np.array([np.trace(each) for _, each in run]))
        for run in (filtered, smoothed[::-1])
    ]


def rms(values):
    return np.sqrt((values**2).sum() / len(values))


def fields(model, estimate):
    return model.inverse_transform(estimate["ensemble_mean"])["data"].values


@pytest.fixture(scope="module")
def system():
    """A model with learned sensors, and unseen states and readings."""
    rng = np.random.default_rng(0)
    states = rng.standard_normal((LEARNED + 800, 3))
    for step in range(1, len(states)):
        states[step] += DYNAMICS @ states[step - 1]
    readings = states @ SENSORS.T + NOISE * rng.standard_normal((len(states), 2))
    readings = readings * UNITS + OFFSETS
    model = cnm.CNM(5).fit(states[:LEARNED])
    model.learn_sensors(readings[:LEARNED])
    return model, states[LEARNED:], readings[LEARNED:]


@pytest.mark.parametrize(
    "failure, smooth",
    [("none", False), ("none", True), ("gaps", False), ("gaps", True), ("gone", False)],
)
def test_error_and_spread_are_the_exact_ones(system, failure, smooth):
    model, states, readings = system
    readings = readings.copy()
    if failure == "gaps":
        readings[np.random.default_rng(1).random(readings.shape) < 0.4] = np.nan
    if failure == "gone":
        readings[100:, 0] = np.nan
    estimate = model.estimate(readings, smooth=smooth)
    means, variances = kalman(readings)[smooth]
    assert rms(fields(model, estimate) - states) == pytest.approx(rms(means - states), rel=0.05)
    assert rms(estimate["ensemble_spread"]) == pytest.approx(variances.mean() ** 0.5, rel=0.05)


def test_a_smoother_sees_as_far_to_each_side_as_the_causal_estimate(system, monkeypatch, caplog):
    _, states, readings = system
    # Room for four readings, as if there were very many sensors.
    monkeypatch.setattr("cnm_dask.sensing.learning._MOST_ENTRIES", 8)
    monkeypatch.setattr("cnm_dask.sensing.regression._LEAST_KERNEL_PAIRS", np.inf)
    model = cnm.POD().fit(states)
    assert model.learn_sensors(readings)["smooth_lead"] == 4
    model.estimate(readings[:9], smooth=True)
    assert not caplog.messages


@pytest.fixture(scope="module")
def red_noise():
    """A short record of a smooth random field with many sensors, and a long unseen one."""
    rng = np.random.default_rng(0)
    field = gaussian_filter1d(rng.standard_normal((1250, 160)), 2, mode="wrap")
    field = lfilter([1], [1, -0.85], field, axis=0)[50:]
    field -= field[:200].mean(axis=0)
    readings = field[:, ::16] + rng.normal(0, 0.1 * field.std(), (1200, 10))
    model = cnm.POD(n_modes=12).fit(field[:200])
    return model, model.learn_sensors(readings[:200]), field, readings


def test_a_short_record_of_red_noise_beats_any_ridge_and_states_its_error(red_noise):
    model, sensors, field, readings = red_noise
    estimate = model.estimate(readings[200:])
    error = rms(fields(model, estimate) - field[200:])
    known = readings[:200]
    for ridge in 200 * known.var() * np.logspace(-3, 1, 9):
        matrix = np.linalg.solve(known.T @ known + ridge * np.eye(10), known.T @ field[:200])
        assert error < rms(readings[200:] @ matrix - field[200:])
    assert float(sensors["error"]) == pytest.approx(error / rms(field[200:]), rel=0.05)
    assert rms(estimate["ensemble_spread"]) == pytest.approx(error, rel=0.05)


def test_the_stored_modes_leave_out_more_of_new_snapshots_than_of_the_record(
    red_noise, monkeypatch
):
    model, sensors, field, readings = red_noise
    monkeypatch.setattr(model, "_fit", None)  # as after loading
    estimate = model.estimate(readings[200:600])
    error = rms(fields(model, estimate) - field[200:600])
    stated = float(sensors["stored_modes_error"])
    assert stated == pytest.approx(error / rms(field[200:600]), rel=0.05)
    assert rms(estimate["ensemble_spread"]) == pytest.approx(error, rel=0.05)


def test_smoothing_that_gains_nothing_says_so(red_noise, caplog):
    model, _, _, readings = red_noise
    model.estimate(readings[200:220], smooth=True)
    assert "Smoothing gains nothing" in caplog.text


def test_a_linear_system_gets_no_kernels(system):
    assert "kernels" not in system[0]._fitted.sensors["default"].attrs["method"]


def test_the_clusters_probabilities_are_calibrated(system):
    model, states, readings = system
    probabilities = model.estimate(readings)["cluster_probability"].values
    occurred = model.predict(states).values[:, None] == np.arange(5)
    for low, high in [(0, 0.1), (0.1, 0.4), (0.4, 1.01)]:
        is_in = (low <= probabilities) & (probabilities < high)
        assert occurred[is_in].mean() == pytest.approx(probabilities[is_in].mean(), abs=0.05)


def test_no_later_reading_is_used_and_a_tracker_gives_the_same(system):
    model, _, readings = system
    readings = readings[:90].copy()
    readings[10:70:3, 0] = np.nan
    whole = model.estimate(readings)
    xr.testing.assert_identical(model.estimate(readings[:40]), whole.isel(time=slice(40)))
    tracker = tracker_of(model._fitted)
    tracker.update(readings[5])
    tracker.reset()
    early = [tracker.update(reading) for reading in readings[:40]]
    tracker = pickle.loads(pickle.dumps(tracker))
    late = [tracker.update(reading) for reading in readings[40:]]
    np.testing.assert_array_equal(early + late, whole["ensemble_mean"])


@pytest.mark.parametrize(
    "fault", ["stuck", "frozen", "far from anything", "less predictable", None]
)
def test_a_faulty_sensor_is_named_and_widens_the_spread(system, caplog, fault):
    model, states, readings = system
    readings = readings[:400].copy()
    noise = 6 * UNITS[1] * np.random.default_rng(2).standard_normal(300)
    faults = {
        "stuck": readings[100, 1],
        "frozen": OFFSETS[1] + 5 * UNITS[1] + noise / 200,
        "far from anything": noise - 9999,
        "less predictable": readings[100:, 1] + noise,
    }
    readings[100:, 1] = faults.get(fault, readings[100:, 1])
    estimate = model.estimate(readings)
    spread = estimate["ensemble_spread"].values
    assert rms(spread[200:]) == pytest.approx(
        rms((fields(model, estimate) - states[:400])[200:]), rel=0.2
    )
    assert (rms(spread[200:]) > 1.05 * spread[90]) == bool(fault)
    words = "stuck" if fault == "frozen" else fault
    assert [words in text and "data[1]" in text for text in caplog.messages] == [True] * bool(fault)
    if fault == "frozen":  # once that has shown, it is as if the sensor had given nothing
        readings[100:, 1] = np.nan
        xr.testing.assert_allclose(
            estimate["ensemble_mean"][160:], model.estimate(readings)["ensemble_mean"][160:]
        )


def test_a_flow_that_comes_to_rest_has_no_frozen_sensor(system, caplog):
    model, _, readings = system
    decay = 0.9 ** np.arange(-50, 150).clip(min=0)
    model.estimate(OFFSETS + (readings[:200] - OFFSETS) * decay[:, None] ** 0.5)
    assert not caplog.messages


def test_a_forecast_starts_with_the_estimates_uncertainty(system):
    model, _, readings = system
    estimate = model.estimate(readings[:60])
    ahead = model.forecast(estimate, 3, members=200)
    assert ahead["time"].values.tolist() == [59, 60, 61, 62]
    np.testing.assert_allclose(
        ahead["cluster_probability"][0], estimate["cluster_probability"][-1], atol=0.1
    )
    assert model.forecast(estimate.isel(time=20), 3, members=2)["time"][0] == 20
    with pytest.raises(cnm.InputError, match="another model"):
        model.forecast(estimate.assign_attrs(model_id="other"), 3)
    with pytest.raises(cnm.InputError, match="several trajectories"):
        model.forecast(model.estimate([readings[:20], readings[:20]]), 3)


@pytest.mark.parametrize(
    ("sensors", "has_inputs", "is_frozen"), [(2, False, True), (2, True, False), (1, False, False)]
)
def test_a_still_sensor_is_frozen_only_if_no_input_or_calm_explains_it(
    sensors, has_inputs, is_frozen
):
    readings = np.random.default_rng(0).standard_normal((400, sensors))
    stillness = Stillness(least_ranges(readings), has_inputs)
    readings[:, 0] *= 1e-3
    spans = [stillness.frozen_for(reading, np.ones(sensors, bool)) for reading in readings[:20]]
    assert (spans[-1][0] > 0) == is_frozen
