"""Columns of numbers in a text file, however it was saved."""

import codecs
import csv
import io
import re
from collections import Counter
from collections.abc import Iterable
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from cnm_dask.data.dates import DATE, TIME_OF_DAY, as_durations, readings_of, seconds_of_day
from cnm_dask.data.formats.dialects import Dialect, tecplot_labels
from cnm_dask.data.formats.source import require_loadable
from cnm_dask.data.roles.columns import ROW, Table
from cnm_dask.data.roles.role import ABSENT, WORDS, state_role, stated_role
from cnm_dask.errors import InputError

_HEAD_BYTES = 2_000_000
_MOST_HEADER_LINES = 1000
_SAMPLED_LINES = 50
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# A spreadsheet's #VALUE! or #N/A is a damaged cell, and no comment.
_COMMENT = re.compile(r"\s*(?:#(?![A-Z/0]+[!?]|N/A)|[%!]|//)")
_BLANK = " \t,;|\"'\x1a"
_NUMERIC = re.compile(r"[-+]?(?:[\d.,]*\d[\d.,]*(?:[ed]?[-+]?\d+)?|nan|inf(?:inity)?)", re.I)
_DATE = re.compile(f"{DATE.pattern}|{TIME_OF_DAY.pattern}", re.I)
_UNITS = re.compile(r"(.*?)\s*(?:\[(.*)\]|\((.*)\))")
_UNIT = re.compile(
    r"\[.*\]|\(.*\)|[^\[(]*[/°%^][^\[(]*|[kmµuhM]?(?:[smgKNVAWJ]|Pa|Hz|bar)|min|deg(?:[CFKT]|rees?)?|mbar|dB|ppm|rad|rpm|sec|-|"
)
_HEADER_WORD = re.compile(r'"[^"]*"|[^\s\[(]*\s?(?:\[[^\]]*\]|\([^)]*\))|\S+')
_NOT_A_NUMBER = ["NAN", "Nan", "-NaN", "-NAN", "nan(ind)", "-nan(ind)"]


def lines_of(path: Path, head_only: bool) -> list[str]:
    return re.split(r"\r\n?|\n", _decoded(path, head_only).translate({0x2212: "-", 0xA0: " "}))


def looks_like_text(start: bytes) -> bool:
    is_marked = start.startswith(tuple(mark for mark, _ in _MARKS))
    return is_marked or not re.search(rb"\A\Z|[\x00-\x08\x0e-\x19]", start)


def solution_time(header: str) -> float | None:
    stamp = re.search(r"SOLUTIONTIME\s*=\s*([-+.\dE]+)", header, re.I)
    return float(stamp[1]) if stamp else None


def parse_table(path: Path, lines: list[str], dialect: Dialect, head_only: bool) -> Table:
    kept = [
        (number, line)
        for number, line in enumerate(lines, start=1)
        if line.strip(_BLANK) and not _COMMENT.match(line) and number > dialect.header
    ]
    if dialect.rewrite:
        kept = [(number, re.sub(*dialect.rewrite, line)) for number, line in kept]
    separator = _separator([line for _, line in kept[len(kept) // 2 :][:_SAMPLED_LINES]])
    first = _first_row([line for _, line in kept[:_MOST_HEADER_LINES]], separator)
    if first is None:
        raise InputError(f"{path} holds no rows of numbers. Check that it is the right file.")
    may_be_numbered = first == 0 and dialect.labels is None
    if may_be_numbered and _is_numbered_header(path, [line for _, line in kept[:2]], separator):
        first = 1
    header = [line for line in lines[: kept[first][0] - 1] if line.strip(_BLANK)]
    rows = kept[first:][: _tecplot_points("\n".join(header))][
        : _SAMPLED_LINES if head_only else None
    ]
    frame = _parsed(path, rows, separator)
    count = frame.shape[1]
    names = dialect.labels([*header, lines[rows[0][0] - 1]], count) if dialect.labels else None
    if names is None or len(names) != count:
        names = _names(header, separator, count) or _joint_names(header, separator, frame)
    if names is None and separator == "," and all(re.fullmatch(r"-?\d+,\d+", r) for _, r in rows):
        raise InputError(
            f"In {path}, line {rows[0][0]} ({rows[0][1]}) may be one number or two. Add a header."
        )
    if names is None and header and header[-1] == kept[max(0, first - 1)][1]:
        names = _misfit_names(path, header[-1], separator, count)

    labels = names or [f"column_{i}" for i in range(count)]
    unread, found = dict.fromkeys(labels[count:], ABSENT), {}
    for place, label in enumerate(labels[:count]):
        # A column without a name is a row index, or comes of a trailing separator.
        if not label or (names is None and frame[place].isna().all()):
            continue
        name = _name_and_unit(label)[0]
        if (values := _values(path, name, frame[place], rows, head_only)) is None:
            unread[name] = WORDS
            continue
        found[place] = xr.Variable(ROW, values)
        for pattern, role in dialect.roles.items():
            if re.fullmatch(pattern, label):
                state_role(found[place], role)
    columns = named_columns(path, [labels[i] for i in found], found.values(), dialect.has_units)
    return Table(columns, unread, solution_time("\n".join(header)))


def named_columns(
    path: Path, labels: list[str], columns: Iterable[xr.Variable], has_units: bool = True
) -> dict[str, xr.Variable]:
    named: dict[str, xr.Variable] = {}
    for label, column in zip(labels, columns, strict=True):
        name, unit = _name_and_unit(label) if has_units else (label, "")
        name = label if name in named else name
        if name in named and not stated_role(column):
            raise InputError(f"{path} has two columns called {name!r}. Rename one.")
        column.attrs = {"units": unit} if unit else {}
        named[name] = column
    return named


def _name_and_unit(label: str) -> tuple[str, str]:
    match = _UNITS.fullmatch(label)
    return (match[1], match[2] or match[3] or "") if match and match[1] else (label, "")


def _decoded(path: Path, head_only: bool) -> str:
    if not head_only:
        require_loadable(path, 3 * path.stat().st_size)
    with open(path, "rb") as file:
        raw = file.read(_HEAD_BYTES if head_only else -1)
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), None)
    if encoding is None and b"\0" in raw[:200]:
        odd, even = raw[1:200:2].count(0), raw[:200:2].count(0)
        if min(odd, even) > max(odd, even) / 10:
            raise InputError(f"{path} is not a text file. Check its format and its suffix.")
        encoding = "utf-16-le" if odd > even else "utf-16-be"
    try:
        text = raw.decode(encoding or "utf-8-sig", errors="replace" if head_only else "strict")
    except UnicodeDecodeError:
        # Digits are the same in all code pages, so a wrong guess can only garble a name.
        text = raw.decode(encoding or "cp1252", errors="replace")
    return text.rpartition("\n")[0] if len(raw) == _HEAD_BYTES and head_only else text


def _separator(rows: list[str]) -> str:
    """A space stands for any run of blanks."""
    sample = "\n".join(rows)
    if found := [mark for mark in ";|" if mark in sample]:
        return found[0]
    unquoted = re.sub(r'"[^"\n]*"', "0", sample)
    spaced = re.search(r"[\d.][ \t]+[-+.\d]", unquoted) and not re.search(r"\d:\d|,\s", unquoted)
    if "," in unquoted and "\t" not in unquoted and not spaced:
        return ","
    if "\t" in sample and not re.search(r",\t", sample):
        return " " if spaced and re.search(r"[\d.] +[-+.\d]", unquoted) else "\t"
    return "," if "," in unquoted and not spaced else " "


def _cells(line: str, separator: str) -> list[str]:
    if separator == " ":
        return [word.strip('"') for word in _HEADER_WORD.findall(line)]
    cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    return [cell.strip() for cell in cells]


def _first_row(lines: list[str], separator: str) -> int | None:
    """The first line with numbers in the places where most rows have them."""

    def pattern(line: str) -> tuple[bool, ...]:
        cells = _cells(line.rstrip(separator + " "), separator)
        return tuple(bool(not c or _NUMERIC.fullmatch(c) or _DATE.fullmatch(c)) for c in cells)

    sample = Counter(map(pattern, lines[len(lines) // 2 :][:_SAMPLED_LINES]))
    usual = max(sample, key=lambda found: (sample[found], sum(found)), default=())
    if not any(usual):
        return None
    for place, line in enumerate(lines):
        found = pattern(line)
        # A damaged first row must be reported, and not pass for a title. A lone count is one.
        if sum(found) > sum(usual) / 2 and (len(found) > 1 or len(usual) == 1):
            is_row = any(_NUMERIC.fullmatch(cell) for cell in _cells(line, separator))
            if is_row and (found[0] or not usual[0] or found[1:] == usual[1:]):
                return place
    return None


def _is_numbered_header(path: Path, lines: list[str], separator: str) -> bool:
    """pandas calls columns without names 0, 1, 2, and so on."""
    if separator == " " or len(lines) < 2:
        return False
    cells, following = (_cells(line, separator) for line in lines)
    has_index = not _NUMERIC.fullmatch(cells[0]) and not _DATE.fullmatch(cells[0])
    numbers = cells[has_index:]
    if numbers != list(map(str, range(len(numbers)))) or len(cells) < 2:
        return False
    if all(cell.lstrip("-").isdecimal() for cell in following) and not has_index:
        return False
    if cells == ["0", "1"]:
        raise InputError(f"The first line of {path} may be a header or a row. Add column names.")
    return True


def _tecplot_points(header: str) -> int | None:
    """The number of rows before the list of elements, if there is one."""
    if not re.search(r"^\s*ZONE\b", header, re.I | re.M):
        return None
    nodes = re.search(r"\b(?:N|NODES)\s*=\s*(\d+)", re.sub(r'"[^"]*"', "", header), re.I)
    return int(nodes[1]) if nodes else None


def _parsed(path: Path, rows: list[tuple[int, str]], separator: str) -> pd.DataFrame:
    lines = [line for _, line in rows]
    text = "\n".join(lines)
    if separator == "," and '"' in text:
        text = re.sub(r'"([^"\n]*)"', _with_marked_commas, text)
    elif separator != ",":
        text = re.sub(r"(?<=:\d\d),(?=\d)", ".", text).replace(",", "\1")
    if "\1" in text:
        _require_decimal_commas(path, rows, text.split("\n"))
        text = text.replace("\1", ".")
    if "d" in text or "D" in text:
        text = re.sub(r"(?<=[\d.])[dD](?=[-+]?\d)", "e", text)
    lines = text.split("\n")
    if separator == " ":
        widths = [len(_cells(line, " ") if '"' in line else line.split()) for line in lines]
    elif '"' in text:
        widths = [len(_cells(line, separator)) for line in lines]
    else:
        widths = [line.count(separator) + 1 for line in lines]
    usual = Counter(widths).most_common(1)[0][0]
    for (number, line), width in zip(rows, widths, strict=True) if len(set(widths)) > 1 else ():
        if width != usual and not (width > usual and line.rstrip(" ").endswith(separator)):
            raise InputError(
                f"Line {number} of {path} has {width} column(s) and not {usual}: {line[:60]!r}. "
                "If the file is cut short, write it again. It must hold one table or zone."
            )
    return pd.read_csv(
        io.StringIO(text),
        sep=r"\s+" if separator == " " else separator,
        header=None,
        usecols=range(usual),
        names=range(max(widths)),
        skipinitialspace=True,
        na_values=_NOT_A_NUMBER,
        low_memory=False,
    )


def _with_marked_commas(quoted: re.Match[str]) -> str:
    is_number = re.match(r"[-+]?[\d.,]*\d,\d", quoted[1])
    return quoted[1].replace(",", "\1") if is_number else quoted[0]


def _require_decimal_commas(path: Path, rows: list[tuple[int, str]], lines: list[str]) -> None:
    """In `lines`, the commas within numbers are the character 1."""
    text = "\n".join(lines)
    is_decimal = re.search(r"\x01(?!\d{3}\b)|(?:\b0|\d{4})\x01", text)
    if is_decimal and not re.search(r"\d\.\d|\x01\d+\x01", re.sub(r"\d+\.\d+\.\d{4}", "", text)):
        return
    number, line = next(row for row, own in zip(rows, lines, strict=True) if "\1" in own)
    raise InputError(
        f"In line {number} of {path} ({line[:60]!r}), a comma may mark decimals or thousands. "
        "Save the numbers with decimal points, and without thousands separators."
    )


def _names(header: list[str], separator: str, count: int) -> list[str] | None:
    text = "\n".join(header)
    if names := tecplot_labels(text):
        return names if len(names) == count else None
    candidates = []
    for line in header[-_SAMPLED_LINES:]:
        bare = line.lstrip("#%!/ ")
        # Comments that fit by chance yield to a line that is no comment.
        for cells in (_cells(bare, separator), _cells(bare, " ")):
            while len(cells) > count and not cells[-1]:
                cells.pop()
            if len(cells) == count or (len(cells) == count - 1 and separator != " " and cells[1:]):
                candidates.append((not _COMMENT.match(line), [*cells, ""][:count]))
                break
    last = "" if separator == " " or not header or _COMMENT.match(header[-1]) else header[-1]
    if len(_cells(last.rstrip(separator + " "), separator) if last else ()) > count:
        candidates = [(is_plain, cells) for is_plain, cells in candidates if is_plain and cells[-1]]
    plain = [cells for is_plain, cells in candidates if is_plain] or [c for _, c in candidates]
    if len(plain) > 1 and all(plain[-2][1:]) and all(map(_UNIT.fullmatch, plain[-1])):
        pairs = zip(plain[-2], (unit.strip("[]()") for unit in plain[-1]), strict=True)
        return [
            f"{name}[{unit}]" if unit and name[-1:] not in "])" else name for name, unit in pairs
        ]
    # Loggers add lines such as Avg, Avg, Max below the names.
    distinct = [own for own in plain if len(set(filter(None, own))) == sum(map(bool, own))]
    return (distinct or plain)[-1] if plain else None


def _joint_names(header: list[str], separator: str, frame: pd.DataFrame) -> list[str] | None:
    """Between blanks, a date and its time of day are two columns under one name."""
    is_split = separator == " " and frame.shape[1] > 2 and TIME_OF_DAY.fullmatch(str(frame[1][0]))
    names = _names(header, separator, frame.shape[1] - 1) if is_split else None
    return names and [names[0], "time of day", *names[1:]]


def _misfit_names(path: Path, line: str, separator: str, count: int) -> list[str] | None:
    """A line above the rows that is not a header of theirs is a title, unless it looks like one.

    It may name last columns that the rows lack.
    """
    cells = _cells(line, separator)
    if separator != " " and len(cells) > count > 1:
        return [name for place, name in enumerate(cells) if name or place < count]
    if (separator != " " and len(cells) > 1) or (separator == "," and count == 2):
        raise InputError(
            f"The header of {path} ({line[:60]!r}) has {len(cells)} name(s) for {count} columns. "
            "Give each column a name. With decimal commas, separate the columns by semicolons."
        )
    return None


def _values(
    path: Path, name: str, column: pd.Series, rows: list[tuple[int, str]], head_only: bool
) -> np.ndarray | None:
    """None for a column of words."""
    if column.isna().all():
        return np.full(len(column), np.nan)
    if column.dtype.kind in "fiu":
        return column.to_numpy(np.float64)
    cells = column.astype("string").str.strip().replace("", None)
    if cells.isna().all():
        return np.full(len(column), np.nan)
    if DATE.fullmatch(first := cells.dropna().iloc[0]):
        dates, *others = readings_of(cells)
        cure = "Write dates as 2024-02-01 or 2024-02-01T12:00:00, which cannot be misread"
        # The rows beyond the head may settle it.
        if others and not (head_only and cells.nunique() > 1):
            dates = np.where(dates == others[0], dates, np.datetime64("NaT"))
            cure = f"Its day and month can be read in two ways. {cure}"
        values = pd.Series(dates)
    elif TIME_OF_DAY.fullmatch(first):
        values, cure = pd.Series(as_durations(seconds_of_day(cells))), "Write times as 13:05:00"
    else:
        # Fortran drops the letter before an exponent of three digits.
        cells = cells.str.replace(r"(?<=[\d.])(?=[-+]\d{3}$)", "e", regex=True)
        values = cells.map(_number_or_none, na_action="ignore").astype(float)
        cure = "Write a plain number, or NaN for a missing one"
        if values.isna().all() and not cells.str.contains(r"^\W*\d").any():
            return None
    if (bad := (values.isna() & cells.notna() & (cells.str.lower() != "nan")).to_numpy(bool)).any():
        place = int(bad.argmax())
        raise InputError(
            f"Line {rows[place][0]} of {path} has {cells.iloc[place]!r} as {name!r}. {cure}."
        )
    return values.to_numpy()


def _number_or_none(cell: str) -> float | None:
    try:
        return float(cell)
    except ValueError:
        return None
