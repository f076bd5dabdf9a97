from itertools import pairwise

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import cnm_dask as cnm
from cnm_dask.dynamics.markov import count_steps

SEQUENCES = st.lists(st.lists(st.integers(0, 4), min_size=1, max_size=12), min_size=1, max_size=4)


@given(sequences=SEQUENCES)
def test_only_steps_within_a_trajectory_count(sequences):
    expected = np.zeros((5, 5))
    for sequence in sequences:
        for origin, target in pairwise(sequence):
            expected[origin, target] += 1
    trajectory = np.repeat(np.arange(len(sequences)), list(map(len, sequences)))
    np.testing.assert_array_equal(count_steps(np.concatenate(sequences), trajectory, 5), expected)


@given(sequences=SEQUENCES)
def test_the_asymptotic_probabilities_are_where_the_records_own_end_up(sequences):
    chain = cnm.MarkovModel.from_labels(sequences)
    labels = np.concatenate(sequences)
    # Staying half of the time removes periods, and keeps the long run.
    lazy = (np.eye(len(chain.matrix)) + chain.matrix) / 2
    expected = np.linalg.matrix_power(lazy, 2**18) @ np.bincount(labels) / len(labels)
    np.testing.assert_allclose(chain.matrix.sum(axis=0), 1)
    np.testing.assert_allclose(chain.asymptotic, expected, atol=1e-8)


def test_uneven_steps_count_by_their_duration():
    labels = np.array([0, 0, 0, 0, 1, 2, 2, 0])
    duration = np.array([0.5, 0.5, 0.25, 0.75, 3, 0.5, 1.5, 1])
    trajectory = np.array([0, 0, 0, 0, 0, 0, 0, 1])
    evenly = count_steps(np.array([0, 0, 1, 1, 1, 2, 2]), np.zeros(7), 3)
    np.testing.assert_allclose(count_steps(labels, trajectory, 3, duration), evenly)


def test_sampling_one_cluster_more_densely_does_not_change_the_chain():
    time = np.arange(0, 800, 0.25)
    phase = time % 20
    # The first half of each period has four times as many snapshots as the second.
    time = time[(phase < 10) | (phase % 1 == 0)]
    state = np.where(time % 20 < 10, 1.0, -1.0)[:, None] * [1, 2]
    record = xr.DataArray(state, {"time": time}, ("time", "x"), name="u")
    matrix = cnm.CNM(2, dynamics="markov").fit(record).validation_.markov_matrix.values
    leaving = np.diff(time).mean() / 10
    assert [matrix[0, 1], matrix[1, 0]] == pytest.approx([leaving, leaving], rel=0.08)


def test_a_chain_does_not_return_from_where_the_record_ends_and_says_so(caplog):
    noise = 0.01 * np.random.default_rng(0).standard_normal((20, 6, 2))
    runs = list(np.repeat([[0.0, 0], [1, 0], [1, 1]], 2, axis=0) + noise)
    model = cnm.CNM(3, dynamics="markov").fit(runs)
    last = int(model.labels_[-1])
    assert model.validation_.markov_matrix[last, last] == 1
    assert (model.simulate(20, start=last).label == last).all()
    assert "never returns" in caplog.text
    caplog.clear()
    cnm.CNM(3, dynamics="markov").fit(np.concatenate(runs))
    assert "never returns" not in caplog.text


def test_members_open_as_the_trajectories_did_in_turn():
    corners = np.tile(np.eye(3), (4, 1))
    model = cnm.CNM(3, dynamics="markov").fit([corners[:9], corners[2:]])
    assert model.simulate(2, members=3).label[:, 0].values.tolist() == [0, 2, 0]
