from collections import Counter, defaultdict

import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st

import cnm_dask as cnm


def test_the_markov_matrix_its_steps_and_its_fixed_point():
    markov = cnm.MarkovModel.from_labels([0, 0, 0, 1, 1, 2, 0])
    expected = np.array([[2 / 3, 0, 1], [1 / 3, 1 / 2, 0], [0, 1 / 2, 0]])
    np.testing.assert_allclose(markov.matrix, expected)
    steps = [np.linalg.matrix_power(expected, n)[:, 1] for n in range(12)]
    np.testing.assert_allclose(markov.propagate(1, 11), steps)
    np.testing.assert_allclose(markov.asymptotic, np.linalg.matrix_power(expected, 200)[:, 0])
    with pytest.raises(cnm.InputError, match="from 0 to 2"):
        markov.propagate(3, 1)


@given(
    record=st.lists(st.integers(0, 3), min_size=12, max_size=120),
    order=st.integers(1, 5),
    min_count=st.integers(2, 6),
)
def test_each_state_is_the_longest_history_seen_often_enough(record, order, min_count):
    visits = [label for i, label in enumerate(record) if i == 0 or label != record[i - 1]]
    assume(len(visits) >= order + 2)
    after = defaultdict(Counter)
    for i in range(order, len(visits) - 1):
        for length in range(1, order + 1):
            after[tuple(visits[i - length : i])][visits[i]] += 1

    def longest(past):
        suffixes = (past[start:] for start in range(len(past)))
        return next(s for s in suffixes if len(s) == 1 or after[s].total() >= min_count)

    network = cnm.Network.from_labels(record, order, min_count=min_count)
    chain = network._chain
    names = [tuple(int(c) for c in history if c >= 0) for history in chain.histories]
    for row, state in enumerate(chain.origin):
        to = int(chain.destination[row])
        assert chain.count[row] == after[names[state]][to]
        assert names[chain.following[row]] == longest((*names[state], to)[-order:])
    assert [names[s] for s in chain.record_state] == [
        longest(tuple(h)) for h in network.history.tolist()
    ]
    assert (np.diff(network.walk(200).cluster) != 0).all()


def test_a_min_count_that_nothing_reaches_gives_first_order():
    record = [2, 1, 3, 4, 1, 5] * 10
    for min_count, crossings in ((5, 2), (50, 4)):
        path = cnm.Network.from_labels(record, 2, min_count=min_count).walk(600).cluster
        at = np.flatnonzero(path[1:-1] == 1)
        assert len(set(zip(path[at], path[at + 2], strict=True))) == crossings
