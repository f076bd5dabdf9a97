"""The numbers in the names of files and datasets: their order, and what they say about time."""

import os
import re
from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from cnm_dask.data.notices import logger

log = logger(__name__)

# A minus is a sign only where it does not join two words, as it does in run-2.
NUMBER = re.compile(r"((?:(?<![^\W_])-)?\d+(?:\.\d+)?(?:[eE][-+]?\d+)?)")
_DOTTED = re.compile(r"\d\.\d+\.\d")


def by_number(items: Iterable[Any]) -> list[Any]:
    """Sorted so that 2 comes before 10, and 5e-4 before 0.001."""
    items = list(items)
    whole = _has_counter_after_dot(map(str, items))
    return sorted(items, key=lambda item: (_parts(str(item), whole), str(item)))


def times_in_paths(paths: Sequence[Any], quietly: bool = False) -> np.ndarray | None:
    """Also whole numbers, if they are the names of folders, as OpenFOAM writes them."""
    names = list(map(str, paths))
    levels = zip(*(path.parts for path in paths), strict=False)
    varying = [level for level in levels if len(set(level)) > 1]
    is_folder = len(varying) == 1 and len({path.name for path in paths}) == 1
    # Leading zeros are those of a frame's number.
    are_times = is_folder and all(
        NUMBER.fullmatch(n) and not re.match(r"0\d", n) for n in varying[0]
    )
    if are_times and not _has_counter_after_dot(names):
        return _announced(np.array(varying[0], float), quietly)
    return times_in_names(names, quietly)


def times_in_names(names: Sequence[str], quietly: bool = False) -> np.ndarray | None:
    """The number in which the names differ, if it has fractions. Whole ones only count frames."""
    whole = _has_counter_after_dot(names)
    parts = [_parts(name, whole) for name in names]
    if len({len(own) for own in parts}) > 1:
        return None
    varying = [column for column in zip(*parts, strict=True) if len(set(column)) > 1]
    if len(varying) != 1 or isinstance(varying[0][0], str):
        return None
    numbers = np.array(varying[0], dtype=float)
    if (numbers % 1).any():
        return _announced(numbers, quietly)
    steps = np.diff(numbers)
    if (skips := np.flatnonzero(steps > steps.min())).size and not quietly:
        log.warning(
            "The numbering skips %d time(s), first after %s, but the snapshots are taken as evenly "
            "spaced. If some are lost, pass each unbroken stretch as a quoted glob of its own.",
            *(len(skips), os.path.basename(names[skips[0]])),
        )
    return None


def _announced(times: np.ndarray, quietly: bool) -> np.ndarray:
    if not quietly:
        log.info("Time is read from the names: %g to %g. Set `dt=` to ignore it.", *times[[0, -1]])
    return times


def _has_counter_after_dot(names: Iterable[str]) -> bool:
    """As in ParaView's Re100.9.csv and Re100.10.csv. No format writes two decimals that way."""
    endings = defaultdict(set)
    for name in names:
        for match in re.finditer(r"\d\.(\d+)(?![\deE])", name):
            endings[name[: match.start(1)], name[match.end() :]].add(match[1])
    return any(
        ending[-1] == "0" and len(ending) > shortest
        for own in endings.values()
        for shortest in [min(map(len, own))]
        for ending in own
    )


def _parts(name: str, whole: bool) -> tuple[Any, ...]:
    # In 2020.1.10 the dots separate whole numbers.
    whole = whole or bool(_DOTTED.search(os.path.basename(name)))
    pieces = re.split(r"(\d+)", name) if whole else NUMBER.split(name)
    return tuple(_number(piece) if i % 2 else piece for i, piece in enumerate(pieces))


def _number(text: str) -> float:
    return int(text) if text.isdecimal() else float(text)
