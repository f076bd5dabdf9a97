"""Tables as solvers and instruments write them."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import cnm_dask as cnm
from tests.data.reading import HOURS, TIMES, U, V, X, Y, assert_read, read, write_table

pytestmark = pytest.mark.usefixtures("here")
ONES, COUNT, BOTH = np.ones(6, int), np.arange(12), np.c_[U, V]
DAVIS = '#DaVis 8.3.1 2D-vector 16 3 2 "position" "mm" "position" "mm" "velocity" "m/s"'
TSI = 'TITLE="a" VARIABLES="X mm", "Y mm", "U m/s", "V m/s", "CHC", DATASETAUXDATA A="PIV" ZONE I=3'
DANTEC = (
    'TITLE="DynamicStudio Exported Data"\nVARIABLES= "X (mm)[mm]" "Y (mm)[mm]" "U[m/s]" "V[m/s]" '
    '"Status[-]" "x" "Length[m/s]"\nZONE T="DynamicStudio Data" I=3 J=2 F=POINT'
)
PIVLAB = "PIVlab, ASCII chart output\nFRAME: 1, filenames: a & b\nx [m],y [m],u [m/s],v [m/s],"
# The header, the separator, and the columns after x, y, u and v.
SNAPSHOTS = {
    "DaVis 8": (DAVIS, "\t", ()),
    "DaVis 10": (
        '#DaVis 10.x 2C vector field 8 3 2 "x [mm]";"y [mm]";"u [m/s]";"v [m/s]"',
        ";",
        (),
    ),
    "TSI": (TSI, ", ", (ONES,)),
    "Dantec": (DANTEC, " ", (16 * ONES, X // 1, X * Y)),
    "PIVlab": (PIVLAB + "Vector type [-],vorticity [1/s]", ",", (ONES + (Y > 1), X * Y)),
    "Fluent": (
        "x-coordinate, y-coordinate, x-velocity, y-velocity, nodenumber",
        ", ",
        (COUNT[:6],),
    ),
    "STAR-CCM+": ('"Centroid[X] (m)","Centroid[Y] (m)","V[i] (m/s)","V[j] (m/s)"', ",", ()),
    "OpenFOAM": ("# U  FACE_DATA 6\n# x y U_x U_y area_x", " ", (X / 3,)),
}


@pytest.mark.parametrize("dialect", SNAPSHOTS)
def test_a_file_for_each_step(dialect):
    header, separator, others = SNAPSHOTS[dialect]
    for step in range(3):
        write_table(f"a-{step}", header, X, Y, U[step], V[step], *others, separator=separator)
    assert assert_read("a-*", BOTH[:3]).fields[0].shape == (2, 3)


@pytest.mark.parametrize(("dialect", "code"), [("TSI", -2), ("Dantec", 1), ("PIVlab", 0)])
def test_a_rejected_vector_is_missing(dialect, code):
    header, separator, (flags, *others) = SNAPSHOTS[dialect]
    flags, expected = np.where(COUNT[:6] == 4, code, flags), BOTH[:2].copy()
    for step in range(2):
        write_table(f"a{step}", header, X, Y, U[step], V[step], flags, *others, separator=separator)
    expected[:, [4, 10]] = np.nan
    assert_read("a?", expected)


def vectors(values):
    return [f"({' '.join(map(str, row))})" for row in values]


def test_openfoam_probes_of_two_fields():
    header = "# Probe 0 (1 0.5 0)\n# Probe 1 (2 0.5 0)\n#  Probe  0  1\n#  Time"
    write_table("U", header, TIMES, vectors(U[:, :3]), vectors(U[:, 3:]), separator="   ")
    write_table("p", header, TIMES, V[:, 0], [-1e300] * 12, separator="   ")
    snapshots = assert_read(["U", "p"], np.c_[U, V[:, 0], np.nan * TIMES], TIMES, "U,p")
    assert snapshots.fields[0].coords["x"].values.tolist() == [1, 2]


@pytest.mark.parametrize(
    ("header", "form", "first"),
    [
        ("forces(pressure viscous)", "({} {})", "forces_pressure_x"),
        ("(total_x total_y total_z)\t(viscous_x viscous_y viscous_z)", "{}\t{}", "total_x"),
    ],
)
def test_openfoam_forces(header, form, first):
    cells = map(form.format, vectors(U[:, :3]), vectors(U[:, 3:]))
    write_table("a.dat", f"# CofR : (0 0 0)\n# Time\t{header}", TIMES, cells, separator="\t")
    assert assert_read("a.dat", U, TIMES).fields[0].name == first


def test_the_monitors_of_solvers():
    header = '"a"\n"Time Step" "cd etc.."\n("Time Step" "cd" "cl" "flow-time" "delta-time")'
    write_table("fluent.out", header, COUNT, *U.T[:2], TIMES, V[:, 0], separator=" ")
    header = (
        '"Physical Time: Physical Time (s)","Drag Monitor: Force (N)","Lift Monitor: Force (N)"'
    )
    write_table("star.csv", header, TIMES, *U.T[:2])
    header = '"Time_Iter","Inner_Iter", "Time(sec)" , "Cur_Time" , "rms[Rho]" , "CD" , "CL"'
    rows = np.repeat(np.c_[COUNT, 0 * COUNT + 1, V[:, 0], TIMES, V[:, 1], U[:, :2]], 2, axis=0)
    rows[::2, [1, 5, 6]] = 0
    write_table("su2.csv", header, *rows.T)
    for name in ("fluent.out", "star.csv", "su2.csv"):
        assert_read(name, U[:, :2], TIMES)


def test_the_headers_of_loggers():
    dates = pd.DatetimeIndex(HOURS)
    header = '"TOA5","a","1"\n"TIMESTAMP","RECORD","a","b","c"\n"TS","RN","m/s","K","K"\n'
    cells = (dates.strftime('"%F %T"'), COUNT, *U.T[:2], ['"NAN"'] * 12)
    write_table("a.dat", header + '"","","Avg","Avg","Avg"', *cells)
    assert assert_read("a.dat", U[:, :2], HOURS, "a,b").fields[0].attrs == {"units": "m/s"}
    header = "#YY  MM DD hh mm WDIR WSPD GST VIS\n#yr  mo dy hr mn degT m/s m/s nmi"
    cells = (dates.strftime("%Y %m %d %H %M"), [99] * 12, U[:, 0], [99.0] * 12, ["MM"] * 12)
    write_table("a.txt", header, *cells, separator=" ")
    assert_read("a.txt", np.c_[[99] * 12, U[:, 0]], HOURS, "WDIR,WSPD")
    cells = (dates.strftime("%Y%m%d%H%M"), dates.strftime("%Y%m%d%H30"), U[:, 0], [-9999] * 12)
    write_table("a.csv", "TIMESTAMP_START,TIMESTAMP_END,TA,LE", *cells)
    assert_read("a.csv", U[:, :1], HOURS, "TA")
    header = "LabVIEW Measurement\t\nChannels\t2\n***End_of_Header***\t\nX_Value\ta\tb\tComment"
    write_table("a.lvm", header, TIMES, *U.T[:2], separator="\t")
    assert_read("a.lvm", U[:, :2], TIMES, "a,b")


def numbers(*blocks):
    values = np.concatenate([np.ravel(block) for block in blocks]).astype(str)
    return "".join(" ".join(values[at : at + 5]) + "\n" for at in range(0, len(values), 5))


def test_tecplot_zones_in_blocks_that_share_their_grid():
    text = 'TITLE = "a"\nVARIABLES = "X"\n"Y"\n"U"\n"V"\n"Z"\n'
    for step in range(3):
        text += f'ZONE T="step {step}"\n STRANDID=1, SOLUTIONTIME={TIMES[step]}\n I=3, J=2, K=1\n'
        text += " DATAPACKING=BLOCK, VARLOCATION=([4]=CELLCENTERED)\n"
        text += " VARSHARELIST=([1-2,5]=1)\n" * bool(step)
        text += numbers(U[step], V[step, :2]) if step else numbers(X, Y, U[0], V[0, :2]) + "6*0.0\n"
    Path("a.plt").write_text(text)
    assert_read("a.plt", BOTH[:3, :8], TIMES[:3], "U,V")


def test_tecplot_zones_that_are_parts_of_one_snapshot():
    for step in range(3):
        zones = (
            f"ZONE N=3, E=1, F=FEPOINT, SOLUTIONTIME={TIMES[step]}\n"
            + numbers(np.c_[X, Y, U[step]][part]) + "1 2 3\n"
            for part in (slice(3), slice(3, 6))
        )  # fmt: skip
        Path(f"a{step}.dat").write_text("VARIABLES = x, y, u\n" + "".join(zones))
    assert_read("a?.dat", U[:3], TIMES[:3])


def test_scattered_points_in_any_order():
    for step in range(4):
        order = np.random.default_rng(step).permutation(6) if step else slice(None)
        write_table(f"a{step}.csv", "x,y,u", V[0, order], V[1, order], U[step, order])
    assert_read("a?.csv", U[:4])
    pod = cnm.POD().fit("a?.csv")
    np.testing.assert_allclose(pod.transform("a[23].csv"), pod.coefficients_[2:], atol=1e-9)
    write_table("a4.csv", "x,y,u", V[0], V[2], U[4])
    with pytest.raises(cnm.InputError, match=r"a4\.csv has another grid"):
        read("a?.csv").fields[0].parts[0].load()


def test_a_workbook(caplog):
    table = pd.DataFrame({"Time": HOURS, "p [Pa]": U[:, 0], "q": U[:, 1]})
    with pd.ExcelWriter("a.xlsx") as book:
        pd.DataFrame({"Re": [100]}).to_excel(book, sheet_name="set-up")
        table.to_excel(book, sheet_name="taps", index=False, startrow=2, startcol=1)
        book.sheets["taps"]["B1"] = "Run 7, second try"
    assert_read("a.xlsx", U[:, :2], HOURS, "p,q")
    assert "sheet 'set-up'" in caplog.text
