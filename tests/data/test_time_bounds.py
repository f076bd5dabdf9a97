import numpy as np
import pytest
import xarray as xr
import zarr

import cnm_dask as cnm
from cnm_dask.data.input_sources import open_records
from cnm_dask.data.prepare import Excerpt, prepare
from cnm_dask.data.sources import open_sources

EDGES = np.r_[0.0, np.cumsum(np.tile([31, 28, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31], 3))]
MONTHS = np.tile(np.arange(1, 13), 3)
UNITS = {"units": "days since 1990-01-01", "calendar": "noleap"}


def means(edges=EDGES, values=MONTHS, place=1.0, method="area: time: mean", name="u"):
    """Undecoded, and stamped at this share of each interval."""
    noise = 1e-3 * np.random.default_rng(0).normal(size=(len(values), 2))
    stamps = edges[:-1] + place * np.diff(edges)
    variables = {
        name: (("time", "x"), values[:, None] + noise, {"cell_methods": method}),
        "time_bnds": (("time", "nb"), np.c_[edges[:-1], edges[1:]]),
    }
    return xr.Dataset(variables, {"time": ("time", stamps, UNITS | {"bounds": "time_bnds"})})


def read(source, **choices):
    return prepare(open_sources(source), Excerpt(**choices))


def days(source, **choices):
    stamps = read(source, **choices).timeline.stamps
    epoch = type(stamps[0])(1990, 1, 1)
    return np.array([(stamp - epoch).total_seconds() / 86400 for stamp in stamps])


def as_mom(record):
    del record.time.attrs["bounds"]
    units = {"units": UNITS["units"]}  # without the calendar
    first, last = (("time", edges, units) for edges in record.time_bnds.values.T)
    return record.drop_vars("time_bnds").assign(average_T1=first, average_T2=last)


def as_pop(record):
    record.time.attrs["bounds"] = "time_bound"
    record.time_bnds[0, 0] = 1 / 24
    return record.rename(time_bnds="time_bound")


def in_days(record):
    record.time_bnds.attrs["units"] = "days"
    return record


def as_climatology(record):
    record.time.attrs["climatology"] = record.time.attrs.pop("bounds")
    record.time_bnds[:, 1] += 29 * 365
    return record


@pytest.mark.parametrize("dialect", [xr.Dataset.copy, as_mom, as_pop, in_days, as_climatology])
def test_a_mean_is_stamped_with_its_middle(dialect, tmp_path, caplog):
    caplog.set_level("INFO", "cnm_dask")
    path = tmp_path / "means.nc"
    dialect(means()).to_netcdf(path)
    middles = means(place=0.5).time.values
    np.testing.assert_array_equal(days(path), middles)
    assert "middle of its interval" in caplog.text
    with xr.open_dataset(path, decode_coords="all", decode_timedelta=True) as opened:
        np.testing.assert_array_equal(days(opened), middles)


def test_undecoded_means_and_ensembles_of_them():
    middles = means(place=0.5).time.values
    np.testing.assert_array_equal(read(means()).timeline.stamps, middles)
    members = xr.concat([xr.decode_cf(means())] * 2, "member", data_vars="all")
    np.testing.assert_array_equal(days(members), np.tile(middles, 2))


def test_other_stamps_stay(caplog):
    unmarked = means(method="").assign_attrs(source="CAM")
    accumulated = means()
    accumulated.time_bnds[:, 0] = 0
    for record in (
        means(place=0),
        means(place=0.4),
        means(method="time: point"),
        unmarked,
        accumulated,
    ):
        np.testing.assert_allclose(days(xr.decode_cf(record)), record.time)
    assert not caplog.text


def test_the_chosen_variables_decide(caplog):
    record = xr.decode_cf(means().assign(v=means(method="time: point").u))
    assert days(record, variables=["v"])[0] == 31
    assert days(record, variables=["u"])[0] == 15.5
    assert not caplog.text
    read(record)
    assert "The means u and the instants v" in caplog.text
    read(record.u)
    assert "'time_bnds' are absent" in caplog.text


def test_the_initial_state_in_a_file_of_means_is_left_out():
    record = means(np.r_[0.0, 0:6], np.arange(6))
    np.testing.assert_array_equal(days(xr.decode_cf(record)), np.arange(5) + 0.5)


def test_months_start_and_stop_over_files_and_their_conversion(tmp_path):
    for year in range(3):
        means().isel(time=slice(12 * year, 12 * year + 12)).to_netcdf(tmp_path / f"h0.{year}.nc")
    files = str(tmp_path / "h0.*.nc")
    assert days(files, start="1991", stop="1991-02").tolist() == [380.5, 410]
    cnm.convert(files, tmp_path / "h0.zarr")
    for source in (files, tmp_path / "h0.zarr"):
        np.testing.assert_allclose(cnm.POD(months=12).fit(source).mean_.u, 12, atol=0.01)


@pytest.mark.parametrize("dialect", [xr.Dataset.copy, as_mom, in_days])
def test_a_file_for_each_month(dialect, tmp_path):
    for month in range(3):
        dialect(means()).isel(time=[month]).to_netcdf(tmp_path / f"h0.{month}.nc")
    assert days(str(tmp_path / "h0.*.nc")).tolist() == [15.5, 45, 74.5]


@pytest.mark.parametrize("place", [0, 0.5, 1])
def test_variables_that_are_stamped_differently_are_joined_by_interval(place, tmp_path):
    means().to_netcdf(tmp_path / "u.nc")
    means(place=place, name="v").to_netcdf(tmp_path / "v.nc")
    u, v = (
        xr.Variable.concat(field.parts, "time") for field in read(str(tmp_path / "*.nc")).fields
    )
    np.testing.assert_array_equal(u, v)
    assert len(u) == 36


@pytest.mark.parametrize("place", [0, 0.5, 1])
def test_new_means_lose_the_cycle_of_their_own_month(place):
    pod = cnm.POD(remove_cycle="year").fit(xr.decode_cf(means(place=place)))
    np.testing.assert_allclose(pod.transform(xr.decode_cf(means())), pod.coefficients_, atol=1e-7)
    single = xr.decode_cf(means()).isel(time=6)
    np.testing.assert_allclose(pod.transform(single), pod.coefficients_[6:7], atol=1e-7)


def test_an_earlier_store_keeps_the_stamps_that_it_was_fitted_to(tmp_path, caplog):
    store = tmp_path / "run.zarr"
    record = xr.decode_cf(means())
    pod = cnm.POD(remove_cycle="year").fit(record.drop_vars("time_bnds"), store=store)
    attrs = zarr.open_group(store, use_consolidated=False).attrs
    attrs["source"] = attrs["source"] | {"reading": 2}
    zarr.consolidate_metadata(store)
    np.testing.assert_allclose(cnm.POD.load(store).transform(record), pod.coefficients_, atol=1e-7)
    assert "Fit it again" in caplog.text


@pytest.mark.parametrize(("step", "places"), [(1, (0, 1)), (0.25, (0, 1)), (0.25, (1, 0))])
def test_a_composite_pairs_the_same_intervals(step, places):
    wet = np.random.default_rng(1).integers(2, size=40)
    state, rain = (xr.decode_cf(means(step * np.arange(41.0), wet, place)) for place in places)
    composite = cnm.CNM(2, random_state=0, dynamics="markov").fit(state).composite(rain)
    np.testing.assert_allclose(np.sort(composite.u[:, 0]), [0, 1], atol=0.01)


@pytest.mark.parametrize(
    ("step", "place", "method", "delay"),
    [(1, 0, "time: mean", 0), (0.25, 1, "time: mean", 0), (1, 0, "time: point", 1)],
)
def test_an_input_acts_during_its_interval(step, place, method, delay):
    edges = step * np.arange(12.0)
    state = xr.decode_cf(means(edges[1:], np.arange(1, 11), place, method))
    forcing = xr.decode_cf(means(edges, np.arange(11), name="jet").isel(x=0))
    (sources,), names = open_records(state, cnm.POD(inputs=forcing), None)
    inputs = prepare(sources, Excerpt(input_names=names)).inputs
    np.testing.assert_allclose(inputs[:, 0], np.arange(1, 11) - delay, atol=0.01)
