"""The rows of a text table: what separates their cells, where they begin, and what they hold.

No format says where a header ends. So the lines in the middle of the file, which are surely rows,
show what a row looks like, and the first line that looks the same begins the table.
"""

import csv
import io
import re
from collections import Counter
from contextlib import suppress
from pathlib import Path

import pandas as pd

from cnm_dask.data.dates import DATE, TIME_OF_DAY
from cnm_dask.errors import InputError

# A line's number in the file, counted from 1, and its text.
NumberedLine = tuple[int, str]

# As a separator, this stands for any run of blanks.
BLANKS = " "
# So many rows stand for all. They outvote a few damaged ones, and are quick to go through.
SAMPLED_LINES = 50
# The search for the end of a header stops here, so that a long file without numbers fails quickly.
MOST_HEADER_LINES = 1000
# A message quotes this much of a line.
QUOTED_CHARACTERS = 60
# A spreadsheet's #VALUE! or #N/A is a damaged cell, and no comment.
COMMENT = re.compile(r"\s*(?:#(?![A-Z/0]+[!?]|N/A)|[%!]|//)")

_NUMBER = re.compile(r"[-+]?(?:[\d.,]*\d[\d.,]*(?:[ed]?[-+]?\d+)?|nan|inf(?:inity)?)", re.I)
_DATE_OR_TIME = re.compile(f"{DATE.pattern}|{TIME_OF_DAY.pattern}", re.I)
# Between blanks, a cell is a quoted text, a name with its unit in brackets, or a word.
_CELL_BETWEEN_BLANKS = re.compile(r'"[^"]*"|[^\s\[(]*\s?(?:\[[^\]]*\]|\([^)]*\))|\S+')
# Fortran writes 1d-3 for 1e-3.
_FORTRAN_EXPONENT = re.compile(r"(?<=[\d.])[dD](?=[-+]?\d)")
# Spellings that pandas does not know.
_NOT_A_NUMBER = ["NAN", "Nan", "-NaN", "-NAN", "nan(ind)", "-nan(ind)"]
# What stands in the cell of a missing value.
_GAP = re.compile(r"|NA|#?N/A|nan|null|None", re.I)
# A row's last number: its whole part, and the rest, whose length a format such as %.6e fixes.
_LAST_NUMBER = re.compile(r"(\d+)(\.\d*(?:[eE][-+]?\d*)?)?$")
# In fewer rows, numbers may be equally long by chance.
_LEAST_ROWS_FOR_FORMAT = 12
# Stands for a comma within a number, until it is known to mark decimals.
_INNER_COMMA = "\x01"


class NoRows(InputError):
    """A file has a header at most. The argument is its path."""

    def __str__(self) -> str:
        return f"{self.args[0]} holds no rows of numbers. Check that it is the right file."


def with_whole_cells(lines: list[str]) -> list[str]:
    """Join the lines that a quoted cell runs over. Empty ones keep the numbers of the others.

    A quote mark that would swallow the next row, as a ditto mark does, becomes an apostrophe.
    """
    unbalanced = [index for index, line in enumerate(lines) if '"' in line and line.count('"') % 2]
    if not unbalanced:
        return lines
    joined = list(lines)
    for start in unbalanced:
        if not joined[start] or COMMENT.match(lines[start]):
            continue
        if _are_whole_rows([line for line in lines[start : start + SAMPLED_LINES] if line][:2]):
            before, _, after = lines[start].rpartition('"')
            joined[start] = f"{before}'{after}"
            continue
        for separator in ",;\t":
            following = (lines[index] for index in range(start, len(lines)))
            reader = csv.reader(following, delimiter=separator, skipinitialspace=True, strict=True)
            with suppress(csv.Error):
                next(reader)
                if reader.line_num > 1:
                    stop = start + reader.line_num
                    joined[start:stop] = [" ".join(lines[start:stop])] + [""] * (stop - start - 1)
                    break
    return joined


def find_separator(lines: list[NumberedLine]) -> str:
    """What separates the cells. A comma may as well mark decimals, and a blank a time of day."""
    sample = "\n".join(_from_the_middle(lines))
    unquoted = re.sub(r'"[^"\n]*"', "0", sample)
    for separator in ";|":
        # One that only a few rows have belongs to a remark.
        if 2 * sum(separator in line for line in unquoted.split("\n")) > unquoted.count("\n"):
            return separator
    has_blank_between_numbers = re.search(r"[\d.][ \t]+[-+.\d]", unquoted)
    has_time_or_padded_comma = re.search(r"\d:\d|,\s", unquoted)
    is_spaced = has_blank_between_numbers and not has_time_or_padded_comma
    commas_separate = "," in unquoted and not is_spaced
    if commas_separate and "\t" not in unquoted:
        return ","
    if "\t" in sample and ",\t" not in sample:
        has_spaces_too = is_spaced and re.search(r"[\d.] +[-+.\d]", unquoted)
        return BLANKS if has_spaces_too else "\t"
    return "," if commas_separate else BLANKS


def split_cells(line: str, separator: str) -> list[str]:
    if separator == BLANKS:
        return [cell.strip().strip('"') for cell in _CELL_BETWEEN_BLANKS.findall(line)]
    cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    return [cell.strip() for cell in cells]


def find_first_row(lines: list[NumberedLine], separator: str) -> int | None:
    """The index of the first line with numbers in the places where most rows have them."""
    lines = lines[:MOST_HEADER_LINES]
    votes = Counter(_value_pattern(line, separator) for line in _from_the_middle(lines))
    usual = max(votes, key=lambda pattern: (votes[pattern], sum(pattern)), default=())
    if not any(usual):
        return None
    for index, (_, line) in enumerate(lines):
        if _resembles_a_row(line, separator, usual):
            while index and _is_row_of_gaps(lines[index - 1][1], line, separator):
                index -= 1
            return index
    return None


def require_whole_end(path: Path, lines: list[str], rows: list[NumberedLine]) -> None:
    """Refuse a last row without a line break whose last number is shorter than all before it."""
    if rows[-1][0] < len(lines) or len(rows) < _LEAST_ROWS_FOR_FORMAT:
        return
    matches = [_LAST_NUMBER.search(line[-QUOTED_CHARACTERS:]) for _, line in rows[-SAMPLED_LINES:]]
    numbers = [match.groups("") for match in matches if match]
    if len(numbers) < len(matches):
        return
    wholes, fractions = zip(*numbers[:-1], strict=True)
    last_whole, last_fraction = numbers[-1]
    # Without a final zero or an exponent, the format may be one that writes 1.50 as 1.5.
    is_padded = any(re.search("0$|[eE]", fraction) for fraction in fractions)
    is_fixed = is_padded and len(set(map(len, fractions))) == 1
    is_fill_value = not last_fraction and len(last_whole) > max(map(len, wholes))
    if is_fixed and not is_fill_value and len(last_fraction) < len(fractions[0]):
        raise InputError(
            f"{path} seems cut short within its last number. Write it again or delete line "
            f"{len(lines)}. If that line is whole, end it with a line break."
        )


def starts_with_column_numbers(path: Path, lines: list[NumberedLine], separator: str) -> bool:
    """Whether the first line is the header 0, 1, 2, ... that pandas gives to unnamed columns."""
    if separator == BLANKS or len(lines) < 2:
        return False
    cells, next_cells = (split_cells(line, separator) for _, line in lines[:2])
    has_index_column = not _is_number_or_date(cells[0])
    numbers = cells[1:] if has_index_column else cells
    if len(cells) < 2 or numbers != [str(number) for number in range(len(numbers))]:
        return False
    # Above a row of whole numbers, it may well be a row itself.
    if not has_index_column and all(cell.lstrip("-").isdecimal() for cell in next_cells):
        return False
    if cells == ["0", "1"]:
        raise InputError(f"The first line of {path} may be a header or a row. Add column names.")
    return True


def parse_rows(path: Path, rows: list[NumberedLine], separator: str) -> pd.DataFrame:
    """The cells, with columns numbered from 0. A column that is not all numbers stays text."""
    text = _with_plain_numbers(path, rows, separator)
    widths = _count_cells(text, separator)
    usual_width = Counter(widths).most_common(1)[0][0]
    if len(set(widths)) > 1:
        _require_width(path, rows, widths, usual_width, separator)
    return pd.read_csv(
        io.StringIO(text),
        sep=r"\s+" if separator == BLANKS else separator,
        header=None,
        usecols=range(usual_width),
        names=range(max(widths)),
        skipinitialspace=True,
        na_values=_NOT_A_NUMBER,
        low_memory=False,
    )


def _are_whole_rows(lines: list[str]) -> bool:
    """Whether all begin with a number or a date, and have equally many cells."""
    for separator in ",;\t":
        rows = [line.split(separator) for line in lines]
        are_equally_wide = all(len(cells) == len(rows[0]) > 1 for cells in rows)
        if are_equally_wide and all(_is_number_or_date(cells[0].strip()) for cells in rows):
            return True
    return False


def _from_the_middle(lines: list[NumberedLine]) -> list[str]:
    middle = len(lines) // 2
    return [line for _, line in lines[middle : middle + SAMPLED_LINES]]


def _is_number_or_date(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell) or _DATE_OR_TIME.fullmatch(cell))


def _value_pattern(line: str, separator: str) -> tuple[bool, ...]:
    """For each cell, whether it is a number, a date or empty, and so no word."""
    cells = split_cells(line.rstrip(separator + " "), separator)
    return tuple(not cell or _is_number_or_date(cell) for cell in cells)


def _resembles_a_row(line: str, separator: str, usual: tuple[bool, ...]) -> bool:
    """This is lenient, since a damaged first row must be reported and not pass for a title."""
    pattern = _value_pattern(line, separator)
    has_most_values = sum(pattern) > sum(usual) / 2
    is_lone_count = len(pattern) <= 1 and len(usual) != 1
    if not has_most_values or is_lone_count:
        return False
    if not any(_NUMBER.fullmatch(cell) for cell in split_cells(line, separator)):
        return False
    begins_with_odd_word = usual[0] and not pattern[0]
    return not begins_with_odd_word or pattern[1:] == usual[1:]


def _is_row_of_gaps(line: str, row: str, separator: str) -> bool:
    """Whether the line is like this row, but for the missing values after its time."""
    cells = split_cells(line, separator)
    row_cells = split_cells(row, separator)
    if len(cells) != len(row_cells) or len(cells) < 2 or not _is_number_or_date(cells[0]):
        return False
    return all(
        _GAP.fullmatch(cell) or _is_number_or_date(cell) == _is_number_or_date(row_cell)
        for cell, row_cell in zip(cells, row_cells, strict=True)
    )


def _with_plain_numbers(path: Path, rows: list[NumberedLine], separator: str) -> str:
    """The rows as one text, with points for decimal commas and with e before each exponent."""
    text = "\n".join(line for _, line in rows)
    if separator != ",":
        text = re.sub(r"(?<=:\d\d),(?=\d)", ".", text)  # a fraction of a second
        text = text.replace(",", _INNER_COMMA)
        text = re.sub(rf"{_INNER_COMMA}(?= ?[^\W\d]{{2}})", ",", text)  # before a word
    elif '"' in text:
        text = re.sub(r'"([^"\n]*)"', _mark_commas_in_number, text)
    if _INNER_COMMA in text:
        _require_decimal_commas(path, rows, text)
        text = text.replace(_INNER_COMMA, ".")
    if "d" in text or "D" in text:  # spares most files the slower search
        text = _FORTRAN_EXPONENT.sub("e", text)
    return text


def _mark_commas_in_number(quoted: re.Match[str]) -> str:
    """A quoted number with commas loses its quotes. Any other quoted cell stays as it is."""
    content = quoted[1]
    if re.match(r"[-+]?[\d.,]*\d,\d", content):
        return content.replace(",", _INNER_COMMA)
    return quoted[0]


def _require_decimal_commas(path: Path, rows: list[NumberedLine], text: str) -> None:
    """Refuse commas that may separate thousands. `text` holds the rows with their commas marked."""
    comma = _INNER_COMMA
    # A comma between thousands has three digits after it, and neither a lone 0 nor four before it.
    cannot_be_thousands = re.search(rf"{comma}(?!\d{{3}}\b)|(?:\b0|\d{{4}}){comma}", text)
    # A decimal comma stands once in a number, and not beside points other than those of 1.2.2024.
    has_points = "." in text and re.search(r"\d\.\d", re.sub(r"\d+\.\d+\.\d{4}", "", text))
    if cannot_be_thousands and not has_points and not re.search(rf"{comma}\d+{comma}", text):
        return
    for (number, line), marked_line in zip(rows, text.split("\n"), strict=True):
        if comma in marked_line:
            raise InputError(
                f"In line {number} of {path} ({line[:QUOTED_CHARACTERS]!r}), a comma may mark "
                "decimals or thousands. Save the numbers with decimal points, and without "
                "thousands separators."
            )


def _count_cells(text: str, separator: str) -> list[int]:
    """The number of cells in each line. Only quotes call for the slower `split_cells`."""
    lines = text.split("\n")
    if separator == BLANKS:
        return [len(split_cells(line, BLANKS) if '"' in line else line.split()) for line in lines]
    if '"' in text:
        return [len(split_cells(line, separator)) for line in lines]
    return [line.count(separator) + 1 for line in lines]


def _require_width(
    path: Path, rows: list[NumberedLine], widths: list[int], usual_width: int, separator: str
) -> None:
    for (number, line), width in zip(rows, widths, strict=True):
        if width == usual_width:
            continue
        if width < usual_width or any(split_cells(line, separator)[usual_width:]):
            raise InputError(
                f"Line {number} of {path} has {width} column(s) and not {usual_width}: "
                f"{line[:QUOTED_CHARACTERS]!r}. If the file is cut short, write it again or delete "
                "that line. It must hold one table or zone."
            )
