import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib.figure import Figure
from scipy import stats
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
    composite = model.composite(source.chunk(chunks) if chunks else source, lag=-2)

    rows = kept_days() - 12
    partners = np.where(rows[:, None, None] >= 0, source.values[rows], np.nan)
    np.testing.assert_allclose(composite.rain, by_cluster(model, partners), rtol=1e-12)
    counts = [np.isfinite(partners[model.labels_ == k]).sum(axis=0) for k in range(3)]
    np.testing.assert_array_equal(composite.rain_count, counts)
    assert (composite.unmatched, composite.matched_by) == (12, "day")

    values = partners[12:, 1, 1]
    is_used = (model.labels_.values[12:] == 2) & np.isfinite(values)
    errors = []
    for n_blocks in (round(len(values) / composite.block_length), 10):
        block = (np.arange(len(values)) * n_blocks // len(values))[is_used]
        sums = np.bincount(block, values[is_used] - values[is_used].mean())
        sizes = np.bincount(block)
        errors.append(np.sqrt(sums @ sums / (is_used.sum() ** 2 - sizes @ sizes)))
    assert composite.rain_standard_error[2, 1, 1] == pytest.approx(max(errors), rel=1e-10)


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
    composite = model.composite(noise)
    spread = composite["data"].values.std(axis=1)
    np.testing.assert_allclose(composite.data_standard_error.values.mean(axis=1), spread, rtol=0.1)
    assert (noise.std() / np.sqrt(composite.data_count.values[:, 0]) < 0.6 * spread).all()


def red(rng, shape, correlation):
    """Along the first axis, after a spin-up."""
    shocks = rng.standard_normal((100 + shape[0], *shape[1:]))
    return lfilter([1], [1, -correlation], shocks, axis=0)[100:]


def as_ensemble(values):
    """From (time, member, point)."""
    coords = {"time": np.arange(len(values)), "member": np.arange(values.shape[1])}
    return xr.DataArray(values, coords, ("time", "member", "x"), name="u")


def significant_share(composite):
    return float((abs(composite.u) > 1.96 * composite.u_standard_error).mean())


@pytest.mark.parametrize("members", ["one", "alike", "independent"])
def test_a_twentieth_of_a_composite_of_noise_is_significant(members):
    rng = np.random.default_rng(0)
    weather = red(rng, (1000, 10 if members == "independent" else 1, 4), 0.8)
    if members == "alike":
        weather = weather + rng.normal(0, 0.05, (1000, 10, 4))
    model = cnm.CNM(4).fit(as_ensemble(weather))
    for correlation in (0.0, 0.8):
        shared = as_ensemble(red(rng, (1000, 1, 1000), correlation)).isel(member=0, drop=True)
        assert 0.03 < significant_share(model.composite(shared)) < 0.08
    # The same values under each member's name are no more evidence.
    shared = shared.isel(x=slice(100))
    repeated = model.composite(shared.expand_dims(member=weather.shape[1]), ensemble_dim="member")
    xr.testing.assert_allclose(repeated, model.composite(shared))


@pytest.mark.parametrize("shared", [0.0, 1.0])
def test_short_members_with_sources_of_their_own_are_the_blocks(shared):
    rng = np.random.default_rng(0)
    weather = red(rng, (10, 100, 3), 0.9) + shared * red(rng, (10, 1, 3), 0.9)
    model = cnm.CNM(3).fit(as_ensemble(weather))
    composite = model.composite(as_ensemble(red(rng, (10, 100, 500), 0.9)))
    limit = stats.t.ppf(0.975, np.array(composite.blocks)[:, None] - 1)
    assert (
        0.02 < (abs(composite.u.values) > limit * composite.u_standard_error.values).mean() < 0.08
    )


@pytest.mark.parametrize("given", [[0, 1, 0, 1], [0, 1, 0]], ids=str)
def test_members_given_twice_change_no_mean_and_no_error(given):
    record = np.stack([switching(seed=0), switching(seed=1)], axis=1)
    source = np.random.default_rng(2).standard_normal((DAYS, 2, 5))
    once = cnm.CNM(3).fit(as_ensemble(record)).composite(as_ensemble(source))
    twice = cnm.CNM(3).fit(as_ensemble(record[:, given])).composite(as_ensemble(source[:, given]))
    xr.testing.assert_allclose(once.drop_vars("u_count"), twice.drop_vars("u_count"))
    assert twice.block_length == once.block_length
    assert twice.u_count[:, 0].sum() == len(given) * DAYS


def test_uneven_sampling_of_a_path_gives_the_same_means_and_errors():
    """Each visit lasts 10, and the source changes after 5. Its first half is sampled densely."""
    levels = np.random.default_rng(0).standard_normal((200, 50)) + np.tile([[0], [4]], (100, 1))

    def composite(period):
        time = (10 * np.arange(100)[:, None] + period).ravel()
        record = xr.DataArray(
            np.eye(2)[(time // 10 % 2).astype(int)], {"time": time}, ("time", "x")
        )
        source = xr.DataArray(levels[(time // 5).astype(int)], {"time": time}, ("time", "y"))
        return cnm.CNM(2).fit(record).composite(source.rename("u"))

    even = composite(np.arange(0.125, 10, 0.25))
    uneven = composite(np.r_[np.arange(0.05, 5, 0.1), np.arange(5.125, 10, 0.25)])
    np.testing.assert_allclose(even.u, levels.reshape(50, 2, 2, 50).mean(axis=(0, 2)))
    np.testing.assert_allclose(uneven.u, even.u, atol=0.05)
    np.testing.assert_allclose(uneven.u_standard_error, even.u_standard_error, rtol=0.1)


def test_an_uneven_source_is_averaged_over_each_day_by_duration():
    days = pd.date_range("2001-01-01", periods=60)
    model = cnm.CNM(3).fit(pd.DataFrame(switching(60), days))
    hours = np.r_[np.arange(0.25, 12, 0.5), np.arange(12.5, 24)]
    time = (days.values[:, None] + pd.to_timedelta(hours, "h").values).ravel()
    is_morning = pd.Series(np.tile(hours < 12, 60).astype(float), time)
    np.testing.assert_allclose(model.composite(is_morning)["data"], 0.5, atol=0.015)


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


def significant_by_student(composite):
    limit = stats.t.ppf(0.975, composite.u_effective_blocks.values - 1)
    return (abs(composite.u.values) > limit * composite.u_standard_error.values).mean()


def test_short_groups_of_near_copies_are_the_blocks():
    rng = np.random.default_rng(0)

    def in_groups(n_points):
        originals = red(rng, (30, 8, n_points), 0.95).repeat(5, axis=1)
        return originals + rng.normal(0, 0.1, originals.shape)

    model = cnm.CNM(4).fit(as_ensemble(in_groups(4)))
    source = in_groups(500)
    composite = model.composite(as_ensemble(source))
    assert significant_by_student(composite) < 0.08

    in_cluster = model.labels_.values.reshape(8, 5, 30) == 0
    values = source[:, :, 0].T.reshape(8, 5, 30)
    sums = ((values - values[in_cluster].mean()) * in_cluster).sum(axis=(1, 2))
    sizes = in_cluster.sum(axis=(1, 2))
    by_groups = np.sqrt(sums @ sums / (sizes.sum() ** 2 - sizes @ sizes))
    assert composite.u_standard_error[0, 0] >= by_groups * (1 - 1e-10)
    assert composite.blocks[0] == pytest.approx(sizes.sum() ** 2 / (sizes @ sizes))


def test_a_source_that_is_missing_outside_a_campaign_is_like_one_cut_to_it():
    rng = np.random.default_rng(0)
    model = cnm.CNM(3).fit(xr.DataArray(switching(3000), {"time": range(3000)}, ("time", "x")))
    source = as_ensemble(red(rng, (3000, 1, 1000), 0.5)).isel(member=0, drop=True)
    padded = model.composite(source.where(source.time < 290))
    cut = model.composite(source[:290])
    np.testing.assert_allclose(padded.u, cut.u)
    np.testing.assert_allclose(
        padded.u_standard_error.mean("x"), cut.u_standard_error.mean("x"), rtol=0.1
    )
    assert (padded.u_effective_blocks <= np.ceil(290 / padded.block_length)).all()
    assert 0.03 < significant_by_student(padded) < 0.08
    np.testing.assert_allclose(cut.u_effective_blocks[:, 0], cut.blocks)


@pytest.mark.parametrize("years", [1, 3, 8])
def test_a_coarse_source_has_no_more_blocks_than_values(years):
    days = daily(periods=360 * years)
    model = cnm.CNM(3).fit(xr.DataArray(switching(len(days)), {"time": days}, ("time", "x")))
    values = np.random.default_rng(1).standard_normal((10, 2000))
    stamps = daily(start="2001-01-01", periods=10, freq="YS")
    composite = model.composite(xr.DataArray(values, {"time": stamps}, ("time", "x"), name="u"))
    assert max(composite.blocks) <= years
    if years == 1:
        assert composite.u_standard_error.isnull().all()
    else:
        assert 0.03 < significant_by_student(composite) < 0.07


def test_an_error_rests_on_several_blocks_if_only_one_member_of_the_source_is_known():
    rng = np.random.default_rng(0)
    model = cnm.CNM(3).fit(as_ensemble(red(rng, (100, 6, 3), 0.5)))
    values = red(rng, (100, 6, 20), 0.5)
    values[:, 1:] = np.nan
    composite = model.composite(as_ensemble(values))
    assert composite.u_standard_error.notnull().all()
    assert (composite.u_effective_blocks > 2).all()
