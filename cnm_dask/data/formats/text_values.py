"""The cells of one column of a text table, as numbers, dates or times of day."""

from pathlib import Path

import numpy as np
import pandas as pd

from cnm_dask.data.dates import DATE, TIME_OF_DAY, as_durations, readings_of, seconds_of_day
from cnm_dask.data.formats.text_rows import NumberedLine
from cnm_dask.errors import InputError

# Cells such as 10m are labels, and not damaged numbers, if each is used this often on average.
_LEAST_USES_OF_LABEL = 8


def column_values(
    path: Path, name: str, column: pd.Series, rows: list[NumberedLine], head_only: bool
) -> np.ndarray | None:
    """The values, or None for a column of words. The first filled cell decides what they are.

    A cell that cannot be read in the same way is refused, with the number of its line in `rows`.
    """
    if column.isna().all():
        return np.full(len(column), np.nan)
    if column.dtype.kind in "fiu":
        return column.to_numpy(np.float64)
    cells = column.astype("string").str.strip().replace("", None)
    if cells.isna().all():
        return np.full(len(column), np.nan)

    first_cell = cells.dropna().iloc[0]
    if DATE.fullmatch(first_cell):
        values, cure = _dates(cells, head_only)
    elif TIME_OF_DAY.fullmatch(first_cell):
        values = pd.Series(as_durations(seconds_of_day(cells)))
        cure = "Write times as 13:05:00"
    else:
        # Fortran drops the letter before an exponent of three digits.
        cells = cells.str.replace(r"(?<=[\d.])(?=[-+]\d{3}$)", "e", regex=True)
        values = cells.map(_number_or_none, na_action="ignore").astype(float)
        cure = "Write a plain number, or NaN for a missing one"
        are_labels = cells.nunique() * _LEAST_USES_OF_LABEL <= len(cells)
        if values.isna().all() and (are_labels or not cells.str.contains(r"^\W*\d").any()):
            return None

    is_unreadable = (values.isna() & cells.notna() & (cells.str.lower() != "nan")).to_numpy(bool)
    if is_unreadable.any():
        index = int(is_unreadable.argmax())
        line_number, _ = rows[index]
        raise InputError(
            f"Line {line_number} of {path} has {cells.iloc[index]!r} as {name!r}. {cure}."
        )
    return values.to_numpy()


def _dates(cells: pd.Series, head_only: bool) -> tuple[pd.Series, str]:
    """The dates, with NaT for those that are unreadable or ambiguous, and the cure for those."""
    dates, *other_readings = readings_of(cells)
    cure = "Write dates as 2024-02-01 or 2024-02-01T12:00:00, which cannot be misread"
    later_rows_may_decide = head_only and cells.nunique() > 1
    if other_readings and not later_rows_may_decide:
        dates = np.where(dates == other_readings[0], dates, np.datetime64("NaT"))
        cure = f"Its day and month can be read in two ways. {cure}"
    return pd.Series(dates), cure


def _number_or_none(cell: str) -> float | None:
    try:
        return float(cell)
    except ValueError:
        return None
