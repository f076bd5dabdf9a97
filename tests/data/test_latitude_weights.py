"""`coslat` against the areas of cells on the sphere."""

import numpy as np
import pytest
import xarray as xr

from cnm_dask.data.weights import weight_factors

ROWS = np.arange(-87.5, 90, 5)
OCTAHEDRAL = 20 + 4 * np.minimum(np.arange(36), np.arange(36)[::-1])


def weights_at(lat, lon):
    dims = ("y", "x")[: lat.ndim]
    field = xr.DataArray(lat, {"lat": (dims, lat), "lon": (dims, lon)}, dims, "t")
    return weight_factors(field.to_dataset(), field, "coslat")[0].values


def rings(rows, counts):
    return np.repeat(rows, counts), np.concatenate([np.arange(n) * 360 / n for n in counts])


@pytest.mark.parametrize("counts", [OCTAHEDRAL, 2 ** np.log2(OCTAHEDRAL).astype(int)])
def test_a_reduced_grid_gets_its_areas(counts, caplog):
    bands = np.diff(np.sin(np.deg2rad(np.arange(-90, 91, 5))))
    weights = weights_at(*rings(ROWS, counts))
    np.testing.assert_allclose(weights / weights.sum(), np.repeat(bands / counts / 2, counts), 1e-4)
    assert not caplog.text


def test_a_region_of_a_reduced_grid_keeps_its_areas():
    lat, lon = rings(ROWS, OCTAHEDRAL)
    inside = (lat > 20) & ((lon < 40) | (lon > 280))
    ratios = weights_at(lat[inside], lon[inside]) / weights_at(lat, lon)[inside]
    np.testing.assert_allclose(ratios, ratios[0], 1e-4)


def test_the_cells_of_healpix_are_equal():
    side = 16
    cap = np.arange(1, side)
    belt = 4 / 3 - 2 * np.arange(side, 3 * side + 1) / (3 * side)
    sines = np.r_[1 - cap**2 / (3 * side**2), belt, cap[::-1] ** 2 / (3 * side**2) - 1]
    counts = 4 * np.r_[cap, np.full(len(belt), side), cap[::-1]]
    weights = weights_at(*rings(np.rad2deg(np.arcsin(sines)), counts))
    np.testing.assert_allclose(weights, weights.mean(), 0.05)


def test_a_regular_grid_keeps_the_cosine_in_any_layout(caplog):
    lat, lon = np.meshgrid(ROWS, np.arange(0, 360, 10.0), indexing="ij")
    is_sea = np.random.default_rng(0).random(lat.shape) < 0.15
    for points in (..., is_sea):
        np.testing.assert_allclose(
            weights_at(lat[points], lon[points]), np.cos(np.deg2rad(lat[points]))
        )
    assert not caplog.text


@pytest.mark.parametrize("grid", ["scattered", "polar"])
def test_other_grids_get_a_warning(grid, caplog):
    if grid == "scattered":
        sines, turns = np.random.default_rng(0).uniform(-1, 1, (2, 500))
        weights_at(np.rad2deg(np.arcsin(sines)), 180 * turns)
    else:
        x, y = np.meshgrid(*[np.linspace(-30, 30, 20)] * 2)
        weights_at(90 - np.hypot(x, y), np.rad2deg(np.arctan2(y, x)))
    assert "are not the areas of their cells" in caplog.text


def test_grid_weights_cross_the_meridian():
    field = xr.DataArray(np.zeros(4), {"lon": [340, 350, 0, 10]}, name="t")
    np.testing.assert_allclose(weight_factors(field.to_dataset(), field, "grid")[0], 10)
