import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st

import cnm_dask as cnm
from cnm_dask.dynamics.flights import Flight
from cnm_dask.dynamics.network.openings import Forecaster
from cnm_dask.dynamics.network.table import highest_order
from cnm_dask.dynamics.network.visits import Visits

VISIT = st.tuples(st.integers(0, 4), st.integers(1, 9))


def labels_of(visits):
    return np.repeat(*np.transpose(visits))


@given(
    records=st.lists(st.lists(VISIT, min_size=1, max_size=12), min_size=1, max_size=3),
    recent=st.lists(VISIT, min_size=1, max_size=3),
    order=st.integers(1, 3),
    min_count=st.integers(1, 2),
    horizon=st.sampled_from([0.01, 1, 3]),
)
def test_every_short_path_spans_its_time_and_is_a_mean_of_centroids(
    records, recent, order, min_count, horizon
):
    records = [labels_of(visits) for visits in records]
    recent = labels_of(recent)
    assume(highest_order(records) >= order)
    corners = np.eye(5)
    network = cnm.Network.from_labels(records, order, centroids=corners, min_count=min_count)
    forecaster = Forecaster(network, records, [np.arange(len(r)) for r in records], 1.0)
    seed = np.random.SeedSequence(0)
    walks, _ = forecaster.walks(recent, np.arange(len(recent)), horizon, 4, seed)
    times = np.linspace(0, horizon, 5)
    for walk in [*walks, network.walk(horizon), network.walk(horizon, start=recent)]:
        assert walk.time[0] <= 0
        assert walk.time[-1] >= horizon
        assert Flight(walk, "linear").through(corners, times).min() >= 0
        np.testing.assert_allclose(Flight(walk, "spline").through(corners, times).sum(axis=1), 1)


@pytest.mark.parametrize("interpolation", ["spline", "linear"])
def test_a_forecast_of_one_step_from_one_snapshot(interpolation):
    record = cnm.systems.lorenz(1200)
    model = cnm.CNM(interpolation=interpolation).fit(record.isel(time=slice(1000)))
    forecast = model.forecast(record.isel(time=[1100]), 0.016, component="z", threshold=-100)
    assert (forecast.exceedance == 1).all()
    expected = model.inverse_transform(forecast.coefficients).z
    np.testing.assert_allclose(model.reconstruct(forecast).z, expected, equal_nan=False)


@pytest.mark.parametrize("interpolation", ["spline", "linear"])
def test_a_stored_path_of_one_visit_stays_there(interpolation):
    flight = Flight(Visits(np.array([1]), np.array([2.0])), interpolation)
    assert flight.through(np.eye(2), np.array([0.0, 1.0])).tolist() == [[0, 1], [0, 1]]
