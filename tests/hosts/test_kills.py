"""Runs whose driver or worker is killed at a random moment, and that are then repeated.

Run `make test-kills`. The kills take the stages in turn, so that the short ones are hit too. Each
comes after a seeded share of the time that its stage lasts in an unbroken run.
"""

import json
import os
import shutil
import time
from collections import Counter
from contextlib import suppress
from itertools import cycle
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from distributed import Client

from tests import forking
from tests.helpers import save, waves

RUNS = 20
DRIVER = """
import logging, sys, time
import cnm_dask.pod.plan as plan, cnm_dask.runtime.resources as resources
from cnm_dask.cli.commands import app

def note(record):
    if record.share == 0 or (record.stage, record.share) == ("Fields", 1):
        print(time.time(), "Publishing" if record.share else record.stage, file=stages)
    return True

stages = open("../stages", "w", buffering=1)
logging.getLogger("cnm_dask.progress").addFilter(note)
sys.stdout = sys.stderr = open("../log", "w", buffering=1)
plan.BLOCK_BYTES, plan._COLUMN_SHARE = 100_000, 0
resources._PROCESS_BYTES = 10**15
app({line!r}.split())
"""


class Cluster:
    """A scheduler and two workers on loopback, each a process of its own."""

    def __init__(self, folder):
        self.folder, self.options = folder, ("--scheduler-file", folder / "scheduler.json")
        self.scheduler = forking.start_dask("scheduler", "--port", 0, *self.options, folder=folder)
        self.workers = [self.start_worker(), self.start_worker()]
        self.address = None
        while not self.address:
            with suppress(OSError, ValueError):
                self.address = json.loads(self.options[1].read_text())["address"]
            time.sleep(0.1)

    def start_worker(self):
        options = ("--no-nanny", "--nthreads", 1, *self.options)
        return forking.start_dask("worker", *options, folder=self.folder)

    def wait_until_whole(self):
        with Client(self.address, set_as_default=False) as client:
            client.wait_for_workers(2, timeout=60)


@pytest.fixture
def cluster(tmp_path):
    group = Cluster(tmp_path)
    yield group
    for process in (*group.workers, group.scheduler):
        process.kill()
        process.join()


def stage_starts():
    lines = (line.partition(" ") for line in Path("../stages").read_text().splitlines())
    return {stage: float(moment) for moment, _, stage in lines}


def contents(store):
    return xr.open_datatree(store, engine="zarr").load()


@pytest.mark.timeout(1800)
@pytest.mark.parametrize("dynamics", ["network", "local"])
def test_killed_and_repeated_runs_end_with_the_same_result(
    dynamics, cluster, tmp_path, monkeypatch
):
    (folder := tmp_path / "work").mkdir()
    monkeypatch.chdir(folder)
    save(waves(120, (20, 40))[["u"]], "in.zarr", time=1)
    line = f"run in.zarr -o run.zarr --clusters 5 --order 2 --rank 4 --dynamics {dynamics}"

    def start(options=f"--scheduler {cluster.address}"):
        cluster.wait_until_whole()
        return forking.start(DRIVER.format(line=f"{line} {options}"), folder)

    def finish(driver):
        assert forking.exit_code(driver) == 0, Path("../log").read_text()
        xr.testing.assert_identical(contents("run.zarr"), expected)
        assert sorted(os.listdir()) == ["in.zarr", "run.zarr"]

    assert forking.exit_code(start("")) == 0, Path("../log").read_text()
    expected, moments = contents("run.zarr"), Counter()
    shutil.rmtree("run.zarr")
    (driver := start()).join()
    starts = stage_starts()
    durations = dict(zip(starts, np.diff([*starts.values(), time.time()]), strict=True))
    assert {"Staging", "Gram matrix", "k-means", "Validation", "Fields"} < set(durations)
    finish(driver)

    rng = np.random.default_rng(0)
    for number, stage in zip(range(RUNS), cycle(durations), strict=False):
        shutil.rmtree("run.zarr")
        Path("../stages").write_text("")
        victim = "worker" if number // len(durations) == 1 else "driver"
        driver = start()
        while driver.is_alive() and stage not in stage_starts():
            time.sleep(0.005)
        driver.join(rng.random() * durations[stage])
        has_ended = not driver.is_alive()
        (driver if victim == "driver" else cluster.workers[0]).kill()
        moments[f"{victim}: {'after the end' if has_ended else [*stage_starts()][-1]}"] += 1
        if victim == "worker":
            cluster.workers.pop(0).join()
            cluster.workers.append(cluster.start_worker())
            finish(driver)
        driver.join()
        if Path("run.zarr").exists():  # then it must be whole
            xr.testing.assert_identical(contents("run.zarr"), expected)
        finish(start(f"--scheduler {cluster.address} --overwrite"))
    print(f"\n{dynamics}: killed {dict(moments)}")
    assert sum(count for moment, count in moments.items() if "the end" in moment) < RUNS / 4
