"""Every kind of dynamics serves simulation, forecasts, skill, export and the report alike."""

import numpy as np
import pytest
import xarray as xr

import cnm_dask as cnm
from cnm_dask.dynamics.kinds import KINDS
from cnm_dask.settings import described
from tests.helpers import table, waves

SETTINGS = [kind for kind in KINDS if kind != "driven"]  # which is "local" with inputs


def test_each_kind_can_be_asked_for():
    assert set(described()["dynamics"].metavar.split("|")) == set(SETTINGS)


@pytest.mark.parametrize("kind", SETTINGS)
def test_a_stored_model_does_all_that_a_fresh_one_does(kind, tmp_path):
    record, later = waves(150), waves(60, seed=1)
    fresh = cnm.CNM(6, dynamics=kind, weights="grid").fit(record)
    fresh.save(tmp_path / "run.zarr")
    loaded = cnm.CNM.load(tmp_path / "run.zarr")
    simulation = loaded.simulate(20, members=3)
    xr.testing.assert_allclose(simulation, fresh.simulate(20, members=3))
    np.testing.assert_allclose(simulation.coefficients[:1], loaded.simulate(20).coefficients)
    assert loaded.simulate(5, start=4).label[0, 0] == 4

    for result in (simulation, loaded.forecast(later, 3, members=3)):
        fields = loaded.reconstruct(result).isel(member=1)
        expected = fresh.inverse_transform(result.coefficients.isel(member=1))
        np.testing.assert_allclose(table(fields), table(expected), atol=1e-8)
    opened = xr.open_dataset(tmp_path / "run.zarr", engine="cnm_dask")
    np.testing.assert_allclose(opened.u, loaded.reconstruct(loaded.simulate()).u)
    errors = loaded.skill(later, 1, forecasts=20).error
    assert errors.sel(predictor="model")[-1] < errors.sel(predictor="climatology")[-1]


def test_a_markov_simulation_steps_as_its_matrix_says():
    model = cnm.CNM(4, dynamics="markov").fit(waves(200))
    labels = model.simulate(20_000).label[0].values
    counts = np.zeros((4, 4))
    np.add.at(counts, (labels[1:], labels[:-1]), 1)
    np.testing.assert_allclose(counts / counts.sum(0), model.validation_.markov_matrix, atol=0.02)
