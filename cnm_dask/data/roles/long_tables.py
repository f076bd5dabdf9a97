"""Long tables, which have a row for each time and label, such as a patch, a station or a point.

Some columns are the labels if they tell the rows of each time apart, and come back at most times:

    distinct pairs of time and label = nearly all rows, and a large share of times x labels.
"""

import re
from collections.abc import Mapping
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from cnm_dask.data.roles import names

# The share of the rows that must differ in time or label. The rest allows for a solver's restart.
_LEAST_DISTINCT = 0.9
# The share of times x labels that must have a row. A column of numbers that is not named like a
# label needs nearly all, since a coarse measurement may reach less by chance.
_LEAST_FILLED = 0.5
_LEAST_FILLED_BY_CHANCE = 0.95
# With fewer rows for each time, stamps are only repeated now and then.
_LEAST_ROWS_PER_TIME = 1.25
# Each combination of candidates costs a pass over the rows.
_MOST_CANDIDATES = 8
_MOST_KEYS = 3
# Words take turns if they change in this share of the rows, and each comes back this often.
_LEAST_CHANGES = 0.9
_LEAST_TURNS = 4

_LABEL = re.compile(
    r"(?:.*[\W_])?id|(?:station|site|probe|sensor|channel|node|cell|point|element|patch|zone|level"
    r"|depth|height)(?:[\W_]?(?:id|no|number))?",
    re.I,
)
_RUN = re.compile(
    r"(?:run|case|trial|experiment|replica(?:te)?|episode|sim(?:ulation)?|traj(?:ectory)?)"
    r"(?:[\W_]?(?:id|no|number|name))?",
    re.I,
)
# What divides a year, a day or a second. HE is the hour ending.
_PART_OF_TIME = re.compile(
    r"[mµun]s(?:ec)?|(?:milli|micro|nano|sub)(?:s|sec\w*|step)?|sample|tick|he|hh?mm|hrmn|utc|lst"
    r"|.*(?:hour|minute|period|interval|slot|week|quarter|season|am.?pm).*",
    re.I,
)


class Layout(NamedTuple):
    """Where the rows of a long table belong."""

    keys: tuple[str, ...]  # the columns that make the label
    rows: np.ndarray  # (time, label), both sorted: the last row that has them, or -1

    def spread(self, values: np.ndarray) -> np.ndarray:
        """A column as (time, label), with NaN where there is no row."""
        return np.where(self.rows < 0, np.nan, values[self.rows])

    @property
    def is_stacked(self) -> bool:
        """Whether all rows of a label stand together, as those of separate runs do."""
        first_rows = np.where(self.rows < 0, self.rows.max(), self.rows).min(axis=0)
        return bool((np.sort(first_rows)[1:] > np.sort(self.rows.max(axis=0))[:-1]).all())

    def of_times(self, values: Any) -> np.ndarray:
        return np.asarray(values)[self.rows.max(axis=1)]

    def of_labels(self, values: Any) -> np.ndarray:
        return np.asarray(values)[self.rows.max(axis=0)]


def is_label(name: str) -> bool:
    """Whether a column of numbers is named like one that says where or which."""
    return bool(_LABEL.fullmatch(name)) or is_position(name) or is_run(name)


def is_run(name: str) -> bool:
    return names.is_run(name) or bool(_RUN.fullmatch(name))


def is_position(name: str) -> bool:
    return names.is_axis(name) or bool(names.axis_of_column(name))


def find_layout(
    times: np.ndarray, words: Mapping[str, pd.Series], numbers: Mapping[str, np.ndarray]
) -> Layout | None:
    """The layout with the fewest and likeliest columns as labels. None unless the table is long."""
    time_codes, distinct_times = pd.factorize(times, sort=True)
    n_times = len(distinct_times)
    if n_times < 2 or len(times) < _LEAST_ROWS_PER_TIME * n_times:
        return None
    timed = np.flatnonzero(time_codes >= 0)
    most_labels = len(times) / n_times / _LEAST_FILLED
    columns = {name: cells.astype("string").str.strip().fillna("") for name, cells in words.items()}
    columns |= {name: numbers[name] for name in sorted(numbers, key=is_label, reverse=True)}
    candidates = {}
    for name, values in columns.items():
        codes, distinct = pd.factorize(values, sort=True)
        if not is_label(name) and _counts_time(name, distinct):
            continue
        if 1 < len(distinct) <= most_labels and codes.min() >= 0:
            candidates[name] = codes
        if len(candidates) == _MOST_CANDIDATES:
            break

    for n_keys in range(1, _MOST_KEYS + 1):
        for keys in combinations(candidates, n_keys):
            codes = np.zeros(len(times), int)
            for key in keys:
                codes, labels = pd.factorize(codes * len(times) + candidates[key], sort=True)
            if len(labels) > most_labels:
                continue
            rows = np.full((n_times, len(labels)), -1)
            np.maximum.at(rows, (time_codes[timed], codes[timed]), timed)
            rows = rows[:, rows.max(axis=0) >= 0]
            are_named = all(key in words or is_label(key) for key in keys)
            least_filled = _LEAST_FILLED if are_named else _LEAST_FILLED_BY_CHANCE
            n_filled = np.count_nonzero(rows >= 0)
            if n_filled >= max(_LEAST_DISTINCT * len(times), least_filled * rows.size):
                return Layout(keys, rows)
    return None


def take_turns(words: pd.Series) -> bool:
    """Whether a few words alternate from row to row, as labels do."""
    codes, distinct = pd.factorize(words)
    if not 1 < len(distinct) <= len(words) / _LEAST_TURNS:
        return False
    return bool(np.mean(np.diff(codes) != 0) > _LEAST_CHANGES)


def _counts_time(name: str, distinct: Any) -> bool:
    """Whether a column of these values may number the rows within a stamp that is too coarse."""
    if [str(value).lower() for value in distinct[:3]] == ["am", "pm"]:
        return True
    is_part = any(names.is_date_part(name, part) for part in ("hour", "minute", "second"))
    is_counter = names.is_counter(name) or bool(_PART_OF_TIME.fullmatch(name))
    return is_part or is_counter or names.is_clock(name) or names.is_about_time(name)
