"""The driver's stages give the same results on workers."""

import dask
import numpy as np
import pytest
import xarray as xr

import cnm_dask as cnm
from cnm_dask.analysis.surrogates import Surrogates
from cnm_dask.runtime import delegation, remote
from cnm_dask.runtime.delegation import Delegate
from tests.helpers import waves


@pytest.mark.usefixtures("forked_workers")
def test_results_do_not_depend_on_the_workers(monkeypatch, caplog):
    monkeypatch.setattr("cnm_dask.analysis.significance.N_SURROGATES", 9)
    record = waves(260, (2, 3))
    fitted, held_out = record.isel(time=slice(200)), record.isel(time=slice(200, None))

    def results():
        model = cnm.CNM(4, dynamics="local", rank=4).fit(fitted)
        skill = model.skill(held_out, horizon=2, members=3, forecasts=8)
        return model._fitted.local, skill, model.analyze()

    expected = results()
    stages = set()
    on_workers = Delegate.on_workers
    monkeypatch.setattr(Delegate, "on_workers", lambda *a: stages.add(a[1]) or on_workers(*a))
    monkeypatch.setattr(delegation, "_LEAST_GAIN", 0)
    monkeypatch.setattr(delegation, "_BYTES_PER_ROUND", 1)
    caplog.set_level("DEBUG", "cnm_dask.progress")
    with cnm.cluster(workers=2, memory_limit="2GB"):
        for result, alone in zip(results(), expected, strict=True):
            xr.testing.assert_identical(result, alone)
    assert stages == {"Local dynamics", "Forecasts", "Surrogates"}
    # No stage ends within one of these, which would end its bar.
    reports = [(entry.stage, entry.share) for entry in caplog.records if hasattr(entry, "share")]
    for stage in stages:
        within = reports[reports.index((stage, 0)) : reports.index((stage, 1))]
        assert {name for name, _ in within} == {stage}


def test_a_cluster_without_workers_is_not_waited_for():
    from distributed import Client

    options = {"processes": False, "protocol": "tcp://", "dashboard_address": None}
    with Client(n_workers=0, host="127.0.0.1", **options) as client:
        remote.patience_of[client] = "1ms"
        assert list(delegation.results_in_order("Sizes", abs, [-1] * 5, 0)) == [1] * 5


def test_short_work_and_one_worker_do_not_repay():
    delegate = Delegate(abs, nbytes=0)
    assert delegate.repays(60, speedup=2)
    assert not delegate.repays(1, speedup=100)
    assert not delegate.repays(1e6, speedup=1)
    with dask.config.set(scheduler="threads"):
        assert not delegate.repays(1e6, delegate.workers)


def test_skipping_a_surrogate_takes_as_many_numbers_as_drawing_it():
    points = np.random.default_rng(0).standard_normal((50, 2))
    surrogates = Surrogates.of(points - points.mean(axis=0), [(1, 15), (5, 7)], None)
    drawing, skipping = np.random.default_rng(1), np.random.default_rng(1)
    surrogates.draw(drawing)
    surrogates.skip(skipping)
    assert drawing.random() == skipping.random()
