"""The numbers in the names of files and datasets: their order, and what they say about time."""

import os
import re
from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from cnm_dask.data.notices import logger

log = logger(__name__)

# A minus is a sign only where it does not join two words, as it does in run-2.
NUMBER = re.compile(r"((?:(?<![^\W_])-)?\d+(?:\.\d+)?(?:[eE][-+]?\d+)?)")
_WHOLE_NUMBER = re.compile(r"(\d+)")
# The dots separate whole numbers in 2020.1.10, and in a date with its time, as in 20200110.0745.
_SEPARATING_DOTS = re.compile(r"\d\.\d+\.\d|(?<!\d)(?:19|20)\d{5,6}\.(?:\d\d){1,3}(?!\d)")
_DIGITS_AFTER_DOT = re.compile(r"\d\.(\d+)(?![\deE])")
# How a name may spell a date or a time of day, by the number of its digits.
_DATE_FORMATS = {
    4: ("%H%M", "%m%d"),
    6: ("%H%M%S", "%Y%m", "%y%m%d"),
    7: ("%Y%j",),
    8: ("%Y%m%d", "%y%m%d%H"),
    10: ("%Y%m%d%H", "%y%m%d%H%M"),
    11: ("%Y%j%H%M",),
    12: ("%Y%m%d%H%M", "%y%m%d%H%M%S"),
    13: ("%Y%j%H%M%S",),
    14: ("%Y%m%d%H%M%S",),
}
# Between dates, a step of over so many shortest ones is a skip. Months and scans vary by less.
_LONGEST_DATE_STEP = 1.5


def by_number(items: Iterable[Any]) -> list[Any]:
    """Sorted so that 2 comes before 10, and 5e-4 before 0.001."""
    items = list(items)
    dots_separate = _has_counter_after_dot(map(str, items))
    return sorted(items, key=lambda item: (_split_numbers(str(item), dots_separate), str(item)))


def times_in_paths(paths: Sequence[Any], quietly: bool = False) -> np.ndarray | None:
    """Like `times_in_names`, but folders named by whole numbers give times too, as in OpenFOAM."""
    names = list(map(str, paths))
    levels = zip(*(path.parts for path in paths), strict=False)
    varying_levels = [level for level in levels if len(set(level)) > 1]
    only_a_folder_varies = len(varying_levels) == 1 and len({path.name for path in paths}) == 1
    if only_a_folder_varies:
        folders = varying_levels[0]
        if all(map(_may_be_a_time, folders)) and not _has_counter_after_dot(names):
            return _announced(np.array(folders, float), quietly)
    return times_in_names(names, quietly)


def times_in_names(names: Sequence[str], quietly: bool = False) -> np.ndarray | None:
    """The number in which the names differ, if it has fractions. Whole ones only count frames."""
    dots_separate = _has_counter_after_dot(names)
    split_names = [_split_numbers(name, dots_separate) for name in names]
    if len({len(pieces) for pieces in split_names}) > 1:
        return None
    varying = [pieces for pieces in zip(*split_names, strict=True) if len(set(pieces)) > 1]
    if len(varying) != 1 or isinstance(varying[0][0], str):
        return None
    numbers = np.array(varying[0], dtype=float)
    if (numbers % 1).any():
        return _announced(numbers, quietly)
    if not quietly and len(skips := _skips(varying[0], names)):
        log.warning(
            "The numbering skips %d time(s), first after %s, but the snapshots are taken as evenly "
            "spaced. If some are lost, pass each unbroken stretch as a quoted glob of its own.",
            len(skips),
            os.path.basename(names[skips[0]]),
        )
    return None


def _skips(numbers: Sequence[Any], names: Sequence[str]) -> np.ndarray:
    """The places after which a file is absent, by the reading of the numbers that has the fewest.

    As a time of day, 0800 follows 0745 as closely as that follows 0730.
    """
    steps = np.diff(numbers)
    skips = np.flatnonzero(steps > steps.min())
    for n_digits, formats in _DATE_FORMATS.items():
        texts = [f"{int(number):0{n_digits}d}" for number in numbers] if skips.size else []
        if not texts or not all(text in name for text, name in zip(texts, names, strict=True)):
            continue
        for date_format in formats if len(texts[-1]) == n_digits else ():
            dates = pd.to_datetime(texts, format=date_format, errors="coerce")
            if not dates.hasnans:
                steps = np.diff(dates.to_numpy()).astype(float)
                date_skips = np.flatnonzero(steps > _LONGEST_DATE_STEP * steps.min())
                skips = min(skips, date_skips, key=len)
    return skips


def _may_be_a_time(folder: str) -> bool:
    """Leading zeros are those of a frame's number."""
    return bool(NUMBER.fullmatch(folder)) and not re.match(r"0\d", folder)


def _announced(times: np.ndarray, quietly: bool) -> np.ndarray:
    if not quietly:
        log.info(
            "Time is read from the names: %g to %g. Set `dt=` to ignore it.", times[0], times[-1]
        )
    return times


def _has_counter_after_dot(names: Iterable[str]) -> bool:
    """Whether the digits after a dot count frames, as in ParaView's Re100.9.csv and Re100.10.csv.

    Decimals have either one length throughout, or no zeros at their end.
    """
    digits_by_context = defaultdict(set)
    for name in names:
        for match in _DIGITS_AFTER_DOT.finditer(name):
            context = (name[: match.start(1)], name[match.end() :])
            digits_by_context[context].add(match[1])
    for variants in digits_by_context.values():
        shortest = min(map(len, variants))
        if any(digits.endswith("0") and len(digits) > shortest for digits in variants):
            return True
    return False


def _split_numbers(name: str, dots_separate: bool) -> tuple[Any, ...]:
    """Texts and numbers in turn, beginning with a text that may be empty."""
    dots_separate = dots_separate or bool(_SEPARATING_DOTS.search(os.path.basename(name)))
    pieces: list[Any] = (_WHOLE_NUMBER if dots_separate else NUMBER).split(name)
    pieces[1::2] = [int(text) if text.isdecimal() else float(text) for text in pieces[1::2]]
    return tuple(pieces)
