import numpy as np
import pytest
import xarray as xr

import cnm_dask as cnm
from tests.helpers import save, svd_energies


def decaying(rank, snapshots=600, size=900):
    rng = np.random.default_rng(0)
    rows = (
        rng.standard_normal((snapshots, rank))
        / np.arange(1, rank + 1)
        @ rng.standard_normal((rank, size))
    )
    rows[:, 5] = np.nan
    return xr.Dataset(
        {"a": (("time", "x"), 100 + rows[:, :500]), "b": (("time", "y"), 7 * rows[:, 500:])}
    )


@pytest.fixture
def little_memory(monkeypatch):
    def shrink():
        for name in ("estimators.fitting.memory_per_task", "pod.plan.driver_memory"):
            monkeypatch.setattr(f"cnm_dask.{name}", lambda: 2_000_000)

    return shrink


@pytest.mark.parametrize("scale", ["none", "variable", "point"])
def test_the_leading_modes_are_those_of_the_exact_route(scale, little_memory, tmp_path):
    source = save(decaying(300), tmp_path / "in.zarr", time=10)
    exact = cnm.POD(rank=10, scale=scale).fit(source)
    little_memory()
    pod = cnm.POD(rank=10, scale=scale).fit(source, store=tmp_path / "run.zarr")
    np.testing.assert_allclose(pod.energy_, exact.energy_, rtol=1e-8)
    xr.testing.assert_allclose(pod.modes_, exact.modes_, atol=1e-4)
    stored = xr.open_zarr(tmp_path / "run.zarr", group="pod")
    assert 0 < stored.residual < 1e-6
    assert float(stored.total_energy) == pytest.approx(
        float(exact._fitted.groups["pod"].total_energy)
    )


def test_a_record_of_lower_rank_than_asked(little_memory):
    little_memory()
    record = decaying(4).fillna(0)
    expected = svd_energies(np.hstack([record.a, record.b]))[:4]
    np.testing.assert_allclose(cnm.POD(rank=10).fit(record).energy_, expected, rtol=1e-10)


def test_the_residual_is_true_and_a_poor_one_is_a_warning(little_memory, monkeypatch, caplog):
    little_memory()
    monkeypatch.setattr("cnm_dask.pod.krylov.KRYLOV_PASSES", 2)
    noise = np.random.default_rng(0).standard_normal((600, 700))
    pod = cnm.POD(rank=5).fit(noise)
    centred, vectors = (
        noise - noise.mean(axis=0),
        (pod.coefficients_ / np.sqrt(600 * pod.energy_)).values,
    )
    misfit = np.linalg.norm(
        centred @ centred.T @ vectors / 600 - vectors * pod.energy_.values, axis=0
    )
    assert f"residual of {misfit.max() / pod.energy_.values[0]:.1e}" in caplog.text
