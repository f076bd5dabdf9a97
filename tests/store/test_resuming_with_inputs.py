"""An interrupted fit keeps only work that its inputs have no part in."""

import numpy as np
import pytest
import xarray as xr

import cnm_dask as cnm
from tests.helpers import save, waves


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def interrupt(estimator, source, stage):
    def stop(*args):
        raise KeyboardInterrupt

    with pytest.MonkeyPatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(f"cnm_dask.fitting.{stage}", stop)
        estimator.fit(source, store="run.zarr")


def test_the_model_is_learned_from_the_present_inputs(caplog):
    caplog.set_level("INFO", "cnm_dask")
    jet = np.random.default_rng(0).normal(size=32)
    save(xr.Dataset({"u": (("time", "x"), np.c_[jet, np.roll(jet, 1)])}), "flow.nc")
    model = cnm.CNM(2, dynamics="local", inputs="jet.npy")
    np.save("jet.npy", jet)
    interrupt(model, "flow.nc", "model_stages.Training")
    np.save("jet.npy", -jet)
    model.fit("flow.nc", store="run.zarr")
    assert "POD: taken over" in caplog.text
    np.testing.assert_array_equal(model._fitted.inputs["value"][:, 0], -jet)


def test_conditions_that_select_other_snapshots_start_afresh():
    """Both fits take 11 snapshots, but the stride begins anew where the condition changes."""
    record = waves(21, shape=(2, 3))[["u"]]
    save(record.isel(time=slice(11)).assign_attrs(rho=1, nu=1), "a.nc")
    save(record.isel(time=slice(11, None)).assign_attrs(rho=2, nu=1), "b.nc")
    source = ["a.nc", "b.nc"]
    interrupt(cnm.POD(stride=2, inputs="nu"), source, "fit.spatial_fields")
    resumed = cnm.POD(stride=2, inputs="rho").fit(source, store="run.zarr")
    taken = record["u"].values[np.r_[0:11:2, 11:21:2]].reshape(11, -1)
    squares = np.linalg.svd(taken - taken.mean(axis=0), compute_uv=False) ** 2
    np.testing.assert_allclose(resumed.energy_[:3], squares[:3] / 11, rtol=1e-5)
