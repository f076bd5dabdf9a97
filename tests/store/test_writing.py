"""Our Zarr files against those that xarray writes of the same data."""

import numpy as np
import pytest
import xarray as xr

from cnm_dask.store.writing import seal, write_groups


def dataset_of_every_kind(rng):
    modes, points = rng.integers(9, 30), rng.integers(4000, 12_000)
    values = rng.standard_normal((modes, points))
    values[1, :50] = np.nan
    chunks = {"mode": int(rng.integers(1, modes + 1)), "x": int(rng.integers(2000, points))}
    field = xr.Variable(("mode", "x"), values, {"units": "m/s", "range": [np.nan, 1.5]})
    counts = xr.Variable(("mode", "x"), rng.integers(-9, 9, values.shape, np.int16))
    return xr.Dataset(
        {
            "lazy": field.chunk(chunks),
            "lazy_counts": counts.chunk(chunks),
            "lazy_masked": xr.Variable(counts.dims, counts.data, {"_FillValue": 3}).chunk(chunks),
            "transposed": field.T.astype("float32"),
            "big_endian": field.astype(">f8"),
            "flag": ("mode", values[:, 60] > 0),
            "wave": ("mode", values[:, 60] * 1j),
            "empty": (("none", "mode"), np.zeros((0, modes), int)),
            "scalar": 2.5,
            "word": "zwölf",
            "words": ("mode", np.array(["a" * n for n in range(modes)], object)),
        },
        coords={
            "x": np.arange(points) * 0.1,
            "date": ("mode", np.datetime64("2001-01-01", "ns") + np.arange(modes) * 10**12),
            "name": ("mode", [f"m{n}" for n in range(modes)]),
            "unused": ("other", [1, 2]),
        },
        attrs={"nested": {"a": [1, None]}},
    )


@pytest.mark.parametrize("seed", range(3))
def test_a_store_reads_as_if_xarray_had_written_it(seed, tmp_path, monkeypatch):
    monkeypatch.setattr("cnm_dask.store.writing._CHUNK_BYTES", 400_000)
    monkeypatch.setattr("cnm_dask.store.writing._UPLOAD_BYTES", 500_000)
    dataset = dataset_of_every_kind(np.random.default_rng(seed))
    write_groups(tmp_path / "ours", {"a/b": dataset}, "Writing")
    seal(tmp_path / "ours", {"done": 1})
    dataset.to_zarr(tmp_path / "theirs", group="a/b", zarr_format=2)
    theirs = xr.open_datatree(tmp_path / "theirs", engine="zarr")
    theirs.attrs["done"] = 1
    ours = xr.open_datatree(tmp_path / "ours", engine="zarr", consolidated=bool(seed))
    xr.testing.assert_identical(ours, theirs)
    assert dict(ours["a/b"].dataset.dtypes) == dict(theirs["a/b"].dataset.dtypes)
