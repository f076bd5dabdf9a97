"""The templates against a real SLURM and a real MPI. Run `make test-hpc`."""

import os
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
SMALL_JOB = {"queue": "flow", "account": "flow", "cores": 2, "processes": 1, "memory": "2GB"}
SMALL_JOB["scheduler_options"] = {"host": "127.0.0.1", **DASHBOARD}
MPI_ON_LOOPBACK = {"interface": "lo", "worker_options": DASHBOARD, **DASHBOARD}


@pytest.fixture(autouse=True)
def source(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    save(waves(60, (400, 500)), "in.zarr", time=1)


def write_config(name, template, section, options):
    config = yaml.safe_load((CONFIGS / template).read_text())
    config[section] |= options
    Path(name).write_text(yaml.safe_dump(config))


def run(template, section, options, *launcher):
    write_config("a.yaml", template, section, options)
    done = subprocess.run(
        [*launcher, sys.executable, *RUN.split()], encoding="utf-8", capture_output=True
    )
    print(done.stderr)
    return done


def assert_same_as_local(source="in.zarr", clusters=5, order=2):
    cnm.CNM(clusters, order).fit(source, store="local.zarr")
    trees = (xr.open_datatree(name, engine="zarr") for name in ("run.zarr", "local.zarr"))
    xr.testing.assert_identical(*trees)


def assert_no_job_is_left():
    time.sleep(3)  # a cancelled job is listed while it completes
    assert subprocess.check_output(["squeue", "--noheader"]) == b""


def slurm(template, queue="flow"):
    return run(template, "SLURMCluster", SMALL_JOB | {"queue": queue})


@pytest.mark.parametrize("template", ["slurm.yaml", "slurm_adaptive.yaml"])
def test_slurm(template):
    assert slurm(template).returncode == 0
    assert any("Start worker at" in log.read_text() for log in Path("dask-logs").iterdir())
    assert_no_job_is_left()
    assert_same_as_local()


def test_slurm_refuses_an_unknown_queue():
    done = slurm("slurm.yaml", queue="absent")
    assert (done.returncode, "invalid partition" in done.stderr) == (2, True)


@pytest.mark.parametrize(
    ("script", "options"), [("slurm_driver.sh", []), ("slurm_mpi.sh", ["--ntasks=4"])]
)
def test_a_job_script_runs_once_it_is_filled_in(script, options, monkeypatch):
    os.rename("in.zarr", "flow.zarr")
    Path(script).write_text((CONFIGS / script).read_text().replace("FILL_IN", "flow"))
    write_config("slurm.yaml", "slurm.yaml", "SLURMCluster", SMALL_JOB)
    write_config("mpi.yaml", "mpi.yaml", "dask_mpi.initialize", MPI_ON_LOOPBACK)
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)
    for name in ("OMPI_ALLOW_RUN_AS_ROOT", "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM"):
        monkeypatch.setenv(name, "1")
    # The node claims more cores than the machine may have, so ranks cannot be tied to cores.
    monkeypatch.setenv("OMPI_MCA_hwloc_base_binding_policy", "none")
    done = subprocess.run(["sbatch", "--wait", "--output=job.log", *options, script])
    print(log := Path("job.log").read_text())
    assert (done.returncode, log.count("Wrote"), "Dask cluster with" in log) == (0, 1, True)
    assert_no_job_is_left()
    assert_same_as_local("flow.zarr", 50, 3)


def test_mpi():
    launcher = ["mpirun", "--allow-run-as-root", "--oversubscribe", "-n", "4"]
    done = run("mpi.yaml", "dask_mpi.initialize", MPI_ON_LOOPBACK, *launcher)
    assert (done.returncode, "cluster with 2 workers" in done.stderr) == (0, True)
    assert done.stdout.count("Wrote") == 1
    assert_same_as_local()
