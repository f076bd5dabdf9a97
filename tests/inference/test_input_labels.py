"""The values of an input are told apart by their labels, wherever they are given."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.signal import lfilter

import cnm_dask as cnm
from cnm_dask.data.input_labels import column_order
from cnm_dask.fitting.fit import Fit
from cnm_dask.inference.feedback.actuators import Actuators
from cnm_dask.inference.readings import open_readings
from cnm_dask.settings import ModelSettings
from cnm_dask.store.vtk_series import _as_series
from tests.helpers import save

JETS = np.random.default_rng(0).uniform(-1, 1, (80, 2))
STATE = lfilter([1], [1, -0.5], JETS @ [[1, 1], [-2, 0]], axis=0)
RECORD = xr.Dataset(
    {"u": (("time", "x"), STATE), "b": (("time", "jet"), JETS)},
    {"time": np.arange(80.0), "jet": ["top", "bottom"]},
)
SWAPPED = RECORD.sortby("jet")
OTHER = RECORD.assign_coords(jet=["left", "right"])
RECENT = RECORD.isel(time=slice(50))
MASKED = np.ma.masked_array(JETS, np.eye(80, 2))


@pytest.fixture(scope="module")
def model():
    return cnm.CNM(2, dynamics="local", inputs="b").fit(RECORD)


def forecast(model, inputs, recent=RECENT):
    return model.forecast(recent, 3, inputs=inputs, members=2)


def rows(data, inputs="b"):
    return Fit(data, ModelSettings(2, dynamics="local", inputs=inputs)).snapshots.inputs


def test_later_inputs_are_put_in_order(model):
    expected = forecast(model, JETS[50:])
    assert expected["input"].values.tolist() == ["b[top]", "b[bottom]"]
    table = SWAPPED["b"].to_pandas()
    for inputs in (
        SWAPPED["b"],
        SWAPPED["b"].to_dataset("jet").to_array().T,
        table,
        {"b": table},
        {"b": pd.DataFrame(JETS[50:])},
        RECORD["b"].drop_vars("jet"),
        expected.sortby("input"),
    ):
        np.testing.assert_allclose(forecast(model, inputs)["inputs"], JETS[49:53])


def test_recent_snapshots_and_readings_are_put_in_order(model):
    fields = model.reconstruct(model.simulate(inputs=JETS[:50])).isel(member=0)
    for recent in (RECENT.sortby("jet"), RECENT.drop_vars("jet"), fields.sortby("input")):
        np.testing.assert_array_equal(forecast(model, 0, recent)["inputs"][0], JETS[49])
    for readings in (SWAPPED, RECORD.drop_vars("jet")):
        held = open_readings(model._fitted, readings).inputs
        np.testing.assert_array_equal([held["b[top]"], held["b[bottom]"]], JETS.T)


def test_other_labels_are_refused(model):
    for use in (
        lambda: forecast(model, OTHER["b"]),
        lambda: forecast(model, {"b": OTHER["b"].to_pandas()}),
        lambda: forecast(model, 0, OTHER),
        lambda: model.skill(OTHER, 2),
        lambda: open_readings(model._fitted, OTHER),
        lambda: rows([RECORD, OTHER]),
    ):
        with pytest.raises(cnm.InputError, match=r"left, right .* b\[top\], b\[bottom\]"):
            use()


@pytest.mark.parametrize("labels", [["top", "bottom"], [1, 0]])
def test_the_parts_of_a_record_are_put_in_order(labels):
    record = RECORD.assign_coords(jet=labels)
    swapped = record.sortby("jet")
    for data, expected in [
        ([record.isel(time=slice(40)), swapped.isel(time=slice(40, None))], JETS),
        ([record.drop_vars("jet"), record, swapped], np.tile(JETS, (3, 1))),
        ({1: record, 2: swapped}, np.tile(JETS, (2, 1))),
    ]:
        np.testing.assert_array_equal(rows(data)[:, :2], expected)


def test_the_axes_of_an_input_may_come_in_any_order():
    record = RECORD.assign(b=(("time", "i", "j"), np.c_[JETS, STATE].reshape(-1, 2, 2)))
    both = rows([record, record.transpose("time", "j", ...)]).values
    np.testing.assert_array_equal(both[80:], both[:80])


def test_files_and_conversions_keep_the_labels(tmp_path):
    save(RECENT, tmp_path / "part0.nc")
    save(SWAPPED.isel(time=slice(50, None)), tmp_path / "part1.nc")
    cnm.convert(tmp_path / "part*.nc", tmp_path / "whole.zarr", inputs="b")
    xr.testing.assert_equal(rows(tmp_path / "whole.zarr"), rows(RECORD))


def test_tables_stacks_and_members_keep_their_labels_at_the_fit():
    flow = RECORD[["u"]]
    xr.testing.assert_equal(rows(flow, {"b": RECORD["b"].to_pandas()}), rows(RECORD))
    stack = RECORD["b"].to_dataset("jet").to_array().T
    assert rows(flow, stack)["input"].values.tolist() == ["top", "bottom"]
    members = flow.expand_dims(member=["top", "bottom"])
    by_member = rows(members, SWAPPED["b"].rename(jet="member"))
    np.testing.assert_array_equal(by_member[:, 0], JETS.T.ravel())


def test_what_is_masked_is_missing(model):
    for use in (
        lambda: forecast(model, MASKED),
        lambda: forecast(model, {"b": list(MASKED)}),
        lambda: model.skill(RECORD, 2, inputs=MASKED),
        lambda: rows(RECORD[["u"]], MASKED),
        lambda: rows(RECORD[["u"]], {"b": MASKED}),
    ):
        with pytest.raises(cnm.InputError, match="NaN"):
            use()


def test_a_vtk_series_says_that_it_leaves_out_the_inputs(caplog):
    fields = RECORD.rename(x="point", jet="input", b="inputs")
    _as_series(fields[["u"]])
    assert not caplog.text
    assert "inputs" not in _as_series(fields.set_coords("inputs"))[0].variables
    assert "leaves out the inputs" in caplog.text


def test_the_settings_of_a_controller_are_put_in_order(model):
    penalty = pd.Series({"bottom": 2.0, "top": 1.0})
    bounds = pd.DataFrame({"low": -penalty / 4, "high": penalty / 4})
    actuators = Actuators.of(model._fitted, penalty, bounds)
    np.testing.assert_array_equal([actuators.penalty, actuators.high], [[1, 2], [0.25, 0.5]])


def test_labels_that_the_fit_never_saw_get_a_warning(caplog):
    assert column_order(["1", "0"], 2, ["b[0]", "b[1]"], "a.nc") == [1, 0]
    assert not caplog.text
    assert column_order(["top", "bottom"], 2, ["b[0]", "b[1]"], "a.nc") == [0, 1]
    assert "taken in their order" in caplog.text
    with pytest.raises(cnm.InputError, match="Relabel"):
        column_order(["0", "1"], 2, ["b[1]", "b[2]"], "a.nc")
