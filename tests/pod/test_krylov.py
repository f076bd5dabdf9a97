import gc
import logging
import weakref

import numpy as np
import pytest
import xarray as xr

import cnm_dask as cnm
from cnm_dask.pod import gram
from cnm_dask.pod.eigen import solve_eigenproblem
from cnm_dask.pod.holding import Held
from cnm_dask.runtime.resources import Resources
from tests.helpers import save, svd_energies
from tests.pod.routes import force_route, power_law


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
    return lambda: force_route(monkeypatch, "krylov")


@pytest.mark.parametrize("scale", ["none", "variable", "point"])
def test_the_leading_modes_are_those_of_the_exact_route(scale, little_memory, tmp_path):
    source = save(decaying(300), tmp_path / "in.zarr", time=10)
    exact = cnm.POD(rank=10, scale=scale).fit(source)
    little_memory()
    pod = cnm.POD(rank=10, scale=scale).fit(source, store=tmp_path / "run.zarr")
    np.testing.assert_allclose(pod.energy_, exact.energy_, rtol=1e-8)
    xr.testing.assert_allclose(pod.modes_, exact.modes_, atol=1e-4)
    stored = xr.open_zarr(tmp_path / "run.zarr", group="pod")
    assert 0 < stored.residual < 4e-5
    assert float(stored.total_energy) == pytest.approx(
        float(exact._fitted.groups["pod"].total_energy)
    )


def test_a_record_of_lower_rank_than_asked(little_memory):
    little_memory()
    record = decaying(4).fillna(0)
    expected = svd_energies(np.hstack([record.a, record.b]))[:4]
    np.testing.assert_allclose(cnm.POD(rank=10).fit(record).energy_, expected, rtol=1e-10)


@pytest.mark.parametrize("slope", [1.4, 4, 9])
@pytest.mark.parametrize("offset", [0, 101325])
def test_float32_passes_cost_no_accuracy(slope, offset, monkeypatch, caplog):
    force_route(monkeypatch, "krylov")
    caplog.set_level(logging.INFO)
    rows = offset + power_law(700, 900, slope)
    expected = 900 * np.arange(1, 21.0) ** -slope
    energies = cnm.POD(rank=20).fit(rows).energy_
    np.testing.assert_allclose(energies, expected, rtol=1e-8, atol=1e-14 * expected[0])
    assert "Krylov" in caplog.text and "too slowly" not in caplog.text


def test_the_residual_is_true_and_a_poor_one_is_a_warning(little_memory, monkeypatch, caplog):
    little_memory()
    monkeypatch.setattr("cnm_dask.pod.routes._FEWEST_PASSES", 2)
    noise = np.random.default_rng(0).standard_normal((600, 700))
    pod = cnm.POD(rank=5).fit(noise)
    centred, energies = noise - noise.mean(axis=0), pod.energy_.values
    vectors = pod.coefficients_.values / np.sqrt(600 * energies)
    misfit = np.linalg.norm(centred @ centred.T @ vectors / 600 - vectors * energies, axis=0)
    assert f"within {(misfit / energies).max():.1e} of an exact one" in caplog.text
    assert float(pod._fitted.pod.residual) == pytest.approx(misfit.max() / energies[0])


@pytest.mark.parametrize("shape", [(600, 700), (900, 500)], ids=["gram", "covariance"])
def test_a_flat_spectrum_falls_back_to_the_exact_route(shape, tmp_path, monkeypatch, caplog):
    force_route(monkeypatch, "krylov, then exact")
    caplog.set_level(logging.INFO)
    noise = np.random.default_rng(0).standard_normal(shape)
    noise[7, 3] = np.nan
    record = xr.Dataset({"u": (("time", "x"), noise)})
    options = {"rank": 5, "missing": "drop-points"}
    pod = cnm.POD(**options).fit(record, store=tmp_path / "run.zarr")
    assert "Krylov" in caplog.text and "Going on by the" in caplog.text
    assert caplog.text.count("are missing") == 1
    np.testing.assert_allclose(pod.energy_, svd_energies(np.delete(noise, 3, 1))[:5], rtol=1e-12)
    cnm.CNM(3, **options).fit(record, store=tmp_path / "run.zarr")
    assert "reused" in caplog.text


@pytest.mark.parametrize("slope", [0, 1.4])
def test_a_few_pairs_of_a_large_matrix_equal_lapacks(slope, monkeypatch):
    monkeypatch.setattr("cnm_dask.pod.eigen._QUICK_SIDE", 100)
    rows = power_law(700, 720, slope) + 0.01 * np.random.default_rng(1).normal(size=(700, 720))
    matrix, sizes, eigh = rows @ rows.T, [], np.linalg.eigh
    monkeypatch.setattr(np.linalg, "eigh", lambda a, **kw: sizes.append(len(a)) or eigh(a, **kw))
    values, vectors = solve_eigenproblem(matrix, 5, single=False)
    assert (700 in sizes) == (slope == 0)
    expected, columns = eigh(matrix)
    np.testing.assert_allclose(values, expected[:-6:-1], rtol=1e-13)
    np.testing.assert_allclose(np.abs(vectors), np.abs(columns[:, :-6:-1]), atol=1e-12)


def test_a_fallback_that_needs_the_room_lets_the_held_source_go(tmp_path, monkeypatch):
    force_route(monkeypatch, "krylov, then exact")
    noise = np.random.default_rng(0).standard_normal((600, 700))
    source = save(xr.Dataset({"u": (("time", "x"), noise)}), tmp_path / "in.zarr", x=100)
    room = noise.nbytes + 4 * 8 * 600**2 - 1  # a byte short of the eigenproblem's need
    resources = Resources(10**9, 2, False, room, room)
    monkeypatch.setattr("cnm_dask.fitting.fit.present_resources", lambda: resources)
    held, start, solve = [], Held.__init__, gram.solve_eigenproblem

    def solving(*problem):
        gc.collect()
        assert [reference() for reference in held] == [None]
        return solve(*problem)

    monkeypatch.setattr(Held, "__init__", lambda *a: held.append(weakref.ref(a[0])) or start(*a))
    monkeypatch.setattr(gram, "solve_eigenproblem", solving)
    np.testing.assert_allclose(cnm.POD(rank=5).fit(source).energy_, svd_energies(noise)[:5])
    assert len(held) == 2
