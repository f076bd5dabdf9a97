import json
from collections import defaultdict
from itertools import groupby

import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st

import cnm_dask as cnm
from tests.helpers import public_data


def rows_of(network):
    table = network.to_dataset()
    keys = zip(
        map(tuple, table.history.values.tolist()), table.destination.values.tolist(), strict=True
    )
    return dict(
        zip(
            keys,
            zip(table.probability.values, table.transition_time.values, strict=True),
            strict=True,
        )
    )


def assert_same_rows(network, expected):
    rows = rows_of(network)
    assert list(rows) == sorted(expected)
    for key, values in expected.items():
        np.testing.assert_allclose(rows[key], values, rtol=0, atol=1e-12)


@pytest.mark.parametrize("order", [1, 3])
def test_the_authors_tables(order):
    tables = json.loads(public_data("lorenz_k5_tables.json").read_text())
    labels = np.load(public_data("lorenz_k5_labels.npy"))
    expected = {
        (tuple(row["history"]), row["destination"]): (row["probability"], row["transition_time"])
        for row in tables["orders"][str(order)]
    }
    assert_same_rows(cnm.Network.from_labels(labels, order=order, dt=tables["dt"]), expected)


def test_the_papers_example_table():
    # Its times are fictional, and no single record has them all: each row gets a record of its own.
    paper = {
        ((3, 4), 1): (1, 2),
        ((5, 6), 1): (1, 1),
        ((4, 1), 2): (1, 0.5),
        ((6, 1), 2): (1, 0.25),
        ((1, 2), 3): (0.5, 2),
        ((2, 3), 4): (1, 4),
        ((1, 2), 5): (0.5, 1),
        ((2, 5), 6): (1, 2),
    }
    records = [np.repeat([*past, to, 0], int(4 * time)) for (past, to), (_, time) in paper.items()]
    network = cnm.Network.from_labels(records, order=2, dt=0.25)
    assert_same_rows(network, paper)

    path = network.walk(3000)
    taken = np.lib.stride_tricks.sliding_window_view(path.cluster, 3).tolist()
    np.testing.assert_allclose(np.diff(path.time)[1:], [paper[(a, b), c][1] for a, b, c in taken])
    assert np.mean(path.cluster == 3) == pytest.approx(np.mean(path.cluster == 5), rel=0.25)


@pytest.mark.parametrize(
    ("order", "through_the_crossing"),
    [(1, {(2, 3), (2, 5), (4, 3), (4, 5)}), (2, {(2, 3), (4, 5)})],
)
def test_the_papers_crossing_trajectories(order, through_the_crossing):
    cluster = cnm.Network.from_labels([2, 1, 3, 4, 1, 5] * 10, order).walk(600).cluster
    crossings = np.flatnonzero(cluster[1:-1] == 1)
    assert set(zip(cluster[crossings], cluster[crossings + 2], strict=True)) == through_the_crossing


@given(
    records=st.lists(
        st.lists(st.sampled_from([0, 1, 2, 10**9]), min_size=1, max_size=80), min_size=1, max_size=3
    ),
    order=st.integers(1, 12),
    seed=st.integers(0, 100),
)
def test_the_table_matches_a_dictionary(records, order, seed):
    rng = np.random.default_rng(seed)
    times = [np.cumsum(rng.uniform(0.1, 1, len(record))) for record in records]
    seen = defaultdict(list)
    for record, stamps in zip(records, times, strict=True):
        visits = [
            (label, next(run)[1])
            for label, run in groupby(zip(record, stamps, strict=True), lambda pair: pair[0])
        ]
        for i in range(order, len(visits) - 1):
            past = tuple(label for label, _ in visits[i - order : i])
            seen[past, visits[i][0]].append((visits[i + 1][1] - visits[i - 1][1]) / 2)
    assume(seen)
    expected = {
        (past, to): (
            len(spans) / sum(len(v) for k, v in seen.items() if k[0] == past),
            np.mean(spans),
        )
        for (past, to), spans in seen.items()
    }
    assert_same_rows(cnm.Network.from_labels(records, order, times=times), expected)


def test_the_size_follows_the_record_and_not_the_number_of_possible_histories():
    labels = np.random.default_rng(0).permutation(2000)
    assert cnm.Network.from_labels(labels, order=100).history.shape == (1899, 100)


@pytest.mark.parametrize(
    ("labels", "order", "message"),
    [
        ([0, 0, 1, 2, 2, 0, 1], 4, "order of at most 3"),
        ([0, 0, 1], 1, "No order would work"),
        ([0, -1, 1, 0], 1, "Number the clusters from 0"),
        ([0.5, 1, 0], 1, "whole numbers"),
        ([0, 1, 0, 1], 0, "at least 1"),
    ],
)
def test_mistakes_are_named(labels, order, message):
    with pytest.raises(cnm.InputError, match=message):
        cnm.Network.from_labels(labels, order)
