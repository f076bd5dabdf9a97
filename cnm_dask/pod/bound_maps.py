"""A rising map for each point, from a sum of modes to a value within bounds. NumPy only.

With u = (y - start) / (end - start), the sum y becomes

    h(y) = low + (high - low) * expit(steepness * logit(u) + shift)

between `start` and `end`. Outside them h goes on with slope 1, and is then cut at the bounds
that hold at the point. A bound of zero that the record only nears is approached, and never reached.

`low` and `high` are the record's extremes at the point. `start` and `end` are the quantiles of the
model's own sums that give the record's shares at the bounds, and `shift` and `steepness` give its
mean and its variance. See docs/bounds.md.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np

from cnm_dask.pod.marginals import Marginals

# Values handled at once. The temporaries of this many stay small beside a block.
_PANEL_VALUES = 500_000
# Quantiles that stand for a sample between `start` and `end`, and beyond each. More cost time.
_INNER_NODES = 48
_TAIL_NODES = 8
# Where there is no bound, a model may pass the record's extreme half as often as the record
# reached it, but no more often than this. Only ties, or under 20 snapshots, reach the limit.
_MOST_BEYOND = 0.025
# A steeper map would be nearly a step, and a flatter one nearly constant, whatever the variance.
_LEAST_STEEPNESS = 0.25
_MOST_STEEPNESS = 4.0
# Halvings of that range. Seven leave the steepness within about 1 %.
_BISECTIONS = 7
# Newton steps for the shift at each steepness, and the longest step, which keeps them stable.
_NEWTON_STEPS = 5
_LONGEST_STEP = 2.0
# Keeps logit(u) finite.
_LEAST_U = 1e-12
# Sums that span less of the record's range than this are rounding, which no map should blow up.
_LEAST_RESOLVED = 1e-6
# A value that never reaches zero bends away from it below this share of the map's end. A larger
# share would change more observed states, and a smaller one crowd values closer to zero.
_KNEE = 0.1
# With a trend, such a map ends at this share of the recorded extreme, which the trend will pass.
_TREND_ROOM = 0.1
# A point that never reaches a bound feels it if it is skewed away from it by this much, and lies
# within so many standard deviations. Both are more lenient than the test of a whole variable.
_LEAST_POINT_SKEWNESS = 0.3
_POINT_REACH = 6.0


@dataclass(frozen=True)
class Bounds:
    """Of one variable. A side without a bound is infinite."""

    lower: float
    upper: float
    tolerance: float  # a value this close to a bound differs from it by rounding alone
    excludes_zero: bool = False  # whether the bound is a zero that values only approach
    # These three concern only the calibration, and are not stored.
    edge_width: float = 0.0  # standard deviations within which a point has reached a bound
    has_trend: bool = False
    hold_everywhere: bool = False  # whether the points are known to be one quantity

    @classmethod
    def from_attrs(cls, attrs: Mapping[Any, Any]) -> Self:
        lower = attrs.get("lower", -np.inf)
        upper = attrs.get("upper", np.inf)
        return cls(lower, upper, attrs["tolerance"], bool(attrs["excludes_zero"]))

    @property
    def attrs(self) -> dict[str, float]:
        sides = {"lower": self.lower, "upper": self.upper}
        finite = {side: bound for side, bound in sides.items() if np.isfinite(bound)}
        return finite | {"tolerance": self.tolerance, "excludes_zero": int(self.excludes_zero)}

    def at_points(self, record: Marginals) -> tuple[np.ndarray, np.ndarray]:
        """The floor and the ceiling of each point. They are infinite where it shows no sign.

        The points of an array may be different quantities, such as rain and a temperature. A point
        that reaches one bound, or is skewed away from it, is taken for the bounded quantity.
        """
        whole = record.pooled()
        deviation = np.sqrt(whole.variance)
        width = self.tolerance + self.edge_width * deviation
        least_moment = _LEAST_POINT_SKEWNESS * deviation**3
        reach = _POINT_REACH * deviation
        is_bounded = (
            self.hold_everywhere
            | (np.abs(whole.low - self.lower) <= width)
            | (np.abs(whole.high - self.upper) <= width)
            | ((whole.third_moment > least_moment) & (whole.mean - self.lower < reach))
            | ((whole.third_moment < -least_moment) & (self.upper - whole.mean < reach))
        )
        # The bounds come from a sample of the points, which another point may pass.
        floor = np.where(is_bounded, np.minimum(self.lower, whole.low), -np.inf)
        ceiling = np.where(is_bounded, np.maximum(self.upper, whole.high), np.inf)
        return floor, ceiling


class Map(NamedTuple):
    """The parameters of h, each with a value for each point."""

    low: np.ndarray
    high: np.ndarray
    start: np.ndarray
    end: np.ndarray
    steepness: np.ndarray
    shift: np.ndarray
    floor: np.ndarray
    ceiling: np.ndarray

    def uncut(self, sums: np.ndarray) -> np.ndarray:
        """h of a table (time, point)."""
        rise = _expit(self.steepness * self.logits(sums) + self.shift)
        inner = self.low + (self.high - self.low) * rise
        inner = np.where(sums >= self.end, self.high + (sums - self.end), inner)
        return np.where(sums <= self.start, self.low + (sums - self.start), inner)

    def logits(self, sums: np.ndarray) -> np.ndarray:
        width = np.where(self.end > self.start, self.end - self.start, 1.0)
        position = ((sums - self.start) / width).clip(_LEAST_U, 1 - _LEAST_U)
        return np.log(position / (1 - position))

    def cut(self, values: np.ndarray, bounds: Bounds) -> np.ndarray:
        """Keep a table (time, point) between each point's floor and ceiling."""
        floor = self.floor
        ceiling = self.ceiling
        if bounds.excludes_zero:
            is_positive = (floor == 0) & (self.low > 0)
            is_negative = (ceiling == 0) & (self.high < 0)
            values = _kept_positive(values, self.low, is_positive)
            values = -_kept_positive(-values, -self.high, is_negative)
            floor = np.where(is_positive, -np.inf, floor)
            ceiling = np.where(is_negative, np.inf, ceiling)
        values = np.where(values <= floor + bounds.tolerance, floor, values)
        return np.where(values >= ceiling - bounds.tolerance, ceiling, values)


def _kept_positive(values: np.ndarray, low: np.ndarray, is_positive: np.ndarray) -> np.ndarray:
    """Below a knee, these points follow a hyperbola that joins smoothly and tends to zero."""
    if not is_positive.any():
        return values
    knee = np.where(is_positive, _KNEE * low, 1.0)
    bent = knee**2 / (2 * knee - np.minimum(values, knee))
    return np.where(is_positive & (values < knee), bent, values)


def bounded_values(
    sums: np.ndarray, maps: np.ndarray, parts: np.ndarray, strength: np.ndarray, bounds: Bounds
) -> np.ndarray:
    """Move each row of `sums` (time, point) a share `strength` of the way to h, and cut it.

    `maps` is (parameter, part, point), and `parts` says in which part of the cycle each row lies.
    """
    values = np.empty(sums.shape)
    height = max(1, _PANEL_VALUES // sums.shape[1])
    for part in np.unique(parts):
        part_map = Map(*maps[:, part])
        part_rows = np.flatnonzero(parts == part)
        for first in range(0, len(part_rows), height):
            rows = part_rows[first : first + height]
            linear = sums[rows]
            moved = linear + strength[rows, None] * (part_map.uncut(linear) - linear)
            values[rows] = part_map.cut(moved, bounds)
    return values


def calibrated_maps(
    record: Marginals, basis: np.ndarray, amounts: np.ndarray, parts: np.ndarray, bounds: Bounds
) -> np.ndarray:
    """The maps (parameter, part, point) that give a simulation the marginals of the record.

    The simulation's sums are `amounts` (time, field) times `basis` (field, point).
    """
    part_count, point_count = record.mean.shape
    maps = np.empty((len(Map._fields), part_count, point_count))
    floor, ceiling = bounds.at_points(record)
    for part in range(part_count):
        part_amounts = amounts[parts == part]
        width = max(1, _PANEL_VALUES // len(part_amounts))
        for first in range(0, point_count, width):
            columns = slice(first, first + width)
            sums = basis[:, columns].T @ part_amounts.T
            sums.sort(axis=1)
            maps[:, part, columns] = _calibrated(
                record.select(part, columns), sums.T, floor[columns], ceiling[columns], bounds
            )
    return maps


def _calibrated(
    record: Marginals, ordered: np.ndarray, floor: np.ndarray, ceiling: np.ndarray, bounds: Bounds
) -> np.ndarray:
    """The parameters (parameter, point) for sums (time, point) that are sorted at each point."""
    is_at_lower = (record.low <= bounds.lower) & np.isfinite(floor)
    is_at_upper = (record.high >= bounds.upper) & np.isfinite(ceiling)
    below = _outer_share(record.share_low, is_at_lower, floor)
    above = np.minimum(_outer_share(record.share_high, is_at_upper, ceiling), 1 - below)
    if bounds.excludes_zero and bounds.has_trend:
        low = np.where(floor == 0, _TREND_ROOM * record.low, record.low)
        high = np.where(ceiling == 0, _TREND_ROOM * record.high, record.high)
        record = replace(record, low=low, high=high)
    start, end = _quantiles(ordered, np.array([below, 1 - above]))

    # A point that never leaves a bound should not do so for a sum just beyond this sample either.
    span = ordered[-1] - ordered[0]
    is_constant = record.low == record.high
    margin = span * is_constant * (1.0 * is_at_lower - 1.0 * is_at_upper)
    ones = np.ones(len(span))
    straight = Map(
        low=record.low,
        high=record.high,
        start=start + margin,
        end=end + margin,
        steepness=ones,
        shift=np.zeros(len(span)),
        floor=floor,
        ceiling=ceiling,
    )
    shaped = _with_moments(straight, record, ordered, below, above, bounds)

    # Zero may lie well beyond the values of a skewed point, which its sums should not fill up to.
    lowest = np.where(bounds.excludes_zero & (floor == 0), record.low, floor)
    highest = np.where(bounds.excludes_zero & (ceiling == 0), record.high, ceiling)
    stays_inside = (ordered[0] > lowest) & (ordered[-1] < highest)
    is_out_of_reach = stays_inside & ~is_at_lower & ~is_at_upper
    is_unresolved = span < _LEAST_RESOLVED * (record.high - record.low)
    identity = straight._replace(start=record.low, end=record.high)
    return np.where(is_out_of_reach | is_unresolved, identity, shaped)


def _outer_share(share: np.ndarray, is_at_bound: np.ndarray, bound: np.ndarray) -> np.ndarray:
    """How often a simulation is to reach an extreme at which the record spends `share`."""
    if_bounded = np.where(is_at_bound, share.clip(max=1), 0.0)
    return np.where(np.isfinite(bound), if_bounded, np.minimum(share / 2, _MOST_BEYOND))


def _with_moments(
    straight: Map,
    record: Marginals,
    ordered: np.ndarray,
    below: np.ndarray,
    above: np.ndarray,
    bounds: Bounds,
) -> Map:
    """Bend the map, so that what lies between its ends makes up the record's mean and variance."""
    # The moments are those of (value - low) / (high - low).
    extent = np.where(record.high > record.low, record.high - record.low, 1.0)
    mean = (record.mean - record.low) / extent
    square = record.variance / extent**2 + mean**2

    nodes = (np.arange(_TAIL_NODES)[:, None] + 0.5) / _TAIL_NODES
    low_tail = record.low + _quantiles(ordered, below * nodes) - straight.start
    high_tail = record.high + _quantiles(ordered, 1 - above * nodes) - straight.end
    for share, tail in ((below, low_tail), (above, high_tail)):
        scaled = (straight.cut(tail, bounds) - record.low) / extent
        mean = mean - share * scaled.mean(axis=0)
        square = square - share * (scaled**2).mean(axis=0)

    # The cells are finer near the ends, where a few values decide the moments.
    edges = (1 - np.cos(np.linspace(0, np.pi, _INNER_NODES + 1))) / 2
    nodes = (edges[1:, None] + edges[:-1, None]) / 2
    inner = (1 - below - above).clip(min=_LEAST_U)
    logits = straight.logits(_quantiles(ordered, below + inner * nodes))
    steepness, shift = _solve_shape(logits, np.diff(edges), mean / inner, square / inner)
    return straight._replace(steepness=steepness, shift=shift)


def _solve_shape(
    logits: np.ndarray, weights: np.ndarray, mean: np.ndarray, square: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The steepness and shift at which the rise has this mean and, if it can, this mean square.

    At a given mean, the mean square grows with the steepness, so bisection finds it.
    """
    mean = mean.clip(_LEAST_U, 1 - _LEAST_U)
    flattest = np.full(len(mean), _LEAST_STEEPNESS)
    steepest = np.full(len(mean), _MOST_STEEPNESS)
    shift = np.log(mean / (1 - mean)) - weights @ logits
    for _ in range(_BISECTIONS):
        steepness = np.sqrt(flattest * steepest)
        shift = _solve_shift(steepness * logits, weights, mean, shift)
        is_too_steep = weights @ _expit(steepness * logits + shift) ** 2 > square
        steepest = np.where(is_too_steep, steepness, steepest)
        flattest = np.where(is_too_steep, flattest, steepness)
    steepness = np.sqrt(flattest * steepest)
    return steepness, _solve_shift(steepness * logits, weights, mean, shift)


def _solve_shift(
    arguments: np.ndarray, weights: np.ndarray, mean: np.ndarray, shift: np.ndarray
) -> np.ndarray:
    """Newton's method on the logit of the mean rise, which is nearly linear in the shift."""
    target = np.log(mean / (1 - mean))
    for _ in range(_NEWTON_STEPS):
        rise = _expit(arguments + shift)
        reached = (weights @ rise).clip(_LEAST_U, 1 - _LEAST_U)
        slope = weights @ (rise * (1 - rise)) / (reached * (1 - reached))
        step = (target - np.log(reached / (1 - reached))) / slope.clip(min=_LEAST_U)
        shift = shift + step.clip(-_LONGEST_STEP, _LONGEST_STEP)
    return shift


def _quantiles(ordered: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """Of sorted values (time, point), at levels (level, point) that differ between the points."""
    last = len(ordered) - 1
    ranks = (np.nan_to_num(levels) * len(ordered) - 0.5).clip(0, last)
    whole = ranks.astype(np.intp)
    before = np.take_along_axis(ordered, whole, axis=0)
    after = np.take_along_axis(ordered, (whole + 1).clip(max=last), axis=0)
    return before + (ranks - whole) * (after - before)


def _expit(x: np.ndarray) -> np.ndarray:
    with np.errstate(over="ignore"):
        return 1 / (1 + np.exp(-x))
