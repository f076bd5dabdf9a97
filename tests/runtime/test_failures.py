"""Runs against `dask scheduler` and `dask worker` processes, some of which are killed."""

import json
import threading
import time
from contextlib import suppress

import pytest
import xarray as xr

import cnm_dask as cnm
from tests import forking
from tests.helpers import invoke, save, waves

KILLER = """
import itertools, os, pkgutil, signal, time
owner, name = pkgutil.resolve_name("{}"), "{}"
original, calls = getattr(owner, name), itertools.count(1)

def fatal(*args, **kwargs):
    if "{}" in repr(args) and next(calls) == {}:
        os.kill({} or os.getpid(), signal.SIGKILL)
        time.sleep(60)
    time.sleep(0.05)  # for the scheduler to hand out what follows
    return original(*args, **kwargs)

def dask_setup(worker):
    setattr(owner, name, fatal)
"""


class Processes:
    """The workers start in another folder than the driver."""

    def __init__(self, folder):
        self.folder, self.started = folder, []
        self.file = folder / "scheduler.json"
        self.scheduler = self.start("scheduler", "--port", "0")

    def start(self, role, *options):
        options = ("--scheduler-file", self.file, *options)
        self.started.append(forking.start_dask(role, *options, folder=self.folder))
        return self.started[-1]

    def worker(self, preload=""):
        script = self.folder / f"preload{len(self.started)}.py"
        script.write_text(preload)
        return self.start("worker", "--no-nanny", "--nthreads", "1", "--preload", script)

    @property
    def address(self):
        while True:
            with suppress(OSError, ValueError):
                return json.loads(self.file.read_text())["address"]
            time.sleep(0.1)


@pytest.fixture
def processes(tmp_path_factory, tmp_path, monkeypatch, small_blocks):
    small_blocks(100_000)
    monkeypatch.chdir(tmp_path)
    save(waves(20, (40, 200))[["u"]], "in.zarr", time=1)
    group = Processes(tmp_path_factory.mktemp("cluster"))
    yield group
    for process in group.started:
        process.kill()
        process.join()


def assert_same_as_on_threads(store):
    cnm.CNM(5, 2).fit("in.zarr", store="local.zarr")
    xr.testing.assert_identical(
        *(xr.open_datatree(s, engine="zarr") for s in (store, "local.zarr"))
    )


def test_workers_killed_in_each_stage_change_nothing(processes, tmp_path):
    deaths = [
        ("cnm_dask.pod.staging:Staged", "write", "", 7, 0),
        ("cnm_dask.pod.kernels", "gram_of_slab", "", 7, 0),
        ("os", "replace", "/draft-", 7, 0),  # between writing a chunk and naming it
    ]
    codes = []

    def replace_each_in_turn():
        for death in deaths:
            codes.append(forking.exit_code(processes.worker(KILLER.format(*death))))
            time.sleep(1.2)  # for the driver to notice that none is left
        processes.worker()

    threading.Thread(target=replace_each_in_turn, daemon=True).start()
    (tmp_path / "a.yaml").write_text(f"Client:\n  scheduler_file: {processes.file}\n")
    result = invoke("run in.zarr -o run.zarr --clusters 5 --order 2 --cluster-config a.yaml")
    assert (result.exit_code, codes) == (0, [-9] * 3)
    assert result.stderr.count("Waiting for workers") >= 3
    assert_same_as_on_threads("run.zarr")
    assert not list(tmp_path.rglob("*.partial"))
    assert processes.scheduler.is_alive()


def test_losing_the_scheduler_gives_a_clear_error_and_a_run_that_resumes(processes):
    processes.worker(
        KILLER.format("cnm_dask.pod.kernels", "gram_of_slab", "", 11, processes.scheduler.pid)
    )
    line = "run in.zarr -o run.zarr --clusters 5 --order 2"
    with open("a.yaml", "w") as file:
        file.write(f"Client:\n  address: {processes.address}\n  timeout: 3s\n")
    lost = invoke(f"{line} --cluster-config a.yaml")
    assert lost.exit_code == 1
    assert "Error: The connection to the Dask scheduler was lost" in lost.stderr
    resumed = invoke(line).stderr
    assert "Gram matrix: resuming" in resumed
    assert "Staging" not in resumed
    assert_same_as_on_threads("run.zarr")


@pytest.mark.parametrize(
    ("preload", "message"),
    [
        ("import cnm_dask\ncnm_dask.__version__ = '0.0'", "has cnm-dask 0.0, but this process has"),
        (
            "import pathlib\ndef absent(path): raise FileNotFoundError\n"
            "pathlib.Path.read_bytes = absent",
            "cannot share the folder",
        ),
    ],
    ids=["version", "folder"],
)
def test_an_unfit_worker_is_found_before_the_work(preload, message, processes, tmp_path):
    processes.worker(preload)
    result = invoke(f"run in.zarr -o run.zarr --scheduler {processes.address}")
    assert (result.exit_code, message in result.stderr) == (2, True)
    assert "POD" not in result.stderr
    assert [path.name for path in tmp_path.iterdir()] == ["in.zarr"]
