"""A model takes the same points in any form, and refuses what might be other points."""

import numpy as np
import pytest
import xarray as xr

import cnm_dask as cnm
from cnm_dask.data import reordering
from cnm_dask.data.units import same_unit
from cnm_dask.inference.feedback.fields import Grids
from cnm_dask.inference.new_snapshots import new_snapshots
from tests.helpers import public_data
from tests.inference.noise import red_noise

LAT = np.arange(70, 29, -10.0)
LON = np.arange(-60, 31, 15.0)


def height(count=120, lat=LAT, lon=LON):
    """Three smooth patterns, which can be had on any grid."""
    y, x = np.meshgrid(np.deg2rad(lat), np.deg2rad(lon), indexing="ij")
    patterns = np.array([np.sin(x + y), np.cos(2 * x) * np.sin(y), np.cos(3 * y)])
    values = 5500 + 50 * np.tensordot(red_noise(0, (count, 3), 0.8), patterns, 1)
    coords = {"time": xr.date_range("2001-01-01", periods=count), "lat": lat, "lon": lon}
    field = xr.DataArray(values, coords, name="z", attrs={"units": "m"})
    return field.assign_coords(level=((), 500.0, {"units": "hPa"}))


def eastward(field):
    return field.assign_coords(lon=field.lon % 360).sortby("lon")


def scattered(field, seed):
    points = field.stack(point=("lat", "lon")).reset_index("point")
    return points.isel(point=np.random.default_rng(seed).permutation(points.sizes["point"]))


def curvilinear(field):
    lat, lon = (axis.values for axis in xr.broadcast(field.lat, field.lon))
    plain = field.drop_vars(["lat", "lon"]).rename(lat="j", lon="i")
    return plain.assign_coords(nav_lat=(("j", "i"), lat), nav_lon=(("j", "i"), lon))


def on_levels(field, pascals):
    levels = xr.DataArray(pascals, dims="plev", attrs={"units": "Pa"})
    stack = field.drop_vars("level") * (levels / 50000)
    return stack.assign_coords(plev=levels).rename("zg")


def pasted(error, data, model):
    """What the last line of a message makes of `data`."""
    names = {"data": data, "model": model}
    exec(str(error.value).splitlines()[-1], names)
    return names["data"]


Z = height()
GLOBE = height(lat=np.arange(-90, 91, 10.0), lon=np.arange(0, 361, 15.0))


@pytest.fixture(scope="module")
def pod():
    return cnm.POD(rank=3, weights="coslat").fit(Z)


FORMS = {
    "flipped": Z.sortby("lat"),
    "permuted": Z.isel(lat=[2, 0, 4, 1, 3]),
    "transposed": Z.transpose("lon", "time", "lat"),
    "eastward": eastward(Z),
    "renamed": Z.rename("zg").rename(lat="latitude", lon="longitude", time="valid_time"),
    "unknown names": Z.rename(lat="a", lon="b"),
    "single precision": Z.assign_coords(lon=(Z.lon + 1e-5).astype("float32")),
    "globe": GLOBE,
    "scattered": scattered(GLOBE.isel(lon=slice(-1)), 0),
    "curvilinear": curvilinear(eastward(Z)),
    "axis of length 1": Z.expand_dims(["level", "surface"], axis=[1, 2]),
    "levels in Pa": on_levels(Z, [85000.0, 50000.0]),
    "another variable's height": on_levels(Z, [50000.0]).isel(plev=0).assign_coords(height=2.0),
    "spelling": Z.assign_attrs(units="gpm"),
}


@pytest.mark.parametrize("form", FORMS)
def test_the_same_points_give_the_same_coefficients(pod, form):
    np.testing.assert_allclose(pod.transform(FORMS[form]), pod.coefficients_, atol=1e-8)


@pytest.mark.parametrize("form", ["flipped", "globe", "scattered", "levels in Pa"])
def test_files_are_read_lazily_in_bounded_boxes(pod, form, tmp_path, monkeypatch):
    FORMS[form].to_netcdf(tmp_path / "new.nc")
    monkeypatch.setattr(reordering, "_BOX_BYTES", 100_000)
    assert not new_snapshots(pod._fitted, tmp_path / "new.nc").is_in_memory
    for source in (tmp_path / "new.nc", FORMS[form].chunk(time=50) + 0, FORMS[form]):
        np.testing.assert_allclose(pod.transform(source), pod.coefficients_, atol=1e-8)


@pytest.mark.parametrize("layout", [curvilinear, lambda field: scattered(field, 1)])
def test_an_irregular_grid_is_found_in_others(layout):
    pod = cnm.POD(rank=3).fit(layout(Z))
    for form in (scattered(eastward(Z), 2), curvilinear(Z.sortby("lat")), GLOBE[..., :-1]):
        np.testing.assert_allclose(pod.transform(form), pod.coefficients_, atol=1e-8)
    other = height(lat=np.arange(21, 80, 2.0), lon=np.arange(1, 360, 2.0))
    with pytest.raises(cnm.InputError, match="Interpolate") as error:
        pod.transform(other)
    np.testing.assert_allclose(pod.transform(pasted(error, other, pod)), pod.coefficients_, atol=3)


def test_a_stored_subset_meets_other_names_and_units():
    levels = xr.concat([GLOBE, (2 * GLOBE).assign_coords(level=850.0)], "level")
    pod = cnm.POD(rank=3, subset=["level=500", "lat=30:70", "lon=-60:30"]).fit(levels)
    other = on_levels(GLOBE, [85000.0, 50000.0]).rename(lat="latitude", lon="longitude")
    np.testing.assert_allclose(pod.transform(other[:, ::-1]), pod.coefficients_, atol=1e-8)


REFUSED = {
    "level": (Z.assign_coords(level=850.0), "at level 500 hPa.*at level 850"),
    "level on an axis": (on_levels(Z, [85000.0, 70000.0]), "at plev 85000, 70000 Pa"),
    "level by its unit": (
        Z.drop_vars("level").assign_coords(p=((), 850.0, {"units": "hPa"})),
        "at p 850 hPa",
    ),
    "level of NCL": (on_levels(Z, [85000.0]).rename(plev="lv_ISBL0"), "at lv_ISBL0 85000"),
    "500 Pa": (Z.assign_coords(level=((), 500.0, {"units": "Pa"})), "at level 500 Pa"),
    "height": (Z.drop_vars("level").assign_coords(height=((), 500, {"units": "m"})), "height"),
    "unit": (Z.assign_attrs(units="dam"), "dam against m"),
    "smaller domain": (Z[..., 3:], "does not cover"),
    "other half of the globe": (Z.assign_coords(lon=Z.lon + 180), "does not cover"),
    "other values under other names": (Z.rename(lat="a").assign_coords(a=LAT + 1), "differs"),
    "shifted points": (scattered(height(lon=LON + 1), 0), "xESMF"),
    "a point twice": (scattered(Z, 0).isel(point=[0, *range(35)]), "told apart"),
    "a further axis": (Z.expand_dims(band=2), "no axis 'band'"),
    "two variables": (xr.Dataset({"a": Z, "b": Z}), "several others: a, b"),
}


@pytest.mark.parametrize("case", REFUSED)
def test_what_might_be_other_points_is_refused(pod, case):
    data, message = REFUSED[case]
    with pytest.raises(cnm.InputError, match=message):
        pod.transform(data)


def test_shifts_far_from_the_origin_and_levels_of_scattered_points_are_seen():
    on_map = Z.rename(lat="y").assign_coords(y=5e6 + np.arange(5))
    with pytest.raises(cnm.InputError, match="differs"):
        cnm.POD(rank=3).fit(on_map).transform(on_map.assign_coords(y=on_map.y + 1))
    points = scattered(Z, 0).assign_coords(level=("point", np.full(35, 500.0)))
    with pytest.raises(cnm.InputError, match="differs"):
        cnm.POD(rank=3).fit(points).transform(points.assign_coords(level=points.level + 350))


def test_points_that_are_closer_than_rounding_keep_their_values():
    wall = Z[:, 0, :4].drop_vars(["lat", "lon"]).rename(lon="point")
    wall = wall.assign_coords(y=("point", [1e-6, 2e-6, 1, 100]))
    pod = cnm.POD(rank=2).fit(wall)
    for form in (wall[:, [1, 0, 2, 3]], wall.assign_coords(y=wall.y + 5e-7)):
        np.testing.assert_allclose(pod.transform(form), pod.coefficients_, atol=1e-8)


def test_levels_and_components_with_words_for_units_and_labels(caplog):
    layers = Z.drop_vars("level").rename(lat="lev", lon="component")[..., :2]
    layers = layers.assign_coords(lev=("lev", LAT, {"units": "level"}), component=["u", "v"])
    pod = cnm.POD(rank=2).fit(layers)
    other = layers.assign_coords(lev=layers.lev.assign_attrs(units="1"))[..., ::-1]
    np.testing.assert_allclose(pod.transform(other), pod.coefficients_, atol=1e-8)
    with pytest.raises(cnm.InputError, match="each of the record's entries"):
        pod.transform(layers.assign_coords(component=["v", "w"]))
    cnm.POD(rank=2).fit(layers[..., 0]).transform(layers[..., 1])
    assert "at component v" in caplog.text


def test_a_record_of_cases_at_several_levels_takes_each_of_them():
    cases = [Z, height(60).assign_coords(level=850.0)]
    pod = cnm.POD(rank=3).fit(cases)
    np.testing.assert_allclose(pod.transform(cases[1]), pod.coefficients_[120:], atol=1e-8)


def test_a_controller_follows_the_same_rules(pod):
    grids = Grids.of(pod._fitted)
    renamed = Z.rename(lat="latitude")
    for form in (renamed[0, ::-1], Z[:1].T, GLOBE[0], xr.DataArray(Z.values[0])):
        np.testing.assert_allclose(grids.arrays(form, "It")[0], Z[0])
    for form in (Z[0].assign_coords(level=850.0), renamed[0].assign_attrs(units="dam"), Z[:2]):
        with pytest.raises(cnm.InputError):
            grids.arrays(form, "It")


def test_axes_without_coordinates_are_never_matched_silently(caplog):
    square = xr.DataArray(Z.values[:, :, :5], dims=("time", "y", "x"), name="u")
    pod = cnm.POD(rank=3).fit(square)
    with pytest.raises(cnm.InputError, match="no coordinates tell"):
        pod.transform(square.rename(y="a", x="b"))
    pod.transform(square.rename(y="a"))
    assert "'a' is taken for the record's 'y'" in caplog.text


@pytest.mark.parametrize(
    ("lat", "lon"),
    [(np.arange(-89, 90, 2.0), np.arange(1, 360, 2.0)), (np.arange(71, 28, -2.0), LON / 0.9)],
)
def test_the_advised_interpolation_works(pod, lat, lon):
    other = height(lat=lat, lon=lon).rename(lat="latitude", lon="longitude").to_dataset()
    with pytest.raises(cnm.InputError, match="Interpolate") as error:
        pod.transform(other)
    coefficients = pod.transform(pasted(error, other, None))
    assert abs(coefficients - pod.coefficients_).max() < 0.05 * abs(pod.coefficients_).max()


def test_the_advised_conversion_works():
    pod = cnm.POD(rank=3).fit(Z.rename("zg").assign_attrs(standard_name="geopotential_height"))
    geopotential = (9.80665 * Z).assign_attrs(units="m**2 s**-2", standard_name="geopotential")
    geopotential = geopotential.to_dataset()
    with pytest.raises(cnm.InputError, match="units") as error:
        pod.transform(geopotential)
    coefficients = pod.transform(pasted(error, geopotential, None))
    np.testing.assert_allclose(coefficients, pod.coefficients_, atol=1e-7)


def test_spellings_of_units():
    alike = [
        ("m**2 s**-2", "m2/s2", "m^2 s^-2", "J kg-1", "m² s⁻²"),
        ("m s-1", "m/s", "meters per second", "m.s-1"),
        ("hPa", "millibars", "mb"),
        ("Pa", "Pascals", "N m-2"),
        ("K", "degK", "Kelvin"),
        ("degC", "degrees_C", "deg C", "°C"),
        ("kg m-2 s-1", "kg/m^2/s"),
        *((unit,) for unit in ("m", "mm", "ms-1", "mPa", "MPa", "10 m", "0.1 m", "1")),
    ]
    units = [(number, unit) for number, group in enumerate(alike) for unit in group]
    for number, unit in units:
        assert [same_unit(unit, other) for _, other in units] == [n == number for n, _ in units]
    assert same_unit("kg kg**-1", "1") and same_unit("kg kg**-1", "kg/kg")
    assert not same_unit("kg kg**-1", "mol mol-1")


def with_holes(field, count):
    values = field.values.copy()
    values.reshape(len(values), -1)[:, :count] = np.nan
    return field.copy(data=values)


def test_masked_points_are_fitted_by_least_squares(pod, caplog):
    noisy = Z + 10 * red_noise(1, Z.shape, 0)
    coefficients = pod.transform(with_holes(noisy, 3))
    roots = np.sqrt(np.cos(np.deg2rad(LAT))).repeat(len(LON))[3:]
    modes = pod.modes_["z"].values.reshape(3, -1)[:, 3:] * roots
    fluctuation = (noisy - pod.mean_["z"]).values.reshape(len(Z), -1)[:, 3:] * roots
    np.testing.assert_allclose(coefficients, np.linalg.lstsq(modes.T, fluctuation.T)[0].T)
    assert "NaN at 3 point(s)" in caplog.text
    with pytest.raises(cnm.InputError, match=r"4 of the 35 points .* at most 10%"):
        pod.transform(with_holes(Z, 4))
    peaked = Z.copy()
    peaked[:, 0, 0] *= 20
    with pytest.raises(cnm.InputError, match="of the model's variance"):
        cnm.POD(rank=3).fit(peaked).transform(with_holes(peaked, 1))


def test_as_many_modes_as_points_fill_a_masked_one_by_regression():
    noisy = Z + red_noise(1, Z.shape, 0)
    pod = cnm.POD(n_modes=35).fit(noisy)
    table = (noisy - noisy.mean("time")).values.reshape(len(Z), -1)
    expected = table[:, 1:] @ np.linalg.lstsq(table[:, 1:], table[:, 0])[0]
    filled = pod.inverse_transform(pod.transform(with_holes(noisy, 1)))["z"] - pod.mean_["z"]
    np.testing.assert_allclose(filled[:, 0, 0], expected, atol=1e-6)


def test_fewer_masked_points_and_points_with_gaps():
    pod = cnm.POD(rank=3, missing="drop-points").fit(with_holes(Z, 2))
    np.testing.assert_allclose(pod.transform(Z), pod.coefficients_, atol=1e-8)
    gappy = Z.copy()
    gappy[7, 3, 3] = np.nan
    np.testing.assert_allclose(pod.transform(gappy), pod.coefficients_, atol=1e-8)


def seasonal(calendar, first_year=2001, season=100, trend=0.0):
    """The same anomalies on each calendar's own seasons."""
    times = xr.date_range(f"{first_year:04}-01-01", periods=250, freq="5D", calendar=calendar)
    time = xr.DataArray(times, dims="time")
    phase = (time.dt.dayofyear - 1) / time.dt.days_in_year
    cycle = season * np.cos(2 * np.pi * phase) + trend * np.linspace(-1, 1, 250)
    return (height(250).drop_vars("time") + cycle.variable).assign_coords(time=times).rename("z")


@pytest.fixture(scope="module")
def cyclic():
    return cnm.POD(rank=3, remove_cycle="year", detrend=True).fit(seasonal("standard", trend=50))


@pytest.mark.parametrize("calendar", ["noleap", "360_day", "all_leap", "julian"])
def test_other_calendars_lose_the_cycle_by_the_time_of_year(calendar):
    pod = cnm.POD(rank=4, remove_cycle="year").fit(seasonal("standard", season=1e4))
    other = seasonal(calendar, 101, season=1e4)
    anomalies = pod.inverse_transform(pod.transform(other))
    # A shift of the season by two days would leave more.
    assert anomalies["z"].std() < 200
    np.testing.assert_allclose(pod.add_cycle(anomalies)["z"], other, atol=1e-6)


def test_a_trend_is_not_carried_into_a_models_own_years(cyclic, caplog):
    near = cyclic.transform(seasonal("noleap", trend=50))
    assert "trend" not in caplog.text
    np.testing.assert_allclose(near, cyclic.coefficients_, atol=10)
    far = cyclic.transform(seasonal("noleap", 101))
    assert "stored trend is not removed" in caplog.text
    assert far.std() < 1.2 * near.std()
    restored = cyclic.add_cycle(cyclic.inverse_transform(far))["z"]
    assert abs(restored - seasonal("noleap", 101)).max() < 100
    assert (
        cyclic.transform(
            seasonal("proleptic_gregorian", 101).convert_calendar("standard", use_cftime=True)
        ).std()
        < 1.2 * near.std()
    )


def test_a_period_that_follows_no_calendar_is_refused():
    pod = cnm.POD(rank=3, remove_cycle=70).fit(seasonal("standard"))
    with pytest.raises(cnm.InputError, match="own_cycle"):
        pod.transform(seasonal("noleap"))
    assert pod.transform(seasonal("noleap"), own_cycle=True).shape == (250, 3)


def test_the_own_cycle_takes_out_a_bias(pod, cyclic):
    np.testing.assert_allclose(
        pod.transform(Z + Z.lat, own_cycle=True), pod.coefficients_, atol=1e-7
    )
    other = seasonal("standard", trend=-300) + Z.lat
    np.testing.assert_allclose(
        cyclic.transform(other, own_cycle=True), cyclic.coefficients_, atol=1e-7
    )
    with pytest.raises(cnm.InputError, match=r"own cycle.*longer dataset"):
        cyclic.transform(other[:50], own_cycle=True)
    with pytest.raises(cnm.InputError, match="own mean"):
        pod.transform(Z[:3], own_cycle=True)


@pytest.fixture(scope="module")
def model():
    return cnm.CNM(3, rank=3, n_modes=2).fit(height(400))


def test_assigned_statistics_count_time_within_members(model):
    centroids = model.centroids_["z"]
    # Visits of 4, 8 and 12 days, sampled twice as densely in the second half.
    days = np.r_[np.arange(0, 240.0), np.arange(240, 480, 0.5)] + 0.25
    labels = np.searchsorted([4, 12], days % 24)
    labels = np.array([labels, np.minimum(labels, 1)])
    data = centroids.isel(cluster=xr.DataArray(labels, dims=("member", "time")), drop=True)
    data = data.drop_vars("cluster").assign_coords(
        time=Z.time[0].values + (24 * days).astype("m8[h]")
    )
    assigned = model.assign(data, name="pair")
    np.testing.assert_array_equal(assigned["label"], labels.ravel())
    np.testing.assert_allclose(assigned["share"], np.array([8, 28, 12]) / 48, atol=0.005)
    np.testing.assert_allclose(assigned["residence_time"], [4, 14.4, 12.6], rtol=0.02)
    np.testing.assert_allclose(assigned["record_share"], np.bincount(model.labels_) / 400)


def test_the_record_is_like_itself_and_others_are_warned_of(model):
    record = height(400)
    same = model.assign(record)
    assert not same.attrs["warnings"]
    for name in ("share", "residence_time", "explained_variance", "distance"):
        np.testing.assert_allclose(same[name], same[f"record_{name}"])
    biased = record + 2 * (model.centroids_["z"][1] - model.mean_["z"]).drop_vars("cluster")
    assert "mean differs" in model.assign(biased).attrs["warnings"]
    assert not model.assign(biased, own_cycle=True).attrs["warnings"]
    noisy = record + 100 * red_noise(1, record.shape, 0)
    assert "from its nearest centroids" in model.assign(noisy).attrs["warnings"]
    assert (
        "of the record's amplitude" in model.assign(record / 100, own_cycle=True).attrs["warnings"]
    )


def test_times_that_do_not_compare_are_warned_of():
    model = cnm.CNM(2, rank=2, months=[1, 2]).fit(Z)
    assert "not only the model's months" in model.assign(Z, dt=1).attrs["warnings"]
    assert "residence times do not compare" in model.assign(Z, stride=2).attrs["warnings"]


def test_forecasts_take_other_datasets(model):
    record = height(400)
    other = eastward(with_holes(record + 30, 1)).rename("zg").convert_calendar("noleap")
    ahead = model.forecast(other, 3, members=2, own_cycle=True)
    np.testing.assert_array_equal(ahead["label"], model.forecast(record, 3, members=2)["label"])
    assert ahead["time"].dt.calendar == "noleap"


def test_the_pressure_record_gets_its_labels_back():
    record = xr.load_dataset(public_data("north_atlantic_slp_daily.nc")).sel(
        time=slice("2003", "2005")
    )
    model = cnm.CNM(4, rank=14, weights="coslat", remove_cycle="year", months=[12, 1, 2]).fit(
        record
    )
    other = eastward(record.isel(lat=slice(None, None, -1))).convert_calendar("noleap")
    other = other.rename(slp="psl", lat="latitude", lon="longitude")
    expected = model.labels_.convert_calendar("noleap").values
    for own_cycle in (False, True):
        assert np.mean(model.assign(other, own_cycle=own_cycle)["label"] == expected) >= 0.97


def test_the_command_stores_and_prints(model, tmp_path):
    from typer.testing import CliRunner

    from cnm_dask.cli.commands import app

    model.save(tmp_path / "run.zarr")
    other = eastward(height(400)).convert_calendar("noleap")
    xr.Dataset({"zg": other + 30, "ta": other}).to_netcdf(tmp_path / "gcm.nc")
    paths = [str(tmp_path / name) for name in ("run.zarr", "gcm.nc")]
    command = ["assign", *paths, "--name", "gcm", "--variables", "zg", "--own-cycle"]
    result = CliRunner().invoke(app, command)
    assert "dataset: share" in result.output and "record:  share" in result.output
    stored = xr.open_zarr(paths[0], group="assigned/gcm")
    np.testing.assert_array_equal(stored["label"], model.labels_)
    np.testing.assert_allclose(stored["coefficients"], model.coefficients_[:, :2], atol=1e-7)
    assert "exists" in CliRunner().invoke(app, command).output
