import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.distance import pdist

import cnm_dask as cnm
from tests.helpers import save, svd_energies, table, waves


@st.composite
def records(draw):
    """A dataset in some layout, the settings to fit it with, and the same values in memory."""
    rng = np.random.default_rng(draw(st.integers(0, 2**32 - 1)))
    count = draw(st.integers(3, 40))
    variables, weights, chunks = {}, {}, {"time": draw(st.integers(1, count))}
    weighted = draw(st.booleans())
    for name in "ab"[: draw(st.integers(1, 2))]:
        shape = draw(st.lists(st.integers(1, 5), max_size=3))
        dims = [f"{name}{axis}" for axis in range(len(shape))]
        chunks |= {dim: draw(st.integers(1, n)) for dim, n in zip(dims, shape, strict=True)}
        dtype = draw(st.sampled_from(["float64", "float32", "int16", "uint8"]))
        values = rng.uniform(0, 200, (count, *shape)).astype(dtype)
        if dtype.startswith("float") and values[0].size > 1 and draw(st.booleans()):
            values.reshape(count, -1)[:, 1:][:, rng.random(values[0].size - 1) < 0.3] = np.nan
        order = draw(st.permutations(["time", *dims]))
        variables[name] = xr.DataArray(values, dims=["time", *dims]).transpose(*order)
        weights[name] = xr.DataArray(rng.uniform(0.1, 3, shape), dims=dims).transpose()
    options = {
        "weights": weights if weighted else None,
        "scale": draw(st.sampled_from(["none", "variable", "point"])),
    }
    return xr.Dataset(variables), options, draw(st.sampled_from([None, chunks]))


def weighted_rows(dataset, weights, scale):
    columns = []
    for name, field in dataset.items():
        values = table(dataset[[name]])
        weight = (weights[name] if weights else 1) * xr.ones_like(field.isel(time=0), dtype=float)
        weight = weight.transpose(*field.isel(time=0).dims).values.ravel()
        unmasked = ~np.isnan(values[0])
        values, weight = values[:, unmasked], weight[unmasked]
        variance = values.var(axis=0)
        if scale == "point":
            weight = weight / np.where(variance > 0, variance, np.inf)
        if scale == "variable":
            weight = weight / np.average(variance, weights=weight)
        columns.append(values * np.sqrt(weight))
    return np.hstack(columns)


@settings(max_examples=40)
@given(record=records(), block_bytes=st.sampled_from([600, 3_000, 10**6]))
def test_any_layout_matches_the_svd(record, block_bytes, small_blocks):
    small_blocks(block_bytes)
    dataset, options, chunks = record
    source = dataset.chunk(chunks) if chunks else dataset
    pod = cnm.POD(n_modes=3, **options).fit(source)

    rows = weighted_rows(dataset, **options)
    expected = svd_energies(rows)
    rank = pod.energy_.size
    np.testing.assert_allclose(pod.energy_, expected[:rank], rtol=0, atol=1e-12 * expected[0])
    assert expected[rank:].sum() <= 1e-12 * expected[0]
    np.testing.assert_allclose(
        pdist(pod.coefficients_), pdist(rows), atol=1e-6 * expected[0] ** 0.5
    )
    np.testing.assert_allclose(pod.transform(source), pod.coefficients_, atol=1e-6 * rows.std())
    restored = pod.inverse_transform(pod.coefficients_)
    for name, field in dataset.items():
        assert restored[name].dims == field.dims
        np.testing.assert_allclose(restored[name], field, atol=1e-4)


@pytest.mark.parametrize("shape", [(50, 400), (400, 50)], ids=["gram", "covariance"])
def test_a_large_offset_in_float32_costs_no_accuracy(shape, small_blocks):
    small_blocks(20_000)
    pressure = (101325 + np.random.default_rng(0).uniform(-1, 1, shape)).astype(np.float32)
    expected = svd_energies(pressure.astype(np.float64) - 101325)
    np.testing.assert_allclose(cnm.POD().fit(pressure).energy_[:20], expected[:20], rtol=1e-9)


@pytest.mark.parametrize("snapshots", [30, 200], ids=["gram", "covariance"])
@pytest.mark.parametrize("chunks", [{"time": 1}, {"x": 2}, {"time": 7, "y": 3, "x": 4}], ids=str)
def test_stored_chunks_change_nothing(snapshots, chunks, tmp_path, small_blocks):
    dataset = waves(snapshots)
    expected = cnm.POD(n_modes=4).fit(dataset)
    small_blocks(12_000)
    pod = cnm.POD(n_modes=4).fit(
        save(dataset, tmp_path / "in.zarr", **chunks), store=tmp_path / "o"
    )
    xr.testing.assert_allclose(pod.coefficients_[:, :4], expected.coefficients_[:, :4], atol=1e-10)
    xr.testing.assert_allclose(pod.modes_, expected.modes_, atol=1e-10)
    xr.testing.assert_allclose(pod.mean_, dataset.mean("time"), rtol=1e-12)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["in.zarr", "o"]


def test_modes_are_orthonormal_in_the_weighted_product():
    dataset = waves()
    weights = xr.DataArray(np.linspace(1, 2, 7), dims="y")
    modes = table(cnm.POD(weights=weights).fit(dataset).modes_ * np.sqrt(weights), "mode")
    np.testing.assert_allclose(modes @ modes.T, np.eye(16), atol=1e-10)


def test_transform_projects_new_snapshots_and_single_ones():
    dataset, new = waves(), waves(9, seed=1)
    pod = cnm.POD(rank=5).fit(dataset)
    expected = (table(new) - table(dataset).mean(axis=0)) @ table(pod.modes_, "mode").T
    np.testing.assert_allclose(pod.transform(new.transpose("x", "time", "y")), expected, atol=1e-12)
    np.testing.assert_allclose(pod.transform(new.isel(time=3)), expected[3:4], atol=1e-12)
    np.testing.assert_allclose(
        pod.transform(new.u.to_dataset().assign(v=new.v)), expected, atol=1e-12
    )


def test_transform_refuses_another_grid_and_new_holes():
    dataset = waves()
    pod = cnm.POD().fit(dataset)
    with pytest.raises(cnm.InputError, match="grid of 'u' differs"):
        pod.transform(dataset.assign_coords(y=dataset.y + 0.01))
    with pytest.raises(cnm.InputError, match="grid of 'u' differs"):
        pod.transform(dataset.isel(x=slice(5)))
    with pytest.raises(cnm.InputError, match="NaN in snapshot 0"):
        pod.transform(dataset.where((dataset.x > 0) | (dataset.time > dataset.time[0])))


def test_inverse_transform_is_lazy_and_takes_any_modes():
    pod = cnm.POD().fit(waves())
    fields = pod.inverse_transform(pod.coefficients_.sel(mode=[3, 1]))
    assert fields.u.chunks is not None
    expected = pod.mean_.u + (pod.coefficients_ * pod.modes_.u).sel(mode=[1, 3]).sum("mode")
    xr.testing.assert_allclose(fields.u, expected.transpose(*fields.u.dims))


def test_a_source_changed_after_the_fit_is_not_used_for_further_modes():
    values = np.random.default_rng(0).random((30, 50))
    pod = cnm.POD(n_modes=2).fit(values)
    values[3, 3] += 1
    with pytest.raises(cnm.InputError, match="source has changed"):
        pod.inverse_transform(pod.coefficients_)


def test_nor_is_a_lazy_source_that_was_rewritten(tmp_path):
    pod = cnm.POD(n_modes=2).fit(xr.open_zarr(save(waves(), tmp_path / "in.zarr", x=4)))
    waves(seed=1).to_zarr(tmp_path / "in.zarr", mode="r+")
    with pytest.raises(cnm.InputError, match="source has changed"):
        pod.transform(waves())
