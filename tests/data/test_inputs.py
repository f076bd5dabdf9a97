"""Each snapshot gets the inputs that acted up to its time, wherever they are kept."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import cnm_dask as cnm
from cnm_dask.fitting.fit import Fit
from cnm_dask.settings import ModelSettings, PodSettings
from tests.helpers import invoke, save, waves

COUNT = 120
RNG = np.random.default_rng(0)
JET = RNG.normal(size=COUNT)
FAST = RNG.normal(size=4 * COUNT)  # its last sample of every four is at a snapshot's time
FLOW = waves(COUNT, shape=(2, 3))
TIMES = FLOW["time"].values
DRIVEN = FLOW.assign(jet=("time", JET))
LOGGER = pd.DataFrame({"time": (np.arange(4 * COUNT) - 3) / 8, "jet": FAST})
DAYS = pd.date_range("2001-01-01", periods=COUNT)


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def opened(data, inputs="jet", **settings):
    return Fit(data, ModelSettings(3, **{"dynamics": "local"} | settings, inputs=inputs)).snapshots


def rows(data, inputs="jet", **settings):
    return opened(data, inputs, **settings).inputs.values.squeeze()


def test_inputs_are_no_part_of_the_state():
    record = DRIVEN.assign(b=(("input", "time"), [JET**2, -JET])).set_coords("jet")
    snapshots = opened(record, "jet, b")
    assert [field.name for field in snapshots.fields] == ["u", "v"]
    assert snapshots.inputs["input"].values.tolist() == ["jet", "b[0]", "b[1]"]
    np.testing.assert_array_equal(snapshots.inputs.T, [JET, JET**2, -JET])
    xr.testing.assert_identical(
        cnm.POD(inputs="jet").fit(DRIVEN).modes_, cnm.POD().fit(FLOW).modes_
    )


@pytest.mark.parametrize("name", ["t", "step", "flag", "hour", "ramp"])
@pytest.mark.parametrize("is_stamped", [True, False])
def test_an_input_may_look_like_a_clock_or_a_counter(name, is_stamped):
    record = FLOW if is_stamped else FLOW.drop_vars("time")
    snapshots = opened(record.assign({name: ("time", 3 * np.arange(COUNT))}), name)
    np.testing.assert_array_equal(snapshots.inputs[:, 0], 3 * np.arange(COUNT))
    assert snapshots.timeline.step == (0.5 if is_stamped else 1)


def test_a_stride_averages_the_rows_that_it_skips():
    expected = JET[8:116].reshape(-1, 3).mean(axis=1)
    halves = [DRIVEN.isel(time=slice(50, None)), DRIVEN.isel(time=slice(50))]
    for record in (DRIVEN, halves):
        np.testing.assert_allclose(rows(record, start=5, stop=58, stride=3), expected)
    assert rows(DRIVEN, stride=3)[0] == JET[0]
    assert (rows(FLOW.assign(jet=("time", np.full(COUNT, 0.1))), stride=3) == 0.1).all()


def test_a_stride_does_not_average_across_a_gap():
    kept = np.r_[:59, 80:COUNT]
    after_gap = rows(DRIVEN.isel(time=kept), stride=2)[30]
    np.testing.assert_allclose(after_gap, JET[80:82].mean())


def test_inputs_follow_the_snapshots_through_sorting_and_seasons():
    dated = DRIVEN.assign_coords(time=DAYS)
    np.testing.assert_array_equal(rows(dated.isel(time=slice(None, None, -1))), JET)
    for detrend in (False, True):
        seasons = rows(dated, months=[1, 3], detrend=detrend)
        np.testing.assert_array_equal(seasons, JET[DAYS.month.isin([1, 3])])


def test_members_share_an_input_or_have_their_own():
    ensemble = xr.concat([FLOW, FLOW + 1], "member")
    ensemble = ensemble.assign(jet=("time", JET), gain=(("time", "member"), np.c_[JET, -JET]))
    expected = np.c_[np.r_[JET, JET], np.r_[JET, -JET]]
    np.testing.assert_array_equal(rows(ensemble, "jet,gain"), expected)
    apart = ensemble[["jet", "gain"]]
    np.testing.assert_array_equal(rows(ensemble[["u"]], ["jet", "gain", apart]), expected)


@pytest.mark.parametrize("columns", [3, 40])
def test_an_input_is_a_column_of_a_table(columns):
    table = pd.DataFrame(RNG.normal(size=(COUNT, columns))).add_prefix("p")
    table.assign(jet=JET, time=TIMES).to_csv("record.csv", index=False)
    snapshots = opened("record.csv")
    assert snapshots.size == columns
    np.testing.assert_allclose(snapshots.inputs[:, 0], JET)


def test_a_faster_file_is_averaged_over_each_step():
    save(FLOW, "flow.zarr")
    LOGGER.to_csv("jet.csv", index=False)
    LOGGER.assign(humidity=FAST**2).to_csv("logger.csv", index=False)
    expected = FAST.reshape(-1, 4).mean(axis=1)
    for data, inputs in [
        ("flow.zarr", "jet.csv"),
        ("flow.zarr", "logger.csv,jet"),
        (["logger.csv", "flow.zarr"], "jet"),
        (FLOW, LOGGER.set_index("time")["jet"]),
        (FLOW, [LOGGER[:200], LOGGER[200:]]),
        (FLOW.assign_coords(time=TIMES.astype("float32")), {"jet": LOGGER.set_index("time").jet}),
    ]:
        snapshots = opened(data, inputs)
        assert (snapshots.count, snapshots.size) == (COUNT, 12)
        np.testing.assert_allclose(snapshots.inputs.squeeze(), expected)
    np.testing.assert_allclose(rows(FLOW, LOGGER, stride=2)[1:], FAST[4:-4].reshape(-1, 8).mean(1))
    np.testing.assert_allclose(rows(FLOW.drop_vars("time"), LOGGER, dt=0.5), expected)


def test_a_sample_that_spans_two_steps_counts_in_each_by_its_time():
    offset = pd.DataFrame({"time": np.arange(COUNT + 1) / 2 - 0.125, "jet": FAST[: COUNT + 1]})
    expected = 0.75 * FAST[:COUNT] + 0.25 * FAST[1 : COUNT + 1]
    np.testing.assert_allclose(rows(FLOW, offset), expected)


@pytest.mark.parametrize(("frequency", "shift"), [("D", "12h"), ("MS", "14D")])
def test_daily_and_monthly_means_are_matched_by_the_calendar(frequency, shift):
    dates = xr.date_range("2001", periods=COUNT, freq=frequency)
    series = pd.Series(JET, dates + pd.Timedelta(shift), name="jet")
    np.testing.assert_array_equal(rows(FLOW.assign_coords(time=dates), series), JET)


def test_inputs_without_stamps_go_by_row():
    np.save("jet.npy", JET)
    for inputs in (JET, "jet.npy", xr.DataArray(JET), pd.DataFrame({"jet": JET})):
        np.testing.assert_array_equal(rows(FLOW, inputs, start=5), JET[10:])
    for inputs in ([JET, -JET], np.r_[JET, -JET]):
        np.testing.assert_array_equal(rows([FLOW, FLOW], inputs), np.r_[JET, -JET])


@pytest.mark.parametrize("suffix", ["nc", "npz"])
def test_a_number_in_each_snapshots_file_is_read_from_each(suffix):
    for row in range(4):
        if suffix == "nc":
            FLOW.isel(time=[row]).assign(jet=JET[row]).to_netcdf(f"{row}.nc")
        else:
            np.savez(f"{row}.npz", u=FLOW["u"][row], jet=JET[row])
    settings = PodSettings(inputs="jet", time_dim="files")
    np.testing.assert_array_equal(Fit(f"*.{suffix}", settings).snapshots.inputs[:, 0], JET[:4])


def test_a_table_of_inputs_keeps_its_time_where_the_snapshots_have_theirs_last():
    table = pd.DataFrame({"jet": JET, "valve": JET > 0})
    both = rows([FLOW["u"].values.T, table], "jet,valve", time_dim=-1)
    np.testing.assert_array_equal(both, table.astype(float))


def test_every_way_to_give_a_condition():
    later = FLOW.assign_coords(time=TIMES + COUNT / 2)
    for rho in (26, 30):
        np.savez(f"{rho}.npz", u=FLOW["u"], t=TIMES, rho=rho)
    stacked = xr.concat([FLOW, FLOW], "run")
    for data in (
        {26: FLOW, 30: later},
        [FLOW.assign(rho=26), later.assign(rho=30)],
        [FLOW.assign_coords(rho=26), FLOW.assign_coords(rho=30)],
        [FLOW.assign_attrs(rho=26), FLOW.assign_attrs(rho=30)],
        ["26.npz", "30.npz"],
        stacked.assign(rho=("run", [26, 30])),
        stacked.rename(run="rho").assign_coords(rho=[26, 30]),
    ):
        snapshots = opened(data, "rho")
        np.testing.assert_array_equal(snapshots.inputs[:, 0], np.repeat([26, 30], COUNT))
        np.testing.assert_array_equal(snapshots.timeline.trajectory, np.repeat([0, 1], COUNT))
        assert "rho" not in snapshots.fields[0].coords


@pytest.mark.parametrize(
    ("inputs", "names"),
    [("jet", ["jet", "condition[0]", "condition[1]"]), ("Re,jet,Ma", ["Re", "jet", "Ma"])],
)
def test_cases_are_named_by_the_inputs_that_no_source_holds(inputs, names):
    snapshots = opened({(1, 2): DRIVEN, (3, 4): DRIVEN}, inputs)
    assert snapshots.inputs["input"].values.tolist() == names
    assert snapshots.inputs.drop_sel(input="jet").values[-1].tolist() == [3, 4]


@pytest.mark.parametrize(
    ("data", "settings", "message"),
    [
        (DRIVEN, {"dynamics": "network"}, "Add `dynamics='local'`.*CNMc"),
        ({1: FLOW, 2: FLOW}, {"dynamics": "markov", "inputs": None}, "dynamics='local'"),
        (DRIVEN, {"inputs": "jets"}, "Did you mean 'jet'"),
        (DRIVEN, {"inputs": "absent.csv"}, "no variable or file absent.csv"),
        (DRIVEN, {"inputs": 0.3}, "takes the names of variables"),
        (DRIVEN, {"variables": ["u", "jet"]}, "name it once"),
        (DRIVEN[["jet"]], {}, "No numeric variable"),
        (DRIVEN.rename(x="input"), {}, "uses the name 'input'"),
        ([DRIVEN, FLOW], {}, "trajectory 2 lacks the input 'jet'"),
        (waves(40, (20, 20)), {"inputs": "v"}, "400 values at each time"),
        (DRIVEN.assign(jet=DRIVEN.jet.where(DRIVEN.time != 4)), {}, "NaN.* first at time 4"),
        (DRIVEN.assign(jet=DRIVEN.jet.where(DRIVEN.time != 4.5)), {"stride": 2}, "at time 5"),
        (FLOW, {"inputs": JET[:-1]}, "119 rows .* for 120 snapshots"),
        (FLOW, {"inputs": LOGGER[:-2]}, "absent at 1 of 120.* to 59.25"),
        (FLOW, {"inputs": LOGGER.drop(range(40, 60))}, "absent at 5 of 120"),
        (FLOW, {"inputs": LOGGER[3::8]}, "step of 1 s, and the snapshots one of 0.5 s"),
        (FLOW, {"inputs": pd.Series(JET, DAYS)}, "are dates .* are plain numbers"),
        ([FLOW] * 3, {"inputs": [LOGGER] * 2}, "for 2 trajectories, and the snapshots are 3"),
        ({1: FLOW, (2, 3): FLOW}, {"inputs": None}, "need the same inputs"),
        ({1: FLOW, 2: FLOW}, {"inputs": "Re,Ma"}, "1 value.* Re, Ma"),
    ],
)
def test_mistakes_are_named(data, settings, message):
    with pytest.raises(cnm.InputError, match=message):
        opened(data, **settings)


def test_only_the_times_in_use_need_inputs():
    assert len(rows(FLOW, LOGGER[:300], stop=30)) == 61


def test_the_control_oriented_model_refuses_inputs():
    with pytest.raises(cnm.InputError, match=r"takes no `inputs=`.*dynamics='local'"):
        cnm.CNMc(inputs="jet").fit({1: DRIVEN, 2: DRIVEN}, at=1.5)


def test_inspect_shows_the_role_and_the_range():
    save(DRIVEN.assign(rho=28), "flow.zarr")
    lines = invoke("inspect flow.zarr --inputs jet,rho").stdout
    assert "jet   input     it was chosen to drive the state" in lines
    assert "rho   input     it is a condition" in lines
    assert f"jet: {JET.min():.6g} to {JET.max():.6g}" in lines


def test_a_conversion_keeps_the_inputs_of_each_snapshot():
    cnm.convert({1: FLOW, 2: FLOW}, "flow.zarr", inputs=LOGGER, stride=2)
    expected = rows({1: FLOW, 2: FLOW}, LOGGER, stride=2)
    np.testing.assert_array_equal(rows("flow.zarr", "jet,condition"), expected)
