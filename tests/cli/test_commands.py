import json
import shutil
import subprocess
import sys
from types import SimpleNamespace

import numpy as np
import pytest
import xarray as xr
import zarr

import cnm_dask as cnm
from tests.helpers import file_hashes, invoke, save, waves


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    path = tmp_path_factory.mktemp("source") / "in.zarr"
    return save(waves().assign(area=waves().x + 1), path, time=1)


@pytest.fixture(autouse=True)
def in_a_folder_with_a_source(source, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(source, "in.zarr")


def test_a_whole_session():
    assert "16 modes stored" in invoke("pod in.zarr -o run.zarr --weights u=area,v=grid").stdout
    result = invoke("run in.zarr -o run.zarr --weights u=area,v=grid --clusters 6 --order 2")
    assert "POD: reused" in result.stderr
    assert "of u, v" in result.stderr
    assert "\x1b" not in result.output
    invoke("simulate run.zarr --name long --duration 100 --members 3 --seed 4")
    invoke("export run.zarr -o fields.zarr --name long")

    facts = json.loads(invoke("info run.zarr --json").stdout)
    assert (facts["clusters"], facts["order"], facts["snapshots"]) == (6, 2, 60)
    assert facts["simulations"]["long"] == {"members": 3, "steps": 201}
    model = cnm.CNM.load("run.zarr")
    expected = model.reconstruct(model.simulate(100.0, members=3, random_state=4))
    xr.testing.assert_allclose(xr.open_zarr("fields.zarr"), expected)
    xr.testing.assert_allclose(
        xr.open_dataset("run.zarr", engine="cnm_dask", simulation="long"), expected
    )

    invoke("simulate run.zarr --name long --duration 10 --overwrite")
    assert "long (1 x 21 steps)" in invoke("info run.zarr").stdout


@pytest.fixture
def troubles():
    def spoilt(value):
        dataset = waves()
        dataset["v"][13, 2, 2] = value
        return dataset

    for name, dataset in {
        "timeless": waves().rename(time="a").drop_vars("a"),
        "repeated": waves().isel(time=[0, 1, 2] * 5).drop_vars("time"),
        "constant": waves() * 0,
        "nan": spoilt(np.nan),
        "inf": spoilt(np.inf),
        "negative": waves().assign(area=waves().x - 1),
        "complex": waves() * 1j,
    }.items():
        save(dataset, f"{name}.zarr")
    cnm.CNM(4).fit("in.zarr", store="run.zarr")
    shutil.copytree("run.zarr", "newer.zarr")
    zarr.open_group("newer.zarr", use_consolidated=False).attrs["cnm_dask_format"] = 99


MISTAKES = {
    "run absent.zarr -o run.zarr --overwrite": "absent.zarr does not exist",
    "run in.zarr -o run.zarr --overwrite --variables w": "no variable 'w'",
    "run timeless.zarr -o run.zarr --overwrite": "No time axis",
    "run repeated.zarr -o run.zarr --overwrite --clusters 4": "only 3 distinct snapshots",
    "run in.zarr -o run.zarr --overwrite --clusters 61": "only 60 snapshots",
    "run constant.zarr -o run.zarr --overwrite": "constant in time",
    "run repeated.zarr -o run.zarr --overwrite --clusters 3 --order 14": "order of at most 13",
    "run nan.zarr -o run.zarr --overwrite": "'v' is NaN in snapshot 13",
    "run inf.zarr -o new.zarr": "'v' is infinite in snapshot 13",
    "run negative.zarr -o run.zarr --overwrite --weights area": "negative",
    "run complex.zarr -o run.zarr --overwrite": "is complex",
    "run in.zarr -o run.zarr": "--overwrite",
    "run in.zarr -o in.zarr --overwrite": "is the source",
    "run in.zarr -o in.zarr/run.zarr": "lies inside the source",
    "run in.zarr -o . --overwrite": "contains the source",
    "run in.zarr -o nan.zarr --overwrite": "not a run store",
    "run in.zarr -o newer.zarr --overwrite": "Upgrade cnm-dask",
    "run in.zarr -o new.zarr --workers 0": "number of workers",
    "run in.zarr -o new.zarr --memory-limit 2": "no usable memory limit",
    "run in.zarr -o new.zarr --workers 2 --cluster-config a.yaml": "Choose one place",
    "info newer.zarr": "Upgrade cnm-dask",
    "info in.zarr": "not a finished run store",
    "simulate run.zarr --name default": "'default' exists",
    "simulate run.zarr --name ../pod --overwrite": "cannot name a simulation",
    "export run.zarr -o out.zarr --name other": "no simulation 'other'",
    "export run.zarr -o run.zarr/fields": "lies inside",
    "export run.zarr -o in.zarr --overwrite": "not an earlier export",
}


def test_each_mistake_gets_one_message_and_changes_no_file(troubles, tmp_path):
    before, entries = file_hashes(tmp_path), sorted(tmp_path.iterdir())
    for line, message in MISTAKES.items():
        result = invoke(line)
        assert (line, result.exit_code, result.stdout) == (line, 2, "")
        assert message in result.stderr.splitlines()[-1]
        assert result.stderr.count("Error:") == 1
        assert (file_hashes(tmp_path), sorted(tmp_path.iterdir())) == (before, entries)


def test_debug_shows_the_exception():
    with pytest.raises(cnm.InputError):
        invoke("info absent.zarr --debug")


@pytest.mark.parametrize(
    ("line", "unneeded"),
    [
        ("--help", {"numpy", "xarray", "dask", "zarr"}),
        ("run --help", {"numpy", "xarray", "dask", "zarr"}),
        ("pod in.zarr -o out.zarr", {"sklearn", "dask_ml", "matplotlib"}),
    ],
)
def test_nothing_heavy_is_loaded_and_no_worker_started(line, unneeded):
    script = """
import atexit, multiprocessing.process, runpy, sys
multiprocessing.process.BaseProcess.start = None
atexit.register(lambda: print(*sys.modules))
runpy.run_module("cnm_dask", run_name="__main__")
"""
    done = subprocess.run(
        [sys.executable, "-c", script, *line.split()],
        capture_output=True,
        encoding="utf-8",
        check=True,
    )
    loaded = set(done.stdout.splitlines()[-1].split())
    assert "typer" in loaded
    assert not unneeded & loaded


def test_select_then_run_then_report():
    invoke("pod in.zarr -o run.zarr")
    grid = invoke("select run.zarr --clusters 4,6 --order 1,2,40 --members 3").stdout
    chosen = json.loads(invoke("info run.zarr --json").stdout)["selection"]
    assert f"--clusters {chosen['chosen_clusters']} --order {chosen['chosen_order']}" in grid
    assert invoke("select run.zarr").exit_code == 2
    assert "Verdict" in invoke("run in.zarr -o run.zarr --clusters auto --order auto").stdout
    model = cnm.CNM.load("run.zarr")
    assert model.selection_.order.values.tolist() == [1, 2, 40]
    assert len(model.cluster_centers_) == chosen["chosen_clusters"]
    assert invoke("report run.zarr -o page.html").stdout.split()[-1].endswith("page.html")
    assert "--overwrite" in invoke("report run.zarr -o page.html").stderr


def test_a_dry_run_reads_and_writes_nothing(tmp_path, monkeypatch, small_blocks):
    small_blocks()
    monkeypatch.delattr("cnm_dask.data.formats.zarr_chunks.ChunkFiles._select")
    rows = dict(
        row.split(maxsplit=1)
        for row in invoke("run in.zarr -o run.zarr --dry-run").stdout.splitlines()
    )
    assert "staged" in rows["Route"]
    assert rows["Passes"] == "1 over the source, 2 over the staged copy"
    assert rows["Scratch"] == f"{60 * 154 * 8 / 1024:.2f} kiB"
    assert [path.name for path in tmp_path.iterdir()] == ["in.zarr"]


@pytest.mark.parametrize(
    ("shape", "options", "message"),
    [
        ((100_000, 200_000), "", "with a --rank of at most"),
        ((400, 10**6), "--dry-run", "larger disk"),
    ],
)
def test_what_cannot_fit_is_refused_at_once(shape, options, message, monkeypatch):
    monkeypatch.setattr("shutil.disk_usage", lambda path: SimpleNamespace(free=10**8))
    zarr.create_array("huge.zarr", shape=shape, chunks=(400, 10_000), dtype="f4")
    result = invoke(f"pod huge.zarr --time-dim 0 -o run.zarr {options}")
    assert (result.exit_code, message in result.stderr) == (2, True)
