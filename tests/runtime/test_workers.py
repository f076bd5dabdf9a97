"""Runs on real worker processes."""

import gc
import sys

import numpy as np
import psutil
import pytest
import xarray as xr
from cloudpickle import dumps
from distributed import LocalCluster

import cnm_dask as cnm
from cnm_dask.data.formats.zarr_chunks import ChunkFiles
from cnm_dask.pod import gram
from tests.helpers import save, svd_energies, waves


@pytest.mark.usefixtures("forked_workers")
def test_the_number_of_workers_changes_nothing(tmp_path, small_blocks):
    small_blocks(30_000)
    source = save(waves(80, (20, 30)), tmp_path / "in.zarr", time=1)
    expected = cnm.CNM(9, 2).fit(source)
    with cnm.cluster(workers=1) as client:
        for workers in (1, 2):
            client.cluster.scale(workers)
            client.wait_for_workers(workers)
            model = cnm.CNM(9, 2).fit(source, store=tmp_path / f"{workers}.zarr")
            xr.testing.assert_equal(model.labels_, expected.labels_)
            xr.testing.assert_equal(model.simulate(), expected.simulate())
            xr.testing.assert_equal(model.centroids_, expected.centroids_)
        executed = client.run(lambda dask_worker: dask_worker.state.executed_count)
        assert min(executed.values()) > 0

        processes = [
            psutil.Process(pid) for pid in client.run(lambda: psutil.Process().pid).values()
        ]
        sockets = [c for p in (psutil.Process(), *processes) for c in p.net_connections()]
        assert {c.laddr.ip for c in sockets if c.status == "LISTEN"} == {"127.0.0.1"}

        with pytest.raises(cnm.InputError, match="infinite in snapshot 0"):
            cnm.POD().fit(waves() * np.inf)


def test_the_driver_reads_no_snapshot(tmp_path, monkeypatch):
    source = save(waves(), tmp_path / "in.zarr", x=2)
    lazy, decode = xr.open_zarr(source, chunks=None), ChunkFiles._decode

    def only_results(files, *chunk):
        assert not files._folder.is_relative_to(source)
        decode(files, *chunk)

    with cnm.cluster(workers=1) as client:
        monkeypatch.setattr(ChunkFiles, "_decode", only_results)
        for number, data in enumerate((source, lazy)):
            cnm.POD().fit(data, store=tmp_path / f"{number}.zarr")
        assert not lazy.u.variable._in_memory
        assert client.run(lambda: "sklearn" in sys.modules).popitem()[1] is False


def test_a_joined_cluster_is_left_running():
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "protocol": "tcp"}
    with LocalCluster(n_workers=1, processes=False, **options) as local:
        with cnm.cluster(scheduler=local.scheduler_address):
            cnm.POD().fit(waves())
        assert local.workers[0].state.executed_count > 0
        with local.get_client() as client:
            assert client.submit(abs, -1).result() == 1


@pytest.mark.usefixtures("forked_workers")
def test_weights_in_memory_bypass_the_scheduler(tmp_path, monkeypatch):
    values = np.random.default_rng(0).random((4, 300_000))
    source = save(xr.Dataset({"u": (("time", "x"), values)}), tmp_path / "in.zarr", x=50_000)
    weights, sizes = np.linspace(1, 2, 300_000), []
    with cnm.cluster(workers=1) as client:
        get = client.get
        monkeypatch.setattr(
            "cnm_dask.runtime.remote.run",
            lambda _, stage, tasks, keys, *others: (
                sizes.append(len(dumps(tasks))) or get(tasks, keys)
            ),
        )
        pod = cnm.POD(weights=weights).fit(source, store=tmp_path / "run.zarr")
    assert 0 < max(sizes) < weights.nbytes / 20
    np.testing.assert_allclose(pod.energy_, svd_energies(values * np.sqrt(weights))[:3])


@pytest.mark.usefixtures("forked_workers")
def test_workers_keep_the_source_and_read_again_what_is_lost(tmp_path, small_blocks, monkeypatch):
    small_blocks(30_000, held=True)
    monkeypatch.setattr("cnm_dask.pod.plan._LEAST_HELD_ON_WORKERS", 0)
    source = save(waves(80, (20, 30)), tmp_path / "in.zarr", x=3)
    expected, solve = cnm.POD().fit(source), gram.solve_eigenproblem
    with cnm.cluster(workers=1, memory_limit="3GB") as client:

        def fit(between_the_passes):
            monkeypatch.setattr(
                gram, "solve_eigenproblem", lambda *a: (between_the_passes(), solve(*a))[1]
            )
            xr.testing.assert_identical(cnm.POD().fit(source).modes_, expected.modes_)

        fit(lambda: client.restart_workers(list(client.nthreads())))
        fit(lambda: source.rename(tmp_path / "moved.zarr"))
        gc.collect()
        assert not [key for key in client.futures if key[0].startswith("read")]
