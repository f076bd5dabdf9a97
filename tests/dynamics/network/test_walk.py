import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st
from scipy.interpolate import CubicSpline

import cnm_dask as cnm
from cnm_dask.dynamics.flights import Flight
from cnm_dask.dynamics.network.visits import Visits

LABELS = np.random.default_rng(0).choice(4, 3000, p=[0.1, 0.2, 0.3, 0.4])


def test_a_long_walk_has_the_tables_probabilities():
    network = cnm.Network.from_labels(LABELS, order=2)
    again = cnm.Network.from_labels(network.walk(300_000).cluster, order=2)
    np.testing.assert_array_equal(again.history, network.history)
    np.testing.assert_allclose(again.probability, network.probability, atol=0.015)


def test_members_differ_and_a_longer_walk_extends_a_shorter():
    network = cnm.Network.from_labels(LABELS, order=2)
    short, long, other = network.walk(100), network.walk(200_000), network.walk(100, member=1)
    np.testing.assert_array_equal(short.cluster, long.cluster[: len(short.cluster)])
    assert short.time[-2] < 100 <= short.time[-1]
    assert short.cluster[:40].tolist() != other.cluster[:40].tolist()


def test_starts():
    network = cnm.Network.from_labels([2, 1, 3, 4, 1, 5] * 5, order=2)
    assert network.walk(3).cluster.tolist() == [2, 1, 3, 4]
    assert network.walk(2, start=4).cluster.tolist() == [4, 1, 5]
    assert network.walk(1, start=[4, 4, 1]).cluster.tolist() == [1, 5]
    assert {network.walk(1, start=1, member=m).cluster[1] for m in range(20)} == {3, 5}
    with pytest.raises(cnm.InputError, match="no cluster 6"):
        network.walk(1, start=6)


def test_a_dead_end_goes_on_from_the_longest_suffix():
    record = [0, 1, 2, 7, 3, 4, 2, 8, 5, 4, 2, 9]
    path = cnm.Network.from_labels(record, order=3).walk(11).cluster
    assert path.tolist() == [*record[:-1], 8]


def test_a_dead_end_without_a_suffix_goes_on_from_the_nearest_centroid():
    centroids = np.array([[0.0], [1], [2], [3], [4], [1.1], [9]])
    path = cnm.Network.from_labels(np.arange(7), centroids=centroids).walk(6).cluster
    assert path.tolist() == [0, 1, 2, 3, 4, 5, 2]


def test_a_loop_at_the_records_tail_is_no_trap():
    path = cnm.Network.from_labels([*range(30), 28, 29, 28], order=1).walk(3000).cluster
    assert np.mean(path[1000:] < 28) > 0.8


def test_a_limit_cycle_after_a_transient_is_not_left():
    path = cnm.Network.from_labels([*range(3, 20), *[0, 1, 2] * 10], order=2).walk(500).cluster
    assert set(path[17:]) == {0, 1, 2}


@given(
    records=st.lists(st.lists(st.integers(0, 40), min_size=3, max_size=25), min_size=1, max_size=4),
    order=st.integers(1, 4),
)
def test_a_walk_keeps_covering_a_record_that_never_settles(records, order):
    assume(max(np.count_nonzero(np.diff(record)) for record in records) > order)
    network = cnm.Network.from_labels(records, order)
    assume(network.count.max() == 1)
    path = network.walk(30_000)
    assert (np.diff(path.cluster) != 0).all()
    assert (np.diff(path.time) > 0).all()
    assert set(path.cluster[len(path.cluster) // 2 :]) >= set(network.destination)


def test_flights_in_a_window_equal_those_of_the_whole_path():
    rng = np.random.default_rng(0)
    visits = Visits(rng.integers(0, 5, 1000), np.cumsum(rng.lognormal(size=1000)))
    points, times = rng.random((5, 1)), np.linspace(*visits.time[[400, 420]], 77)
    knots = points[visits.cluster, 0]
    spline = CubicSpline(visits.time, knots, bc_type="natural")(times)
    np.testing.assert_allclose(
        Flight(visits, "spline").through(points, times)[:, 0], spline, atol=1e-13
    )
    linear = np.interp(times, visits.time, knots)
    np.testing.assert_allclose(
        Flight(visits, "linear").through(points, times)[:, 0], linear, atol=1e-13
    )
