"""The templates against a real SLURM and a real MPI. Run `make test-hpc`."""

import subprocess
import sys
import time
from pathlib import Path

import pytest
import xarray as xr
import yaml

import cnm_dask as cnm
from tests.helpers import save, waves

CONFIGS = Path(__file__).parents[2] / "cluster_configs"
RUN = "-m cnm_dask run in.zarr -o run.zarr --clusters 5 --order 2 --cluster-config a.yaml"
DASHBOARD = {"dashboard_address": "127.0.0.1:0"}


@pytest.fixture(autouse=True)
def source(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    save(waves(60, (400, 500)), "in.zarr", time=1)


def run(template, section, options, *launcher):
    config = yaml.safe_load((CONFIGS / template).read_text())
    config[section] |= options
    Path("a.yaml").write_text(yaml.safe_dump(config))
    done = subprocess.run(
        [*launcher, sys.executable, *RUN.split()], encoding="utf-8", capture_output=True
    )
    print(done.stderr)
    return done


def assert_same_as_local():
    cnm.CNM(5, 2).fit("in.zarr", store="local.zarr")
    trees = (xr.open_datatree(name, engine="zarr") for name in ("run.zarr", "local.zarr"))
    xr.testing.assert_identical(*trees)


def slurm(template, queue="flow"):
    job = {"queue": queue, "account": "flow", "cores": 2, "processes": 1, "memory": "2GB"}
    local = {"scheduler_options": {"host": "127.0.0.1", **DASHBOARD}}
    return run(template, "SLURMCluster", job | local)


@pytest.mark.parametrize("template", ["slurm.yaml", "slurm_adaptive.yaml"])
def test_slurm(template):
    assert slurm(template).returncode == 0
    assert any("Start worker at" in log.read_text() for log in Path("dask-logs").iterdir())
    time.sleep(3)  # a cancelled job is listed while it completes
    assert subprocess.check_output(["squeue", "--noheader"]) == b""
    assert_same_as_local()


def test_slurm_refuses_an_unknown_queue():
    done = slurm("slurm.yaml", queue="absent")
    assert (done.returncode, "invalid partition" in done.stderr) == (2, True)


def test_mpi():
    launcher = ["mpirun", "--allow-run-as-root", "--oversubscribe", "-n", "4"]
    options = {"interface": "lo", "worker_options": DASHBOARD, **DASHBOARD}
    done = run("mpi.yaml", "dask_mpi.initialize", options, *launcher)
    assert (done.returncode, "cluster with 2 workers" in done.stderr) == (0, True)
    assert done.stdout.count("Wrote") == 1
    assert_same_as_local()
