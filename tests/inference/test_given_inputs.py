"""A model with inputs takes them in any form, and its results say which ones made them."""

import shutil

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.signal import lfilter

import cnm_dask as cnm
from tests.helpers import invoke, save

COUNT = 200
NOW = 59  # the last row of the recent snapshots
AHEAD = 6


def plant(seed=0):
    """Two lags of the inputs `jet` and `speed`, every half second."""
    jet, speed = np.random.default_rng(seed).uniform(-1, 1, (2, COUNT))
    state = np.c_[lfilter([1], [1, -0.8], jet), lfilter([1], [1, -0.5], jet + speed)]
    variables = {"u": (("time", "x"), state), "jet": ("time", jet), "speed": ("time", speed)}
    return xr.Dataset(variables, {"time": 100 + np.arange(COUNT) / 2})


RECORD = plant()
TABLE = RECORD[["jet", "speed"]].to_pandas()
RECENT = RECORD.isel(time=slice(NOW + 1))
TO_COME = TABLE.values[NOW + 1 :][:AHEAD]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """With the run store of a fit to a flow and a file of its inputs."""
    folder = tmp_path_factory.mktemp("driven")
    save(RECORD[["u"]], folder / "flow.zarr")
    TABLE.to_csv(folder / "jets.csv")
    line = f"{folder}/flow.zarr -o {folder}/run.zarr --inputs {folder}/jets.csv"
    assert invoke(f"pod {line}").exit_code == 0
    assert "POD: reused" in invoke(f"run {line} --dynamics local --clusters 3").stderr
    return folder


@pytest.fixture(scope="module")
def model(folder):
    return cnm.CNM.load(folder / "run.zarr")


@pytest.fixture(scope="module")
def cases():
    """Monthly records at two values of a condition."""
    noise = np.random.default_rng(0).normal(size=(60, 2))
    dates = {"time": pd.date_range("2001", periods=60, freq="MS")}
    records = {rho: xr.DataArray(rho + noise, dates, ("time", "x"), name="u") for rho in (1, 3)}
    return cnm.CNM(2, dynamics="local", inputs="rho").fit(records), records[1]


def forecast(model, inputs, recent=RECENT):
    return model.forecast(recent, AHEAD / 2, inputs=inputs, members=2)


def test_every_form_gives_the_same_forecast(model, folder):
    expected = forecast(model, TO_COME)
    np.testing.assert_array_equal(expected["inputs"], TABLE.values[NOW:][: AHEAD + 1])
    truth = RECORD["u"].sel(time=expected["time"])
    np.testing.assert_allclose(
        model.inverse_transform(expected["ensemble_mean"]).u, truth, atol=0.02
    )
    for inputs in (
        TO_COME.tolist(),
        pd.DataFrame(TO_COME),
        xr.DataArray(TO_COME),
        TABLE.values[NOW + 1 :],
        TABLE[["speed", "jet"]],
        RECORD,
        folder / "jets.csv",
        {"speed": TO_COME[:, 1], "jet": TABLE["jet"]},
        [RECORD["speed"], TABLE["jet"]],
        expected["inputs"],
        expected,
    ):
        xr.testing.assert_allclose(forecast(model, inputs), expected)
    for recent, inputs in [([RECENT[["u"]], TABLE], TO_COME), (RECENT[["u"]], TABLE)]:
        xr.testing.assert_allclose(forecast(model, inputs, recent), expected)


@pytest.mark.parametrize(
    ("inputs", "row"), [(0, [0, 0]), ([0.1, 0.2], [0.1, 0.2]), ({"speed": 0.2, "jet": 0}, [0, 0.2])]
)
def test_a_constant_is_held(model, inputs, row):
    np.testing.assert_array_equal(forecast(model, inputs)["inputs"][1:], [row] * AHEAD)


@pytest.mark.parametrize(
    ("inputs", "message"),
    [
        (None, "needs the inputs to come.* jet, speed"),
        ({"jet": 0}, "none are given for speed"),
        (0.3, "One number cannot set"),
        (TO_COME[:-1], "too short: it has 5 row"),
        (TO_COME[:0], "too short: it has 0 row"),
        (TO_COME.T, "6 value.* for the 2 input"),
        (np.where(TO_COME[2, 1] == TO_COME, np.nan, TO_COME), "'speed'.*NaN.*first for step 3"),
        (TABLE.iloc[: NOW + 4], "too short.* 3 of the 6 steps after 129.5"),
        (TABLE.iloc[::2], "step of 1, and the snapshots one of 0.5"),
        (TABLE.set_axis(pd.Index(125 + np.arange(COUNT) / 4, name="time")), "step of 0.25"),
        (TABLE.add_prefix("my_"), "holds my_jet, my_speed, and the model's inputs are jet, speed"),
        ({"jett": 0}, "Did you mean 'jet'"),
        ({"jet": "off"}, "must be a number"),
        ([TABLE, TABLE], "twice"),
    ],
)
def test_mistakes_are_named(model, inputs, message):
    with pytest.raises(cnm.InputError, match=message):
        forecast(model, inputs)


def test_recent_snapshots_need_their_own_inputs(model):
    with pytest.raises(cnm.InputError, match=r"lack the input.* jet, speed"):
        forecast(model, TO_COME, RECENT[["u"]])
    with pytest.raises(cnm.InputError, match="'jet' is NaN"):
        forecast(model, TO_COME, RECENT.assign(jet=RECENT["jet"].shift(time=1)))
    with pytest.raises(cnm.InputError, match="snapshots have none to match"):
        forecast(model, TABLE, RECENT.drop_vars("time"))


def test_a_model_without_inputs_refuses_them_and_stores_no_word_of_them():
    plain = cnm.CNM(3).fit(RECORD)
    assert "inputs" not in plain._fitted.settings
    with pytest.raises(cnm.InputError, match="has no inputs"):
        plain.simulate(inputs=0.3)


def test_projections_need_no_inputs(model):
    for data in (RECORD[["u"]], RECORD["u"].values, [RECORD[["u"]], TABLE.iloc[:5]]):
        np.testing.assert_allclose(model.transform(data), model.coefficients_, atol=1e-12)
        np.testing.assert_array_equal(model.predict(data), model.labels_)


def test_skill_takes_the_inputs_from_the_record_or_apart(model):
    held_out = plant(seed=1)
    table = held_out[["jet", "speed"]].to_pandas()

    def error(record, inputs=None):
        skill = model.skill(record, 1.0, members=2, forecasts=5, inputs=inputs)
        return float(skill["error"].sel(predictor="model").max())

    assert error(held_out[["u"]], table) == error(held_out) < 0.02
    assert error(held_out, table.values[::-1]) > 0.3
    with pytest.raises(cnm.InputError, match="lack the input"):
        error(held_out[["u"]])


def test_the_range_is_watched(model, caplog):
    forecast(model, TO_COME)
    assert "beyond the range" not in caplog.text
    forecast(model, {"jet": 0, "speed": 1.5})
    assert "take 'speed' from 1.5 to 1.5, beyond the range" in caplog.text
    assert "'jet'" not in caplog.text


def test_a_simulation_is_as_long_as_its_inputs(model):
    by_row = model.simulate(inputs=TO_COME)
    np.testing.assert_array_equal(by_row["inputs"][1:], TO_COME)
    by_time = model.simulate(inputs=TABLE)
    np.testing.assert_array_equal(by_time["time"], TABLE.index)
    np.testing.assert_allclose(by_time["inputs"][1:], TABLE.values[1:])
    after_snapshots = model.simulate(start=RECENT, inputs=TABLE)
    np.testing.assert_allclose(after_snapshots["inputs"], TABLE.values[NOW:])
    np.testing.assert_allclose(model.reconstruct(after_snapshots).u[0], RECORD.u[NOW:], atol=0.05)


def test_the_inputs_of_a_result_acted_up_to_each_of_its_times(model):
    coarse = model.simulate(inputs=TO_COME, dt=1.0)
    np.testing.assert_allclose(coarse["inputs"][1:], TO_COME.reshape(3, 2, 2).mean(axis=1))
    fine = model.simulate(inputs=TO_COME, dt=0.25)
    np.testing.assert_allclose(fine["inputs"][1:], TO_COME.repeat(2, axis=0))


def test_a_simulation_without_inputs_holds_those_that_drove_it(model):
    free = model.simulate(20.0)
    assert np.isin(free["inputs"], model._fitted.inputs["value"]).all()
    fields = model.reconstruct(free).isel(member=0)
    jet = fields["inputs"].sel(input="jet").values
    np.testing.assert_allclose(fields.u[1:, 0], 0.8 * fields.u.values[:-1, 0] + jet[1:], atol=0.02)


def test_conditions_are_held_and_may_be_given_in_place_of_past_ones(cases):
    model, record = cases
    held = model.forecast({2: record}, 92, members=2)
    assert (held["inputs"] == 2).all()
    xr.testing.assert_identical(model.forecast(record.assign_coords(rho=2), 92, members=2), held)
    xr.testing.assert_identical(model.forecast(record, 92, members=2, inputs=2), held)
    assert (model.simulate(92, start={2: record})["inputs"] == 2).all()
    with pytest.raises(cnm.InputError, match="at which condition"):
        model.forecast(record, 92)


def test_a_dated_ramp_gives_a_simulation_its_dates(cases):
    model, _ = cases
    ramp = pd.Series(np.linspace(1, 3, 30), pd.date_range("2030-02", periods=30, freq="MS"))
    simulation = model.simulate(inputs=ramp)
    np.testing.assert_array_equal(simulation["time"], ramp.index)
    np.testing.assert_array_equal(simulation["inputs"][1:, 0], ramp[1:])


def test_a_loaded_model_can_be_cloned_and_its_id_follows_the_inputs(model):
    from sklearn.base import clone

    assert model.inputs == ["jet", "speed"]
    other = clone(model).fit([RECORD[["u"]], 2 * TABLE])
    np.testing.assert_allclose(other._fitted.inputs["value"], 2 * TABLE)
    with pytest.raises(cnm.InputError, match="another model"):
        other.reconstruct(model.simulate(2.0))


def test_the_commands_take_files_and_constants(folder, tmp_path, monkeypatch):
    shutil.copytree(folder, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    for line in (
        "simulate run.zarr --name steady --duration 3 --inputs jet=0.3,speed=-0.2",
        "export run.zarr --name steady -o steady.zarr",
        "forecast run.zarr flow.zarr --stop 129.5 --horizon 3 --members 2 --inputs jets.csv",
        "export run.zarr --fields forecast-mean -o mean.zarr",
    ):
        assert invoke(line).exit_code == 0
    np.testing.assert_array_equal(xr.open_zarr("steady.zarr")["inputs"], [[0.3, -0.2]] * 7)
    np.testing.assert_allclose(xr.open_zarr("mean.zarr")["inputs"][1:], TO_COME)
    assert "--inputs" in invoke("forecast run.zarr flow.zarr jets.csv --horizon 3 --name b").stderr
    refusal = invoke("run --case 1=flow.zarr --case 2=flow.zarr -o other.zarr").stderr
    assert "--dynamics local" in refusal
    assert "cnm-dask control" in refusal
