import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr

import cnm_dask as cnm
from tests.helpers import invoke, svd_energies, table, waves

ROUTES = pytest.mark.parametrize("snapshots", [20, 200], ids=["gram", "covariance"])


def with_gaps(snapshots):
    """Uneven steps, a fixed mask, gaps at both ends, and one that is longer than a block."""
    record = waves(snapshots, (4, 6))[["u"]]
    record = record.assign_coords(time=np.cumsum(1 + 0.3 * np.sin(np.arange(snapshots))))
    record.u[:, 0, 0] = record.u[:2, 1, 1] = record.u[-1, 2, 2] = record.u[3:-4, 3, 3] = np.nan
    return record, snapshots - 4


@ROUTES
def test_dropouts_are_refused_with_their_place_and_share(snapshots, small_blocks):
    small_blocks()
    record, count = with_gaps(snapshots)
    share = (
        f"{count} values .{100 * count / (23 * snapshots):.2g} %. are missing, at 3 of 23 points"
    )
    with pytest.raises(cnm.InputError, match=rf"snapshot \d+ \(index y=.*`missing=.*{share}"):
        cnm.POD().fit(record)


@ROUTES
def test_dropping_points(snapshots, small_blocks, caplog):
    small_blocks()
    record, count = with_gaps(snapshots)
    pod, rows = cnm.POD(missing="drop-points").fit(record), table(record)
    np.testing.assert_allclose(pod.energy_[:9], svd_energies(rows[:, ~np.isnan(rows).any(0)])[:9])
    xr.testing.assert_allclose(pod.mean_, record.mean("time", skipna=False))
    np.testing.assert_allclose(pod.transform(record), pod.coefficients_, atol=1e-9)
    assert f"{count} values" in caplog.text


@ROUTES
def test_interpolating_stays_within_each_trajectory(snapshots, small_blocks):
    small_blocks()
    record, _ = with_gaps(snapshots)
    filled = pd.DataFrame(table(record), record.time).interpolate("index", limit_direction="both")
    rows = np.vstack([filled, filled + 5])[:, 1:]
    pod = cnm.POD(missing="interpolate").fit([record, record + 5])
    np.testing.assert_allclose(pod.energy_[:9], svd_energies(rows)[:9])
    np.testing.assert_allclose(pod.transform([record, record + 5]), pod.coefficients_, atol=1e-8)


@pytest.mark.parametrize("zarr_format", [2, 3])
def test_an_unwritten_snapshot_does_not_pass_as_zeros(zarr_format, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    values, dims = waves(20).u.values, ["time", "y", "x"]
    values[:, 0] = values[3, 3] = 0  # real zeros, which are no missing data
    names = (
        {"dimension_names": dims}
        if zarr_format == 3
        else {"attributes": {"_ARRAY_DIMENSIONS": dims}}
    )
    group = zarr.open_group("in.zarr", mode="w", zarr_format=zarr_format)
    array = group.create_array("u", shape=values.shape, chunks=(1, 7, 11), dtype="f8", **names)
    array[:18] = values[:18]
    refused = invoke("pod in.zarr -o run.zarr")
    assert refused.exit_code == 2
    assert "lacks 2 of its 20 chunks" in refused.stderr
    assert "NaN in snapshot 18" in refused.stderr
    invoke("pod in.zarr -o run.zarr --stop 17")
    np.testing.assert_allclose(cnm.POD.load("run.zarr").mean_.u, values[:18].mean(axis=0))
    result = invoke("pod in.zarr -o held.zarr --missing interpolate")
    assert "154 values at 77 points, mended by interpolate" in result.stdout


def test_absent_chunks_of_an_open_dataset_are_named(tmp_path, caplog):
    record = (100 * waves(20).u).astype("int16").to_dataset()
    record.chunk(time=1).to_zarr(tmp_path / "in.zarr", zarr_format=2)
    (tmp_path / "in.zarr" / "u" / "7.0.0").unlink()
    cnm.POD().fit(xr.open_zarr(tmp_path / "in.zarr"))
    assert "first 7.0.0" in caplog.text
