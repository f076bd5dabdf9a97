"""A driver is killed outright in each stage, and the same fit is started again."""

import logging
import shutil
import signal
from functools import cache

import pytest
import xarray as xr

import cnm_dask as cnm
from tests import forking
from tests.helpers import save, waves

BLOCK_BYTES = 100_000
KILLED_FIT = """
import itertools, os, pkgutil, signal, sys
import dask
import cnm_dask as cnm, cnm_dask.pod.plan as plan

plan.BLOCK_BYTES, plan._COLUMN_SHARE = {block_bytes}, 0
pkgutil.resolve_name("cnm_dask.runtime.resources")._PROCESS_BYTES = 10**15  # so it stages
dask.config.set(scheduler="synchronous")
owner, name = pkgutil.resolve_name("{owner}"), "{name}"
original, calls = getattr(owner, name), itertools.count(1)

def fatal(*args, **kwargs):
    if next(calls) == {call}:
        os.kill(os.getpid(), signal.SIGKILL)
    return original(*args, **kwargs)

setattr(owner, name, fatal)
cnm.CNM(5, 2).fit("in.zarr", store="run.zarr")
"""


@pytest.fixture(autouse=True)
def source(tmp_path, monkeypatch, small_blocks, caplog):
    small_blocks(BLOCK_BYTES)
    caplog.set_level(logging.INFO)
    monkeypatch.chdir(tmp_path)
    return save(waves(20, (40, 200))[["u"]], tmp_path / "in.zarr", time=1)


def contents(store):
    tree = xr.open_datatree(store, engine="zarr").load()
    for name in ("listing", "paths"):  # each test has its own copy of the source
        del tree.attrs["source"][name]
    return tree


@cache
def unbroken():
    cnm.CNM(5, 2).fit("in.zarr", store="unbroken.zarr")
    return contents("unbroken.zarr")


def counting(monkeypatch, owner, name):
    calls, original = [], getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *args: calls.append(name) or original(*args))
    return calls


@pytest.mark.parametrize(
    ("target", "call", "tiles_left", "slabs_left", "clustered"),
    [
        ("cnm_dask.pod.staging:Staged.write", 11, 10, range(14, 15), False),
        ("cnm_dask.pod.kernels.gram_of_slab", 11, 0, range(4, 14), False),
        ("cnm_dask.fitting.model_stages.k_means", 1, 0, [0], False),
        ("cnm_dask.fitting.model_stages.validate", 1, 0, [0], True),
        ("cnm_dask.store.writing._write", 5, 0, [0], True),
        ("cnm_dask.store.output:Workspace.publish", 1, 0, [0], True),
    ],
)
def test_a_killed_fit_goes_on_to_the_same_result(
    target, call, tiles_left, slabs_left, clustered, tmp_path, monkeypatch, caplog
):
    owner, name = target.rsplit(".", 1)
    script = KILLED_FIT.format(block_bytes=BLOCK_BYTES, owner=owner, name=name, call=call)
    assert forking.exit_code(forking.start(script, tmp_path)) == -signal.SIGKILL
    with pytest.raises(cnm.InputError, match="unfinished"):
        cnm.CNM.load("run.zarr")

    tiles = counting(monkeypatch, cnm.pod.staging.Staged, "write")
    slabs = counting(monkeypatch, cnm.pod.kernels, "gram_of_slab")
    cnm.CNM(5, 2).fit("in.zarr", store="run.zarr")
    assert len(tiles) == tiles_left
    assert len(slabs) in slabs_left
    assert ("Clusters: taken over" in caplog.text) == clustered
    assert sorted(path.name for path in tmp_path.iterdir()) == ["in.zarr", "run.zarr"]

    xr.testing.assert_identical(contents("run.zarr"), unbroken())


@pytest.mark.parametrize("change", ["source", "setting"])
def test_a_change_after_an_interruption_is_noticed(change, source, tmp_path, monkeypatch, caplog):
    def interrupt(*args):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr("cnm_dask.fitting.model_stages.k_means", interrupt)
        cnm.CNM(5).fit(source, store="run.zarr", scratch="scratch")
    assert any((tmp_path / "scratch").iterdir())
    if change == "source":
        shutil.copy(source / "u" / "3.0.0", source / "u" / "9.0.0")
    scale = "point" if change == "setting" else "none"
    model = cnm.CNM(5, scale=scale).fit(source, store="run.zarr", scratch="scratch")
    assert "starting afresh" in caplog.text
    xr.testing.assert_equal(model.energy_, cnm.POD(scale=scale).fit(source).energy_)
    assert not any((tmp_path / "scratch").iterdir())


def test_a_large_pod_outlasts_an_order_that_was_too_high(source, monkeypatch, caplog):
    monkeypatch.setattr("cnm_dask.store.resuming._PRECIOUS_BYTES", 1)
    with pytest.raises(cnm.InputError, match="order of at most"):
        cnm.CNM(5, 19).fit(source, store="run.zarr")
    cnm.CNM(5, 1).fit(source, store="run.zarr")
    assert "POD: taken over" in caplog.text
