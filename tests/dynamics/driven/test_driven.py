"""Dynamics with inputs, against plants whose equations are known."""

import numpy as np
import pytest
import xarray as xr
from scipy.signal import lfilter

import cnm_dask as cnm
from cnm_dask.dynamics.driven.design import Design
from cnm_dask.dynamics.driven.excitation import is_periodic
from cnm_dask.dynamics.driven.folds import NEVER_HELD_OUT, _folds_of_conditions
from cnm_dask.dynamics.driven.noise import Noise
from cnm_dask.dynamics.driven.record import latest_inputs
from cnm_dask.dynamics.interface import Observed

MATRIX = np.array([[0.85, 0.3], [-0.3, 0.85]])
DELAY = 6


def linear_plant(push, noise=0.0, seed=0):
    """The push of a row acts DELAY rows later."""
    kicks = noise * np.random.default_rng(seed).standard_normal((len(push), 2))
    states = np.zeros((len(push), 2))
    for row in range(DELAY, len(push)):
        states[row] = MATRIX @ states[row - 1] + [push[row - DELAY], 0] + kicks[row]
    return states


def record(states, **inputs):
    series = {name: ("time", values) for name, values in inputs.items()}
    return xr.Dataset({"q": (("time", "x"), states), **series})


def fitted(data, inputs, **settings):
    return cnm.CNM(3, dynamics="local", inputs=inputs, **settings).fit(data)


def fields(model, coefficients):
    return model.inverse_transform(coefficients)["q"].values


def design_of(model):
    return model._fitted.simulator.dynamics._plant.model.design


@pytest.fixture(scope="module")
def linear():
    push, idle = np.random.default_rng(1).standard_normal((2, 1200))
    data = record(linear_plant(push, 0.03), push=push, idle=idle)
    return fitted(data, "push,idle"), data


def test_a_linear_plant_gets_a_linear_model_with_its_delayed_impulse_response(linear):
    model, _ = linear
    assert design_of(model).clusters == 1
    impulse = np.zeros(120)
    impulse[60] = 1
    pushed, still = (
        fields(model, model.simulate(inputs={"push": push, "idle": 0}).coefficients[0, 1:])
        for push in (impulse, 0 * impulse)
    )
    truth = linear_plant(impulse)
    assert np.linalg.norm(pushed - still - truth) < 0.02 * np.linalg.norm(truth)


def test_an_idle_input_explains_nothing_and_moves_nothing(linear):
    model, _ = linear
    assert model.validation_.input_acts.values.tolist() == [True, False]
    assert model.validation_.input_gain[1] == 0
    assert model.validation_.explained_by_inputs > 0.98
    low, high = (model.simulate(20, inputs=[0, idle]).coefficients for idle in (-1, 1))
    np.testing.assert_array_equal(low, high)


def test_the_spread_is_that_of_the_plants_noise(linear):
    model, data = linear
    spread = model.forecast(data, 10, inputs=0, members=400).ensemble_spread
    growth = np.cumsum(np.linalg.det(MATRIX) ** np.arange(10))
    np.testing.assert_allclose(spread[1:], 0.03 * np.sqrt(2 * growth), rtol=0.1)


def test_a_short_past_is_completed_as_far_as_it_tells(linear):
    """Two snapshots and their inputs hide the older inputs, whose best guess is their mean."""
    model, data = linear
    forecast = model.forecast(data.isel(time=[100, 101]), 1, inputs=0, members=50)
    expected = MATRIX @ data.q[101].values
    np.testing.assert_allclose(fields(model, forecast.ensemble_mean)[1], expected, atol=0.3)


def test_paths_stay_bounded_under_huge_inputs_and_say_so(linear, caplog):
    model, data = linear
    assert np.isfinite(model.simulate(50, inputs=[0.5, 0]).coefficients).all()
    assert "cut off" not in caplog.text
    assert abs(model.simulate(50, inputs=[1e6, 0]).coefficients).max() < 10 * abs(data.q).max()
    assert "cut off" in caplog.text


def test_stepping_and_segments_give_the_paths_of_a_forecast(linear, monkeypatch):
    model, _ = linear
    dynamics = model._fitted.simulator.dynamics
    inputs = np.random.default_rng(2).standard_normal((100, 2))
    past = model.coefficients_.values[:30]
    recent = Observed(np.zeros(30, int), np.arange(30.0), past, inputs=inputs[:30])
    seed = np.random.SeedSequence(3)
    state = dynamics.start(recent, 2, seed)
    for rows in np.split(inputs, [1, 40]):
        state = dynamics.advance(state, len(rows), rows)
    monkeypatch.setattr("cnm_dask.dynamics.segments._SEGMENT_VALUES", 50)
    paths = dynamics.with_inputs(inputs).go_on(recent, 100, 2, seed).paths
    ends = [path.through(np.eye(2), np.array([100.0]))[0] for path in paths]
    np.testing.assert_allclose(ends, state.coefficients)


def test_units_and_origins_do_not_matter(linear):
    model, data = linear
    other = data.assign(q=1e-7 * data.q, push=101325 + 50 * data.push)
    rescaled = fitted(other, "push,idle")
    expected = model.forecast(data, 20, inputs=[0.5, 0], members=2).ensemble_mean
    forecast = rescaled.forecast(other, 20, inputs=[101350, 0], members=2).ensemble_mean
    np.testing.assert_allclose(1e7 * fields(rescaled, forecast), fields(model, expected), atol=1e-5)


def test_an_input_acts_differently_in_different_states():
    def plant(seed):
        push = np.random.default_rng(seed).uniform(-1, 1, 600)
        states = np.zeros((600, 1))
        for row in range(1, 600):
            states[row] = 0.7 * states[row - 1] + (1 + np.tanh(states[row - 1])) * push[row] / 2
        return record(states, push=push)

    model = fitted(plant(0), "push")
    unseen = plant(1)
    forecast = model.forecast(unseen.isel(time=slice(50)), 200, inputs=unseen.push.values[50:250])
    errors = fields(model, forecast.ensemble_mean) - unseen.q.values[49:250]
    assert errors.std() < 0.02 * unseen.q.std()
    assert forecast.ensemble_spread.max() < 0.02 * unseen.q.std()


def test_a_cycle_is_taken_from_the_inputs_as_it_is_from_the_state():
    times = np.arange(700.0)
    push = np.random.default_rng(4).standard_normal(700) + 5 * np.sin(2 * np.pi * times / 50)
    data = record(linear_plant(push), push=push).assign_coords(time=times)
    model = fitted(data.isel(time=slice(100, 600)), "push", remove_cycle=50, harmonics=1)
    forecast = model.forecast(data.isel(time=slice(550, 613)), 60, inputs=push[613:673], members=4)
    whole = model.add_cycle(model.inverse_transform(forecast.ensemble_mean))
    np.testing.assert_allclose(whole.q, data.q[612:673], atol=0.05 * data.q.std())


def hopf(growth, steps, seed):
    kicks = 0.05 * np.random.default_rng(seed).standard_normal((steps + 200, 2)) @ [1, 1j]
    path = [0.1]
    for kick in kicks:
        path.append(path[-1] * np.exp(0.5 * (growth + 1j - abs(path[-1]) ** 2)) + kick)
    return np.column_stack([np.real(path), np.imag(path)])[201:]


def test_the_energy_is_right_at_unseen_conditions_on_both_sides_of_a_bifurcation():
    growths = (-0.5, -0.3, -0.1, 0.1, 0.3, 0.5)
    cases = {growth: record(hopf(growth, 1000, seed)) for seed, growth in enumerate(growths)}
    model = fitted(cases, "growth")
    assert model.validation_.held_out_conditions == 4
    for growth in (-0.2, 0.2):
        simulated = fields(model, model.simulate(20_000, inputs=growth).coefficients)
        assert np.mean(simulated**2) == pytest.approx(np.mean(hopf(growth, 20_000, 9) ** 2), 0.15)


def test_with_no_input_that_acts_the_model_is_the_one_without_inputs(tmp_path):
    states = hopf(0.3, 200, 0)
    data = record(states, idle=np.random.default_rng(5).standard_normal(200))
    fitted(data, "idle").save(tmp_path / "run.zarr")
    model = cnm.CNM.load(tmp_path / "run.zarr")
    assert model.validation_.explained_by_inputs == 0
    expected = fitted(record(states), None).forecast(record(states), 9, members=3)
    forecast = model.forecast(data, 9, inputs=0, members=3)
    np.testing.assert_allclose(forecast.coefficients, expected.coefficients, atol=1e-9)


@pytest.mark.parametrize("pulses", [[5], [200], [100, 250]])
def test_a_rare_pulse_is_learned_from_wherever_it_falls(pulses):
    push = np.zeros(300)
    for first in pulses:
        push[first : first + 8] = 1
    level = lfilter([0.2], [1, -0.8], push) + 0.002 * np.random.default_rng(7).standard_normal(300)
    model = fitted(record(level[:, None], push=push), "push")
    step = fields(model, model.simulate(4, inputs=1).coefficients).ravel()
    np.testing.assert_allclose(step, 1 - 0.8 ** np.arange(5), atol=0.02)
    assert any("one short stretch" in sentence for sentence in model.verdict_) == (len(pulses) == 1)


def test_an_early_switch_does_not_cost_another_input_its_memory():
    push = np.random.default_rng(11).standard_normal(200)
    model = fitted(
        record(linear_plant(push), push=push, switch=1.0 * (np.arange(200) > 3)), "push,switch"
    )
    assert design_of(model).input_memory > DELAY
    assert model.validation_.input_is_tested.values.tolist() == [True, False]


def test_an_input_that_drives_only_a_weak_mode_is_kept():
    flap, *gusts = np.random.default_rng(10).standard_normal((5, 500))
    drag = lfilter([0.003], [1, -0.7], flap)
    model = fitted(record(np.column_stack([*gusts, drag]), flap=flap), "flap")
    settled = fields(model, model.simulate(200, inputs=1).coefficients)[0, 50:, -1]
    assert settled.mean() == pytest.approx(0.01, 0.05)


def test_only_inputs_with_a_few_lines_are_periodic():
    times = np.arange(1000)
    rng = np.random.default_rng(8)
    periodic = [np.sin(0.1 * times), times // 25 % 2, np.sin(0.1 * times) + np.sin(0.37 * times)]
    repeated_noise = np.tile(rng.standard_normal(100), 10)
    red_noise = lfilter([1], [1, -0.99], rng.standard_normal(1000))
    others = [times, times > 400, np.sin(3e-4 * times**2), repeated_noise, red_noise, 0 * times]
    others.append(np.sin(0.5 * times) + 0.2 * rng.standard_normal(1000))
    assert is_periodic(np.column_stack(periodic)).all()
    assert not is_periodic(np.column_stack(others)).any()


def test_a_periodic_input_gets_a_short_memory_and_a_warning(caplog):
    push = np.arange(300) // 10 % 2
    level = lfilter([0.2], [1, -0.8], push) + 0.002 * np.random.default_rng(9).standard_normal(300)
    model = fitted(record(level[:, None], push=push), "push")
    assert design_of(model).input_memory <= 2
    assert "only a few frequencies" in caplog.text


def test_only_cases_between_others_are_held_out():
    grid = np.array([[a, b] for a in range(3) for b in range(2)])
    folds, count = _folds_of_conditions(grid)
    assert (folds != NEVER_HELD_OUT).tolist() == (grid[:, 0] == 1).tolist()
    assert count == 2
    assert _folds_of_conditions(np.array([[0], [1]]))[1] == 0


@pytest.mark.parametrize("ratio", [1, 3])
def test_noise_gets_a_size_for_each_region_only_if_it_has_one(ratio):
    rng = np.random.default_rng(6)
    scores = np.column_stack([rng.standard_normal(4000), np.ones(4000)])
    residuals = rng.standard_normal((4000, 2)) * np.where(scores[:, :1] > 0, [ratio, 1], 1)
    noise = Noise(residuals, np.zeros((2, 1)), np.ones((1, 2))).by_region(scores, 0)
    low, high = noise.size[(np.array([[-1, 1], [1, 1]]) @ noise.exponents).argmax(axis=1)]
    np.testing.assert_allclose(high / low, [ratio, 1], rtol=0.2)
    assert (len(noise.size) == 1) == (ratio == 1)


def test_inputs_at_uneven_times_are_averaged_over_the_steps():
    inputs = np.array([[9.0], [1], [3], [5]])
    averaged = latest_inputs(inputs, np.array([0, 0.5, 1.5, 2]), 2)
    np.testing.assert_allclose(averaged, [[2], [4]])


def test_a_design_says_whether_clusters_helped():
    assert "did not improve" in Design(2, 1, 1, 0.1).describe()
    assert "8 clusters" in Design(2, 1, 1, 0.1, clusters=8).describe()
