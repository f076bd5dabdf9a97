"""A store that lacks some of its POD's modes works by its centroid fields."""

import numpy as np
import pytest
import xarray as xr

import cnm_dask as cnm
from tests.helpers import table
from tests.inference.noise import red_noise


@pytest.mark.parametrize("cut", [{"rank": 20}, {"precision": "single"}], ids=str)
def test_a_cut_model_gives_the_same_after_loading(cut, tmp_path):
    mixing = np.random.default_rng(0).standard_normal((60, 200))
    values = (red_noise(0, (160, 60), 0.7) / np.arange(1, 61) ** 2.2) @ mixing
    values[:, 5] = np.nan
    record = xr.Dataset({"u": (("time", "x"), values[:, 1:]), "p": ("time", values[:, 0])})
    seen, unseen = record.isel(time=slice(120)), record.isel(time=slice(120, None))
    fresh = cnm.CNM(6, scale="point", **cut).fit(seen, store=tmp_path / "run.zarr")
    loaded = cnm.CNM.load(tmp_path / "run.zarr")
    assert loaded.modes_.sizes["mode"] < loaded.energy_.size

    offsets = table(unseen)[:, None] - table(loaded.centroids_, "cluster")
    distances = np.nansum(offsets**2 / table(seen).var(axis=0), axis=2)
    np.testing.assert_array_equal(loaded.predict(unseen), distances.argmin(axis=1))
    np.testing.assert_array_equal(loaded.predict(seen), fresh.labels_)
    for use in (
        lambda model: model.forecast(unseen, 3, members=2),
        lambda model: model.simulate(5, start=unseen),
        lambda model: model.skill(unseen, 2, members=2, forecasts=4),
    ):
        xr.testing.assert_allclose(use(loaded), use(fresh), atol=1e-7)
