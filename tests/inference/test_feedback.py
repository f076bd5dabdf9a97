"""Controllers on plants whose best feedback is known."""

import logging
import pickle
import shutil
from unittest.mock import patch

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import solve_discrete_are
from scipy.optimize import lsq_linear

import cnm_dask as cnm
from cnm_dask.dynamics.driven.design import Design
from cnm_dask.inference.feedback import rehearsal, starts
from cnm_dask.inference.feedback.goal import Goal
from cnm_dask.inference.feedback.quadratic import least_in_box
from cnm_dask.inference.feedback.reading import reading_values
from cnm_dask.inference.sensor_names import Sensor

# A lightly damped pair with two inputs, and a third value that they cannot reach.
A = np.array([[0.9, 0.35, 0], [-0.35, 0.9, 0], [0, 0, 0.7]])
B = np.array([[0.3, 0], [0.1, 0.2], [0, 0]])
NOISE = 0.05


def fit(record, design=None, **options):
    """With a given design, because the search for one is slow and has its own tests."""

    def chosen(trials, *_, **__):
        return design or Design(trials.record.catalog.states.shape[1], 1, 1, 1e-10)

    with patch("cnm_dask.dynamics.driven.learning.best_design", chosen):
        return cnm.CNM(5, dynamics="local", **{"inputs": "b"} | options).fit(record)


def run_plant(act, steps, noise=NOISE, push=0, start=(0, 0, 0), seed=1):
    rng = np.random.default_rng(seed)
    states, inputs = [np.array(start, float)], []
    for _ in range(steps):
        inputs.append(act(states[-1]))
        states.append(A @ states[-1] + B @ inputs[-1] + push + noise * rng.standard_normal(3))
    return np.array(states[1:]), np.array(inputs)


def recorded(steps=1500, noise=NOISE):
    rng = np.random.default_rng(0)
    states, inputs = run_plant(lambda _: rng.uniform(-1, 1, 2), steps, noise, seed=2)
    variables = {"u": (("time", "x"), states), "b": (("time", "jet"), inputs)}
    return xr.Dataset(variables, {"x": [0.0, 1, 2]})


def mean_cost(states, inputs, penalty):
    return (states**2).sum(axis=1).mean() + penalty * (inputs**2).sum(axis=1).mean()


def lqr_gain(penalty, weights=(1, 1, 1)):
    riccati = solve_discrete_are(A, B, np.diag(weights), penalty * np.eye(2))
    return np.linalg.solve(penalty * np.eye(2) + B.T @ riccati @ B, B.T @ riccati @ A), riccati


def two_wells(act, steps, start, seed=1):
    """Duffing's oscillator. An input within 1 clears the barrier only after a run-up."""
    rng = np.random.default_rng(seed)
    place, speed = start
    rows = []
    for _ in range(steps):
        (push,) = act(np.array([place, speed]))
        for _ in range(10):
            speed += 0.05 * (place - place**3 - 0.25 * speed + 0.25 * push)
            place += 0.05 * speed
        speed += 0.01 * rng.standard_normal()
        rows.append((place, speed, push))
    return np.hsplit(np.array(rows), [2])


SHORT = {
    "_JUDGED_STEPS": 1,
    "_TRIED_STEPS": 1,
    "_JUDGED_STARTS": 1,
    "_TRIED_STARTS": 1,
    "_SHORTEST_NONLINEAR_RUN": 80,
    "_LAW_STATES": 20,
}
REAL = {name: getattr(rehearsal, name) for name in SHORT}
SURVEYED_RUNS = starts._SURVEYED_RUNS


@pytest.fixture(autouse=True, scope="module")
def short_rehearsals():
    with patch.multiple(rehearsal, **SHORT), patch.object(starts, "_SURVEYED_RUNS", 1):
        yield


@pytest.fixture
def real_rehearsals():
    with patch.multiple(rehearsal, **REAL), patch.object(starts, "_SURVEYED_RUNS", SURVEYED_RUNS):
        yield


@pytest.fixture(scope="module")
def wells():
    pushes = iter(np.random.default_rng(0).uniform(-2, 2, (400, 1)).repeat(4, axis=0))
    states, inputs = two_wells(lambda _: next(pushes), 1600, (1, 0))
    record = xr.Dataset({"u": (("time", "x"), states), "b": ("time", inputs[:, 0])})
    return fit(record, Design(2, 1, 1, 1e-10, clusters=16, window=1, local_ridge=1e-9)), states


@pytest.fixture(scope="module")
def model():
    return fit(recorded())


@pytest.fixture(scope="module")
def wake():
    design = Design(6, 4, 2, 1e-6, clusters=8, window=2, local_ridge=1e-9)
    return fit(cnm.systems.Wake().record(800), design, n_modes=6)


def test_the_cost_the_forecast_of_it_and_the_law_are_those_of_the_lqr(model):
    with patch.multiple(rehearsal, _JUDGED_STEPS=1200, _LAW_STATES=500):
        controller = model.controller(0, penalty=2, bounds=(-np.inf, np.inf))
    gain, riccati = lqr_gain(2)
    best = mean_cost(*run_plant(lambda state: -gain @ state, 400), 2)
    assert mean_cost(*run_plant(controller, 400), 2) < 1.03 * best
    assert controller.expected["cost"] == pytest.approx(NOISE**2 * riccati.trace(), rel=0.2)
    assert controller.expected["uncontrolled_cost"] > 1.5 * controller.expected["cost"]
    assert "model's own opinion" in repr(controller)
    assert list(controller.law) == ["b[0]", "b[1]"]
    np.testing.assert_allclose(controller.law, -model.centroids_["u"].values @ gain.T, atol=0.05)


def test_the_horizon_reaches_past_a_delay():
    push = np.random.default_rng(0).uniform(-1, 1, 600)
    level = np.convolve(push, np.r_[np.zeros(9), 0.9 ** np.arange(300)])[:600]
    record = xr.Dataset({"u": ("time", level), "b": ("time", push)})
    controller = fit(record, Design(1, 1, 10, 1e-10)).controller(1.0)
    assert controller.horizon > 9
    level, pushes = 0.0, [0.0] * 9
    for _ in range(60):
        pushes.append(controller(level)[0])
        level = 0.9 * level + pushes[-10]
    assert level == pytest.approx(1, abs=1e-3)


def test_the_horizon_and_the_expectation_cover_both_wells(wells, real_rehearsals, caplog):
    model, states = wells
    controller = model.controller([1, 0], penalty=0.01, bounds=(-1, 1))
    path, inputs = two_wells(controller, 120, (-1, 0))
    cost = mean_cost(path[60:] - [1, 0], inputs[60:], 0.01)
    assert cost < 1e-3 and cost / 3 < controller.expected["cost"] < 3 * cost
    ends = [two_wells(lambda _: [0], 40, start)[0][-1, 0] for start in states[::16]]
    free = 4 * np.mean(np.less(ends, 0))
    assert controller.expected["uncontrolled_cost"] == pytest.approx(free, abs=0.5)
    assert "depends on where" not in caplog.text


def test_a_well_that_control_cannot_leave_gets_a_warning(wells, caplog):
    with patch.object(rehearsal, "_JUDGED_STARTS", 3):
        expected = wells[0].controller([1, 0], bounds=(-0.1, 0.1), horizon=2).expected
    assert expected["best_cost"] < 0.01 and expected["worst_cost"] > 3.5
    assert "depends on where the plant starts" in caplog.text


def test_a_plan_that_presses_against_a_barrier_gives_way_to_a_run_up(wells):
    controller = wells[0].controller([1, 0], penalty=0.01, bounds=(-1, 1), horizon=16)
    path, _ = two_wells(controller, 80, (-0.84, 0))  # where the largest input holds it
    assert path[-1, 0] == pytest.approx(1, abs=0.05)


def test_a_wake_is_calmed(wake):
    controller = wake.controller(np.zeros(64), penalty=0.05)
    plant = cnm.systems.Wake(random_state=1)
    free = plant.record(30, inputs=0)["v"].values
    snapshot = free[-1]
    for _ in range(120):
        snapshot = plant.step(controller(snapshot))
    assert snapshot @ snapshot < 0.02 * (free**2).sum(axis=1).mean()
    ax = cnm.plots.feedback_law(wake, controller, name="b[1]")
    np.testing.assert_array_equal(ax.collections[-1].get_array(), controller.law["b[1]"])
    np.testing.assert_array_equal(ax.collections[-1].get_offsets(), wake.cluster_centers_[:, :2])


@pytest.mark.parametrize("size", [1, 2, 3, 10])  # the larger ones give way to the linear model
def test_slopes_are_those_of_finite_differences(wake, size):
    state = wake.coefficients_.values[300, :6]
    belief = wake._fitted.simulator.dynamics.belief(np.zeros(2)).observed(size * state)
    assert not belief.is_linear
    inputs, change = np.random.default_rng(0).uniform(-1, 1, (2, 12, 2))
    slopes = belief.slopes(inputs, belief.path(inputs), change[..., None])[..., 0]
    differences = (belief.path(inputs + 1e-6 * change) - belief.path(inputs - 1e-6 * change)) / 2e-6
    np.testing.assert_allclose(slopes, differences, atol=1e-5 * abs(differences).max())


def test_an_uncertain_state_moves_the_older_ones_as_in_a_kalman_filter(wake):
    belief = wake._fitted.simulator.dynamics.belief(np.zeros(2))
    prior, noise, reading = belief.uncertainty, 0.01 * np.eye(6), np.arange(6) / 20
    gain = prior[:, :6] @ np.linalg.inv(prior[:6, :6] + noise)
    mean = belief.past[:24] + gain @ (reading - belief.past[:6])
    covariance = prior - gain @ prior[:6]
    after = belief.observed(mean[:6], covariance[:6, :6])
    np.testing.assert_allclose(after.past[:24], mean, atol=1e-9)
    np.testing.assert_allclose(after.uncertainty, covariance, atol=1e-9)

    states = wake.coefficients_.values[:4, :6]
    for state in states:
        belief = belief.advanced(np.zeros(2)).observed(state)
    np.testing.assert_array_equal(belief.past[:24], states[::-1].ravel())


@pytest.mark.parametrize("seed", range(5))
def test_the_least_in_a_box_is_that_of_bounded_least_squares(seed):
    rng = np.random.default_rng(seed)
    matrix, wanted = rng.standard_normal((30, 20)), 3 * rng.standard_normal(30)
    low, high = -rng.random(20), rng.random(20)
    point = least_in_box(matrix.T @ matrix, -matrix.T @ wanted, low, high)
    np.testing.assert_allclose(point, lsq_linear(matrix, wanted, (low, high), "bvls").x, atol=1e-9)


def test_a_signal_is_held_at_its_value_against_a_steady_push(model):
    controller = model.controller(0.5, component="u[0]", horizon=8)
    states, _ = run_plant(controller, 300, noise=0, push=np.array([0.05, 0, 0]))
    assert states[5, 0] > 0.53
    assert states[-1, 0] == pytest.approx(0.5, abs=2e-3)


def test_a_signal_is_lowered_as_far_as_the_penalty_allows(model):
    controller = model.controller(component="u[0]", penalty=1, horizon=150)
    steady_gain = np.linalg.solve(np.eye(3) - A, B)[0]
    np.testing.assert_allclose(controller(np.zeros(3)), -steady_gain / 2, atol=0.05)
    assert controller.expected["cost"] == pytest.approx(-steady_gain @ steady_gain / 4, abs=0.05)


def test_the_distance_is_in_the_records_inner_product():
    """With two variables, a mask, weights, an offset, tiny inputs, and a point that is left out."""
    plain = recorded(600, noise=1e-4)
    masked = np.c_[plain["u"][:, :2] + 101325, np.full(600, np.nan)]
    record = xr.Dataset(
        {"p": (("time", "x"), masked), "q": ("time", plain["u"].values[:, 2]), "b": 1e-8 * plain.b},
        {"w": ("x", [9.0, 1, 1])},
    )
    model = fit(record, weights={"p": "w", "q": 1}, n_modes=2)
    target = {"p": [101325, 101325, np.nan], "q": 2}
    controller = model.controller(target, penalty=1e16, horizon=24)
    inputs = controller({"p": [101325.3, 101324.8, np.nan], "q": 0})
    np.testing.assert_allclose(1e8 * inputs, -lqr_gain(1, (9, 1, 1))[0] @ [0.3, -0.2, 0], atol=5e-3)
    assert controller.expected["cost"] == pytest.approx(4, rel=1e-3)


def test_a_steady_target_is_held_against_a_removed_cycle():
    record = recorded(1200, noise=1e-3).assign_coords(time=pd.date_range("2001", periods=1200))
    season = 0.2 * np.sin(2 * np.pi * np.arange(1300) / 50)[:, None] * [1, 0, 0]
    record["u"] += season[:1200]
    model = fit(record, remove_cycle=50, harmonics=1)
    field = model.controller(0, bounds=(0, 0), horizon=1).expected
    assert field["uncontrolled_cost"] == pytest.approx(0.2**2 / 2, rel=0.2)
    controller = model.controller(0, component="u[0]", horizon=6)
    with pytest.raises(cnm.InputError, match="when it begins"):
        controller(np.zeros(3))
    seasons = iter(season[1212:])
    times = iter([record["time"].values[-1] + np.timedelta64(13, "D")])
    states, _ = run_plant(lambda u: controller(u + next(seasons), time=next(times, None)), 60, 0)
    assert abs(states + season[1213:1273])[10:, 0].max() < 0.02


def test_noisy_sensors_do_about_as_well_as_the_field(caplog):
    rng = np.random.default_rng(3)
    model = fit(record := recorded(400))
    values = record["u"].values[:, :2] + 0.02 * rng.standard_normal((400, 2))
    model.learn_sensors(pd.DataFrame(values, columns=["front", "back"]), name="taps")
    controller = model.controller(0, penalty=2, sensors="taps", horizon=16)
    best = mean_cost(*run_plant(lambda state: -lqr_gain(2)[0] @ state, 300), 2)
    run = run_plant(lambda state: controller(state[:2] + 0.02 * rng.standard_normal(2)), 300)
    assert mean_cost(*run, 2) < 1.15 * best

    twin = pickle.loads(pickle.dumps(controller))
    np.testing.assert_array_equal(controller([0.1, 0.2]), twin({"back": 0.2, "front": 0.1}))
    assert np.isfinite(controller([np.nan, 0.1])).all()
    assert "front gave no reading" in caplog.text
    with pytest.raises(cnm.InputError, match="front, back"):
        controller([1, 2, 3])

    controller.reset()
    run_plant(lambda state: controller(state[:2].round(1)), 40, noise=0)
    assert "stuck" not in caplog.text
    run_plant(lambda state: controller([state[0], 1.0]), 40)
    assert "back is stuck" in caplog.text and "front is stuck" not in caplog.text


TAPS = [Sensor(f"p[{index}]", "p", {"tap": tap}) for index, tap in enumerate([0.1, 0.7])]
BY_TAP = xr.DataArray([2.0, 1], {"tap": np.float32([0.7, 0.1])})
NUMBERED = [Sensor("7"), Sensor("3")]
NAMED = [Sensor("p[front]"), Sensor("p[back]")]
BY_NAME = xr.DataArray([2.0, 1], {"side": ["back", "front"]})


@pytest.mark.parametrize(
    ("sensors", "reading"),
    [
        (NUMBERED, pd.Series({3: 2, 7: 1})),
        (NUMBERED, pd.Series([1, 2])),
        (NUMBERED, {3: 2, 7: 1, "other": "text"}),
        (NUMBERED, pd.DataFrame({3: [2], 7: [1]})),
        (NUMBERED, xr.DataArray([2, 1], {"sensor": [3, 7]})),
        (NUMBERED, xr.DataArray([1, 2])),
        (TAPS, BY_TAP),
        (TAPS, BY_TAP.to_series()),
        (TAPS, xr.Dataset({"p": BY_TAP.expand_dims(time=[5])})),
        (TAPS, {"p": [1, 2]}),
        (NAMED, BY_NAME),
        (NAMED, xr.Dataset({"p": BY_NAME})),
    ],
)
def test_readings_go_by_their_labels(sensors, reading):
    np.testing.assert_array_equal(reading_values(reading, sensors), [1, 2])


@pytest.mark.parametrize(
    ("sensors", "reading"),
    [(NUMBERED, pd.Series({3: 2, 8: 1})), (TAPS, BY_TAP.assign_coords(tap=[0.1, 0.8]))],
)
def test_readings_with_other_labels_are_refused(sensors, reading):
    with pytest.raises(cnm.InputError, match="lacks the sensor"):
        reading_values(reading, sensors)


def test_applied_inputs_go_by_their_labels(bounded):
    actuators = bounded._planner.actuators
    by_name = {"b[1]": 2, "b[0]": 1}
    for applied in (by_name, pd.Series(by_name), {"b": [1, 2]}, {"b[1]": 2}, [np.nan, 2]):
        np.testing.assert_array_equal(actuators.applied(applied, np.ones(2)), [1, 2])
    with pytest.raises(cnm.InputError, match="no input 'c'"):
        bounded(np.zeros(64), applied={"c": 1})


def test_stamps_at_another_step_get_one_warning(caplog):
    record = recorded(200).assign_coords(time=pd.date_range("2001", periods=200, freq="6h"))
    controller = fit(record).controller(0, horizon=12)
    assert "a step of 6 hours" in repr(controller)
    for row in (3, 4, 5):
        controller(record.isel(time=row))
    controller.reset()
    controller(record.isel(time=0))
    assert "stamped" not in caplog.text
    for row in (2, 4):
        controller(record.isel(time=row))
    assert caplog.text.count("stamped 12 hours apart") == 1


@pytest.mark.parametrize("target", [{"u": 0.5}, xr.DataArray(0.5), xr.Dataset({"u": 0.5})])
def test_one_number_stands_for_a_whole_target(model, target):
    goal = Goal.of_field(model._fitted, target)
    whole = Goal.of_field(model._fitted, np.full(3, 0.5))
    np.testing.assert_allclose(goal.amplitudes, whole.amplitudes)


@pytest.fixture(scope="module")
def bounded(wake):
    return wake.controller(0, bounds=[(-0.3, 0.1), (0.2, 0.7)], horizon=6)


@settings(max_examples=40)
@given(st.lists(st.tuples(st.floats(), st.floats(-3, 3), st.integers(0, 64)), max_size=8))
def test_inputs_never_leave_their_bounds(bounded, snapshots):
    bounded.reset()
    for odd_value, size, odd_points in snapshots:
        snapshot = size * np.sin(np.arange(64.0) / 2)
        snapshot[:odd_points] = odd_value
        inputs = bounded(snapshot)
        assert (inputs >= [-0.3, 0.2]).all() and (inputs <= [0.1, 0.7]).all()


def test_gaps_hardly_change_the_inputs(wake, caplog):
    controller = wake.controller(0, penalty=1, horizon=6)
    record = cnm.systems.Wake(random_state=1).record(20)
    pairs = list(zip(record["v"].values, record["b"].values, strict=True))
    whole = [controller(snapshot, applied=inputs) for snapshot, inputs in pairs]
    assert "missing" not in caplog.text
    controller.reset()
    mask = np.arange(64) % 3 == 0
    gappy = [controller(np.ma.array(u, mask=mask), applied=inputs) for u, inputs in pairs]
    assert caplog.text.count("missing values") == 1
    assert np.std(np.subtract(whole, gappy)[8:]) < 0.15 * np.std(whole[8:])


def test_a_pickle_goes_on_without_the_store_and_a_reset_begins_anew(wake, tmp_path):
    wake.save(tmp_path / "run.zarr")
    controller = cnm.CNM.load(tmp_path / "run.zarr").controller(0, penalty=0.1, horizon=4)
    shutil.rmtree(tmp_path / "run.zarr")
    record = cnm.systems.Wake(random_state=1).record(12)
    first = [controller(snapshot) for snapshot in record["v"].values[:6]]
    pickled = pickle.dumps(controller)
    assert b"dask.array" not in pickled and b"zarr" not in pickled
    twin = pickle.loads(pickled)
    for step in range(6, 12):
        snapshot = record.isel(time=step)
        np.testing.assert_array_equal(controller(snapshot), twin(snapshot["v"]))
    controller.reset()
    np.testing.assert_array_equal([controller(u) for u in record["v"].values[:6]], first)


def test_a_repeated_request_gives_a_controller_of_its_own(model):
    first, second = (model.controller(0, penalty=1, horizon=3) for _ in range(2))
    first.law[:] = first(np.ones(3))
    assert np.isnan(second.remoteness) and not first.law.equals(second.law)
    assert not model.controller(0, penalty=3, horizon=3).law.equals(second.law)


def test_warnings_come_only_where_they_are_due(model, caplog):
    caplog.set_level(logging.WARNING)
    controller = model.controller(0, penalty=0.1, horizon=8, bounds=(-1, 1))
    run_plant(controller, 30)
    assert not caplog.text
    run_plant(controller, 5, start=(0, 0, 20))
    assert caplog.text.count("left the recorded states") == 1 and controller.remoteness > 1.5
    model.controller(0, component="u[2]", penalty=0.1, horizon=8)
    assert "no hold" in caplog.text and "model leaves" not in caplog.text
    model.controller(4, component="u[0]", bounds=(-9, 9), horizon=8)
    assert "model leaves the recorded states" in caplog.text and "beyond the range" in caplog.text


@pytest.mark.parametrize(
    ("scale", "is_seen"), [("none", False), ("variable", True), ("point", True)]
)
def test_a_signal_that_the_modes_leave_out_gets_a_warning(scale, is_seen, caplog):
    plain = recorded(300)
    record = plain.isel(x=[0, 1]).assign(drag=("time", 1e-3 * plain["u"].values[:, 2]))
    model = fit(record, scale=scale, n_modes=3 if is_seen else 2)
    expected = model.controller(0, component="drag", horizon=1).expected
    assert ("of the variance of drag" in caplog.text) != is_seen
    assert expected["uncontrolled_cost"] == pytest.approx(record["drag"].values.var(), rel=0.6)


def test_conditions_and_idle_inputs_are_not_steered(caplog):
    record = recorded(400).assign(idle=("time", np.random.default_rng(5).uniform(2, 3, 400)))
    cases = [record.assign(u=record["u"] + speed, speed=speed) for speed in (1.0, 2.0)]
    model = fit(cases, inputs=["b", "idle", "speed"])
    with pytest.raises(cnm.InputError, match="speed is a condition"):
        model.controller(0, bounds=(-1, 1))
    controller = model.controller(1.5, bounds={"speed": 1.5}, horizon=4)
    assert "no effect of the input idle" in caplog.text
    inputs = dict(zip(controller.law, controller([1.7, 1.5, 1.5]), strict=True))
    assert inputs["speed"] == 1.5 and inputs["idle"] == record["idle"].min() and inputs["b[0]"] < 0


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"target": np.zeros(4)}, "another grid"),
        ({"target": xr.DataArray(np.zeros(3), {"x": [0, 2, 4]})}, "x 0, 2, 4 against"),
        ({"target": {"v": np.zeros(3)}}, "model's variables, u"),
        ({"target": [0, np.nan, 0]}, "NaN"),
        ({"target": np.zeros(3), "component": "u[0]"}, "must be a number"),
        ({"component": "drag"}, "no component"),
        ({"component": "u[0]", "bounds": (0, np.inf)}, "ever larger"),
        ({"bounds": (1, -1)}, "reversed"),
        ({"bounds": (0, 1, 2)}, "a pair"),
        ({"bounds": {"c": (0, 1)}}, "no input 'c'"),
        ({"penalty": -1}, "at least 0"),
        ({"horizon": 0.2}, "less than one step"),
        ({"sensors": "absent"}, "sensors"),
    ],
)
def test_a_request_that_cannot_work_is_refused(model, options, message):
    with pytest.raises(cnm.InputError, match=message):
        model.controller(**options)


def test_a_model_without_inputs_and_modes_beyond_memory_are_refused(model, monkeypatch):
    with pytest.raises(cnm.InputError, match="no inputs"):
        cnm.CNM(3).fit(recorded(60)["u"]).controller(0)
    monkeypatch.setattr("cnm_dask.inference.feedback.senses.driver_memory", lambda: 10)
    with pytest.raises(cnm.InputError, match="sensors="):
        model.controller(0)
