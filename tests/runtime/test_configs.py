"""The templates, mistakes in configs, and the release of jobs, with stand-ins for qsub and qdel."""

import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest
from distributed import LocalCluster
from distributed.security import Security

import cnm_dask as cnm
from cnm_dask.runtime.cluster_config import read_config
from cnm_dask.runtime.cluster_kinds import queue_cluster
from tests.helpers import invoke

CONFIGS = Path(__file__).parents[2] / "cluster_configs"
LOOPBACK = "scheduler_options: {host: 127.0.0.1, dashboard_address: '127.0.0.1:0'}"


def filled_in(name, folder, *changes):
    text = invoke(f"cluster-config {name}").stdout.replace("FILL_IN", "flow")
    for old, new in (("# interface:", f"{LOOPBACK} #"), *changes):
        assert old in text
        text = text.replace(old, new)
    (folder / name).write_text(text)
    return folder / name


@pytest.fixture
def batch_log(tmp_path, monkeypatch):
    """Jobs are accepted and never start."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", f"{tmp_path}{os.pathsep}{os.environ['PATH']}")
    scripts = {"qsub": "echo $$ | tee -a submitted", "qdel": "echo $1 >> cancelled"}
    for name, line in scripts.items():
        (tmp_path / name).write_text(f"#!/bin/sh\n{line}\n")
        (tmp_path / name).chmod(0o755)
    return lambda name: sorted((tmp_path / name).read_text().split())


def test_every_template_is_listed_and_printed():
    listing = invoke("cluster-config").stdout
    for path in CONFIGS.iterdir():
        assert path.name in listing
        assert invoke(f"cluster-config {path.name}").stdout == path.read_text()


@pytest.mark.parametrize("sizing", ["", "_adaptive"])
@pytest.mark.parametrize(
    ("system", "lines"),
    [
        ("pbs", ["#PBS -q flow", "#PBS -A flow", "-l select=1:ncpus=16:mem=60GB", "=01:00:00"]),
        ("slurm", ["#SBATCH -p flow", "#SBATCH -A flow", "--cpus-per-task=16", "-t 01:00:00"]),
    ],
)
def test_the_generated_job_script(system, lines, sizing, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with queue_cluster(read_config(filled_in(f"{system}{sizing}.yaml", tmp_path))) as queue:
        script = queue.job_script()
    for line in (*lines, sys.executable, "--nthreads 4", "--nworkers 4"):
        assert line in script
    assert ("--lifetime 52m" in script) == bool(sizing)


def test_jobs_that_never_start_are_released_at_the_time_limit(batch_log, tmp_path, capsys):
    config = filled_in("pbs.yaml", tmp_path, ("timeout: 2h", "timeout: 1s"))
    with pytest.raises(cnm.ClusterError, match=r"After 1 s .* 0 of 1 workers"), cnm.cluster(config):
        pass
    assert "Waiting for workers: 0 of 1" in capsys.readouterr().err
    assert len(batch_log("submitted")) == 4
    assert batch_log("cancelled") == batch_log("submitted")


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_releases_the_jobs(number, batch_log, tmp_path):
    script = f"import cnm_dask\nwith cnm_dask.cluster('{filled_in('pbs.yaml', tmp_path)}'): pass"
    with subprocess.Popen([sys.executable, "-c", script], stderr=subprocess.PIPE) as driver:
        next(line for line in driver.stderr if b"Waiting for workers" in line)
        driver.send_signal(number)
        driver.communicate()
    assert batch_log("cancelled") == batch_log("submitted") != []


def test_a_refused_job_is_reported_at_once(batch_log, tmp_path):
    (tmp_path / "qsub").write_text("#!/bin/sh\necho Unknown queue >&2; exit 1\n")
    config = filled_in("pbs.yaml", tmp_path)
    with (
        pytest.raises(cnm.InputError, match=r"refused the job \(Unknown queue"),
        cnm.cluster(config),
    ):
        pass


def test_a_scheduler_behind_tls(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    keys = Security.temporary()
    for name, text in {"ca.pem": keys.tls_ca_file, "client.pem": keys.tls_client_cert}.items():
        Path(name).write_text(text)
    Path("client.key").write_text(keys.tls_client_key)
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "protocol": "tls"}
    with LocalCluster(n_workers=1, processes=False, security=keys, **options) as local:
        plain, tls = (CONFIGS / "existing_scheduler.yaml").read_text().split("Dask's.\n")
        plain = plain.replace("tcp://127.0.0.1:8786", local.scheduler_address)
        Path("a.yaml").write_text(f"{plain}\n{tls.replace('# ', '')}")
        with cnm.cluster("a.yaml") as client:
            assert client.submit(abs, -1).result() == 1


def test_the_laptop_config_starts_what_it_says():
    with cnm.cluster(CONFIGS / "laptop.yaml") as client:
        workers = client.scheduler_info()["workers"].values()
        assert [worker["memory_limit"] for worker in workers] == [2e9, 2e9]
    assert read_config(CONFIGS / "large_node.yaml").options["threads_per_worker"] == 4


@pytest.mark.parametrize(
    ("content", "message"),
    [
        *(
            ("LocalCluster:\n  nworkers: 2".encode(encoding), "Did you mean 'n_workers'")
            for encoding in ("utf-8", "utf-8-sig", "utf-16")
        ),
        ("# für uns\nLocalCluster:\n  n_workers: 2".encode("cp1252"), "UTF-8"),
        (b"LocalCluster:\n\tn_workers: 2", "indented with spaces"),
        (b"LocalCluster:\n  threads_per_worker: '1'", "must be a whole number"),
        (b"SlurmCluster: {}", "Did you mean 'SLURMCluster'"),
        (b"SLURMCluster: {acount: a}\nscale: {jobs: 1}", "Did you mean 'account'"),
        (b"SLURMCluster: {}\nadapt: {maximum_job: 1}", "Did you mean 'maximum_jobs'"),
        (b"SLURMCluster: {}", "need one of the sections scale and adapt"),
        (b"PBSCluster:\n  walltime: 1:30:00\nscale: {jobs: 1}", "Quote the walltime"),
        (b"LocalCluster:\ndistributed: {worker: {memroy: {}}}", "Did you mean 'memory'"),
        (b"LocalCluster:\nwait_for_workers: {timeout: soon}", "must be a duration"),
        (b"Client: {scheduler_file: absent.json, timeout: 0.1s}", "does not exist"),
        (b"dask_mpi.initialize: {nthread: 1}", "Did you mean 'nthreads'"),
        ((CONFIGS / "slurm.yaml").read_bytes(), "Fill in queue and account"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_an_unusable_config_names_the_cause(content, message, tmp_path):
    (tmp_path / "a.yaml").write_bytes(content)
    with pytest.raises(cnm.InputError, match=message), cnm.cluster(tmp_path / "a.yaml"):
        pass
