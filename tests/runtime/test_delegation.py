"""The driver's stages give the same results on workers."""

import dask
import numpy as np
import pytest
import xarray as xr

import cnm_dask as cnm
from cnm_dask.analysis.surrogates import Surrogates
from cnm_dask.runtime import delegation
from cnm_dask.runtime.delegation import Delegate
from tests.helpers import waves


@pytest.mark.usefixtures("forked_workers")
def test_results_do_not_depend_on_the_workers(monkeypatch):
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
    with cnm.cluster(workers=2, memory_limit="2GB"):
        for result, alone in zip(results(), expected, strict=True):
            xr.testing.assert_identical(result, alone)
    assert stages == {f"{name} on workers" for name in ("Trials", "Forecasts", "Surrogates")}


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
