import numpy as np
import pytest

import cnm_dask as cnm
from cnm_dask.data.formats.numbering import by_number
from cnm_dask.data.sources import open_sources

CLEAN = "time,u [m/s],T [°C]\n0.0,-1.25,2.5e-03\n0.5,0.75,1.0e+101\n1.0,3.5,20.25\n1.5,4,7\n"
SEMICOLONS = CLEAN.replace(",", ";").replace(".", ",")
HEADER, ROWS = CLEAN.split("\n", 1)
VARIANTS = {
    **{
        name: CLEAN.encode(name)
        for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")
    },
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace(",", "\t"),
    "spaces": " " + CLEAN.replace(",", "   ").replace("\n", "\n "),
    "comma and space": CLEAN.replace(",", ", "),
    "semicolons": SEMICOLONS,
    "tabs with decimal commas": SEMICOLONS.replace(";", "\t"),
    "spaces with decimal commas": SEMICOLONS.replace(";", " "),
    "quoted decimal commas": '"' + SEMICOLONS.replace(";", '","').replace("\n", '"\n"')[:-1],
    "fortran": CLEAN.replace("e-03", "D-03").replace("e+101", "+101"),
    "title": "Run 7, second try\n\n" + CLEAN,
    "count line": "4\n" + CLEAN,
    "comments": "# a, b, c\n" + CLEAN.replace("\n1.0,", "\n% paused\n1.0,"),
    "commented header": f"# made today\n# {HEADER}\n{ROWS}",
    "units row": f"time,u,T\n,[m/s],[°C]\n{ROWS}",
    "bare units row": f"time,u,T\ns,m/s,°C\n{ROWS}",
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "trailing in rows only": HEADER + "\n" + ROWS.replace("\n", ",\n"),
    "empty rows": CLEAN.replace("\n1.0,", "\n\n,,\n1.0,") + "\n\n",
    "letter case": CLEAN.replace("time", "TIME").replace("e-", "E-"),
    "unicode minus": CLEAN.replace("-1", "\N{MINUS SIGN}1"),
    "row index": "\n".join(f"{i or ''},{row}" for i, row in enumerate(CLEAN.splitlines())),
    "words": "\n".join(
        f"{row},{'ok' if i else 'note'}" for i, row in enumerate(CLEAN.splitlines())
    ),
    "no last newline": CLEAN.rstrip(),
}


def read(content, folder):
    (folder / "a.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    return open_sources(folder / "a.csv")[0].dataset


@pytest.mark.parametrize("variant", VARIANTS)
def test_each_way_of_saving_gives_the_same_numbers(variant, tmp_path):
    record = read(VARIANTS[variant], tmp_path)
    assert {name: v.values.tolist() for name, v in record.variables.items()} == {
        "time": [0, 0.5, 1, 1.5],
        "u": [-1.25, 0.75, 3.5, 4],
        "T": [2.5e-3, 1e101, 20.25, 7],
    }
    assert (record["u"].units, record["T"].units) == ("m/s", "°C")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("t;u\n0;1,234\n1;2,345\n2;17\n", r"line 2 .* decimals or thousands"),
        ("t;u\n0;1.234,5\n1;2,5\n2;17\n", r"line 2 .* decimals or thousands"),
        ("1,5\n2,25\n0,5\n", "one number or two"),
        ("t,u\n0,0,1,5\n0,5,2,5\n1,0,3,5\n", r"2 name\(s\) for 4 columns"),
        ("date,u\n01/02/2024,1\n02/02/2024,2\n", "Line 2 .* Write dates as"),
        (CLEAN.replace("3.5", "3.5x"), "Line 4 .* has '3.5x' as 'u'"),
        (CLEAN.replace("-1.25", "#VALUE!"), "Line 2 .* as 'u'"),
        (CLEAN.replace(",20.25", ""), r"Line 4 .* 2 column\(s\) and not 3"),
        (CLEAN.replace("0.0,", "#VALUE!,"), "Line 2 .* as 'time'"),
        (CLEAN + CLEAN, "Line 6"),
        ('VARIABLES="x" "u"\nZONE I=2 DATAPACKING=BLOCK\n1 2\n3\n', "3 numbers and not 4"),
        ("", "no rows of numbers"),
        (bytes(500), "not a text file"),
    ],
)
def test_what_is_ambiguous_or_damaged_is_named(content, message, tmp_path):
    with pytest.raises(cnm.InputError, match=message):
        read(content, tmp_path)


def test_dates_and_empty_cells(tmp_path):
    record = read("date,u,v\n2024-02-01,1,\n2024-02-02,NAN,3\n2024-02-03,2,4\n", tmp_path)
    np.testing.assert_array_equal(record.time, np.arange("2024-02-01", "2024-02-04", dtype="M8[D]"))
    np.testing.assert_array_equal(record.to_dataarray(), [[1, np.nan, 2], [np.nan, 3, 4]])


@pytest.mark.parametrize(
    "names",
    [
        ["a2", "a10", "a100"],
        ["run-2.nc", "run-10.nc"],
        [
            "t_-1.dat",
            "t_5e-4.dat",
            "t_0.001.dat",
            "t_2e-3.dat",
            "t_0.25.dat",
            "t_0.5.dat",
            "t_1.dat",
        ],
        ["2020.1.2.nc", "2020.1.10.nc", "2020.2.1.nc", "2020.10.1.nc"],
    ],
)
def test_files_sort_by_number(names):
    assert by_number(reversed(names)) == names
