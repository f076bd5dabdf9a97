"""Which arrays of a store are marked as coordinates, against what xarray writes."""

import json

import numpy as np
import pytest
import xarray as xr

from cnm_dask.store.writing import seal, write_groups


def with_coordinates():
    field = np.ones((2, 3))
    return xr.Dataset(
        {"u": (("y", "x"), field), "profile": ("y", field[:, 0]), "total": 6.0},
        coords={
            "x": [0.0, 1.0, 2.0],
            "lat": (("y", "x"), field),
            "depth": ("y", [5.0, 6.0]),
            "height": 2.0,
            "unused": ("other", [1, 2]),
        },
    )


def written(dataset, path):
    write_groups(path, {"": dataset}, "Writing")
    seal(path, {})
    return path


def listed_coordinates(path):
    metadata = json.loads((path / ".zmetadata").read_text())["metadata"]
    return {
        name: entry["coordinates"] for name, entry in metadata.items() if "coordinates" in entry
    }


@pytest.mark.parametrize("attrs", [{}, {"coordinates": "depth"}, {"coordinates": None}])
def test_coordinates_are_listed_as_xarray_lists_them(attrs, tmp_path):
    dataset = with_coordinates()
    dataset["u"].attrs = attrs
    dataset.to_zarr(tmp_path / "xarray", zarr_format=2)
    path = written(dataset, tmp_path / "ours")
    assert listed_coordinates(path) == listed_coordinates(tmp_path / "xarray")
    assert set(xr.open_zarr(path).coords) == set(dataset.coords)
    assert dataset["u"].attrs == attrs


def test_a_coordinate_with_a_space_is_kept_as_a_variable(tmp_path, caplog):
    dataset = with_coordinates().rename(depth="water depth")
    stored = xr.open_zarr(written(dataset, tmp_path / "ours"))
    xr.testing.assert_identical(stored, dataset.reset_coords("water depth"))
    assert "'water depth' has a space" in caplog.text
