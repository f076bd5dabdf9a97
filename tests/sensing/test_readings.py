"""Readings in their many forms: how they are matched, named, refused and stored."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import cnm_dask as cnm
from cnm_dask.inference.readings import _single_step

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
    return pd.DataFrame(values, DATES, ["west", "east"], copy=True)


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
        r"1 column\(s\) without names": lambda: dated.estimate(READINGS[:, :1]),
        "step of 43200 seconds": lambda: dated.estimate(table()[::2]),
        "step of 1 hours, and .* had 6 hours": lambda: dated.estimate(READINGS, dt=1),
        "`stride=3` does not give": lambda: dated.estimate(READINGS, stride=3),
        "All readings of west, east are missing": lambda: dated.estimate(table() * np.nan),
        "All readings of a are": lambda: dated.estimate(pd.DataFrame({"a": [np.nan] * 3})),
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


@pytest.fixture(scope="module")
def placed():
    model = cnm.POD().fit(FIELD[:CUT])
    model.place_sensors(2)
    model.learn_sensors()
    return model


def placed_table(model):
    placement = model._fitted.placement
    return pd.DataFrame(FIELD[CUT:, placement["flat_index"]], columns=placement["sensor"].values)


def test_the_places_in_a_bare_field_are_found_by_name(placed, tmp_path):
    readings = placed_table(placed)
    swapped = readings.iloc[:, ::-1]
    swapped.rename_axis("time").to_csv(tmp_path / "swapped.csv")
    for source in (readings.values, swapped, tmp_path / "swapped.csv"):
        assert error(placed, placed.estimate(source)) < 0.05
    with pytest.raises(cnm.InputError, match="lack the sensor"):
        placed.estimate(readings.set_axis(["data[8]", "data[9]"], axis=1))


@pytest.mark.parametrize("others", [0, 40])
def test_the_index_in_a_header_is_no_unit(placed, tmp_path, others):
    readings = placed_table(placed).rename_axis("time")
    readings = readings.assign(**{f"tap{number}": FIELD[CUT:, 0] for number in range(others)})
    for table in (readings, readings.assign(**{readings.columns[0]: np.nan})):
        table.to_csv(tmp_path / "readings.csv")
        xr.testing.assert_allclose(
            placed.estimate(tmp_path / "readings.csv"), placed.estimate(table)
        )


def test_another_step_is_noticed_on_a_record_without_stamps(placed, caplog):
    readings = placed_table(placed)
    for source in (readings.values, FIELD[CUT:]):
        with pytest.raises(cnm.InputError, match="`stride=1`"):
            placed.estimate(source, stride=3)
        with pytest.raises(cnm.InputError, match="step of 3, and the learned ones had 1"):
            placed.estimate(source, dt=3)
    faster = readings.values.repeat(2, axis=0)
    assert error(placed, placed.estimate(faster, dt=0.5, stride=2)) < 0.05
    assert "cannot be checked" not in caplog.text
    placed.estimate(readings.rename_axis("time")[::3])
    assert "cannot be checked" in caplog.text


GRIDDED = stamped(FIELD, TIMES).assign_coords(x=np.arange(6) / 3).rename("u")
UNLABELLED = GRIDDED.drop_vars("x")
SERIES = pd.DataFrame(FIELD, pd.Index(TIMES, name="time"))
# What is learned, what must not pass for it, and why.
MISTAKES = {
    "bare": (FIELD[:, [4, 2]], FIELD, "6 column.*Only placed"),
    "snapshots": (UNLABELLED[:, [4, 2]], UNLABELLED, "not the learned ones.*Only placed"),
    "order": (GRIDDED[:, [3, 0]], GRIDDED[:, [0, 3]], "x = 0.0, 1.0, and .* had 1.0, 0.0"),
    "point": (GRIDDED[:, 3], GRIDDED[:, 0], "x = 0.0, and"),
    "series": (SERIES[0].rename("a"), SERIES[1].rename("b"), r"lack the sensor\(s\) a"),
    "numbered": (SERIES[[4, 2]].set_axis([0, 1], axis=1), SERIES, "only numbered"),
}


@pytest.fixture(scope="module")
def gridded():
    return cnm.POD().fit(GRIDDED[:CUT])


@pytest.mark.parametrize("mistake", MISTAKES)
def test_other_points_do_not_pass_for_the_learned_ones(gridded, mistake):
    right, wrong, message = MISTAKES[mistake]
    rows = getattr(right, "iloc", right)
    gridded.learn_sensors(rows[:CUT])
    assert gridded.estimate(rows[:5]).sizes["time"] == 5
    with pytest.raises(cnm.InputError, match=message):
        gridded.estimate(wrong)


def test_placed_sensors_are_not_read_from_another_grid(gridded):
    places = gridded.place_sensors(2, where=GRIDDED["x"] < 1)["flat_index"].values
    gridded.learn_sensors()
    unnamed = GRIDDED[CUT:, places].rename(None)
    xr.testing.assert_allclose(gridded.estimate(unnamed), gridded.estimate(GRIDDED[CUT:]))
    with pytest.raises(cnm.InputError, match="have x = "):
        gridded.estimate(unnamed[:, ::-1])
    with pytest.raises(cnm.InputError, match="on the fitted grid"):
        gridded.estimate(GRIDDED[:, 1:])


def test_a_bare_array_that_may_be_snapshots_or_readings_is_refused():
    field = FIELD[:, :2] * [1, 3]
    model = cnm.POD().fit(field[:CUT])
    assert model.place_sensors(2, noise=0.01)["flat_index"].values.tolist() == [1, 0]
    model.learn_sensors()
    with pytest.raises(cnm.InputError, match="may hold snapshots, or"):
        model.estimate(field[CUT:])
    named = pd.DataFrame(field[CUT:], columns=["data[0]", "data[1]"])
    assert error(model, model.estimate(named), field[CUT:]) < 0.05


def test_members_are_matched_by_their_labels():
    coords = {"member": ["a", "b"], "time": TIMES[:40]}
    field = xr.DataArray(FIELD[:80].reshape(2, 40, 6), coords, ("member", "time", "x"))
    model = cnm.POD().fit(field)
    readings = field[..., [0, 2]]
    assert model.learn_sensors(readings[::-1].drop_vars("time"))["error"] < 0.05
    one = model.learn_sensors(readings[1])
    assert one.attrs["matched"] == 40
    assert one["error"] < 0.05
    with pytest.raises(cnm.InputError, match="readings for each trajectory"):
        model.learn_sensors(readings[1].drop_vars("member"))
    with pytest.raises(cnm.InputError, match="members a, c, and the record a, b"):
        model.learn_sensors(readings.drop_vars("time").assign_coords(member=["a", "c"]))
    with pytest.raises(cnm.InputError, match="in the record's order"):
        cnm.POD().fit([FIELD[:30], FIELD[30:80]]).learn_sensors([READINGS[30:80], READINGS[:30]])


@pytest.mark.parametrize("rows", [[0, 2], np.cumsum([0, *[2, 3, 2, 1, 4] * 5])])
def test_rows_are_bridged_even_if_most_are_absent(dated, rows):
    sparse = table().iloc[rows]
    np.testing.assert_array_equal(
        dated.estimate(sparse)["ensemble_mean"],
        dated.estimate(sparse.reindex(DATES[:70]))["ensemble_mean"][rows],
    )


def test_the_step_is_learned_even_if_most_rows_are_absent(dated):
    sparse = table().iloc[np.cumsum([2, 3, 2, 1, 1] * 10)]
    assert dated.learn_sensors(sparse, "sparse").attrs["stamp_step"] == 6 * 3600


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


def test_the_plot_says_if_it_leaves_out_the_filter(dated, monkeypatch):
    from matplotlib.figure import Figure

    def labels():
        return cnm.plots.sensor_estimate(dated, Figure().subplots()).get_legend_handles_labels()[1]

    assert "estimate" in labels()
    sensors = dated._fitted.sensors
    monkeypatch.setitem(sensors, "default", sensors["default"].assign(filter_noise=0.1))
    assert labels() == ["truth", "regression, without the filter", "two mean spreads"]


def test_repeated_readings_do_not_become_the_step():
    times = np.arange(100.0)
    assert _single_step(np.diff(np.sort(np.append(times, times[::5] + 0.02)))) == 1
