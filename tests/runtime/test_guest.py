"""Fits on a cluster and in a process that belong to someone else."""

import copy
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import dask
import numpy as np
import pytest
import threadpoolctl
from dask.callbacks import Callback
from distributed import Client, LocalCluster

import cnm_dask as cnm
from cnm_dask.runtime import remote
from cnm_dask.runtime.graph import Graph
from tests.helpers import save, svd_energies, table, waves

RECORD = waves(20)
ENERGIES = svd_energies(table(RECORD))[:19]


def local_cluster(workers, threads=1):
    return LocalCluster(
        n_workers=workers,
        threads_per_worker=threads,
        processes=False,
        protocol="tcp",
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
        worker_dashboard_address="127.0.0.1:0",
    )


def blas_threads():
    libraries = threadpoolctl.threadpool_info()
    return {entry["num_threads"] for entry in libraries if entry["user_api"] == "blas"}


@pytest.fixture
def two_blas_threads():
    import scipy.linalg  # noqa: F401  (it brings a BLAS of its own)

    with threadpoolctl.threadpool_limits(2, user_api="blas"):
        # Otherwise newer threadpoolctl would keep every other thread from changing the count.
        with suppress(AttributeError):
            threadpoolctl.OpenBLASController.clear_controlling_thread()
        assert blas_threads() == {2}
        yield


def test_an_adaptive_cluster_grows_from_no_worker():
    with local_cluster(0) as local, Client(local) as client:
        local.adapt(minimum=0, maximum=1, interval="100ms", wait_count=20)
        remote.patience_of[client] = "30s"
        np.testing.assert_allclose(cnm.POD().fit(RECORD).energy_, ENERGIES)
        assert local.scheduler.n_tasks > 5


def test_a_sweep_of_fits_inside_tasks_needs_no_further_thread(tmp_path, small_blocks):
    small_blocks(4000)
    source = save(RECORD, tmp_path / "in.zarr", time=1)

    def fit(count):
        return cnm.CNM(count).fit(source).labels_.values.tolist()

    expected = [fit(count) for count in (3, 4)]
    with local_cluster(1) as local, Client(local) as client:
        results = [future.result(60) for future in client.map(fit, (3, 4))]
        assert local.scheduler.n_tasks == 2
    assert results == expected


def test_overlapping_graphs_share_one_blas_limit_and_lift_it(two_blas_threads):
    """The first to start is also the first to end, which plain saving and restoring gets wrong."""
    started, first_ended = [threading.Event(), threading.Event()], threading.Event()

    def task(number):
        started[number].set()
        assert (first_ended if number else started[1]).wait(30)
        return blas_threads(), set(Callback.active)

    def run(number):
        graph = Graph()
        return graph.run("Stage", [graph.add("task", task, number)])[0]

    with ThreadPoolExecutor(2) as pool:
        first = pool.submit(run, 0)
        started[0].wait(30)
        second = pool.submit(run, 1)
        assert first.result() == ({1}, set())
        first_ended.set()
        assert second.result() == ({1}, set())
    assert (blas_threads(), Callback.active) == ({2}, set())


def test_concurrent_fits_on_one_client_change_no_setting(two_blas_threads, monkeypatch):
    def fit(count):
        return cnm.CNM(count).fit(RECORD).labels_.values.tolist()

    def refuse(self, *args, **kwargs):
        caller = sys._getframe(1).f_globals["__name__"]
        assert not caller.startswith("cnm_dask"), f"{caller} changes Dask's configuration"
        original(self, *args, **kwargs)

    original, expected = dask.config.set.__init__, [fit(3), fit(4)]
    monkeypatch.setattr(dask.config.set, "__init__", refuse)
    with local_cluster(1, 2) as local, cnm.cluster(scheduler=local.scheduler_address):
        before = copy.deepcopy(dask.config.config)
        with ThreadPoolExecutor(2) as pool:
            assert list(pool.map(fit, (3, 4))) == expected
        graph = Graph()
        assert graph.run("Stage", [graph.add("task", blas_threads)]) == [{1}]
        assert (dask.config.config, blas_threads()) == (before, {2})


def test_a_config_sets_only_what_it_names_and_only_for_its_block(tmp_path):
    key = "distributed.comm.retry.count"
    with local_cluster(1) as local, dask.config.set({key: 0, "array.chunk-size": "1MiB"}):
        (tmp_path / "a.yaml").write_text(
            f"Client: {{address: '{local.scheduler_address}'}}\n"
            "distributed: {comm: {retry: {count: 3}}}"
        )
        with cnm.cluster(tmp_path / "a.yaml"):
            assert dask.config.get(key) == 3
            dask.config.set({"array.chunk-size": "2MiB"})
        assert (dask.config.get(key), dask.config.get("array.chunk-size")) == (0, "2MiB")


def test_scratch_is_checked_without_a_store_too(tmp_path, small_blocks, monkeypatch):
    small_blocks(4000)
    source = save(RECORD, tmp_path / "in.zarr", time=1)
    monkeypatch.setattr("cnm_dask.runtime.preflight._ATTEMPTS", 1)
    # What the driver writes does not reach the worker.
    monkeypatch.setattr("cnm_dask.runtime.preflight.write_whole", lambda *_: None)
    with local_cluster(1) as local, Client(local):
        message = f"{local.workers[0].address} cannot share the folder {tmp_path}/scratch"
        with pytest.raises(cnm.InputError, match=message):
            cnm.POD().fit(source, scratch=tmp_path / "scratch")
