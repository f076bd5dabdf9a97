"""A rising map for each point, from a sum of modes to a value within bounds. NumPy only.

With u = (y - start) / (end - start), the sum y becomes

    h(y) = low + (high - low) * expit(steepness * logit(u) + shift)

between `start` and `end`. Outside them h goes on with slope 1, and is then cut at the bounds.
`low` and `high` are the record's extremes at the point. `start` and `end` are the quantiles of the
model's own sums that give the record's shares at the bounds, and `shift` and `steepness` give its
mean and its variance. See docs/bounds.md.
"""

from collections.abc import Mapping
from dataclasses import dataclass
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


@dataclass(frozen=True)
class Bounds:
    """Of one variable. A side without a bound is infinite."""

    lower: float
    upper: float
    tolerance: float  # a value this close to a bound differs from it by rounding alone

    @classmethod
    def from_attrs(cls, attrs: Mapping[Any, Any]) -> Self:
        return cls(attrs.get("lower", -np.inf), attrs.get("upper", np.inf), attrs["tolerance"])

    @property
    def attrs(self) -> dict[str, float]:
        return {name: value for name, value in vars(self).items() if np.isfinite(value)}


class Map(NamedTuple):
    """The parameters of h, each with a value for each point."""

    low: np.ndarray
    high: np.ndarray
    start: np.ndarray
    end: np.ndarray
    steepness: np.ndarray
    shift: np.ndarray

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
        """A point that the record shows beyond the bounds, such as a wall, keeps its own."""
        floor = np.minimum(bounds.lower, self.low)
        ceiling = np.maximum(bounds.upper, self.high)
        values = np.where(values <= floor + bounds.tolerance, floor, values)
        return np.where(values >= ceiling - bounds.tolerance, ceiling, values)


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
    for part in range(part_count):
        part_amounts = amounts[parts == part]
        width = max(1, _PANEL_VALUES // len(part_amounts))
        for first in range(0, point_count, width):
            columns = slice(first, first + width)
            sums = basis[:, columns].T @ part_amounts.T
            sums.sort(axis=1)
            maps[:, part, columns] = _calibrated(record.select(part, columns), sums.T, bounds)
    return maps


def _calibrated(record: Marginals, ordered: np.ndarray, bounds: Bounds) -> np.ndarray:
    """The parameters (parameter, point) for sums (time, point) that are sorted at each point."""
    is_at_lower = record.low <= bounds.lower
    is_at_upper = record.high >= bounds.upper
    below = _outer_share(record.share_low, is_at_lower, bounds.lower)
    above = np.minimum(_outer_share(record.share_high, is_at_upper, bounds.upper), 1 - below)
    start, end = _quantiles(ordered, np.array([below, 1 - above]))

    # A point that never leaves a bound should not do so for a sum just beyond this sample either.
    span = ordered[-1] - ordered[0]
    is_constant = record.low == record.high
    margin = span * is_constant * (1.0 * is_at_lower - 1.0 * is_at_upper)
    ones = np.ones(len(span))
    straight = Map(record.low, record.high, start + margin, end + margin, ones, 0 * ones)
    shaped = _with_moments(straight, record, ordered, below, above, bounds)

    stays_inside = (ordered[0] > bounds.lower) & (ordered[-1] < bounds.upper)
    is_out_of_reach = stays_inside & ~is_at_lower & ~is_at_upper
    is_unresolved = span < _LEAST_RESOLVED * (record.high - record.low)
    identity = straight._replace(start=record.low, end=record.high)
    return np.where(is_out_of_reach | is_unresolved, identity, shaped)


def _outer_share(share: np.ndarray, is_at_bound: np.ndarray, bound: float) -> np.ndarray:
    """How often a simulation is to reach an extreme at which the record spends `share`."""
    if np.isfinite(bound):
        return np.where(is_at_bound, share.clip(max=1), 0.0)
    return np.minimum(share / 2, _MOST_BEYOND)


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
