"""An Excel workbook, as the lines of a text table, so that one parser finds the header of both."""

from datetime import date, time, timedelta
from pathlib import Path
from typing import Any

from cnm_dask.data.formats.source import require_loadable
from cnm_dask.errors import InputError, require_package

SUFFIXES = (".xlsx", ".xlsm")
# The memory that we allow for each byte of the file, which is compressed, and each of whose cells
# becomes a Python object.
_MEMORY_PER_BYTE = 30

Row = tuple[Any, ...]


def is_workbook(path: Path) -> bool:
    return path.suffix.lower() in SUFFIXES


def sheet_lines(path: Path) -> tuple[list[str], list[str]]:
    """The lines of the sheet with the most numbers, and the titles of other sheets with any."""
    openpyxl = require_package("openpyxl", "excel", f"Reading {path.name}")
    require_loadable(path, _MEMORY_PER_BYTE * path.stat().st_size)
    with open(path, "rb") as file:
        book = openpyxl.load_workbook(file, read_only=True, data_only=True)
        for sheet in book.worksheets:
            sheet.reset_dimensions()  # some programs state a smaller size than they write
        sheets = {sheet.title: list(sheet.values) for sheet in book.worksheets}
    counts = {title: _count_numbers(rows) for title, rows in sheets.items()}
    if not any(counts.values()):
        raise InputError(f"{path} holds no numbers. If they are formulas, save it from Excel.")
    fullest = max(counts, key=lambda title: counts[title])
    other_sheets = [title for title, count in counts.items() if count and title != fullest]
    return _as_lines(sheets[fullest]), other_sheets


def _count_numbers(rows: list[Row]) -> int:
    return sum(isinstance(cell, int | float) for row in rows for cell in row)


def _as_lines(rows: list[Row]) -> list[str]:
    """The rows with semicolons between their cells, and without the empty columns."""
    filled = sorted({index for row in rows for index, cell in enumerate(row) if cell is not None})
    lines = []
    for row in rows:
        cells = [row[index] if index < len(row) else None for index in filled]
        lines.append(";".join(map(_as_text, cells)))
    return [*lines, ""]


def _as_text(cell: Any) -> str:
    if cell is None:
        return ""
    if isinstance(cell, date | time):
        return cell.isoformat()
    if isinstance(cell, timedelta):
        return repr(cell.total_seconds())
    # A semicolon or a line break would split the cell, and a quote join it to the next.
    return " ".join(str(cell).replace(";", ",").lstrip('"').split())
