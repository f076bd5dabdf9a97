"""The four steps of the paper's method, on cases small enough to work out by hand."""

import numpy as np
import pytest

from cnm_dask import Network
from cnm_dask.dynamics.control.propagation import Guide, Steering, advance, propagated_record

SQUARE = np.array([[1.0, 0], [0, 1], [-1, 0], [0, -1]])
# Two loops cross at the origin, 0: from the left on to the right, and from below on upwards.
CROSS = np.array([[0.0, 0], [-1, 0], [1, 0], [0, -1], [0, 1]])


def guide(centroids, cycle, order=1, dt=1.0, snapshots=None):
    labels = np.tile(cycle, 6)
    networks = [Network.from_labels(labels, o, dt, centroids=centroids) for o in (order, 1)]
    return Guide(*networks, centroids if snapshots is None else snapshots)


def test_step_1_finds_the_nearest_centroids_in_the_chosen_norm():
    case = guide(np.array([[1.0, 1], [1.3, 0], [5, 5]]), [0, 1, 2])
    assert case.neighbours(np.zeros(2), 2, 2).tolist() == [1, 0]  # 1.3 against 1.41
    assert case.neighbours(np.zeros(2), 2, 10).tolist() == [0, 1]  # 1.07 against 1.3


def test_step_2_follows_the_past_that_is_most_alike_once_translated():
    case = guide(CROSS, [1, 0, 2, 3, 0, 4], order=2)
    # Untranslated, (0, -9) would be nearer to the past that comes from below.
    from_the_left, from_below = np.array([[0, -9.0], [1, -9]]), np.array([[-5, 0.0], [-5, 1]])
    for draw in (0.01, 0.99):
        assert case.transition(0, from_the_left, draw)[0].tolist() == [1, 0]
        assert case.transition(0, from_below, draw)[0].tolist() == [0, 1]


def test_step_2_starts_with_the_first_order_network():
    case = guide(CROSS, [1, 0, 2, 3, 0, 4], order=2)
    vectors = [case.transition(0, np.zeros((1, 2)), draw)[0].tolist() for draw in (0.01, 0.99)]
    assert vectors == [[1, 0], [0, 1]]


@pytest.mark.parametrize(("neighbours", "vector"), [(1, [-1.5, 1.5]), (2, [-1.5, 0])])
def test_step_3_averages_vectors_and_times_with_the_weights(neighbours, vector):
    cases = [guide(SQUARE, range(4), dt=1), guide(3 * SQUARE, range(4), dt=5)]
    path, rng = np.array([[1.5, 0.1]]), np.random.default_rng(0)
    state, time = advance(cases, (0.75, 0.25), path, Steering(neighbours), rng)
    np.testing.assert_allclose(state, path[0] + vector)
    assert time == 2


def test_step_4_puts_the_state_between_the_closest_snapshots():
    inner, outer = np.array([[0.2, 1], [9, 9]]), np.array([[-0.2, 3], [9, -9]])
    cases = [guide(SQUARE, range(4), snapshots=inner), guide(3 * SQUARE, range(4), snapshots=outer)]
    steering, rng = Steering(correction=True), np.random.default_rng(0)
    state, _ = advance(cases, (0.75, 0.25), np.array([[1.5, 0]]), steering, rng)
    np.testing.assert_allclose(state, [0.1, 1.5])
    assert np.linalg.norm(state - inner[0]) / np.linalg.norm(state - outer[0]) == pytest.approx(
        1 / 3
    )


def test_the_path_starts_between_two_centroids_and_circles_between_the_cases():
    cases = [guide(SQUARE, range(4), 2, dt=1), guide(3 * SQUARE, range(4), 2, dt=3)]
    record = propagated_record(cases, (0.5, 0.5), Steering(), 9, 2.0, seed=0)
    np.testing.assert_allclose(record.states, 2 * SQUARE[np.arange(9) % 4], atol=1e-12)
