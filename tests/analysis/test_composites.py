import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib.figure import Figure
from scipy.signal import lfilter

import cnm_dask as cnm
from tests.helpers import invoke, save, waves

DAYS = 400


def daily(calendar="360_day", start="2001-01-01 12:00", periods=DAYS, freq="D"):
    return xr.date_range(start, periods=periods, freq=freq, calendar=calendar)


def switching(count=DAYS, seed=0):
    rng = np.random.default_rng(seed)
    return np.eye(3)[np.cumsum(rng.random(count) < 0.2) % 3] + rng.normal(0, 0.01, (count, 3))


def rain(time, shape=(4, 6)):
    values = np.random.default_rng(1).gamma(1, 2, (len(time), *shape))
    return xr.DataArray(values, {"time": time}, ("time", "y", "x"), name="rain")


@pytest.fixture(scope="module")
def model():
    record = xr.DataArray(switching(), {"time": daily()}, ("time", "x"))
    return cnm.CNM(3).fit(record.drop_isel(time=range(100, 120)))


def by_cluster(model, partners):
    """`partners` has a row for each snapshot."""
    return np.array([np.nanmean(partners[model.labels_ == k], axis=0) for k in range(3)])


def kept_days():
    return np.delete(np.arange(DAYS), range(100, 120))


@pytest.mark.filterwarnings("ignore:Mean of empty slice")
@pytest.mark.parametrize("chunks", [None, {"time": 30}, {"x": 2}, {"time": 70, "y": 3}], ids=str)
def test_composites_equal_numpy(model, chunks, small_blocks):
    small_blocks(20_000)
    source = rain(daily(start="2001-01-11", periods=500))
    source[:, 0, 0], source[::7, 1, 1] = np.nan, np.nan
    found = model.composite(source.chunk(chunks) if chunks else source, lag=-2)

    rows = kept_days() - 12
    partners = np.where(rows[:, None, None] >= 0, source.values[rows], np.nan)
    np.testing.assert_allclose(found.rain, by_cluster(model, partners), rtol=1e-12)
    counts = [np.isfinite(partners[model.labels_ == k]).sum(axis=0) for k in range(3)]
    np.testing.assert_array_equal(found.rain_count, counts)
    assert (found.unmatched, found.matched_by) == (12, "day")

    values, labels = partners[12:, 1, 1], model.labels_.values[12:]
    own = (labels == 2) & np.isfinite(values)
    block = (np.arange(len(values)) // found.block_length)[own]
    sums, sizes = np.bincount(block, values[own] - values[own].mean()), np.bincount(block)
    error = np.sqrt(sums @ sums / (own.sum() ** 2 - sizes @ sizes))
    assert found.rain_standard_error[2, 1, 1] == pytest.approx(error, rel=1e-10)


def test_finer_and_coarser_records_are_matched_by_the_calendar(model):
    hourly = rain(daily(start="2001-01-01", periods=4 * DAYS, freq="6h"))
    means = hourly.values.reshape(DAYS, 4, 4, 6).mean(axis=1)
    np.testing.assert_allclose(model.composite(hourly).rain, by_cluster(model, means[kept_days()]))
    for calendar in ("360_day", "standard"):
        monthly = rain(daily(calendar, "2000-12-01", 20, "MS"))
        expected = by_cluster(model, monthly.values[1 + kept_days() // 30])
        np.testing.assert_allclose(model.composite(monthly).rain, expected)


def test_a_monthly_model_takes_its_lag_in_whole_months():
    time = pd.date_range("2000-01-01", periods=60, freq="MS")
    model = cnm.CNM(3).fit(pd.DataFrame(switching(60), time))
    index = pd.Series(np.arange(70.0), pd.date_range("2000-01-31", periods=70, freq="ME"), name="i")
    expected = by_cluster(model, np.arange(60.0) + 2)
    np.testing.assert_allclose(model.composite(index, lag=60)["data"], expected)
    with pytest.raises(cnm.InputError, match="no whole number of months"):
        model.composite(index, lag=2)


def test_members_meet_their_own_or_a_common_record():
    time = np.arange(100, dtype="float32") * np.float32(0.1) + 500
    ensemble = xr.DataArray(
        switching(200).reshape(2, 100, 3),
        {"member": ["a", "b"], "time": time},
        ("member", "time", "x"),
    )
    model, drag = cnm.CNM(3).fit(ensemble), ensemble.sum("x").rename("drag")
    expected = by_cluster(model, drag.values.ravel())
    np.testing.assert_allclose(model.composite(drag.isel(member=[1, 0])).drag, expected)
    np.testing.assert_allclose(model.composite(drag.values.ravel())["data"], expected)
    forcing = xr.DataArray(np.arange(200.0), {"time": 500 + 0.05 * np.arange(200)}, name="f")
    expected = by_cluster(model, np.tile(np.arange(0.0, 200, 2), 2))
    np.testing.assert_allclose(model.composite(forcing).f, expected)


def test_the_standard_error_is_the_spread_of_means_of_red_noise():
    model = cnm.CNM(3).fit(switching(3000))
    noise = lfilter([1], [1, -0.8], np.random.default_rng(2).standard_normal((3000, 1000)), axis=0)
    found = model.composite(noise)
    spread = found["data"].values.std(axis=1)
    np.testing.assert_allclose(found.data_standard_error.values.mean(axis=1), spread, rtol=0.1)
    assert (noise.std() / np.sqrt(found.data_count.values[:, 0]) < 0.6 * spread).all()


@pytest.mark.parametrize(
    "source",
    [rain(daily(start="2010-01-01")), rain(np.arange(DAYS)), np.ones(17)],
    ids=["later", "numbers", "bare"],
)
def test_a_source_with_no_common_time_is_refused(model, source):
    with pytest.raises(cnm.InputError, match="no time in common"):
        model.composite(source)


def test_a_stored_composite_is_drawn_and_can_be_replaced(tmp_path):
    source, store = save(waves(), tmp_path / "in.zarr", time=20), tmp_path / "run.zarr"
    cnm.CNM(3, n_modes=0).fit(source, store=store)
    command = f"composite {store} {source} --name v --variables v"
    assert "60 snapshots by time; 0 found no partner" in invoke(command).output
    assert invoke(command).exit_code == 2
    assert sorted(path.name for path in tmp_path.iterdir()) == ["in.zarr", "run.zarr"]

    model = cnm.CNM.load(store)
    np.testing.assert_allclose(model.composites_["v"].v, model.centroids_.v, atol=1e-12)
    model.composite(np.random.default_rng(0).standard_normal((60, 20, 20)), name="noise")
    for name, least, most in (("v", 0.15, 1), ("noise", 0, 0.08)):
        panel = cnm.plots.composite_maps(model, Figure().subplots(), name=name)[0]
        picture, dots = panel.collections
        assert least < len(dots.get_offsets()) / picture.get_array().size < most
    model.composite(source, name="v", lag=1.0, variables="v")
    model.save(store, overwrite=True)
    assert xr.open_zarr(store, group="composites/v").attrs["unmatched"] == 2
