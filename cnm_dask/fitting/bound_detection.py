"""Whether a record shows a variable to be bounded.

Every record has a lowest value. It shows a bound on one of four signs:

- A pile: far more values lie exactly on it than on the next level, as dry days do.
- A large share: it holds much of the record, as a level of a mask does, and sums of modes pass it.
- A skew away from zero: the values are positive, zero is within their reach, and their long tail
  points away from it, as a concentration's does. The bound is then zero, and not the lowest value.
- An edge: the record comes back to it again and again, while sums of modes run well past it.

An upper bound is a lower one of the negated values.
"""

from collections.abc import Callable
from dataclasses import replace
from enum import Enum, auto

import numpy as np

from cnm_dask.pod.bound_maps import Bounds
from cnm_dask.pod.marginals import Marginals

# Differences of this many standard deviations are rounding.
_ROUNDING = 1e-9
# A pile or an edge must be seen at this many times. Fewer would let chance extremes pass.
_LEAST_VISITS = 10
# The top level of a quantised sine holds up to 1 / (sqrt(2) - 1) = 2.4 times as much as the next.
_PILE_RATIO = 4
# This share of all values is a pile whatever the next level holds. A sensor that cuts Gaussian
# noise into three levels, one standard deviation from the mean, has 0.16 on the lowest.
_LARGE_SHARE = 0.2
# Sums pass such a level if they do so by this many standard deviations, and this often. A wave
# with a few samples in a period has large shares too, but its sums keep to them.
_LEAST_OVERSHOOT = 0.01
_LEAST_OVERSHOOT_SHARE = 0.001
# A variable with no more levels than this is a mask, so a pile on one side bounds the other too.
_MOST_MASK_LEVELS = 3
# Zero is within reach of a point whose mean is fewer standard deviations from it than this.
# A Gaussian value goes that far once in 30,000 times.
_REACH = 4.0
# Between the skewness of Lorenz's z, about 0.2, and that of a Rayleigh wind speed, 0.63.
_LEAST_SKEWNESS = 0.4
# The skewness must also be this many of its standard errors.
_SKEWNESS_ERRORS = 3
# The width of an edge, in standard deviations of each point.
_EDGE_WIDTH = 0.1
# The record must spend this share on an edge, and the sums as much past it. A tail that merely
# thins out holds only a few of the record's values.
_LEAST_EDGE_SHARE = 0.005
# Points whose changes correlate this well count as neighbours in one field. A lower value would
# join different quantities, and a higher one split a field that is sampled sparsely.
_NEIGHBOUR_CORRELATION = 0.5
# So large a share of a field's points may have no such neighbour.
_MOST_STRAY_SHARE = 0.01


class _Sign(Enum):
    PILE = auto()
    SKEW = auto()
    EDGE = auto()


def detect_bounds(
    values: np.ndarray, times: np.ndarray, simulated: Callable[[], np.ndarray]
) -> Bounds | None:
    """The bounds of recorded `values` (time, point), if they have any.

    `simulated` gives the model's sums of modes at the same points, and is called only if needed.
    Masked and constant points, such as land and walls, say nothing.
    """
    varies = np.ptp(values, axis=0) > 0
    if not varies.any():
        return None
    values = values[:, varies]
    below = _sign_below(values, times, lambda: simulated()[:, varies])
    above = _sign_below(-values, times, lambda: -simulated()[:, varies])
    if not (below or above):
        return None
    if _Sign.PILE in (below, above) and len(np.unique(values)) <= _MOST_MASK_LEVELS:
        below = _Sign.PILE
        above = _Sign.PILE
    bounds = Bounds(
        lower=_bound(below, float(values.min()), -np.inf),
        upper=_bound(above, float(values.max()), np.inf),
        tolerance=_ROUNDING * float(values.std(axis=0).max()),
        excludes_zero=_Sign.SKEW in (below, above),
        edge_width=_EDGE_WIDTH if _Sign.EDGE in (below, above) else 0.0,
    )
    return replace(bounds, hold_everywhere=_is_one_quantity(values, bounds))


def _is_one_quantity(values: np.ndarray, bounds: Bounds) -> bool:
    """Whether a chain of neighbours joins all points to those that show the bounds.

    The wettest places of a rain field show no sign by themselves, just as a temperature does not.
    """
    count = len(values)
    floor, ceiling = bounds.at_points(Marginals.of(values, np.zeros(count, int), np.ones(count), 1))
    is_joined = np.isfinite(floor) | np.isfinite(ceiling)
    # Changes from step to step hold little of a season, which different quantities share.
    changes = np.diff(values, axis=0)
    changes /= np.linalg.norm(changes, axis=0)
    are_neighbours = changes.T @ changes > _NEIGHBOUR_CORRELATION
    is_new = is_joined
    while is_new.any():
        is_new = are_neighbours[is_new].any(axis=0) & ~is_joined
        is_joined = is_joined | is_new
    return bool(np.mean(~is_joined) <= _MOST_STRAY_SHARE)


def _bound(sign: _Sign | None, extreme: float, unbounded: float) -> float:
    if sign is None:
        return unbounded
    return 0.0 if sign is _Sign.SKEW else extreme


def _sign_below(
    values: np.ndarray, times: np.ndarray, simulated: Callable[[], np.ndarray]
) -> _Sign | None:
    if _has_pile(values, times) or _has_large_share(values, times, simulated):
        return _Sign.PILE
    if _is_skewed_from_zero(values, times):
        return _Sign.SKEW
    return _Sign.EDGE if _has_edge(values, times, simulated) else None


def _has_pile(values: np.ndarray, times: np.ndarray) -> bool:
    lowest = values.min()
    piled = values[:, values.min(axis=0) == lowest]
    is_lowest = piled == lowest
    # The values of a sampled wave repeat only to rounding, so a level has a width.
    rounding = _ROUNDING * piled.std(axis=0)
    higher = np.where(piled > lowest + rounding, piled, np.inf)
    is_next = higher <= higher.min(axis=0) + rounding
    visits = len(np.unique(times[is_lowest.any(axis=1)]))
    return visits >= _LEAST_VISITS and is_lowest.sum() >= _PILE_RATIO * is_next.sum()


def _has_large_share(
    values: np.ndarray, times: np.ndarray, simulated: Callable[[], np.ndarray]
) -> bool:
    lowest = values.min()
    is_lowest = values == lowest
    visits = len(np.unique(times[is_lowest.any(axis=1)]))
    if visits < _LEAST_VISITS or is_lowest.mean() < _LARGE_SHARE:
        return False
    is_past = simulated() < lowest - _LEAST_OVERSHOOT * values.std(axis=0)
    return bool(is_past.mean() >= _LEAST_OVERSHOOT_SHARE)


def _is_skewed_from_zero(values: np.ndarray, times: np.ndarray) -> bool:
    mean = values.mean(axis=0)
    deviation = values.std(axis=0)
    is_near_zero = mean < _REACH * deviation
    if values.min() < 0 or not is_near_zero.any():
        return False
    standardised = ((values - mean) / deviation)[:, is_near_zero]
    # The skewness of n independent Gaussian values has the variance 6 / n. Noise rises through
    # its mean once in four values, and three is the cautious figure.
    independent = 3 * _most_entries(standardised > 0, times)
    error = np.sqrt(6 / max(independent, 1))
    return bool(np.mean(standardised**3) > max(_LEAST_SKEWNESS, _SKEWNESS_ERRORS * error))


def _has_edge(values: np.ndarray, times: np.ndarray, simulated: Callable[[], np.ndarray]) -> bool:
    lowest = values.min()
    width = _EDGE_WIDTH * values.std(axis=0)
    is_on_edge = values < lowest + width
    if is_on_edge.mean() < _LEAST_EDGE_SHARE or _most_entries(is_on_edge, times) < _LEAST_VISITS:
        return False
    # Past the lowest level of a coarse sensor means on the next, which it might have shown.
    step = values[values > lowest].min() - lowest
    is_past = simulated() < lowest - np.maximum(width, step)
    return bool(is_past.mean() >= _LEAST_EDGE_SHARE)


def _most_entries(is_inside: np.ndarray, times: np.ndarray) -> int:
    """How often the busiest point enters a state. Members that do so together count once."""
    enters = is_inside[1:] & ~is_inside[:-1]
    busiest = enters.sum(axis=0).argmax()
    return len(np.unique(times[1:][enters[:, busiest]]))
