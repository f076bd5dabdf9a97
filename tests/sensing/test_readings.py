"""Readings in their many forms: how they are matched, named, refused and stored."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import cnm_dask as cnm

COUNT = 160
CUT = 96
DATES = pd.date_range("2001-01-01", periods=COUNT, freq="6h")
RNG = np.random.default_rng(0)
# A wave whose phase wanders, so that readings from another time tell little.
PHASE = np.cumsum(RNG.normal(0.5, 0.7, COUNT))
FIELD = np.sin(PHASE[:, None] - np.arange(6))
READINGS = FIELD[:, [0, 2]] + 0.01 * RNG.standard_normal((COUNT, 2))


def stamped(values, times):
    return xr.DataArray(values, {"time": times}, ("time", "x"))


def table(values=READINGS):
    return pd.DataFrame(values, DATES, ["west", "east"])


def error(model, estimate, truth=FIELD[CUT:]):
    fields = model.inverse_transform(estimate["ensemble_mean"])["data"].values
    return np.sqrt(((fields - truth) ** 2).sum() / (truth**2).sum())


@pytest.fixture(scope="module")
def dated():
    model = cnm.POD().fit(stamped(FIELD, DATES)[:CUT])
    model.learn_sensors(table())
    return model


TIMES = np.arange(COUNT) * 0.1
FORMS = {
    "fast and dated": ({}, stamped(FIELD, DATES)[:CUT:4], table(), {}),
    "fast, between ticks": ({}, stamped(FIELD, TIMES)[:CUT:3], stamped(READINGS, TIMES + 0.03), {}),
    "fast by stride": ({"stride": 3}, FIELD[:CUT], READINGS, {}),
    "fast by dt": ({"dt": 0.3}, FIELD[:CUT:3], READINGS, {"dt": 0.1}),
    "absent rows": ({}, stamped(FIELD, DATES)[:CUT], table().drop(DATES[5:90:7]), {}),
    "dated by row": ({}, FIELD[:CUT], table()[:CUT], {}),
    "members": ({}, [FIELD[:40], FIELD[40:CUT]], [READINGS[:40], READINGS[40:CUT]], {}),
}


@pytest.mark.parametrize("form", FORMS)
def test_readings_are_matched_with_their_snapshots(form):
    settings, field, readings, options = FORMS[form]
    model = cnm.POD(**settings).fit(field)
    model.learn_sensors(readings, **options)
    assert error(model, model.estimate(READINGS[CUT:])) < 0.05


def test_sensors_are_found_by_name_and_a_bare_array_is_in_their_order(dated):
    estimate = dated.estimate(table()[CUT:][["east", "west"]].assign(other=1.0))
    assert error(dated, estimate) < 0.05
    np.testing.assert_array_equal(estimate["time"], DATES[CUT:])
    bare = dated.estimate(READINGS[CUT:])
    np.testing.assert_array_equal(bare["ensemble_mean"], estimate["ensemble_mean"])


def test_an_absent_row_or_an_empty_column_is_missing(dated):
    holed = table()
    holed.iloc[20:23] = np.nan
    np.testing.assert_array_equal(
        dated.estimate(holed.dropna())["ensemble_mean"][20:],
        dated.estimate(holed)["ensemble_mean"][23:],
    )
    spread = dated.estimate(table().assign(east=np.nan))["ensemble_spread"]
    assert spread.min() > 5 * dated.estimate(table())["ensemble_spread"].max()


def test_what_cannot_work_is_refused(dated):
    refusals = {
        r"lack the sensor\(s\) east.*hold west, south": lambda: dated.estimate(
            table().rename(columns={"east": "south"})
        ),
        "lack the sensor": lambda: dated.estimate(READINGS[:, :1]),
        "step of 43200 seconds": lambda: dated.estimate(table()[::2]),
        "stamped with numbers": lambda: dated.estimate(stamped(READINGS, TIMES)),
        "no set of sensors 'other'": lambda: dated.estimate(table(), "other"),
        "no time in common": lambda: dated.learn_sensors(table()[CUT:]),
        "160 rows and no time stamps": lambda: dated.learn_sensors(READINGS),
        "at least 10": lambda: dated.learn_sensors(table()[:5]),
        "No sensor's readings vary": lambda: dated.learn_sensors(np.ones((CUT, 2))),
        "cannot name": lambda: dated.learn_sensors(table(), "a/b"),
        "No sensors have been learned": lambda: cnm.POD().fit(FIELD).estimate(READINGS),
        "step as `dt=`": lambda: cnm.POD().fit(FIELD[::4]).learn_sensors(READINGS),
    }
    for message, call in refusals.items():
        with pytest.raises(cnm.InputError, match=message):
            call()


def test_placed_sensors_are_read_from_snapshots_at_the_fitted_stride():
    model = cnm.POD(stride=2).fit(FIELD[:CUT])
    model.place_sensors(2)
    model.learn_sensors()
    estimate = model.estimate(FIELD[CUT:], stride=2)
    assert error(model, estimate, FIELD[CUT::2]) < 0.05
    assert estimate["time"].values[:2].tolist() == [0, 2]
    with pytest.raises(cnm.InputError, match="`stride=2`"):
        model.estimate(FIELD[CUT:])


def test_useless_sensors_get_a_warning_and_useful_ones_none(dated, caplog):
    dated.learn_sensors(READINGS[:CUT], "useful")
    assert not [record for record in caplog.records if record.levelname == "WARNING"]
    dated.learn_sensors(np.random.default_rng(1).standard_normal((CUT, 2)), "useless")
    assert "next to nothing" in caplog.text


def test_faults_in_the_learned_readings_are_left_out(dated, caplog):
    readings = np.c_[READINGS, np.full(COUNT, 3.0)]
    readings[[7, 50], 0] = -9999
    readings[[20, 21, 70], 1] = np.nan
    dated.learn_sensors(readings[:CUT], "faulty")
    assert "data[0] is off any scale in 2" in caplog.text
    assert "data[2] are stuck or missing throughout" in caplog.text
    assert error(dated, dated.estimate(readings[CUT:], "faulty")) < 0.05


def test_the_readings_lose_the_stored_cycle():
    cycle = np.sin(2 * np.pi * TIMES / 2.3)[:, None]
    model = cnm.POD(remove_cycle=2.3).fit(stamped(FIELD + 5 * cycle, TIMES)[:CUT])
    readings = stamped(READINGS - 30 * cycle, TIMES)
    model.learn_sensors(readings[:CUT])
    estimate = model.estimate(readings[CUT:])
    fields = model.add_cycle(model.inverse_transform(estimate["ensemble_mean"]))
    np.testing.assert_allclose(fields["data"], (FIELD + 5 * cycle)[CUT:], atol=0.1)


def test_saved_sensors_give_the_same_and_those_learned_anew_replace_them(dated, tmp_path):
    dated.save(tmp_path / "run.zarr")
    loaded = cnm.POD.load(tmp_path / "run.zarr")
    xr.testing.assert_allclose(loaded.estimate(table()), dated.estimate(table()))
    loaded.learn_sensors(table()[["east"]])
    loaded.save(tmp_path / "run.zarr", overwrite=True)
    assert xr.open_zarr(tmp_path / "run.zarr", group="sensors/default").sizes["sensor"] == 1


def test_the_spread_includes_modes_that_are_not_stored(tmp_path, caplog):
    model = cnm.POD(n_modes=1).fit(FIELD[:CUT])
    model.learn_sensors(READINGS[:CUT])
    assert error(model, model.estimate(READINGS[CUT:])) < 0.05
    model.save(tmp_path / "run.zarr")
    loaded = cnm.POD.load(tmp_path / "run.zarr")
    estimate = loaded.estimate(READINGS[CUT:])
    assert "`n_modes=2`" in caplog.text
    spread = float(estimate["ensemble_spread"].mean()) / np.sqrt(3)
    assert spread == pytest.approx(error(loaded, estimate), rel=0.2)
