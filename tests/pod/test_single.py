import logging

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import cnm_dask as cnm
from tests.helpers import invoke, save, svd_energies, table, waves
from tests.pod.routes import force_route, power_law


@pytest.mark.parametrize("route", ["gram", "bands", "covariance", "krylov"])
def test_energies_of_a_small_wave_on_a_large_offset(route, monkeypatch):
    shape = (900, 150) if route == "covariance" else (200, 3000)
    rows = (101325 + power_law(*shape, 2)).astype("f4")
    force_route(monkeypatch, route)
    single = cnm.POD(rank=20, precision="single").fit(rows)
    expected = svd_energies(rows.astype(float))
    np.testing.assert_allclose(single.energy_, expected[:20], rtol=1e-5)
    assert np.abs(single.energy_ / expected[:20] - 1).max() > 1e-12, "the products were float64"
    ratios = single.explained_variance_ratio_
    np.testing.assert_allclose(ratios, expected[:20] / expected.sum(), rtol=1e-5)


@settings(max_examples=25)
@given(
    shape=st.sampled_from([(40, 500), (300, 30), (150, 200)]),
    slope=st.sampled_from([0, 2, 8]),
    size=st.sampled_from([1e-30, 1e-15, 1, 1e25]),
    offset=st.sampled_from([0, 1e4]),
    dtype=st.sampled_from(["f4", "f8"]),
    outlier=st.sampled_from([0, 1e3]),
)
def test_the_stated_accuracy_holds_and_weaker_modes_go(shape, slope, size, offset, dtype, outlier):
    rows = offset + power_law(*shape, slope)
    rows[0] += outlier
    rows = (size * rows).astype(dtype)
    expected = svd_energies(rows.astype(float))
    pod = cnm.POD(precision="single", n_modes=1).fit(rows)
    energies, accuracy = pod.energy_.values, 1e-6 * expected[0]
    np.testing.assert_allclose(energies, expected[: len(energies)], rtol=0, atol=accuracy)
    assert energies[-1] > 0.99 * accuracy and (expected[len(energies) :] < 2 * accuracy).all()
    assert float((pod.modes_.to_dataarray() ** 2).sum()) == pytest.approx(1, rel=1e-4)


@pytest.mark.parametrize("scale", ["none", "variable", "point"])
def test_fields_with_weights_and_a_mask(scale):
    record = waves().astype("f4")
    record["u"][:, 2, 3] = np.nan
    options = {"weights": "grid", "scale": scale, "rank": 4}
    double, single = (
        cnm.CNM(4, precision=precision, **options).fit(record) for precision in ("double", "single")
    )
    np.testing.assert_array_equal(single.labels_, double.labels_)
    for name in ("mean_", "centroids_"):
        xr.testing.assert_allclose(getattr(single, name), getattr(double, name), atol=1e-6)
    rebuilt = (model.inverse_transform(model.coefficients_) for model in (single, double))
    np.testing.assert_allclose(*map(table, rebuilt), atol=1e-4)


@pytest.mark.parametrize(("value", "said"), [(np.nan, "NaN"), (-np.inf, "infinite")])
@pytest.mark.parametrize("route", ["gram", "krylov"])
def test_a_bad_value_is_found(value, said, route, monkeypatch):
    force_route(monkeypatch, route)
    rows = power_law(100, 200, 2).astype("f4")
    rows[41, 7] = value
    with pytest.raises(cnm.InputError, match=f"{said} in snapshot 41"):
        cnm.POD(rank=3, precision="single").fit(rows)


def test_it_states_its_accuracy_and_is_not_reused_for_double(tmp_path, monkeypatch, caplog):
    monkeypatch.chdir(tmp_path)
    caplog.set_level(logging.INFO)
    cnm.POD(precision="single").fit(save(waves(), tmp_path / "in.zarr"), store="run.zarr")
    assert "each energy to 1e-06 of the largest" in caplog.text
    assert "differs in: precision" in " ".join(invoke("run in.zarr -o run.zarr").output.split())
