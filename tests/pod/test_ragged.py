import numpy as np
import pytest
import xarray as xr

import cnm_dask as cnm
from tests.helpers import svd_energies

ROUTES = pytest.mark.parametrize("points", [3, 70], ids=["covariance", "gram"])


def ragged(points=3):
    """One member ends early, one starts late and lacks a snapshot, and one was not run."""
    values = np.random.default_rng(0).normal(size=(4, 16, points))
    values[:, :, 0] = values[0, 11:] = values[1, :3] = values[1, 8] = values[2] = np.nan
    time = {"time": np.arange(16.0)}
    return xr.DataArray(values, time, ("member", "time", "x"), name="u")


def filled_rows(record):
    rows = record.values[..., 1:].reshape(-1, record.sizes["x"] - 1)
    return rows[~np.isnan(rows).all(axis=1)]


@ROUTES
@pytest.mark.parametrize(
    ("missing", "lengths"), [("drop-points", [11, 5, 7, 16]), ("interpolate", [11, 13, 16])]
)
def test_padding_is_left_out(points, missing, lengths, small_blocks):
    small_blocks()
    record = ragged(points)
    pod = cnm.POD(missing=missing).fit(record)
    expected = record.interpolate_na("time") if missing == "interpolate" else record
    np.testing.assert_allclose(pod.energy_[:2], svd_energies(filled_rows(expected))[:2])
    assert np.bincount(pod.coefficients_.trajectory).tolist() == lengths
    assert np.unique(pod.coefficients_.member).tolist() == [0, 1, 3]
    xr.testing.assert_allclose(pod.transform(record)[:, :2], pod.coefficients_[:, :2])


def test_a_cycle_is_fitted_to_the_snapshots_that_are_there():
    record = ragged()
    pod = cnm.POD(missing="drop-points", remove_cycle=4, harmonics=1).fit(record)
    angle = np.pi / 2 * pod.coefficients_.time.values
    design = np.c_[np.ones(len(angle)), np.cos(angle), np.sin(angle)]
    amplitudes = np.linalg.lstsq(design, filled_rows(record))[0]
    np.testing.assert_allclose(pod.cycle_.u[:, 1:], amplitudes)


def test_a_stored_pod_is_reused_and_a_conversion_has_no_padding(tmp_path, caplog):
    caplog.set_level("INFO", "cnm_dask")
    store = tmp_path / "run.zarr"
    cnm.POD(missing="drop-points").fit(ragged(), store=store)
    cnm.POD(missing="drop-points").fit(ragged(), store=store, overwrite=True)
    assert "POD: reused" in caplog.text
    cnm.convert(ragged(), tmp_path / "flat.zarr", missing="drop-points")
    converted = cnm.POD().fit(tmp_path / "flat.zarr").coefficients_
    np.testing.assert_allclose(converted, cnm.POD.load(store).coefficients_, atol=1e-12)


@ROUTES
@pytest.mark.parametrize(("has_gaps_everywhere", "lacks_a_point"), [(1, 0), (0, 1), (1, 1)])
def test_only_what_works_is_advised(points, has_gaps_everywhere, lacks_a_point, small_blocks):
    small_blocks()
    record = ragged(points)
    if has_gaps_everywhere:
        record[3, 2, ::2] = record[3, 4, 1::2] = np.nan
    if lacks_a_point:
        record[0, :, 1] = np.nan
    with pytest.raises(cnm.InputError, match=r"\(100 %\)") as refusal:
        cnm.POD().fit(record)
    for missing, fails in {
        "drop-points": has_gaps_everywhere,
        "interpolate": lacks_a_point,
    }.items():
        assert (missing in str(refusal.value)) != fails
        if fails:
            with pytest.raises(cnm.InputError) as second:
                cnm.POD(missing=missing).fit(record)
            assert missing not in str(second.value)
        else:
            cnm.POD(missing=missing).fit(record)
