import logging

import numpy as np
import pytest
import xarray as xr

import cnm_dask as cnm
from tests.helpers import invoke, public_data, save, svd_energies, table, waves

YEARS = {"standard": 365.2425, "360_day": 360, "noleap": 365, "julian": 365.25}
WINTER = [12, 1, 2]


def climate(calendar="360_day", points=6, steps=240, seed=0):
    """Every fifth day, with a cycle, a trend, a gap, a masked and a constant point."""
    rng, days = np.random.default_rng(seed), 5.0 * np.arange(steps)
    values = 1e5 + rng.standard_normal((steps, 2, points)) + days[:, None, None] / 300
    values += 9 * np.sin(2 * np.pi * days[:, None, None] / YEARS[calendar] + np.arange(points))
    values[:, 0, 1], values[:, 1, 2] = np.nan, 101325.3
    time = xr.date_range("2001-03-01", periods=steps, freq="5D", calendar=calendar)
    record = xr.Dataset({"p": (("time", "y", "x"), values.astype("float32"))}, {"time": time})
    return record.drop_isel(time=range(58, 66))


def design(record, origin, calendar="360_day"):
    days = np.array([(date - origin).days for date in record.indexes["time"]], float)
    angles = 2 * np.pi * np.outer(days, [1, 2, 3]) / YEARS[calendar]
    return np.column_stack([days**0, days / 1000, np.cos(angles), np.sin(angles)])


def anomalies(record, fitted=None, calendar="360_day"):
    """By NumPy: `record` less the cycle and trend of `fitted`."""
    fitted = record if fitted is None else fitted
    first, origin = np.nan_to_num(table(fitted)[0]), fitted.indexes["time"][0]
    terms = np.linalg.lstsq(design(fitted, origin, calendar), np.nan_to_num(table(fitted) - first))
    values = table(record) - first - design(record, origin, calendar) @ terms[0]
    return record.copy(data={"p": values.reshape(record.p.shape)})


def winters(record):
    return record.isel(time=record.time.dt.month.isin(WINTER).values)


@pytest.mark.parametrize("route", ["covariance", "gram", "bands", "krylov"])
@pytest.mark.parametrize("chunks", [{"time": 20}, {"x": 5}, {"time": 70, "y": 1, "x": 8}], ids=str)
def test_anomalies_equal_numpy_on_every_route(route, chunks, small_blocks, monkeypatch, caplog):
    record = climate(points=6 if route == "covariance" else 40)
    small_blocks(3_000 if route == "covariance" else 30_000)
    monkeypatch.setattr(
        "cnm_dask.pod.routes.GRAM_TILE_BYTES", 12_000 if route == "bands" else 10**7
    )
    if route == "krylov":
        monkeypatch.setattr("cnm_dask.pod.routes.driver_memory", lambda: 1000)
    scale = "point" if "y" in chunks else "none"
    pod = cnm.POD(remove_cycle="year", detrend=True, months=WINTER, scale=scale, rank=4)
    with caplog.at_level(logging.INFO):
        pod.fit(record.chunk(chunks))
    said = {"covariance": "by the covariance", "gram": "by the Gram", "bands": "tiles"}
    assert said.get(route, "Krylov") in caplog.text

    expected = winters(anomalies(record))
    rows = np.nan_to_num(table(expected))
    rows /= np.where(rows.any(axis=0), rows.std(axis=0), 1) if scale == "point" else 1
    np.testing.assert_allclose(pod.energy_, svd_energies(rows)[:4], rtol=1e-8)
    np.testing.assert_allclose(pod.mean_.p, expected.p.mean("time"), atol=1e-9)
    np.testing.assert_array_equal(pod.coefficients_.time, expected.time)
    assert pod.coefficients_.trajectory.max() == 3  # three winters, of which the gap cuts one
    restored = pod.add_cycle(anomalies(record)).p
    np.testing.assert_allclose(restored, record.p, rtol=0, atol=1e-8)


@pytest.mark.parametrize("calendar", YEARS)
def test_new_snapshots_lose_the_stored_cycle(calendar):
    record = climate(calendar)
    past, future = record.isel(time=slice(200)), record.isel(time=slice(200, None))
    pod = cnm.POD(remove_cycle="year", detrend=True, months=WINTER).fit(past)
    rows = table(anomalies(future, past, calendar) - pod.mean_)
    expected = np.nan_to_num(rows) @ np.nan_to_num(table(pod.modes_, "mode")).T
    np.testing.assert_allclose(pod.transform(future), expected, atol=1e-8)
    np.testing.assert_allclose(pod.transform(future.isel(time=3)), expected[3:4], atol=1e-8)
    with pytest.raises(cnm.InputError, match="place in it is unknown"):
        pod.transform(future.p.values)


def test_a_stored_model_forecasts_and_scores_as_one_of_anomalies(tmp_path):
    record, store = climate(steps=400), tmp_path / "run.zarr"
    past, future = record.isel(time=slice(280)), record.isel(time=slice(280, None))
    options = {"n_clusters": 3, "component": "p[0,0]", "threshold": 0.2, "dynamics": "markov"}
    cnm.CNM(remove_cycle="year", detrend=True, months=WINTER, **options).fit(past, store=store)
    model, plain = cnm.CNM.load(store), cnm.CNM(**options).fit(winters(anomalies(past)))
    later = winters(anomalies(future, past))
    xr.testing.assert_allclose(model.centroids_, plain.centroids_, atol=1e-8)
    asked = {"horizon": 10, "members": 3, "forecasts": 5}
    xr.testing.assert_allclose(model.skill(future, **asked), plain.skill(later, **asked), atol=1e-6)

    recent = future.sel(time=slice(None, later.time.values[5]))
    fields = model.reconstruct(model.forecast(recent, 10, members=2))
    expected = plain.reconstruct(plain.forecast(later.isel(time=slice(6)), 10, members=2))
    np.testing.assert_allclose(fields.p, expected.p, atol=1e-5)
    cycle = (future - anomalies(future, past)).sel(time=fields.time)
    np.testing.assert_allclose(model.add_cycle(fields).p, fields.p + cycle.p, rtol=1e-6)
    assert invoke(f"export {store} -o {tmp_path}/out.zarr --add-cycle").exit_code == 0
    assert xr.open_zarr(tmp_path / "out.zarr").p.min() > 9e4


def test_a_cycle_takes_format_2_and_decides_the_pod(tmp_path):
    source, store = save(waves(), tmp_path / "in.zarr"), tmp_path / "run.zarr"
    assert invoke(f"pod {source} -o {store} --remove-cycle 6.98 --harmonics 2").exit_code == 0
    assert xr.open_zarr(store).attrs["cnm_dask_format"] == 2
    assert cnm.POD.load(store).energy_.sum() < 0.02 * svd_energies(table(waves())).sum()
    with pytest.raises(cnm.InputError, match="differs in: remove_cycle"):
        cnm.CNM(3, harmonics=2).fit(source, store=store)


@pytest.mark.parametrize("chunks", [{"time": 4}, {"x": 3}], ids=str)
def test_months_alone_only_pick_snapshots(chunks, tmp_path):
    record = climate("noleap")
    record.p[10, 0, 0] = np.inf  # in April
    pod = cnm.POD(months=WINTER).fit(save(record, tmp_path / "in.zarr", **chunks))
    expected = svd_energies(np.nan_to_num(table(winters(record))))
    np.testing.assert_allclose(pod.energy_[:5], expected[:5])
    assert not pod.cycle_


@pytest.mark.parametrize("points", [6, 40], ids=["covariance", "gram"])
def test_a_dropout_in_another_month_is_refused_or_mended(points, small_blocks):
    small_blocks(6_000)
    record, settings = climate(points=points), {"remove_cycle": "year", "detrend": True}
    mended = record.copy(deep=True)
    mended.p[10, 0, 0], record.p[10, 0, 0] = record.p[[9, 11], 0, 0].astype(float).mean(), np.nan
    with pytest.raises(cnm.InputError, match="NaN in snapshot 10"):
        cnm.POD(months=WINTER, **settings).fit(record)
    pod = cnm.POD(months=WINTER, missing="interpolate", **settings).fit(record)
    np.testing.assert_allclose(pod.mean_.p, winters(anomalies(mended)).p.mean("time"), atol=1e-9)


def test_a_daily_cycle_is_pointed_out_until_it_is_removed():
    time = xr.date_range("2001-01-01", periods=80, freq="6h")
    values = np.random.default_rng(0).standard_normal((80, 5)) + np.tile([0, 2, 1, -3], 20)[:, None]
    record = xr.DataArray(values, {"time": time}, ("time", "x"))
    assert "A daily cycle holds 7" in cnm.POD().fit(record)._repr_html_()
    pod = cnm.POD(remove_cycle="day").fit(record)
    assert "was not removed" not in pod._repr_html_()
    expected = record.groupby("time.hour") - record.groupby("time.hour").mean()
    np.testing.assert_allclose(pod.energy_, svd_energies(expected.values))


@pytest.mark.parametrize(
    ("record", "settings", "message"),
    [
        (waves(), {"months": [1]}, "`months=` needs dates"),
        (climate(), {"months": [1], "dt": 1.0}, "`months=` needs dates"),
        (waves(), {"remove_cycle": "year"}, "needs dates"),
        (waves(), {"remove_cycle": 15.5}, "longer than half the record"),
        (climate(), {"remove_cycle": "year", "stop": "2002-12"}, "longer than half the record"),
        (climate(), {"remove_cycle": "day"}, "cannot show a cycle"),
        (climate(), {"remove_cycle": "annual"}, "unless 'year' or 'day'"),
        (climate(), {"months": [0, 1]}, "from 1 to 12"),
        (climate(), {"months": 9, "stop": "2001-06"}, "No snapshot"),
    ],
)
def test_mistakes_are_refused_before_any_value_is_read(record, settings, message):
    def unreadable(block):
        raise AssertionError

    lazy = record.chunk().map_blocks(unreadable, template=record.chunk())
    with pytest.raises(cnm.InputError, match=message):
        cnm.POD(**settings).fit(lazy)


def test_cnmc_refuses_anomalies():
    with pytest.raises(cnm.InputError, match="CNMc cannot take"):
        cnm.CNMc(detrend=True).fit({1: waves(), 3: waves(seed=1)}, 2)


def test_the_winter_regimes_of_the_north_atlantic():
    model = cnm.CNM(4, remove_cycle="year", months=[12, 1, 2, 3], weights="coslat", rank=14)
    model.fit(public_data("north_atlantic_slp_daily.nc"))
    np.testing.assert_allclose(model.energy_[:3], [1.21597e8, 9.66634e7, 6.47552e7], rtol=2e-3)
    assert model.inertia_ == pytest.approx(3.33358e11, rel=5e-3)
    shares = np.bincount(model.labels_) / 1212
    np.testing.assert_allclose(np.sort(shares), [0.191, 0.239, 0.266, 0.304], atol=0.02)
    peaks = [(2084, 62.5, -30), (-1451, 65, -10), (-1751, 55, -17.5), (1564, 57.5, -7.5)]
    for cluster, (value, lat, lon) in zip(np.argsort(shares), peaks, strict=True):
        centroid = model.centroids_.slp[cluster]
        assert centroid.sel(lat=lat, lon=lon) == pytest.approx(value, rel=0.05)
        assert abs(centroid).max() == pytest.approx(abs(value), rel=0.05)
