import numpy as np
import pytest
from deeptime.markov.msm import MarkovStateModel
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib.figure import Figure
from scipy.signal import lfilter

import cnm_dask as cnm
from cnm_dask.analysis import answers, chain
from cnm_dask.analysis.groups import find_groups
from cnm_dask.analysis.reality import reality_checks
from tests.helpers import waves

MATRIX = np.array([[0.8, 0.2, 0, 0], [0.1, 0.7, 0.2, 0], [0.1, 0, 0.6, 0.3], [0.25, 0, 0, 0.75]])
WELLS = np.array([[0.0, 0], [2, 0], [1, 1.7]])


def walks(steps, count, seed=0):
    """Paths (count, steps) of the chain MATRIX, from its stationary distribution."""
    rng = np.random.default_rng(seed)
    states = [rng.choice(4, count, p=np.linalg.matrix_power(MATRIX, 500)[0])]
    for chance in rng.random((steps - 1, count, 1)):
        states.append((chance > MATRIX.cumsum(axis=1)[states[-1], :3]).sum(axis=1))
    return np.transpose(states)


def three_wells(count=2000, seed=0):
    """Overdamped motion in the potential of three Gaussians."""
    place, path = WELLS[0], []
    for shock in np.random.default_rng(seed).normal(0, 0.36, (count, 2)):
        pull = np.exp(-((WELLS - place) ** 2).sum(axis=1) / 0.25)
        place = place + 0.6 * (pull @ WELLS / pull.sum() - place) + shock
        path.append(place)
    return np.array(path)


@pytest.fixture(scope="module")
def wells():
    model = cnm.CNM(9).fit(path := three_wells())
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("cnm_dask.analysis.reality.SURROGATES", 19)
        patch.setattr("cnm_dask.analysis.bootstrap._DRAWS", 100)
        model.analyze(component="data[1]", threshold=1.5, lead=20)
    return model, path


@settings(max_examples=12)
@given(st.integers(0, 10**6), st.integers(2, 7), st.integers(1, 30))
def test_passage_times_and_hitting_probabilities_of_any_chain(seed, size, steps):
    rng = np.random.default_rng(seed)
    counts = rng.integers(0, 9, (size, size)) * (rng.random((size, size)) < 0.5)
    counts = counts + np.roll(np.eye(size), 1, axis=1)
    theirs = MarkovStateModel(matrix := counts / counts.sum(axis=1, keepdims=True))
    expected = [[theirs.mfpt([i], [j]) for j in range(size)] for i in range(size)]
    np.testing.assert_allclose(chain.passage_steps(counts), expected, rtol=1e-8)
    avoided = np.linalg.matrix_power(matrix[:-1, :-1], steps).sum(axis=1)
    np.testing.assert_allclose(chain.hitting_probability(counts, steps), 1 - avoided, atol=1e-12)


def test_the_answers_for_a_long_record_are_the_chains_own(monkeypatch):
    monkeypatch.setattr("cnm_dask.analysis.bootstrap._DRAWS", 100)
    paths = walks(1000, 100)
    record = answers.Labels(paths.ravel(), np.repeat(np.arange(100), 1000), 0.5, 0)
    found = answers.cluster_statistics(record) | answers.precursors(record, record.labels == 3, 3.0)
    np.testing.assert_allclose(found["residence_time"][1], 0.5 / (1 - MATRIX.diagonal()), rtol=0.03)
    np.testing.assert_allclose(found["step_probability"][1], MATRIX.T, atol=0.01)
    to_last = np.linalg.solve(np.eye(3) - MATRIX[:3, :3], np.full(3, 0.5))
    np.testing.assert_allclose(found["passage_time"][1][3, :3], to_last, rtol=0.03)
    within = [*(1 - np.linalg.matrix_power(MATRIX[:3, :3], 6).sum(axis=1)), 1]
    for name in ("hitting_probability", "hitting_frequency"):
        np.testing.assert_allclose(found[name][1], within, atol=0.015)
    assert found["route"][1].tolist() == [[0, 1, 2], [1, 2, -1], [2, -1, -1], [-1, -1, -1]]
    np.testing.assert_allclose(found["route_probability"][1], [0.5, 0.5, 0.75, 1], atol=0.02)


def test_no_step_joins_two_trajectories_and_a_transient_has_no_passage_time():
    record = answers.Labels(np.array([0, 1, 2, 1, 2, 2, 1, 1]), np.repeat([0, 1], [5, 3]), 1.0, 0)
    assert record.counts().tolist() == [[0, 1, 0], [0, 1, 2], [0, 2, 0]]
    expected = [[0, np.nan, np.nan], [np.nan, 0, 1.5], [np.nan, 1, 0]]
    np.testing.assert_allclose(chain.passage_steps(record.counts()), expected)
    assert find_groups(record.counts(), None).tolist() == [-1, 0, 0]


def test_intervals_cover_the_truth_nine_times_in_ten(monkeypatch):
    monkeypatch.setattr("cnm_dask.analysis.bootstrap._DRAWS", 200)
    truth, held = np.r_[np.linalg.matrix_power(MATRIX, 500)[0], MATRIX.diagonal()], []

    def shares_and_stays(tally):
        shares = tally.snapshots / tally.snapshots.sum()
        return np.concatenate([shares, chain.normalise_rows(tally.counts).diagonal()])

    for seed, labels in enumerate(walks(1500, 200)):
        blocked = answers.Labels(labels, 0 * labels, 1.0, seed).blocked(labels, 4)
        low, high = blocked.interval(shares_and_stays, seed).T
        held.append((low <= truth) & (truth <= high))
    assert 0.85 <= np.mean(held, axis=0)[:4].mean() <= 0.95
    assert 0.85 <= np.mean(held, axis=0)[4:].mean() <= 0.95


def test_three_wells_are_clustered_and_found_as_groups(wells):
    model, path = wells
    analysis, labels = model.analysis_, model.labels_.values
    well = ((model.centroids_["data"].values[:, None] - WELLS) ** 2).sum(axis=2).argmin(axis=1)
    assert analysis.is_clustered
    assert (
        analysis.sizes["group"]
        == len(set(zip(well, analysis.group_label.values, strict=True)))
        == 3
    )
    radii = [np.sqrt(path[labels == k].var(axis=0).sum()) for k in range(9)]
    np.testing.assert_allclose(analysis.radius, radii)
    inside = [(path[labels == k, 1] > 1.5).mean() for k in range(9)]
    np.testing.assert_allclose(analysis.target_share, inside)


def test_halves_agree_on_three_wells_and_not_on_noise(wells, monkeypatch):
    monkeypatch.setattr("cnm_dask.analysis.reality.SURROGATES", 1)
    labels, noise = np.arange(2000) % 3, np.random.default_rng(0).standard_normal((2000, 10))
    assert reality_checks(wells[1], labels, 0 * labels, 0)["reproducibility"] > 0.95
    assert reality_checks(noise, labels, 0 * labels, 0)["reproducibility"] < 0.3


def test_red_noise_is_not_clustered(monkeypatch):
    monkeypatch.setattr("cnm_dask.analysis.bootstrap._DRAWS", 100)
    noise = lfilter([1], [1, -0.9], np.random.default_rng(0).standard_normal((600, 3)), axis=0)
    assert not cnm.CNM(4).fit(noise * [3, 2, 1]).analyze().is_clustered


def test_a_cycle_has_no_long_lived_groups():
    ring = 50 * np.eye(20) + 10 * np.roll(np.eye(20), 1, axis=1)
    assert not find_groups(ring, None).any()


@pytest.mark.parametrize(
    ("asked", "message"),
    [
        ({"target": 9}, "no cluster 9"),
        ({"target": []}, "no cluster"),
        ({"target": 1, "threshold": 1.0}, "not both"),
        ({"component": "data[1]"}, "Give a `threshold=`"),
        ({"component": "data[1]", "threshold": 50}, "never crosses"),
        ({"lead": 3}, "needs a target"),
        ({"target": 1, "lead": 0.5}, "less than one step"),
        ({"groups": 10}, "too few for 10 groups"),
    ],
)
def test_a_question_that_cannot_be_answered_is_refused(wells, asked, message):
    with pytest.raises(cnm.InputError, match=message):
        wells[0].analyze(**asked)


def test_centroids_are_drawn_as_anomalies_on_one_scale():
    model = cnm.CNM(3).fit(waves())
    panels = cnm.plots.centroid_maps(model, Figure().subplots())
    expected = (model.centroids_.u - waves().u.mean("time")).values
    for cluster, panel in enumerate(panels):
        np.testing.assert_allclose(panel.collections[0].get_array(), expected[cluster], atol=1e-12)
        assert panel.collections[0].get_clim()[1] == pytest.approx(np.abs(expected).max())
        assert f"{(model.labels_ == cluster).values.mean():.1%}" in panel.get_title()


def test_nodes_take_the_colour_of_their_group(wells):
    nodes = cnm.plots.regime_network(wells[0], Figure().subplots()).collections[-1]
    colours = list(map(tuple, nodes.get_facecolors()))
    pairs = set(zip(colours, wells[0].analysis_.group_label.values, strict=True))
    assert len(pairs) == len(set(colours)) == 3
