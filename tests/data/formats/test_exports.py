"""Tables that are more than a row for each time, and what a reader must account for in them."""

import re
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import cnm_dask as cnm
from cnm_dask.data.accounting import is_audited
from cnm_dask.data.earlier_reading import reading_of
from cnm_dask.data.sources import open_sources
from tests.data.reading import HOURS, TIMES, U, V, X, Y, assert_read, read, write_table

BOTH = np.hstack([U, V])
COMSOL = "% Model: a.mph\n% Version: COMSOL 6.1\n% Dimension: 2\n% Nodes: 6\n% Length unit: mm\n"


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def lines(rows, separator=" "):
    return "".join(separator.join(map(str, np.atleast_1d(row))) + "\n" for row in rows)


def comsol_fields(parameters=""):
    return {
        f"{name} @ t={time}{parameters}": values[step]
        for step, time in enumerate(TIMES)
        for name, values in (("spf.U (m/s)", U), ("sqrt(p)", V))
    }


def write_comsol(name, fields, separator=" "):
    header = COMSOL + "% " + separator.join(["X (mm)", "Y", *fields])
    write_table(name, header, X, Y, *fields.values(), separator=separator)


@pytest.mark.parametrize("form", ["spreadsheet", "csv", "grid", "sectionwise"])
def test_comsol_in_each_form_and_cut_short(form):
    fields = comsol_fields()
    path = Path("a.txt")
    if form == "grid":
        data = [f"% Data\n% {key}\n{lines(u.reshape(2, 3).T)}" for key, u in fields.items()]
        path.write_text(COMSOL + "% Grid\n0.5 1.5\n1 2 3\n" + "".join(data))
    elif form == "sectionwise":
        data = [f"% Data ({key})\n{lines(u)}" for key, u in fields.items()]
        mesh = f"% Coordinates\n{lines(np.c_[X, Y])}% Elements (triangles)\n1 2 4\n"
        path.write_text(COMSOL + mesh + "".join(data))
    else:
        write_comsol(path, fields, "," if form == "csv" else " ")
    field = assert_read(path, BOTH, TIMES, "spf.U,sqrt(p)").fields[0]
    assert (field.dims, field.attrs, field.coords["x"].attrs["units"]) == (
        ("x", "y"),
        {"units": "m/s"},
        "mm",
    )
    path.write_text("".join(path.read_text().splitlines(True)[:-1]))
    with pytest.raises(cnm.InputError, match="cut short"):
        read(path)


def test_comsol_sweeps_and_single_times():
    write_comsol("a.txt", comsol_fields(", Re=100") | comsol_fields(", Re=2E2"))
    snapshots = assert_read("a.txt", np.vstack([BOTH, BOTH]))
    assert len(set(snapshots.timeline.trajectory)) == 2
    assert open_sources("a.txt")[1].dataset.encoding["scalars"] == {"Re": 200}

    write_comsol("b.txt", {f"u @ freq={time}": u for time, u in zip(TIMES, U, strict=True)})
    with pytest.raises(cnm.InputError, match="time_dim='freq'"):
        read("b.txt")
    assert_read("b.txt", U, TIMES, "u", time_dim="freq")

    write_comsol("b.txt", {f"u @ {time} s": u for time, u in zip(TIMES, U, strict=True)}, ",")
    assert_read("b.txt", U, TIMES, "u", time_dim="parameter")
    write_comsol("b.txt", {"T (K)": U[0]}, "   ")
    with pytest.raises(cnm.InputError, match="Export all times"):
        read("b.txt")

    for step in range(3):
        write_comsol(f"c{step}.txt", {f"T (K) @ t={TIMES[step]}": U[step]})
    assert_read("c*.txt", U[:3], TIMES[:3], "T")


@pytest.mark.parametrize(
    "labels", ["T @ inlet (K)  T @ outlet (K)", "T (K), Probe 1 T (K), Probe 2", "T, left T, right"]
)
def test_comsol_probe_tables(labels):
    header = f"% Version: COMSOL 6.1\n% Table: Probe Table 1\n% Time (s)   {labels}"
    write_table("a.txt", header, TIMES, *U[:, :2].T, separator="   ")
    assert_read("a.txt", U[:, :2], TIMES)


def lvm_segment(rows, start="0", clock="12:00:00", labels="X_Value\ta\tb"):
    header = {"Channels": [2], "Samples": [6, 6], "Date": ["2024/01/01"] * 2, "Time": [clock] * 2}
    header |= {"Y_Unit_Label": "VA", "X0": [start] * 2, "Delta_X": [0.25] * 2}
    text = lines(([key, *cells] for key, cells in header.items()), "\t")
    return f"\t\n{text}***End_of_Header***\n{labels}\tComment\n" + lines(rows, "\t")


def write_lvm(*segments, mark="."):
    text = "LabVIEW Measurement\t\nSeparator\tTab\n***End_of_Header***\n" + "".join(segments)
    Path("a.lvm").write_text(text.replace(".", mark))


def test_labview_segments(caplog):
    rows = [["", *row] for row in U[:, :2]]
    rows[2].append("valve 2, open")
    write_lvm(lvm_segment(rows[:6], "0.25"), lvm_segment(rows[6:], "1.75"), mark=",")
    assert assert_read("a.lvm", U[:, :2], TIMES, "a,b").fields[1].attrs == {"units": "A"}
    write_lvm(lvm_segment(rows[:6]), lvm_segment(rows[6:], clock="12:00:01.5"))
    assert_read("a.lvm", U[:, :2], TIMES - 0.25)
    assert not caplog.text

    write_lvm(lvm_segment(rows[:6]), lvm_segment(rows[6:10]))
    assert len(set(assert_read("a.lvm", U[:10, :2]).timeline.trajectory)) == 2
    assert "ends before them: 2 of the 6 rows" in caplog.text


def test_labview_channels_with_their_own_times(caplog):
    labels = "X_Value\ta\tX_Value\tb"
    write_lvm(lvm_segment(np.c_[TIMES, U[:, 0], TIMES, U[:, 1]], labels=labels))
    assert_read("a.lvm", U[:, :2], TIMES, "a,b")
    write_lvm(lvm_segment(np.c_[TIMES, U[:, 0], 2 * TIMES, U[:, 1]], labels=labels))
    assert_read("a.lvm", U[:, :1], TIMES, "a")
    assert "other times than the longest channel: 'b'" in caplog.text


def test_labview_channel_without_a_label():
    write_lvm(lvm_segment(np.c_[TIMES, U[:, :2]], labels="X_Value\t\tb"))
    assert_read("a.lvm", U[:, 1::-1], TIMES, "b,column_1")


def test_openfast_module_with_a_closing_line():
    header = "These predictions were generated by HydroDyn.\n Time  Elev\n (sec)  (m)\n"
    Path("a.out").write_text(
        header + lines(np.c_[TIMES, U[:, 0]]) + "\nThis output file was closed on 1-Oct-2018.\n"
    )
    assert_read("a.out", U[:, :1], TIMES, "Elev")


def test_plumed_after_a_restart(caplog):
    header = "#! FIELDS time phi d1.x\n#! SET min_phi -pi\n#! SET max_phi pi\n"
    rows = np.c_[TIMES, U[:, :2]]
    Path("COLVAR").write_text(header + lines(rows[:7]) + header + lines(rows[6:]))
    assert_read("COLVAR", U[:, 1::-1], TIMES, "d1.x,phi")
    assert "wrap around: 'phi'" in caplog.text
    Path("COLVAR").write_text("#! FIELDS time phi psi\n" + lines(rows))
    with reading_of({"reading": 2}):
        assert_read("COLVAR", U[:, :2], TIMES, "column_1,column_2", time_dim="column_0")
    swapped = "#! FIELDS time d1.x phi\n"
    Path("COLVAR").write_text(header + lines(rows[:7]) + swapped + lines(rows[7:]))
    with pytest.raises(cnm.InputError, match="line 11 on"):
        read("COLVAR")


def test_columns_of_a_wide_table_are_chosen_by_name():
    values = np.hstack([U * scale for scale in range(1, 7)])
    header = "\nPredictions were generated on 01-Jan-2024 at 12:00:00 using OpenFAST\n\n"
    header += "Time  " + "  ".join(f"F{index}" for index in range(36)) + "\n(s)" + "  (kN-m)" * 36
    write_table("a.out", header, TIMES, *values.T, separator="  ")
    chosen = assert_read("a.out", values[:, [9, 1]], TIMES, "F9,F1", variables=["F9", "F1"])
    assert chosen.fields[0].attrs == {"units": "kN-m"}
    with pytest.raises(cnm.InputError, match="Did you mean 'F9'"):
        read("a.out", variables=["f9"])
    pod = cnm.POD(variables="F9").fit("a.out")
    np.testing.assert_allclose(pod.transform("a.out"), pod.coefficients_, atol=1e-5)


@pytest.mark.parametrize(
    "labels", [{"mast": [f"{height}0m" for height in range(6)]}, {"id": range(6)}, {"x": X, "y": Y}]
)
@pytest.mark.parametrize("settings", [{}, {"dt": 1.0}])
def test_long_tables(labels, settings):
    frame = pd.DataFrame({name: np.tile(values, 12) for name, values in labels.items()})
    frame = frame.assign(time=np.repeat(TIMES, 6), u=U.ravel(), v=V.ravel())
    frame.sample(frac=1, random_state=0).to_csv("a.csv", index=False)
    assert_read("a.csv", BOTH, None if settings else TIMES, "u,v", **settings)
    assert_read(frame, BOTH, **settings)


def test_long_table_that_is_cut_or_has_runs(caplog):
    write_table(
        "a.csv", "time,patch,u", np.repeat(TIMES, 6)[:-2], [*"abcdef" * 12][:-2], U.flat[:-2]
    )
    assert_read("a.csv", U[:-1], TIMES[:-1])
    assert "4 of the 70 rows" in caplog.text
    write_table("a.csv", "time,run,u", np.tile(TIMES, 6), np.repeat(range(6), 12), U.T.ravel())
    assert len(set(assert_read("a.csv", U.T.reshape(-1, 1)).timeline.trajectory)) == 6


def test_coarse_stamps_make_no_long_table(caplog):
    seconds = np.arange(12) // 4
    write_table(
        "a.csv", "time,ms,state,u", seconds, [0, 250, 500, 750] * 3, "a" * 7 + "b" * 5, U[:, 0]
    )
    assert_read("a.csv", U[:, :1], variables=["u"], dt=0.25)
    assert not caplog.text
    write_table("a.csv", "time,site,u", TIMES, "ab" * 6, U[:, 0])
    assert_read("a.csv", U[:, :1])
    assert "'site' take turns" in caplog.text


@pytest.mark.parametrize("part", [{"HE": [1, 2]}, {"period": [1, 2]}, {"half": ["AM", "PM"]}])
def test_parts_of_a_day_are_no_labels(part):
    ((name, values),) = part.items()
    write_table("a.csv", f"time,{name},u", np.arange(12) // 2, values * 6, U[:, 0])
    assert_read("a.csv", U[:, :1], variables=["u"], dt=1.0)


def test_stacked_runs_are_not_silently_one_state(caplog):
    columns = np.tile(TIMES, 6), np.repeat([*"abcdef"], 12), U.T.ravel()
    write_table("a.csv", "time,case,u", *columns)
    assert len(set(read("a.csv").timeline.trajectory)) == 6
    write_table("b.csv", "time,wind,u", TIMES, "NS" * 6, U[:, 0])
    read("b.csv")
    assert not caplog.text
    write_table("a.csv", "time,wing,u", *columns)
    assert_read("a.csv", U)
    assert "ensemble_dim='wing'" in caplog.text
    assert_read("a.csv", U.T.reshape(-1, 1), ensemble_dim="wing")


def test_a_restart_without_rows_is_named(caplog):
    Path("0.csv").write_text("time,u\n")
    with pytest.raises(cnm.InputError, match=r"0\.csv holds no rows"):
        read(["0.csv", "0.csv"])
    write_table("1.csv", "time,u", TIMES, U[:, 0])
    assert_read("*.csv", U[:, :1], TIMES)
    assert re.search(r"no rows of numbers: \S*0\.csv", caplog.text)


def test_repeated_and_absent_names(caplog):
    write_table("a.csv", "time,u,time,u,time,u,", TIMES, U[:, 0], TIMES, U[:, 1], TIMES, *U.T[2:4])
    assert_read("a.csv", U[:, :3], TIMES, variables=["u", "u_2", "u_3"])
    assert "Several columns are called 'u'" in caplog.text
    read("a.csv")
    assert "no name: 'column_6'" in caplog.text
    write_table("a.csv", "time,u,time,v", TIMES, U[:, 0], 2 * TIMES, U[:, 1])
    with pytest.raises(cnm.InputError, match="'time' that differ"):
        read("a.csv")


@pytest.mark.parametrize("first_row", ['"North\n\nmast; 2",1,2', "mast,NA,NA", "mast,,"])
def test_an_odd_first_row_is_a_row(first_row):
    rows = "".join(f"2024-01-0{day},mast,{day},3\n" for day in range(2, 6))
    Path("a.csv").write_text(f"date,site,u,v\n2024-01-01,{first_row}\n{rows}")
    record = open_sources("a.csv")[0].dataset
    assert (record.sizes["time"], list(record), is_audited(record)) == (5, ["u", "v"], True)


def test_cut_files_are_not_taken_for_whole():
    text = "time,u\n" + "".join(f"{step},{value:.5e}\n" for step, value in enumerate(U.flat))
    Path("a.csv").write_text(text[:-1])
    assert_read("a.csv", U.reshape(-1, 1))
    Path("a.csv").write_text(text[:-4])
    with pytest.raises(cnm.InputError, match="within its last number"):
        read("a.csv")
    write_table("a.dat", 'VARIABLES="x","y","u"\nZONE I=2, J=4', X, Y, U[0])
    with pytest.raises(cnm.InputError, match="6 rows and not 8"):
        read("a.dat", time_dim="files")


@pytest.mark.parametrize(("form", "last"), [(".3f", "nan"), (".3f", "-999"), (".2g", "0.5")])
def test_a_short_last_number_may_be_whole(form, last):
    values = np.tile([0.25, 0.75], 6)
    rows = [f"{time},{value:{form}}" for time, value in zip(TIMES, values, strict=True)]
    Path("a.csv").write_text("\n".join(["time,u", *rows, f"3.25,{last}"]))
    assert_read("a.csv", np.c_[[*values, float(last)]])


@pytest.mark.parametrize(
    "title", ["ZONE T='i=40'", 'ZONE T="a"\n# at i=40', "Zone 3, at i=40", "ZONE I=40"]
)
def test_a_history_is_read_whatever_its_zone_states(title, caplog):
    write_table("a.dat", f'VARIABLES="time","u"\n{title}', TIMES, U[:, 0])
    assert_read("a.dat", U[:, :1], TIMES)
    assert ("28 of the 40 rows" in caplog.text) == (title == "ZONE I=40")


def test_ditto_marks_swallow_no_rows():
    write_table("a.csv", "time,u,note", TIMES, U[:, 0], ["calm", '"', '"'] * 4)
    assert_read("a.csv", U[:, :1], TIMES)


def test_letter_case_may_differ_between_files():
    write_table("a1.csv", "time,u [m/s],v", TIMES[:6], *U[:6, :2].T)
    write_table("a2.csv", "TIME,U [M/S],V", TIMES[6:], *U[6:, :2].T)
    assert_read("a*.csv", U[:, :2], TIMES, "u,v")
    for step, header in enumerate(["x,y,u", "X,Y,U", "x,y,U"]):
        write_table(f"b{step}.csv", header, X, Y, U[step])
    assert_read("b*.csv", U[:3], names="u")
    write_table("p.csv", "time,p", TIMES, U[:, 0])
    write_table("mean_P.csv", "time,P", TIMES, U[:, 1])
    assert_read(["p.csv", "mean_P.csv"], U[:, 1::-1], names="P,p")


def test_serial_dates_are_told_from_seconds(caplog):
    days = ((HOURS - np.datetime64("1899-12-30")) / np.timedelta64(1, "D")).round(5)
    write_table("a.csv", "time [s],u", days, U[:, 0])
    assert_read("a.csv", U[:, :1], days)
    assert not caplog.text
    write_table("a.csv", "time,u", 45_000 + TIMES, U[:, 0])
    assert_read("a.csv", U[:, :1], 45_000 + TIMES)
    assert "call it 'date'" in caplog.text
    write_table("a.csv", "time,u", days, U[:, 0])
    assert_read("a.csv", U[:, :1], HOURS)
    assert "read as a spreadsheet's serial dates, from 2021-03-12" in caplog.text
    with reading_of({"reading": 2}):
        assert_read("a.csv", U[:, :1], days)
    write_table("a.csv", "Date,Time,u", *np.divmod(days, 1), U[:, 0])
    assert_read("a.csv", U[:, :1], HOURS, "u")


@pytest.mark.parametrize(
    ("name", "numbers"),
    [
        ("time", 40_000 + np.arange(12) / 60),
        ("time", 18_262 + np.arange(12) / 24),
        ("MJD", 51_544 + np.arange(12) / 24),
        ("date", 30_101 + 100 * np.arange(12)),
    ],
)
def test_other_counts_are_no_serial_dates(name, numbers, caplog):
    numbers = numbers.round(6)  # pandas 2 may parse a 17th digit wrongly
    write_table("a.csv", f"{name},u", numbers, U[:, 0])
    assert_read("a.csv", U[:, :1], numbers, time_dim=name)
    assert not caplog.text


def test_serial_dates_stay_numbers_beside_a_model_of_numbers():
    frame = pd.DataFrame({"time": 45_292 + np.arange(72) / 24, "u": U.ravel(), "v": V.ravel()})
    frame.to_csv("a.csv", index=False)
    assert cnm.CNM(2).fit(frame).composite("a.csv").attrs["matched"] == 72


def test_a_sheet_is_read_beyond_its_stated_size(caplog):
    pytest.importorskip("openpyxl")
    with pd.ExcelWriter("good.xlsx") as book:
        frame = pd.DataFrame({"time": TIMES, "u": U[:, 0], "note": "calm, dry"})
        frame.to_excel(book, sheet_name="all", index=False)
        frame[:2].to_excel(book, sheet_name="few", index=False)
    with zipfile.ZipFile("good.xlsx") as good, zipfile.ZipFile("a.xlsx", "w") as bad:
        for name in good.namelist():
            bad.writestr(name, re.sub(rb'(<dimension ref=")[^"]*', rb"\1A1", good.read(name)))
    assert_read("a.xlsx", U[:, :1], TIMES)
    assert "sheet 'few' of a.xlsx" in caplog.text
