"""Starting members, advancing them, and replacing their coefficients."""

import numpy as np
import pytest

import cnm_dask as cnm
from cnm_dask.dynamics.catalog import Catalog
from cnm_dask.dynamics.interface import Observed, SteppedDynamics
from cnm_dask.dynamics.local.design import Design
from cnm_dask.dynamics.local.fitter import Fitter
from cnm_dask.dynamics.local.members import Members
from tests.helpers import table, waves


@pytest.fixture(scope="module")
def lorenz():
    return table(cnm.systems.lorenz(1300, 0.05))[200:, :2]


@pytest.fixture(scope="module")
def model(lorenz):
    return cnm.CNM(5, dynamics="local").fit(lorenz[:1000])


def started(model, recent, members, seed):
    coefficients = model.transform(recent).values
    observed = Observed(model.predict(recent).values, np.arange(len(recent)), coefficients)
    dynamics = model._fitted.simulator.dynamics
    return dynamics, dynamics.start(observed, members, np.random.SeedSequence(seed))


@pytest.mark.parametrize("known", [1, 100])
def test_an_ensemble_advanced_step_by_step_takes_the_path_of_a_forecast(model, lorenz, known):
    forecast = model.forecast(lorenz[-known:], 30, members=4, random_state=5)
    dynamics, state = started(model, lorenz[-known:], 4, 5)
    first = state
    for expected in forecast.coefficients.transpose("time", ...).values:
        np.testing.assert_array_equal(state.coefficients, expected)
        state = dynamics.advance(state.with_coefficients(state.coefficients), 1)
    np.testing.assert_array_equal(dynamics.advance(first, 31).coefficients, state.coefficients)
    assert np.ptp(state.coefficients, axis=0).all()


@pytest.mark.parametrize("kind", ["network", "markov", "local"])
def test_dynamics_can_be_stepped_if_they_say_that_their_state_is_continuous(kind):
    dynamics = cnm.CNM(3, dynamics=kind).fit(waves(60))._fitted.simulator.dynamics
    assert isinstance(dynamics, SteppedDynamics) == dynamics.is_continuous


def test_a_correction_far_from_every_analog_is_carried_along_whole():
    """Two rings that turn alike. Between them, the cut of the offset would pull a state to one."""
    angles = 0.1 * np.arange(2000)
    ring = np.column_stack([np.cos(angles), np.sin(angles)])
    local = Fitter(Catalog.of([ring, 3 * ring]), 0).fit(Design(2, 2, 1e-14, clusters=256))
    pasts = np.array([2 * ring[:2], 2 * ring[:2]])
    pasts[0, -1] += 1e-9
    state = local.start(pasts, np.array([1, 2], np.uint64))
    paths, _ = local.run(Members(local, state).with_coefficients(2 * ring[[1, 1]]).state, 2)
    corrected, uncorrected = paths
    np.testing.assert_allclose(corrected, 2 * ring[1:4], atol=1e-6)
    assert np.abs(uncorrected - 2 * ring[1:4]).max() > 0.3


def test_coefficients_must_be_finite_and_one_row_for_each_member(model, lorenz):
    _, state = started(model, lorenz[-3:], 4, 0)
    for wrong in (state.coefficients[0], state.coefficients * np.nan):
        with pytest.raises(ValueError, match=r"finite, of shape \(4, 2\)"):
            state.with_coefficients(wrong)


@pytest.mark.parametrize("noise", [0, 0.1])
def test_a_filter_that_corrects_each_step_forecasts_far_better_than_persistence(
    model, lorenz, noise
):
    truth = model.transform(lorenz[1000:]).values
    dynamics, state = started(model, lorenz[:1000], 30, 0)
    assert dynamics.model.design.memory > 4  # or no kink would be amplified
    rng, errors = np.random.default_rng(0), []
    for present in truth:
        state = dynamics.advance(state, 1)
        errors.append(state.coefficients.mean(axis=0) - present)
        state = state.with_coefficients(present + noise * rng.standard_normal((30, 2)))
    assert np.std(errors) < 0.2 * np.diff(truth, axis=0).std()


def test_a_start_takes_a_copy_of_the_models_modes_and_leaves_its_seed_alone(model):
    dynamics, seed = model._fitted.simulator.dynamics, np.random.SeedSequence(0)

    def start(products):
        return dynamics.start(Observed(np.zeros(99, int), np.arange(99), products), 3, seed)

    products = np.ones((99, 5), int)
    first, second = start(products), start(products)
    products[:] = 7
    np.testing.assert_array_equal(first.coefficients, np.ones((3, 2)))
    paths = [dynamics.advance(state, 9).coefficients for state in (first, second)]
    np.testing.assert_array_equal(*paths)
    for wrong in (products[:, :1], products * np.nan):
        with pytest.raises(ValueError, match="finite coefficients of the leading 2 modes"):
            start(wrong)
    with pytest.raises(ValueError, match="only go forward"):
        dynamics.advance(first, -1)
