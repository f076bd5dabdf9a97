import numpy as np
import pytest
from scipy.spatial.distance import cdist
from sklearn.cluster import DBSCAN, AgglomerativeClustering
from sklearn.mixture import GaussianMixture

import cnm_dask as cnm
from cnm_dask.clustering.kmeans import filled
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
    theirs = clusterer.fit_predict(model.coefficients_.values)
    assert (
        len(set(zip(theirs, model.labels_.values, strict=True))) == len(model.cluster_centers_) == 6
    )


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
