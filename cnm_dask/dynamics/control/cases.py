"""Which two cases a prediction is made from, and with what weights.

Cases at the distances d_1 and d_2 from the target get the weights d_2 / (d_1 + d_2) and
d_1 / (d_1 + d_2). Distances count each parameter in units of its range.
"""

import logging
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np

from cnm_dask.errors import InputError

log = logging.getLogger(__name__)

# The target may miss the line between two cases by this share of their distance without a warning.
_OFF_THE_LINE = 0.05
# What a pair's width costs, beside missing the target by as much. Without it a far pair in line
# with the target would always beat a near one that is almost in line.
_GAP_COST = 0.25
# A target this close to the cases' convex hull, in units of their range, lies on it.
_HULL_TOLERANCE = 1e-7
# Offsets keep this many binary digits, about nine decimal ones. The rest is the rounding of the
# parameters' units, which must not decide between cases that are equally near.
_SIGNIFICANT_BITS = 30


@dataclass(frozen=True)
class Pair:
    """The nearer case comes first. The weights add up to 1."""

    cases: tuple[int, int]
    weights: tuple[float, float]


def as_parameters(values: Iterable[Any], at: Any) -> tuple[np.ndarray, np.ndarray]:
    """The cases' parameters as (case, parameter), and the target as (parameter,)."""
    try:
        table = np.array([np.atleast_1d(value) for value in (*values, at)], dtype=float)
    except (ValueError, TypeError):
        table = np.array([np.nan])
    if table.ndim != 2 or not np.isfinite(table).all():
        raise InputError(
            "Each case's parameter, and the one to predict at, must be a number, or each a tuple "
            "of as many numbers."
        )
    parameters = table[:-1]
    target = table[-1]
    if len(np.unique(parameters, axis=0)) < max(2, len(parameters)):
        raise InputError("Give two cases or more, each at a parameter of its own.")
    if not lies_among(parameters, target):
        raise InputError(
            f"{shown(target)} lies outside the range of the cases "
            f"({'; '.join(map(shown, parameters))}), and CNMc cannot extrapolate. "
            "Add a case beyond it."
        )
    return parameters, target


def lies_among(parameters: np.ndarray, target: np.ndarray) -> bool:
    """Whether the target is in the cases' convex hull."""
    from scipy.optimize import nnls

    # It is if some weights, none negative and with the sum 1, balance the cases' offsets from it.
    system = np.vstack([_offsets(parameters, target).T, np.ones(len(parameters))])
    _, residual = nnls(system, np.append(np.zeros(len(target)), 1))
    return residual < _HULL_TOLERANCE


def nearest_first(parameters: np.ndarray, target: np.ndarray) -> list[int]:
    """The cases by their distance from the target. Equally near ones keep their order."""
    distances = np.linalg.norm(_offsets(parameters, target), axis=1)
    return np.argsort(distances, kind="stable").tolist()


def nearest_pair(parameters: np.ndarray, target: np.ndarray) -> Pair:
    """Two near cases on either side of the target, as nearly in line with it as may be."""
    offsets = _offsets(parameters, target)
    distances = np.linalg.norm(offsets, axis=1)
    ranked = nearest_first(parameters, target)

    def share_of(first: int, second: int) -> float:
        """The weight of the second case."""
        return float(distances[first] / (distances[first] + distances[second]))

    def miss_and_gap(first: int, second: int) -> tuple[float, float]:
        """How far the pair's weighted mean lies from the target, and its cases from each other."""
        way = offsets[second] - offsets[first]
        miss = offsets[first] + share_of(first, second) * way
        return float(np.linalg.norm(miss)), float(np.linalg.norm(way))

    def cost(pair: tuple[int, int]) -> float:
        miss, gap = miss_and_gap(*pair)
        return miss + _GAP_COST * gap

    enclosing = [(a, b) for a, b in combinations(ranked, 2) if offsets[a] @ offsets[b] < 0]
    if not enclosing or not distances[ranked[0]]:
        enclosing = [(ranked[0], ranked[1])]
    first, second = min(enclosing, key=cost)
    share = share_of(first, second)
    miss, gap = miss_and_gap(first, second)
    if miss > _OFF_THE_LINE * gap:
        reached = (1 - share) * parameters[first] + share * parameters[second]
        log.warning(
            "%s is not on the line between its two nearest cases, so what is predicted is closer "
            "to %s. Add a case in line with it.",
            shown(target),
            shown(reached),
        )
    return Pair((first, second), (1 - share, share))


def _offsets(parameters: np.ndarray, target: np.ndarray) -> np.ndarray:
    """Each parameter counts in units of its range, or a Reynolds number would hide an angle."""
    spread = np.ptp(np.vstack([parameters, target]), axis=0)
    mantissa, exponent = np.frexp((parameters - target) / np.where(spread > 0, spread, 1))
    return np.ldexp(np.round(mantissa * 2**_SIGNIFICANT_BITS), exponent - _SIGNIFICANT_BITS)


def shown(parameter: np.ndarray) -> str:
    return ",".join(f"{value:g}" for value in parameter)
