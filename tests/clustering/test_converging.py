import dask
import dask.array as da
import numpy as np
import pytest
from distributed import get_task_stream
from sklearn.cluster import KMeans

import cnm_dask as cnm
from cnm_dask.clustering import converging, dask_ml_lloyd
from cnm_dask.clustering.kmeans import k_means


@pytest.mark.parametrize(
    ("shape", "n_clusters", "threads", "repays"),
    [
        ((10**7, 30), 1000, 64, True),
        ((10**7, 3), 500, 64, True),
        ((10**7, 30), 1000, 6, False),  # hardly more threads than here
        ((10**7, 300), 20, 64, False),  # sending takes longer than the steps
        ((300_000, 3), 1000, 64, False),  # a single chunk
    ],
)
def test_only_much_work_repays_the_cluster(shape, n_clusters, threads, repays):
    unit = np.broadcast_to(0.0, shape)
    assert converging.cluster_repays(unit, n_clusters, 3, 4, threads) == repays


@pytest.mark.usefixtures("forked_workers")
def test_workers_give_the_drivers_labels(monkeypatch, caplog):
    monkeypatch.setattr("cnm_dask.runtime.spooling._SPAN_VALUES", 3000)
    monkeypatch.setattr("cnm_dask.clustering.kmeans._SAMPLE_VALUES", 1500)
    monkeypatch.setattr(converging, "_DISTANCE_BUDGET", 200_000)
    points = np.random.default_rng(0).standard_normal((4000, 3))
    expected = k_means(points, 10, 0).labels

    def busy_workers():
        with get_task_stream() as stream:
            np.testing.assert_array_equal(k_means(points, 10, 0).labels, expected)
        return {task["worker"] for task in stream.data if "pairwise_distances" in str(task["key"])}

    with cnm.cluster(workers=2) as client:
        monkeypatch.setattr(converging, "cluster_is_larger", lambda: True)
        assert not busy_workers()
        monkeypatch.setattr(converging, "_LEAST_GAIN", 0)
        assert len(busy_workers()) == 2
        assert "lost a worker" not in caplog.text

        run, lost = converging.remote.run, list(client.nthreads())[:1]

        def losing_a_worker(*args, **options):
            values = run(*args, **options)
            if lost:
                client.restart_workers([lost.pop()])
            return values

        monkeypatch.setattr(converging.remote, "run", losing_a_worker)
        busy_workers()
        assert "lost a worker" in caplog.text


@pytest.mark.parametrize("change", ["none", "moved", "compute", "k_means", "_centers_dense"])
def test_another_dask_ml_gives_the_same_labels_in_the_public_way(change, monkeypatch):
    points = np.random.default_rng(0).standard_normal((600, 3))
    expected = KMeans(5, init=points[:5], n_init=1, max_iter=4, tol=0).fit(points).labels_
    module, graphs = dask_ml_lloyd._private_copy(), []
    if change == "moved":
        monkeypatch.setattr(dask_ml_lloyd, "_MODULE", "dask_ml.cluster.elsewhere")
    elif change != "none":
        setattr(module, change, lambda other: None)
        monkeypatch.setattr(dask_ml_lloyd, "_private_copy", lambda: module)

    def scheduler(graph, keys, **options):
        graphs.append(graph)
        return dask.get(graph, keys, **options)

    labels = dask_ml_lloyd.lloyd_labels(da.from_array(points, (250, 3)), points[:5], 4, scheduler)
    np.testing.assert_array_equal(labels, expected)
    assert len(graphs) == (5 if change == "none" else 0)
