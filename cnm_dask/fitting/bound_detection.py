"""Whether a record shows a variable to be bounded.

Every record has a lowest value. That is taken for a bound on one of three signs:

- A pile: far more values lie exactly on it than on the next level, as dry days do.
- A skew away from zero: the values are positive, zero is within their reach, and their long tail
  points away from it, as a concentration's does.
- An edge: the record comes back to it again and again, while sums of modes run well past it.

An upper bound is a lower one of the negated values.
"""

from collections.abc import Callable

import numpy as np

from cnm_dask.pod.bound_maps import Bounds

# Differences of this many standard deviations are rounding.
_ROUNDING = 1e-9
# A pile or an edge must be seen at this many times. Fewer would let chance extremes pass.
_LEAST_VISITS = 10
# The top level of a quantised sine holds up to 1 / (sqrt(2) - 1) = 2.4 times as much as the next.
_PILE_RATIO = 4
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
    has_lower = _is_bounded_below(values, times, lambda: simulated()[:, varies])
    has_upper = _is_bounded_below(-values, times, lambda: -simulated()[:, varies])
    if not (has_lower or has_upper):
        return None
    return Bounds(
        lower=float(values.min()) if has_lower else -np.inf,
        upper=float(values.max()) if has_upper else np.inf,
        tolerance=_ROUNDING * float(values.std(axis=0).max()),
    )


def _is_bounded_below(
    values: np.ndarray, times: np.ndarray, simulated: Callable[[], np.ndarray]
) -> bool:
    return (
        _has_pile(values, times)
        or _is_skewed_from_zero(values, times)
        or _has_edge(values, times, simulated)
    )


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
