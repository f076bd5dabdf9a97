"""What we read of other libraries' internals is there today, and the work goes on without it."""

import subprocess
import sys
import time
from types import SimpleNamespace

import dask
import numpy as np
import pytest
import xarray as xr
from dask.callbacks import Callback
from distributed import Client

from cnm_dask.runtime import blas, cluster_kinds, internals, limits, remote
from cnm_dask.runtime.cluster_config import read_config
from cnm_dask.runtime.graph import Graph
from cnm_dask.runtime.schedulers import active_client
from cnm_dask.runtime.spooling import gathered
from tests.runtime.test_guest import local_cluster


def slowly(value):
    time.sleep(0.1)
    return value


def run_a_task():
    graph = Graph()
    return graph.run("Stage", [graph.add("task", slowly, 7)])


@pytest.fixture
def client():
    with local_cluster(1) as local, Client(local) as client:
        yield client


def test_a_variable_counts_as_unread_unless_xarray_tells():
    variable = xr.Variable(("time", "mode"), np.eye(3))
    assert internals.is_in_memory(variable)
    assert not internals.is_in_memory(variable.chunk())

    class Silent:
        shape = variable.shape
        __getitem__ = variable.__getitem__

    assert not internals.is_in_memory(Silent())
    np.testing.assert_array_equal(gathered(Silent()), np.eye(3))


def test_the_hosts_callbacks_see_our_tasks_if_they_can_be_found(monkeypatch):
    seen = []
    with Callback(posttask=lambda *_: seen.append(1)):
        assert (run_a_task(), seen) == ([7], [1])
    monkeypatch.delattr(Callback, "active")
    assert run_a_task() == [7]


def test_the_client_is_found_without_dasks_choice_of_scheduler(monkeypatch):
    with local_cluster(0) as local, Client(local) as client:
        assert active_client() is client
        monkeypatch.delattr(dask.base, "get_scheduler")
        assert active_client() is client
    assert active_client() is None
    with dask.config.set(scheduler="sync"):
        assert run_a_task() == [7]


def test_a_graph_is_watched_without_the_schedulers_state(client, monkeypatch):
    addresses = list(client.nthreads())
    assert client.run_on_scheduler(remote._survey, [], "key") == (0, False, addresses)
    survey = remote._survey
    monkeypatch.setattr(remote, "_survey", lambda *args: survey(*args, SimpleNamespace()))
    monkeypatch.setattr(remote, "_POLL_SECONDS", 0.01)
    assert remote._progress(client, [client.scatter(1)], [], "key") == (1, False, addresses)
    assert run_a_task() == [7]


def test_workers_are_listed_without_the_undocumented_request(client, monkeypatch):
    async def unknown_request(client):
        return (await client.scheduler.no_such_request())["workers"]

    assert list(client.sync(remote._workers_by_request, client)) == list(client.nthreads())
    monkeypatch.setattr(remote, "_workers_by_request", unknown_request)
    assert list(remote.wait_for_workers(client, 1)) == list(client.nthreads())


def test_a_queue_without_its_set_of_jobs_hides_no_error():
    with pytest.raises(KeyError), cluster_kinds._forgetting_refused_jobs(SimpleNamespace()):
        raise KeyError


def test_settings_go_unchecked_without_dasks_defaults(tmp_path, monkeypatch):
    (tmp_path / "a.yaml").write_text("LocalCluster: {}\narray: {unheard-of: 1}")
    monkeypatch.delattr(dask.config, "defaults")
    assert read_config(tmp_path / "a.yaml").dask_settings == {"array.unheard-of": 1}


def test_a_blas_without_a_controlling_thread_is_limited_too():
    counts = []
    blas._set_count(SimpleNamespace(set_num_threads=counts.append), 1)
    assert counts == [1]


def test_a_hidden_package_that_is_needed_after_all_can_be_imported():
    script = """
from importlib import import_module
from cnm_dask.runtime import limits, imports
imports.import_module = lambda name: import_module("scipy")
imports.import_for_dense_arrays()
import scipy
"""
    subprocess.run([sys.executable, "-c", script], check=True)


def test_a_task_gets_a_cores_share_of_memory_if_its_worker_does_not_tell(monkeypatch):
    whole = limits.usable_memory()
    monkeypatch.setattr(limits, "hosting_worker", lambda: SimpleNamespace())
    assert limits.usable_memory() == whole // limits.usable_cores()
