"""What joins the state, what does not, and how the user learns of it."""

import json
import re

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import cnm_dask as cnm
from tests.data.reading import HOURS, TIMES, U, V, X, Y, assert_read, read, write_table
from tests.helpers import invoke

pytestmark = pytest.mark.usefixtures("here")
FIELD = xr.Dataset({"u": (("time", "x"), U)}, {"time": TIMES})
COUNT = np.arange(12)


@pytest.mark.parametrize(
    ("name", "variable", "kind"),
    [
        ("a", ("time", U[:, 0], {"units": "s since start"}), "time"),
        ("a", (("time", "x"), V, {"standard_name": "status_flag"}), "flag"),
        ("a", (("time", "x"), V, {"units": "degree_north"}), "position"),
        ("a", ("time", 240 * COUNT), "counter"),
        ("a", ("time", COUNT**2), "counter"),
        ("a", ("time", COUNT % 6), "counter"),
        ("a", (("time", "four"), np.outer(COUNT, [60, 0, 1, 0])), "counter"),
        ("a", ("time", 0.1 * COUNT), "time"),
        ("a", ("time", U[:, 0]), "state"),
        ("datesec", ("time", 0 * COUNT), "time"),
        ("wetdry_mask_rho", (("time", "x"), 1.0 * (V > 0)), "flag"),
        ("index", (("time", "x"), V), "state"),
        ("t", (("time", "x"), V), "state"),
    ],
)
def test_each_variable_beside_a_field_gets_its_role(name, variable, kind):
    record = FIELD.assign({name: variable})
    reading = cnm.inspect(record)
    assert reading.roles.role[name] == kind
    assert (name in reading.variables) == (kind == "state")
    assert (f"left out: {name}" in read(record).describe()) == (kind != "state")
    assert cnm.inspect(record, variables=[name, "u"]).variables == [name, "u"]


def test_a_series_beside_fields_is_left_out_of_a_file_but_not_of_what_the_user_chose():
    record = FIELD.assign(lift=("time", U[:, 0]))
    record.to_netcdf("solver.nc")
    cnm.convert("solver.nc", "chosen.zarr", variables=["u", "lift"])
    with xr.open_dataset("solver.nc") as opened:
        sources = ("solver.nc", opened, record, "chosen.zarr")
        states = [cnm.inspect(source).variables for source in sources]
    assert states == [["u"], ["u"], ["lift", "u"], ["lift", "u"]]


@pytest.mark.parametrize("seed", range(10))
def test_measured_signals_are_never_taken_for_counters(seed):
    rng = np.random.default_rng(seed)
    signals = {
        "rounded": rng.integers(0, 4, 20),
        "walk": rng.standard_normal(20).cumsum(),
        "rising": rng.random(20).cumsum(),
        "min": rng.integers(-5, 9, 20),
        "t": 280 + rng.standard_normal(20),
    }
    assert cnm.inspect(pd.DataFrame(signals), dt=1).variables == sorted(signals)


def test_following_the_advice_gives_the_right_state():
    write_table("a.csv", "Time_Iter,s,u", COUNT, TIMES, U[:, 0])
    with pytest.raises(cnm.InputError, match=r"`time_dim='s'`.*`time_dim=0`"):
        read("a.csv")
    assert_read("a.csv", U[:, :1], TIMES, time_dim="s")
    assert_read("a.csv", np.c_[TIMES, U[:, 0]], time_dim=0)


def test_members_are_found_by_their_metadata():
    members = xr.concat([FIELD, FIELD.copy(data={"u": V})], "n")
    members["n"] = ("n", [0, 1], {"standard_name": "realization"})
    assert_read(members, np.r_[U, V], np.r_[TIMES, TIMES])
    assert_read(members, np.c_[U, V], TIMES, ensemble_dim="none")


def test_forecasts_are_not_merged_into_one_state_unasked():
    record = xr.Dataset({"u": (("time", "lead", "x"), [U, V])}, {"time": HOURS[:2]})
    record["lead"] = ("lead", TIMES, {"standard_name": "forecast_period"})
    with pytest.raises(cnm.InputError, match="`time_dim='lead'` and `ensemble_dim='time'`"):
        read(record)
    assert_read(record, np.r_[U, V], time_dim="lead", ensemble_dim="time")


def test_inspect_shows_the_reading():
    FIELD.assign(nstep=("time", COUNT)).assign_coords(x=COUNT[:6]).to_netcdf("a.nc")
    shown = re.sub(" +", " ", invoke("inspect a.nc --stop 2").stdout)
    for part in ("u state", "nstep counter it only counts up", "6 x (0 to 5)", "1, of 8 snapshots"):
        assert part in shown
    assert "from 0.25 to 2, in steps of 0.25" in shown and "8 snapshots of 6 values" in shown


def test_empty_and_absent_columns_are_named_once(caplog):
    for part in (0, 1):
        header, spare = "t,u,empty,late,absent", (["NaN"] * 6, V[:, 0][:6])[part]
        rows = slice(6 * part, 6 * part + 6)
        write_table(f"a{part}.csv", header, TIMES[rows], U[rows, 0], [""] * 6, spare)
    assert_read("a?.csv", U[:, :1], TIMES)
    assert [caplog.text.count(repr(name)) for name in ("empty", "late", "absent")] == [1, 1, 1]


def test_an_empty_column_of_snapshots_is_named(caplog):
    for step in range(12):
        write_table(f"a{step}.csv", "x,y,u,w", X, Y, U[step], ["NaN"] * 6)
    assert_read("a*.csv", U, names="u")
    assert caplog.text.count("'w'") == 1


def test_a_warning_is_not_repeated_for_each_member(caplog):
    read(xr.concat([FIELD.drop_isel(time=[5, 6])] * 3, "member"))
    assert caplog.text.count("gap(s)") == 1


def test_one_value_or_a_drift_that_leads_the_pod_is_pointed_out(caplog):
    values = np.c_[U, V]
    cnm.POD().fit(values)
    assert not caplog.text
    cnm.POD().fit(values + 5 * COUNT[:, None])
    assert "rises or falls steadily" in caplog.text
    values[:, 7] *= 50
    cnm.POD(weights=np.full(12, 0.01)).fit(values)
    assert "One value, data[7], holds 99%" in caplog.text


def test_a_store_of_the_first_release_keeps_its_variables_and_its_clock(here):
    """It took year and month for signals, and counted the rows."""
    write_table("a.csv", "Year,Month,u", [2020] * 12, COUNT + 1, U[:, 0])
    series = {"Year": 2020.0 + 0 * COUNT, "Month": COUNT + 1.0, "u": U[:, 0]}
    record = xr.Dataset({name: ("time", values) for name, values in series.items()})
    record["time"] = 1.0 * COUNT
    fitted = cnm.CNM(3, variables=list(series)).fit(record, store="run.zarr")
    for name in (".zattrs", ".zmetadata"):
        content = json.loads((path := here / "run.zarr" / name).read_text())
        del content.get("metadata", {".zattrs": content})[".zattrs"]["source"]["reading"]
        path.write_text(json.dumps(content))
    model = cnm.CNM.load("run.zarr")
    np.testing.assert_allclose(model.transform("a.csv"), fitted.coefficients_, atol=1e-9)
    np.testing.assert_array_equal(model.forecast("a.csv", 2).time, [11, 12, 13])


def test_a_short_table_is_projected_with_the_fitted_columns():
    values = np.random.default_rng(0).standard_normal((20, 40))
    values[:8, 3] = np.arange(8)
    table = pd.DataFrame(values).add_prefix("p")
    pod = cnm.POD().fit(table)
    np.testing.assert_allclose(pod.transform(table[:8]), pod.coefficients_[:8], atol=1e-9)
