import numpy as np
import pytest
from scipy.spatial.distance import cdist
from sklearn.cluster import DBSCAN, AgglomerativeClustering
from sklearn.mixture import GaussianMixture

import cnm_dask as cnm
from cnm_dask.clustering.fine import fine_centres
from cnm_dask.clustering.kmeans import best_of_restarts, filled
from cnm_dask.fitting.fit import Fit
from tests.helpers import table, waves


def test_labels_are_nearest_centroids_in_order_of_first_visit():
    model = cnm.CNM(8).fit(waves())
    rows, labels = table(waves()), model.labels_.values
    distances = cdist(rows, table(model.centroids_, "cluster"), "sqeuclidean")
    np.testing.assert_array_equal(labels, distances.argmin(axis=1))
    assert model.inertia_ == pytest.approx(distances.min(axis=1).sum(), rel=1e-10)
    assert list(dict.fromkeys(labels)) == list(range(8))


@pytest.mark.parametrize("factor", [1e-6, 1e6])
@pytest.mark.parametrize(
    "data",
    [table(waves(100)), np.random.default_rng(0).integers(0, 12, (3000, 2)).astype(float)],
    ids=["field", "quantised"],
)
def test_units_do_not_change_the_labels(data, factor):
    np.testing.assert_array_equal(
        cnm.CNM(15).fit(data * factor).labels_, cnm.CNM(15).fit(data).labels_
    )


def test_an_empty_cluster_takes_the_farthest_point():
    points = np.array([[0.0], [1], [9], [20], [21]])
    assert filled(points, np.array([0, 0, 0, 2, 2]), 3).tolist() == [0, 0, 1, 2, 2]


@pytest.mark.parametrize("values", [2, 200])
def test_as_many_clusters_as_distinct_snapshots_and_no_more(values):
    data = np.tile(np.random.default_rng(0).random((5, values)), (6, 1))
    assert cnm.CNM(5).fit(data).labels_.values.tolist() == [0, 1, 2, 3, 4] * 6
    with pytest.raises(cnm.InputError, match=r"only 5 distinct snapshots.*at most 5"):
        cnm.CNM(6).fit(data)


@pytest.mark.parametrize(
    "clusterer", [AgglomerativeClustering(6), GaussianMixture(6, random_state=1)]
)
def test_another_clusterer(clusterer):
    model = cnm.CNM(clusterer=clusterer, rank=4).fit(waves())
    expected = clusterer.fit_predict(model.coefficients_.values)
    pairs = set(zip(expected, model.labels_.values, strict=True))
    assert len(pairs) == len(model.cluster_centers_) == 6


def test_the_cost_of_many_clusters_is_told_before_the_work(monkeypatch, caplog):
    record = np.random.default_rng(0).random((40_000, 3))
    monkeypatch.setattr("cnm_dask.clustering.cost.driver_memory", lambda: 1_500_000_000)
    with pytest.raises(cnm.InputError, match=r"30000 clusters need 26.82 GiB .* at most 6846"):
        cnm.CNM(30_000).fit(record)
    with pytest.raises(cnm.InputError, match="30000 clusters need"):
        cnm.POD().fit(record).select([10, 30_000], [1])
    Fit(record, cnm.CNM(200))
    assert not caplog.text
    Fit(record, cnm.CNM(6846))
    assert "6846 clusters will take roughly" in caplog.text


def test_noise_labels_are_refused():
    with pytest.raises(cnm.InputError, match="60 snapshots as noise"):
        cnm.CNM(clusterer=DBSCAN(eps=1e-3)).fit(waves())


def test_restarts_find_separate_blobs_in_any_units():
    blobs = 10 * np.eye(4)[:, None] + np.random.default_rng(0).standard_normal((4, 50, 4))
    means = blobs.mean(axis=1)
    for factor, offset in [(1, 0), (1e-9, 0), (1, 1e7)]:
        inertia, centres = best_of_restarts(factor * blobs.reshape(-1, 4) + offset, 4, 3, 0)
        np.testing.assert_allclose((centres - offset) / factor, means, atol=1e-6)
        assert inertia / factor**2 == pytest.approx(((blobs - means[:, None]) ** 2).sum())


def test_more_restarts_find_a_lower_inertia():
    points = np.random.default_rng(0).random((300, 4))
    gains = [
        best_of_restarts(points, 12, 1, seed)[0] - best_of_restarts(points, 12, 8, seed)[0]
        for seed in range(4)
    ]
    assert min(gains) >= 0 and max(gains) > 0


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("distinct", "repeats"), [(1, 1), (1, 20), (3, 1), (3, 20)])
def test_few_distinct_points_each_get_a_centre(distinct, repeats):
    values = np.random.default_rng(0).random((distinct, 2))
    points = np.tile(values, (repeats, 1))
    inertia, centres = best_of_restarts(points, 5, 2, 0)
    assert inertia == pytest.approx(0)
    np.testing.assert_allclose(centres, values)
    np.testing.assert_allclose(np.sort(fine_centres(points, 5, 0), 0), np.sort(values, 0))


def test_a_rare_state_gets_a_fine_cluster_of_its_own():
    points = np.random.default_rng(0).standard_normal((1000, 3))
    points[500] = 50
    centres = fine_centres(points, 64, 0)
    assert 60 <= len(centres) <= 64
    assert cdist(points[[500]], centres).min() == 0
