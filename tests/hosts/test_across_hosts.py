"""A scheduler and three workers on hosts of their own. Run `make test-hosts`.

A host is a network namespace with its own address, name, working folder and temporary folder.
This process is the driver. It sits on the bridge that joins them, and shares `tmp_path` with them.
"""

import os
import shlex
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
import xarray as xr

import cnm_dask as cnm
from cnm_dask.store import run_io
from tests.helpers import file_hashes, invoke, save, waves

ADDRESSES = {"head": "192.0.2.10", "one": "192.0.2.11", "two": "192.0.2.12", "three": "192.0.2.13"}
SCHEDULER = f"tcp://{ADDRESSES['head']}:8786"
# The worker stops before it saves its first part of the Gram matrix, until it is told to go on.
HELD_UP = """
import pathlib, time
from cnm_dask.runtime.checkpoints import Checkpoints

signals, save = pathlib.Path({signals!r}), Checkpoints.save

def late(*args, **arrays):
    Checkpoints.save = save
    (signals / "stopped").touch()
    while not (signals / "go").exists():
        time.sleep(0.05)
    try:
        save(*args, **arrays)
        (signals / "saved").touch()
    finally:
        (signals / "tried").touch()

def dask_setup(worker):
    Checkpoints.save = late
"""


def ip(line):
    subprocess.run(["ip", *line.split()], check=True)


def wait_for(path):
    deadline = time.monotonic() + 120
    while not path.exists():
        assert time.monotonic() < deadline, f"{path.name} never came"
        time.sleep(0.05)


@pytest.fixture(scope="module")
def network():
    assert os.environ.get("CNM_ISOLATED"), "Run this through tests/hosts/isolated.sh."
    ip("link add switch type bridge")
    ip("address add 192.0.2.1/24 dev switch")
    ip("link set switch up")
    for host, address in ADDRESSES.items():
        ip(f"netns add {host}")
        ip(f"link add to-{host} type veth peer name eth0 netns {host}")
        ip(f"link set to-{host} master switch up")
        ip(f"-netns {host} address add {address}/24 dev eth0")
        ip(f"-netns {host} link set eth0 up")
        ip(f"-netns {host} link set lo up")


class Hosts:
    def __init__(self, own):
        self.own, self.processes = own, {}
        self.start("head", "scheduler", "--port", "8786", SCHEDULER__WORKER_TTL="15s")

    def start(self, host, *command, hidden=(), **settings):
        """Each host has an empty disk of its own at `self.own`, and at each folder in `hidden`."""
        address = ADDRESSES[host]
        dask = [sys.executable, "-m", "dask", *command, "--host", address, "--no-dashboard"]
        steps = [
            ["hostname", host],
            *(["mount", "-t", "tmpfs", "none", folder] for folder in (self.own, *hidden)),
            ["mkdir", self.own / "work", self.own / "tmp"],
            ["cd", self.own / "work"],
            ["exec", *dask, "--dashboard-address", f"{address}:0"],
        ]
        script = " && ".join(shlex.join(map(str, step)) for step in steps)
        environment = {f"DASK_DISTRIBUTED__{key}": value for key, value in settings.items()}
        self.processes[host] = subprocess.Popen(
            ["ip", "netns", "exec", host, "unshare", "--uts", "sh", "-c", script],
            env=os.environ | environment | {"TMPDIR": str(self.own / "tmp")},
        )

    def start_workers(self, *options_of_third, **of_third):
        """Gives a cluster config that waits for all three."""
        worker = ("worker", SCHEDULER, "--no-nanny", "--nthreads", "1")
        self.start("one", *worker)
        self.start("two", *worker)
        self.start("three", *worker, *options_of_third, **of_third)
        (config := self.own / "hosts.yaml").write_text(
            f"Client: {{address: '{SCHEDULER}', timeout: 60s}}\n"
            "wait_for_workers: {n_workers: 3, timeout: 60s}"
        )
        return config


@pytest.fixture
def hosts(network, tmp_path_factory, tmp_path, monkeypatch, small_blocks):
    small_blocks(100_000)
    monkeypatch.chdir(tmp_path)
    save(waves(20, (200, 200)), "in.zarr", time=1)
    ip("link set to-three up")
    group = Hosts(tmp_path_factory.mktemp("own"))
    yield group
    for process in group.processes.values():
        process.kill()
        process.wait()


def assert_same_as_local():
    assert sorted(os.listdir()) == ["in.zarr", "run.zarr"]
    cnm.CNM(5, 2).fit("in.zarr", store="local.zarr")
    trees = (xr.open_datatree(name, engine="zarr") for name in ("run.zarr", "local.zarr"))
    xr.testing.assert_identical(*trees)


def test_a_run_across_hosts_equals_the_local_one(hosts):
    with cnm.cluster(hosts.start_workers()) as client:
        cnm.CNM(5, 2).fit("in.zarr", store="run.zarr")
        facts = client.run(
            lambda dask_worker: (
                dask_worker.ip,
                os.stat(".").st_dev,
                dask_worker.state.executed_count,
            )
        )
    addresses, disks, executed = zip(*facts.values(), strict=True)
    assert len(set(addresses)) == len(set(disks)) == 3
    assert min(executed) > 0
    assert_same_as_local()


@pytest.mark.parametrize("restored", ["soon", "while the store is written", "after the run"])
def test_a_link_cut_in_the_gram_pass_changes_nothing(
    restored, hosts, tmp_path_factory, monkeypatch
):
    signals = tmp_path_factory.mktemp("signals")
    (preload := signals / "preload.py").write_text(HELD_UP.format(signals=str(signals)))
    # With its long timeout, the worker that is cut off does not give up.
    config = hosts.start_workers("--preload", preload, COMM__TIMEOUTS__TCP="10m")

    def cut():
        wait_for(signals / "stopped")
        ip("link set to-three down")
        if restored == "soon":
            time.sleep(3)
            restore()

    def restore():
        assert hosts.processes["three"].poll() is None
        assert len(client.nthreads()) == (3 if restored == "soon" else 2)
        (signals / "go").touch()
        wait_for(signals / "tried")
        ip("link set to-three up")

    def restore_and_write(*args, write=run_io.write_groups, **options):
        if restored == "while the store is written" and not (signals / "go").exists():
            restore()
        write(*args, **options)

    with (
        cnm.cluster(config) as client,
        ThreadPoolExecutor(1) as pool,
        monkeypatch.context() as patch,
    ):
        patch.setattr(run_io, "write_groups", restore_and_write)
        cutting = pool.submit(cut)
        cnm.CNM(5, 2).fit("in.zarr", store="run.zarr")
        cutting.result()
        if restored == "after the run":
            before = file_hashes(".")
            restore()
            assert file_hashes(".") == before
    assert (signals / "saved").exists() == (restored != "after the run")
    assert_same_as_local()


def test_a_worker_that_cannot_see_the_scratch_folder_is_named_before_the_work(hosts):
    (scratch := Path("scratch").resolve()).mkdir()
    config = hosts.start_workers(hidden=[scratch])
    result = invoke(f"run in.zarr -o run.zarr --scratch scratch --cluster-config {config}")
    error = result.stderr.splitlines()[-1]
    assert result.exit_code == 2
    assert f"The worker tcp://{ADDRESSES['three']}:" in error
    assert f"cannot share the folder {scratch}" in error
    assert "Staging" not in result.stderr
    assert (sorted(os.listdir()), os.listdir(scratch)) == (["in.zarr", "scratch"], [])
