"""The times of files that hold one snapshot each, and state its time only in their attributes.

Such an attribute may as well hold the day, or the start of the run that all files belong to. So it
counts only if every file has it, and no two have the same value.
"""

import re
from collections.abc import Iterable, Mapping
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from cnm_dask.data.dates import readings_of

# From the most to the least telling. Each is one attribute, or a date and its time of day.
_CLUES = (
    ("valid_time",),
    ("nominal_product_time",),  # EUMETSAT's nowcasting products
    ("time_coverage_start",),  # the Attribute Convention for Data Discovery (ACDD)
    ("rangebeginningdate", "rangebeginningtime"),  # NASA's archives
    ("startgranuledatetime",),  # GPM, as a line of its FileHeader
    ("product_datetime_end",),  # KNMI's radar
    ("date", "time"),  # ODIM
    ("start_date", "start_time"),
    ("start_time",),
    ("time",),
)
TIME_ATTRIBUTES = frozenset({"fileheader"}.union(*_CLUES))


def times_in_attributes(attrs_of_files: Iterable[Mapping[str, Any]]) -> np.ndarray | None:
    """A stamp for each file, or None. The files are asked only while some clue may still hold."""
    values_by_clue: dict[tuple[str, ...], list[Any]] = {clue: [] for clue in _CLUES}
    for attrs in attrs_of_files:
        stated = _about_time(attrs)
        for clue in list(values_by_clue):
            if stated.keys() >= set(clue):
                values_by_clue[clue].append([stated[key] for key in clue])
            else:
                del values_by_clue[clue]
        if not values_by_clue:
            return None
    for values in values_by_clue.values():
        stamps = _as_stamps(values)
        if stamps is not None and len(np.unique(stamps)) == len(stamps):
            return stamps
    return None


def _about_time(attrs: Mapping[str, Any]) -> dict[str, Any]:
    """By names in lower case."""
    stated = {str(key).lower(): value for key, value in attrs.items()}
    header_lines = re.findall(r"(\w+)=([^;]*);", str(stated.get("fileheader", "")))
    return {key.lower(): value for key, value in header_lines} | stated


def _as_stamps(values: list[list[Any]]) -> np.ndarray | None:
    """Numbers as they are, and text as dates if it can be read in only one way."""
    if all(len(parts) == 1 and isinstance(parts[0], Real) for parts in values):
        numbers = np.array(values, float).ravel()
        return numbers if np.isfinite(numbers).all() else None
    cells = pd.Series([" ".join(map(str, parts)) for parts in values], dtype="string")
    cells = cells.str.replace(";", " ").str.replace(r"\s*UTC", "", regex=True).str.strip()
    dates, *other_readings = readings_of(cells)
    return None if other_readings or np.isnat(dates).any() else dates
