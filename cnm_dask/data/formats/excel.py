"""An Excel workbook, as the lines of a text table, so that one parser finds the header of both."""

from datetime import date, time, timedelta
from pathlib import Path
from typing import Any

from cnm_dask.data.formats.source import require_loadable
from cnm_dask.errors import InputError, require_package

SUFFIXES = (".xlsx", ".xlsm")
_UNPACKED = 30  # times the size of the file


def sheet_lines(path: Path) -> tuple[list[str], list[str]]:
    """Of the sheet with the most numbers, and the names of the other sheets that hold any."""
    library = require_package("openpyxl", "excel", f"Reading {path.name}")
    require_loadable(path, _UNPACKED * path.stat().st_size)
    with open(path, "rb") as file:
        book = library.load_workbook(file, read_only=True, data_only=True)
        sheets = {sheet.title: list(sheet.values) for sheet in book.worksheets}
    counts = {
        title: sum(isinstance(cell, int | float) for row in rows for cell in row)
        for title, rows in sheets.items()
    }
    if not any(counts.values()):
        raise InputError(f"{path} holds no numbers. If they are formulas, save it from Excel.")
    rows = sheets[chosen := max(counts, key=counts.__getitem__)]
    used = sorted({place for row in rows for place, cell in enumerate(row) if cell is not None})
    lines = [";".join(_text(row[i]) if i < len(row) else "" for i in used) for row in rows]
    return lines, [title for title, count in counts.items() if count and title != chosen]


def _text(cell: Any) -> str:
    if isinstance(cell, date | time):
        return cell.isoformat()
    if isinstance(cell, timedelta):
        return repr(cell.total_seconds())
    return "" if cell is None else " ".join(str(cell).replace(";", ",").split())
