import numpy as np
import pytest
import xarray as xr
from deeptime.markov.msm import MarkovStateModel
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib.figure import Figure

import cnm_dask as cnm
from cnm_dask.analysis import chain
from cnm_dask.analysis.cluster_statistics import cluster_statistics
from cnm_dask.analysis.groups import find_groups
from cnm_dask.analysis.precursors import precursors
from cnm_dask.analysis.record import LabelledRecord
from cnm_dask.data.splits import Chronology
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
    place = WELLS[0]
    path = []
    for shock in np.random.default_rng(seed).normal(0, 0.36, (count, 2)):
        pull = np.exp(-((WELLS - place) ** 2).sum(axis=1) / 0.25)
        place = place + 0.6 * (pull @ WELLS / pull.sum() - place) + shock
        path.append(place)
    return np.array(path)


def labelled(labels, trajectory, step=1.0, elapsed=None):
    elapsed = step * np.arange(len(labels)) if elapsed is None else elapsed
    return LabelledRecord(labels, trajectory, Chronology.of(elapsed, trajectory, step), step)


@pytest.fixture
def few_draws(monkeypatch):
    monkeypatch.setattr("cnm_dask.analysis.significance.N_SURROGATES", 3)
    monkeypatch.setattr("cnm_dask.analysis.bootstrap._MOST_DRAWS", 100)


@pytest.fixture(scope="module")
def wells():
    path = three_wells()
    model = cnm.CNM(9).fit(path)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("cnm_dask.analysis.significance.N_SURROGATES", 19)
        patch.setattr("cnm_dask.analysis.bootstrap._MOST_DRAWS", 100)
        model.analyze(component="data[1]", threshold=1.5, lead=20)
    return model, path


@settings(max_examples=12)
@given(st.integers(0, 10**6), st.integers(2, 7), st.integers(1, 30))
def test_passage_times_and_hitting_probabilities_of_any_chain(seed, size, steps):
    rng = np.random.default_rng(seed)
    counts = rng.integers(0, 9, (size, size)) * (rng.random((size, size)) < 0.5)
    counts = counts + np.roll(np.eye(size), 1, axis=1)
    matrix = counts / counts.sum(axis=1, keepdims=True)
    reference = MarkovStateModel(matrix)
    expected = [[reference.mfpt([i], [j]) for j in range(size)] for i in range(size)]
    np.testing.assert_allclose(chain.passage_steps(counts), expected, rtol=1e-8)
    avoided = np.linalg.matrix_power(matrix[:-1, :-1], steps).sum(axis=1)
    np.testing.assert_allclose(chain.hitting_probability(counts, steps), 1 - avoided, atol=1e-12)


def test_the_answers_for_a_long_record_are_the_chains_own(few_draws):
    paths = walks(1000, 100)
    record = labelled(paths.ravel(), np.repeat(np.arange(100), 1000), 0.5)
    answers = cluster_statistics(record, 0) | precursors(record, record.labels == 3, 3.0, 0)
    np.testing.assert_allclose(
        answers["residence_time"][1], 0.5 / (1 - MATRIX.diagonal()), rtol=0.03
    )
    np.testing.assert_allclose(answers["step_probability"][1], MATRIX.T, atol=0.01)
    to_last = np.linalg.solve(np.eye(3) - MATRIX[:3, :3], np.full(3, 0.5))
    np.testing.assert_allclose(answers["passage_time"][1][3, :3], to_last, rtol=0.03)
    within = [*(1 - np.linalg.matrix_power(MATRIX[:3, :3], 6).sum(axis=1)), 1]
    for name in ("hitting_probability", "hitting_frequency"):
        np.testing.assert_allclose(answers[name][1], within, atol=0.015)
    assert answers["route"][1].tolist() == [[0, 1, 2], [1, 2, -1], [2, -1, -1], [-1, -1, -1]]
    np.testing.assert_allclose(answers["route_probability"][1], [0.5, 0.5, 0.75, 1], atol=0.02)


def test_no_step_joins_two_trajectories_and_a_transient_has_no_passage_time():
    record = labelled(np.array([0, 1, 2, 1, 2, 2, 1, 1]), np.repeat([0, 1], [5, 3]))
    assert record.counts.tolist() == [[0, 1, 0], [0, 1, 2], [0, 2, 0]]
    expected = [[0, np.nan, np.nan], [np.nan, 0, 1.5], [np.nan, 1, 0]]
    np.testing.assert_allclose(chain.passage_steps(record.counts), expected)
    assert find_groups(record.counts, None).tolist() == [-1, 0, 0]


def test_intervals_cover_the_truth_nine_times_in_ten(monkeypatch):
    monkeypatch.setattr("cnm_dask.analysis.bootstrap._MOST_DRAWS", 200)
    truth = np.r_[np.linalg.matrix_power(MATRIX, 500)[0], MATRIX.diagonal()]
    held = []

    def shares_and_stays(tally):
        shares = tally.time / tally.time.sum()
        return np.concatenate([shares, chain.normalise_rows(tally.counts).diagonal()])

    for seed, labels in enumerate(walks(1500, 200)):
        tallies = labelled(labels, 0 * labels).bootstrap(labels, 4).splits[0]
        low, high = tallies.interval(shares_and_stays, seed).T
        held.append((low <= truth) & (truth <= high))
    assert 0.85 <= np.mean(held, axis=0)[:4].mean() <= 0.95
    assert 0.85 <= np.mean(held, axis=0)[4:].mean() <= 0.95


def test_three_wells_are_clustered_and_found_as_groups(wells):
    model, path = wells
    analysis = model.analysis_
    labels = model.labels_.values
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


def test_uneven_steps_count_by_their_duration(few_draws):
    """Three states take turns for 10, 10 and 20, and are sampled at steps of 0.1, 0.3 and 0.2."""
    period = np.r_[np.arange(0, 10, 0.1), np.arange(10, 20, 0.3), np.arange(20, 40, 0.2)]
    time = (40 * np.arange(20)[:, None] + period).ravel()
    state = np.tile(np.digitize(period, [10, 20]), 20)
    record = xr.DataArray(np.eye(3)[state], {"time": time}, ("time", "x"), name="u")
    analysis = cnm.CNM(3).fit(record).analyze(target=2, lead=5.0)

    step = np.diff(time).mean()
    np.testing.assert_allclose(analysis.share, [0.25, 0.25, 0.5], atol=0.005)
    np.testing.assert_allclose(analysis.residence_time, [10, 10, 20 * 20 / 19], rtol=0.01)
    np.testing.assert_allclose(analysis.passage_time.sel(to_cluster=2), [20, 10, 0], rtol=0.01)
    np.testing.assert_allclose(analysis.step_probability[1, 0], step / 10, rtol=0.01)
    np.testing.assert_allclose(analysis.hitting_frequency, [0, 0.5, 1], atol=0.01)
    # The chain leaves both states at the rate 0.1, so it makes a Poisson number of changes.
    stays = np.exp(-0.5)
    expected = [1 - 1.5 * stays, 1 - stays, 1]
    np.testing.assert_allclose(analysis.hitting_probability, expected, atol=0.005)
    assert float(analysis.lead) == pytest.approx(5.0)


def test_the_radius_and_the_target_share_count_time(few_draws):
    """Cluster 0 spends half its time at each of two places, one of which is sampled densely."""
    period = np.r_[np.arange(0, 10, 0.1), np.arange(10, 30, 0.25)]
    time = (30 * np.arange(10)[:, None] + period).ravel()
    place = np.tile(np.array([0.0, 1, 50])[np.digitize(period, [10, 20])], 10)
    model = cnm.CNM(2).fit(xr.DataArray(place[:, None], {"time": time}, ("time", "x"), name="u"))
    analysis = model.analyze(component="u[0]", threshold=0.5)
    centroid = float(model.centroids_["u"][0, 0])
    radius = np.sqrt((centroid**2 + (1 - centroid) ** 2) / 2)
    assert float(analysis.radius[0]) == pytest.approx(radius, rel=0.01)
    assert float(analysis.target_share[0]) == pytest.approx(0.5, abs=0.01)


def test_visits_shorter_than_the_mean_step_keep_their_length(few_draws):
    period = np.r_[np.arange(0, 0.195, 0.01), np.arange(0.2, 0.395, 0.01), np.arange(0.4, 100, 2)]
    time = (100 * np.arange(10)[:, None] + period).ravel()
    labels = np.tile(np.digitize(period, [0.095, 0.195]) == 1, 10).astype(int)
    record = labelled(labels, 0 * labels, np.diff(time).mean(), time)
    answers = cluster_statistics(record, 0) | precursors(record, labels == 0, 5.0, 0)
    assert record.step > 1
    assert answers["residence_time"][1][1] == pytest.approx(0.1)
    probability = answers["step_probability"][1]
    assert probability.min() >= 0
    np.testing.assert_allclose(probability.sum(axis=0), 1)
    assert answers["hitting_probability"][1][1] == pytest.approx(1)


@pytest.mark.parametrize("given", [[0, 1, 0, 1], [0, 1, 0]], ids=str)
@pytest.mark.parametrize("are_alike", [True, False])
def test_members_given_twice_change_nothing(few_draws, given, are_alike):
    rng = np.random.default_rng(0)
    wells = np.repeat(rng.integers(3, size=(2, 60)), 5, axis=1)
    members = 10 * WELLS[wells[[0, 0]] if are_alike else wells] + rng.normal(size=(2, 300, 2))
    once = cnm.CNM(3).fit(list(members)).analyze(target=1, random_state=0)
    twice = cnm.CNM(3).fit(list(members[given])).analyze(target=1, random_state=0)
    # The centroids, from which the radius is taken, are those of the fit.
    xr.testing.assert_allclose(once.radius, twice.radius, rtol=0.01)
    varying = ["count", "radius", "radius_interval"]
    xr.testing.assert_allclose(once.drop_vars(varying), twice.drop_vars(varying), rtol=1e-4)


def test_only_members_that_differ_narrow_the_intervals(few_draws):
    rng = np.random.default_rng(0)
    independent = WELLS[np.repeat(rng.integers(3, size=(9, 200)), 3, axis=1)]

    def width(paths):
        members = paths + rng.normal(0, 0.1, paths.shape)
        interval = cnm.CNM(3).fit(list(members)).analyze(random_state=0).share_interval
        return float(interval.diff("bound").mean())

    alone = width(independent[:1])
    assert width(independent[[0] * 9]) == pytest.approx(alone, rel=0.05)
    assert width(independent) == pytest.approx(alone / 3, rel=0.3)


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


@pytest.mark.parametrize(("n_groups", "n_copies", "shared"), [(40, 1, 0.3), (10, 4, 0.0)])
def test_intervals_of_short_members_that_are_partly_alike_cover_the_truth(
    few_draws, n_groups, n_copies, shared
):
    """The state is the sign of the first of four slow modes, and each is there half of the time."""
    rng = np.random.default_rng(0)
    trajectory = np.repeat(np.arange(40), 30)
    elapsed = np.tile(np.arange(30.0), 40)
    covered = []
    for seed in range(60):
        slow = rng.normal(size=(n_groups, 1, 4)) + rng.normal(0, 0.15, (n_groups, 30, 4)).cumsum(1)
        slow[..., 1:] += 2 * shared * rng.normal(size=(30, 3))
        states = np.tile(slow, (n_copies, 1, 1)).reshape(-1, 4) + rng.normal(0, 0.05, (1200, 4))
        chronology = Chronology.of(elapsed, trajectory, 1.0, states)
        record = LabelledRecord(1 * (states[:, 0] > 0), trajectory, chronology, 1.0, states)
        bootstrap = record.bootstrap(record.labels, 2)
        variables = bootstrap.estimate("share", (), lambda tally: tally.time[0] / 1200, seed)
        lower, upper = variables["share_interval"][1]
        covered.append(lower <= 0.5 <= upper)
    assert 0.8 <= np.mean(covered) <= 0.99
