"""Starting members, advancing them, and replacing their coefficients."""

import numpy as np
import pytest

import cnm_dask as cnm
from cnm_dask.dynamics.catalog import Catalog
from cnm_dask.dynamics.interface import Observed, SteppedDynamics
from cnm_dask.dynamics.kinds import KINDS
from cnm_dask.dynamics.local.design import Design
from cnm_dask.dynamics.local.fitter import Fitter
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


@pytest.mark.parametrize("kind", KINDS)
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
    paths, _ = local.run(state.with_coefficients(2 * ring[[1, 1]]), 2)
    corrected, uncorrected = paths
    np.testing.assert_allclose(corrected, 2 * ring[1:4], atol=1e-6)
    assert np.abs(uncorrected - 2 * ring[1:4]).max() > 0.3


def test_coefficients_must_be_finite_and_one_row_for_each_member(model, lorenz):
    _, state = started(model, lorenz[-3:], 4, 0)
    for wrong in (state.coefficients[0], state.coefficients * np.nan):
        with pytest.raises(ValueError, match=r"finite, of shape \(4, 2\)"):
            state.with_coefficients(wrong)
