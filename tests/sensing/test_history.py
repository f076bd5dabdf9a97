"""The filling of gaps, against Gaussian conditioning and a known autoregression."""

import numpy as np
import pytest
from scipy.linalg import solve_discrete_lyapunov

from cnm_dask.sensing.history import Autoregression, History
from cnm_dask.sensing.probabilities import ClusterOdds
from cnm_dask.sensing.series import Series, block_toeplitz, fit_autoregression

MATRIX = np.array([[0.8, 0.4], [-0.3, 0.7]])
INNOVATION = np.array([[0.3, 0.1], [0.1, 0.2]])


def exact_model(length):
    covariance = solve_discrete_lyapunov(MATRIX, INNOVATION)
    lagged = [np.linalg.matrix_power(MATRIX, lag) @ covariance for lag in range(length)]
    return Autoregression(MATRIX, INNOVATION, block_toeplitz(np.array(lagged)))


@pytest.mark.parametrize("steps", [2, 12])
def test_a_history_is_the_conditional_distribution_of_its_window(steps):
    rng = np.random.default_rng(0)
    readings = rng.standard_normal((steps, 2))
    readings[rng.random(readings.shape) < 0.5] = np.nan
    history = History(exact_model(5), 5)
    for reading in readings:
        history.add(reading)

    values = np.append(readings[::-1], np.full(10, np.nan))
    prior = exact_model(steps + 5).window_covariance
    known = ~np.isnan(values)
    gain = np.linalg.solve(prior[np.ix_(known, known)], prior[known]).T
    posterior = prior - gain @ prior[known]
    np.testing.assert_array_equal(history.uncertain, np.flatnonzero(~known[:10]))
    np.testing.assert_allclose(history.window, (gain @ values[known])[:10], atol=1e-12)
    np.testing.assert_allclose(
        history.covariance, posterior[np.ix_(history.uncertain, history.uncertain)], atol=1e-12
    )


@pytest.mark.parametrize("missing", [0, 0.3])
def test_the_autoregression_is_found_through_gaps(missing):
    rng = np.random.default_rng(1)
    values = rng.multivariate_normal([0, 0], INNOVATION, 2000)
    for step in range(1, len(values)):
        values[step] += MATRIX @ values[step - 1]
    values[rng.random(values.shape) < missing] = np.nan
    model = fit_autoregression(Series(values, np.arange(len(values))), 1, 1)
    np.testing.assert_allclose(model.matrix, MATRIX, atol=0.05)
    np.testing.assert_allclose(model.innovation, INNOVATION, atol=0.04)


def test_the_odds_of_two_clusters_are_those_of_a_normal_distribution():
    from scipy.stats import norm

    # The second mode is not estimated, and the first is less certain than usual.
    odds = ClusterOdds(np.array([[1.0, 1], [-1, -1]]), np.array([9.0, 1]), np.eye(1), seed=0)
    assert odds(np.ones(1), np.array([3.0]))[0] == pytest.approx(norm.cdf(1 / 2), abs=0.04)
