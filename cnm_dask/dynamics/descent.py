"""Coordinate descent over a grid of settings, for costs that are too dear to try everywhere."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, TypeVar

Grid = Mapping[str, Sequence[float]]  # the values of each setting, in ascending order
_Settings = TypeVar("_Settings", bound=Any)  # a dataclass


def descend(
    settings: _Settings, grid: Grid, cost: Callable[[_Settings, float], float], enough: float
) -> tuple[_Settings, float]:
    """Move one setting at a time, as long as each move cuts the cost to `enough` of itself.

    `cost` also gets the cost to beat, and may give up with infinity on settings that cannot.
    The result is the best settings and their cost.
    """
    least = cost(settings, float("inf"))
    previous = None
    while settings != previous:
        previous = settings
        for name, values in grid.items():
            start = list(values).index(getattr(settings, name))
            upwards = values[start + 1 :]
            downwards = values[:start][::-1]
            for direction in (upwards, downwards):
                for value in direction:
                    candidate = replace(settings, **{name: value})
                    candidate_cost = cost(candidate, enough * least)
                    if not candidate_cost < enough * least:
                        break
                    settings = candidate
                    least = candidate_cost
                if getattr(settings, name) != values[start]:
                    break  # going up helped, so going down will not
    return settings, least
