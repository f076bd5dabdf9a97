"""The verdict on a model with inputs, and its linear rival."""

import json
import logging

import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr
from scipy.signal import butter, lfilter

import cnm_dask as cnm
from cnm_dask import summary
from cnm_dask.dynamics.catalog import Catalog
from cnm_dask.dynamics.trajectories import Trajectories
from cnm_dask.validation.arx import Arx
from cnm_dask.validation.feedback import feedback_shares
from cnm_dask.validation.inputs import _shared_variance
from cnm_dask.validation.verdict import checks

STEP = np.array([[0.85, -0.28], [0.28, 0.85]])
PUSH = np.array([0.3, 0.0])
TIME = np.arange(900)


def driven(law, steps=900, noise=0.1, seed=0):
    """A damped oscillator. `law(step, state, last input)` gives the input of each step."""
    rng, state, push, rows = np.random.default_rng(seed), np.zeros(2), 0.0, []
    for step in range(steps):
        push = law(step, state, push)
        state = STEP @ state + PUSH * push + noise * rng.standard_normal(2)
        rows.append((*state, push))
    return np.array(rows)[:, :2], np.array(rows)[:, 2]


def white(seed, steps=900):
    return np.random.default_rng(seed).standard_normal(steps)


def following(inputs, **plant):
    return driven(lambda step, *_: inputs[step], len(inputs), **plant)[0]


def dataset(states, **inputs):
    series = {name: ("time", values) for name, values in inputs.items()}
    return xr.Dataset({"x": ("time", states[:, 0]), "y": ("time", states[:, 1]), **series})


def fitted(record, inputs):
    return cnm.CNM(4, dynamics="local", inputs=inputs).fit(record)


def statuses(model):
    return {check.name: check.status for check in model._fitted.checks}


def feedback(states, inputs):
    return feedback_shares(Trajectories.of_paths([states], 1.0), inputs[:, None])[0]


OPEN_LOOP = {
    "white": white(1),
    "smooth": 9 * lfilter(*butter(4, 0.03), white(1)),
    "held": white(1, 90).repeat(10),
    "sine": np.sin(0.2 * TIME),
    "square": np.sign(np.sin(2 * np.pi * np.arange(3000) / 61.37)),
    "sweep": np.sin(1.4 * TIME**2 / 900),
    "step": 1.0 * (TIME > 400),
}
LAWS = {
    "linear": lambda _, state, __: -0.8 * state[0],
    "dithered": lambda step, state, _: -0.8 * state[0] + 0.02 * OPEN_LOOP["white"][step],
    "relay": lambda _, state, __: -np.sign(state[0]),
    "even": lambda _, state, __: min(3 * state[0] ** 2, 1),
    "slow": lambda step, state, last: last if step % 5 else -0.5 * state[0],
    "integral": lambda _, state, last: 0.95 * last - 0.1 * state[0],
}


@pytest.mark.parametrize("noise", [0, 0.1])
@pytest.mark.parametrize("name", OPEN_LOOP)
def test_an_input_that_the_state_follows_is_no_feedback(name, noise):
    assert feedback(following(OPEN_LOOP[name], noise=noise), OPEN_LOOP[name]) < 2 / 3


@pytest.mark.parametrize("name", LAWS)
def test_an_input_that_follows_the_state_is_found(name):
    assert feedback(*driven(LAWS[name])) > 2 / 3


def test_a_smooth_law_without_noise_is_found_but_not_a_smooth_drive():
    states = cnm.systems.lorenz(1500, 0.02).to_dataarray().values.T
    assert feedback(states[1:], np.tanh(states[:-1, 0] / 5 - states[:-1, 2] / 20)) > 0.99
    assert feedback(following(states[:, 0], noise=0), states[:, 0]) < 2 / 3
    # This state is in phase with the coming input.
    assert feedback(np.sin(0.3 * TIME[:, None] + 0.3), np.sin(0.3 * TIME)) < 2 / 3


def test_a_strong_random_part_makes_feedback_harmless():
    assert feedback(*driven(lambda step, x, _: -0.8 * x[0] + OPEN_LOOP["white"][step])) < 0.2


def test_inputs_move_together_in_a_sum_or_with_a_delay():
    a, b, c, d = (white(seed) for seed in range(4))
    inputs = np.column_stack([1e5 + a, 1e-8 * b, a - b, c, np.roll(c, 7), d])
    shares = _shared_variance(inputs, np.zeros(900))
    assert (shares[:5] > 0.99).all() and shares[5] < 0.05


@pytest.fixture(scope="module")
def model():
    record = dataset(following(white(1), noise=0.01), push=white(1), idle=white(2))
    return fitted(record, "push,idle")


def test_a_faithful_model_is_praised_and_is_no_replay(model):
    assert set(statuses(model).values()) == {"good"} and "Novelty" not in statuses(model)
    praise, explained, idle = model.verdict_
    assert "agrees with the record" in praise
    assert explained.startswith(("The inputs explain 100%", "The inputs explain 99%"))
    assert idle.startswith("The input idle explains nothing")


def test_the_summaries_describe_the_inputs(model):
    facts = json.loads(json.dumps(summary.facts(model._fitted), allow_nan=False))
    assert facts["inputs"]["push"]["acts"] and not facts["inputs"]["idle"]["acts"]
    assert facts["inputs"]["push"]["highest"] == white(1).max()
    assert "lowers the squared error" in model._repr_html_()


def test_the_fit_warns_of_inputs_that_cannot_show_their_effect(caplog):
    states, push = driven(LAWS["linear"], 300)
    record = dataset(states, push=push, twin=3 * push + 1, fixed=np.full(300, 0.1))
    with caplog.at_level(logging.WARNING):
        verdict = " ".join(fitted(record, "push,twin,fixed").verdict_)
    for words in ("fixed, which never varied", "move together", "push and twin follows from"):
        assert words in verdict and words in caplog.text


@pytest.mark.parametrize(("step", "drift", "status"), [(5, 0, "good"), (0, 0.02, "not good")])
def test_halves_may_differ_as_their_inputs_do_but_not_by_a_drift(step, drift, status):
    push = 0.3 * white(1, 200) + step * (TIME[:200] >= 100)
    states = following(push, noise=0.01) + drift * TIME[:200, None]
    model = fitted(dataset(states, push=push), "push")
    assert model.validation_["halves_overlap"] < 0.4 and statuses(model)["Recurrence"] == status


@pytest.fixture(scope="module")
def cases():
    """The cases differ in their mean alone, and so have the same energy."""
    levels = [np.full(300, level) for level in (0.0, 0.1, 5.0)]
    states = [following(np.tile(level, 2), seed=n)[300:] for n, level in enumerate(levels)]
    return fitted(
        [dataset(x, level=level) for x, level in zip(states, levels, strict=True)], "level"
    )


def test_every_condition_is_simulated_and_is_no_feedback(cases):
    energy = 2 * 0.1**2 / (1 - np.linalg.det(STEP))
    np.testing.assert_allclose(cases.validation_["case_energy_model"].mean("member"), energy, 0.3)
    assert set(statuses(cases).values()) == {"good"} and "Feedback" not in statuses(cases)
    assert "Conditions" in statuses(cases)


def test_a_condition_with_the_wrong_energy_is_named(cases):
    measures = cases.validation_.assign(case_ratio=("case", [1, 0.2, 1]))
    (fault,) = (check for check in checks(measures, True, 1, 1, 1) if not check.is_good)
    assert fault.complaint.startswith("At level = 0.1, a simulation holds 20%")


def test_the_plots_show_the_exact_response_and_the_cases(model, cases):
    exact = [(np.linalg.matrix_power(STEP, step) @ PUSH)[1] for step in range(12)]
    line = cnm.plots.response(model, input="push", variable="y", duration=12).lines[0]
    np.testing.assert_allclose(line.get_ydata()[1:], np.cumsum(exact), atol=0.02)
    record, curve = cnm.plots.condition_energy(cases).lines
    assert record.get_xdata().tolist() == [0, 0.1, 5]
    np.testing.assert_allclose(curve.get_ydata(), record.get_ydata().mean(), rtol=0.5)
    with pytest.raises(cnm.InputError, match="needs a condition"):
        cnm.plots.condition_energy(model)
    plt.close("all")


def test_skill_gives_the_inputs_to_the_model_and_the_linear_rival(model):
    push = white(3, 200)
    held_out = dataset(following(push, noise=0.01, seed=1), push=push, idle=white(4, 200))
    error = model.skill(held_out, horizon=8, forecasts=20, members=5)["error"].isel(lead=-1)
    assert (error.sel(predictor=["model", "linear"]) < 0.1).all()
    assert error.sel(predictor="analog") > 0.5


def test_the_linear_rival_finds_a_delay_in_any_units():
    push = white(1)
    states = following(np.roll(push, 9), noise=0)
    inputs = np.column_stack([101325 + 1e-3 * push, np.ones(900)])
    rival = Arx(Catalog.of([states[:800]]), inputs[:800])
    rng = np.random.default_rng(0)
    mean, _ = rival.forecast(states[810:850], inputs[810:], 2, rng)
    np.testing.assert_allclose(mean, states[849:], atol=1e-3)
    assert np.isfinite(rival.forecast(states[849:850], inputs[849:], 2, rng)[1]).all()
