"""The places at which sensors explain most of the energy, chosen one after the other.

A sensor at x reads y(x) = sum_i a_i phi_i(x) + r(x) + e, where r is what the stored modes leave
out and e is noise. Given the sensors so far, another one explains the energy

    |cov(a, y(x))|^2 / var(y(x)) .

Neighbours share their r, so that a second sensor beside the first adds little. A run does not know
the correlation of r. It is taken to be the cube of the cosine between the two points' vectors of
modes, which is 1 for neighbours, falls faster than the modes' own, and needs no positions.

The driver chooses among a pool of points, which begins as an even sample. A pass over the modes
then finds the points that would have done better at any step, and they join the pool. If it finds
none, the choice is the greedy one among all points. `exchanged_places` may then improve on it.
"""

from dataclasses import dataclass, fields
from functools import partial
from math import ceil

import numpy as np
import xarray as xr

from cnm_dask.pod.exchanged_places import exchanged
from cnm_dask.pod.left_out import LeftOut
from cnm_dask.pod.mode_blocks import ModeBlock, ModeBlocks

# The modes' values in the first pool. A larger one takes the driver longer, and saves passes.
_POOL_VALUES = 4_000_000
# The modes' values that are worked on at once. Of five sizes from 50,000 to a million, the fastest.
_PANEL_VALUES = 400_000
# The points that a pass keeps for each step. More give the driver more to fall back on.
_KEPT_PER_STEP = 8
# A point must explain this many times as much as the chosen one to be worth another pass.
_BETTER = 1.001
# Each pass makes at least one more step exact, and the later ones change next to nothing.
_MOST_PASSES = 3
# The next so many of the greedy choice are the spares for an exchange. Its time grows with them.
_SPARES = 48
# That time also grows with the fourth power of the number of sensors, so more are not exchanged.
_MOST_EXCHANGED = 32
# Without a stated noise, this share of the fluctuation keeps sensors off signals too faint to read.
_DEFAULT_NOISE = 0.01
# No reading is known better than this share of its variance, so that rounding is never a signal.
_JITTER = 1e-9


@dataclass(frozen=True)
class Points:
    variable: np.ndarray
    index: np.ndarray  # in the flattened variable
    weights: np.ndarray
    modes: np.ndarray  # (mode, point)

    @classmethod
    def of_block(cls, block: ModeBlock, columns: np.ndarray) -> "Points":
        variable = np.full(len(columns), block.variable)
        modes = block.modes.take(columns, axis=1)
        return cls(variable, block.index[columns], block.weights[columns], modes)

    @classmethod
    def joined(cls, *parts: "Points") -> "Points":
        names = [field.name for field in fields(cls)]
        return cls(*(np.hstack([getattr(part, name) for part in parts]) for name in names))

    def __len__(self) -> int:
        return len(self.index)

    def take(self, columns: np.ndarray) -> "Points":
        return Points(*(values.take(columns, axis=-1) for values in vars(self).values()))

    def distinct(self) -> "Points":
        """Each once, in the order of the field, so that ties do not depend on the blocks."""
        places = self.variable * (self.index.max(initial=0) + 1) + self.index
        return self.take(np.unique(places, return_index=True)[1])


@dataclass(frozen=True)
class Errors:
    """What a sensor reads beside the stored modes. The arrays have an entry for each variable."""

    left_out: LeftOut
    factors: np.ndarray
    stated_noise: np.ndarray  # NaN for the default

    def left_out_variance(self, points: Points) -> np.ndarray:
        squares = np.einsum("mp,mp->p", points.modes, points.modes)
        return self.factors[points.variable] * self.left_out.pattern(squares, points.weights)

    def noise(self, points: Points) -> np.ndarray:
        """The standard deviation at each point."""
        if self.left_out.is_scaled_by_point:
            variance = self.left_out.energy @ points.modes**2 + self.left_out_variance(points)
        else:
            variance = self.left_out.variances[points.variable]
        stated = self.stated_noise[points.variable]
        return np.where(np.isnan(stated), _DEFAULT_NOISE * np.sqrt(variance), stated)

    def covariance(self, points: Points) -> np.ndarray:
        """Of what is left out and the noise together."""
        directions = points.modes * _reciprocal(np.linalg.norm(points.modes, axis=0))
        left_out = np.sqrt(self.left_out_variance(points))
        least = _JITTER * (self.left_out.energy @ points.modes**2 + left_out**2)
        correlation = (directions.T @ directions) ** 3
        return correlation * np.outer(left_out, left_out) + np.diag(self.noise(points) ** 2 + least)


@dataclass(frozen=True)
class Places:
    points: Points  # in the order of their choice
    gains: np.ndarray  # the energy that each adds to what is explained
    errors: Errors


def greedy_places(
    pod: xr.Dataset, blocks: ModeBlocks, left_out: LeftOut, noise: np.ndarray, count: int
) -> Places:
    """`count` places, or all that are allowed if those are fewer."""
    size = sum(modes[0].size for name, modes in blocks.modes.items() if name in blocks.allowed)
    share = max(_POOL_VALUES / len(left_out.energy), 2 * count) / size
    survey = partial(_survey, left_out, share, count)
    sums, pool, n_allowed = blocks.reduce("Modes", survey, _merge_surveys)
    errors = Errors(left_out, left_out.amount * left_out.factors(sums), noise)
    places = _choose(pool.distinct(), errors, min(count, n_allowed))
    for _ in range(_MOST_PASSES if len(pool) < n_allowed else 0):
        search = partial(_best_of_block, places)
        better = blocks.reduce("Places", search, partial(_best_of, places), only_allowed=True)
        if not len(better):
            break
        pool = Points.joined(pool, better)
        places = _choose(pool.distinct(), errors, len(places.points))
    if not 1 < len(places.points) <= _MOST_EXCHANGED:
        return places
    pool = pool.distinct()
    listed = _choose(pool, errors, min(count + _SPARES, len(pool)))
    candidates = listed.points.take(np.flatnonzero(listed.gains > 0))
    if len(candidates) <= count:
        return places
    kept = exchanged(pod, candidates.modes, errors.covariance(candidates), count)
    return _choose(candidates.take(kept).distinct(), errors, count)


class _Conditioning:
    """What a sensor at each point would explain, given those that were added.

    Adding one is a step of Cholesky's factorisation of the readings' covariance.
    """

    def __init__(self, points: Points, errors: Errors, count: int) -> None:
        self._modes = points.modes
        self._energy = errors.left_out.energy
        self._inverse_norm = _reciprocal(np.linalg.norm(points.modes, axis=0))
        self._left_out_std = np.sqrt(errors.left_out_variance(points))
        squares = points.modes**2
        self._variance = self._energy @ squares + self._left_out_std**2 + errors.noise(points) ** 2
        self._least_variance = _JITTER * self._variance
        self._squared_covariance = self._energy**2 @ squares
        self._factor = np.zeros((count, len(points)))
        self._covariances = np.zeros((count, len(self._energy)))  # of a with each innovation
        self._step = 0

    def gains(self) -> np.ndarray:
        variance = self._variance.clip(min=0) + self._least_variance
        return self._squared_covariance.clip(min=0) * _reciprocal(variance)

    def add(self, point: int) -> None:
        factor = self._factor[: self._step]
        covariances = self._covariances[: self._step]
        modes = self._modes[:, point]
        scale = _reciprocal(np.sqrt(max(self._variance[point], 0) + self._least_variance[point]))
        covariance = scale * (self._energy * modes - factor[:, point] @ covariances)

        vectors = np.array([self._energy * modes, modes, self._energy * covariance])
        stored, products, overlap = vectors @ self._modes
        cosine = products * self._inverse_norm * self._inverse_norm[point]
        left_out = cosine * cosine * cosine * self._left_out_std * self._left_out_std[point]
        column = scale * (stored + left_out - factor[:, point] @ factor)
        overlap -= (covariances @ covariance) @ factor

        self._squared_covariance -= column * (2 * overlap - column * (covariance @ covariance))
        self._variance -= column**2
        self._factor[self._step] = column
        self._covariances[self._step] = covariance
        self._step += 1


def _choose(pool: Points, errors: Errors, count: int) -> Places:
    conditioning = _Conditioning(pool, errors, count)
    chosen = np.zeros(count, int)
    gains = np.zeros(count)
    # Once all is explained, points that vary still come before those that do not.
    least_gains = _JITTER**2 * conditioning.gains()
    for step in range(count):
        candidates = np.maximum(conditioning.gains(), least_gains)
        candidates[chosen[:step]] = -1
        # Of points that differ by rounding alone, the first is taken.
        chosen[step] = np.argmax(candidates >= (1 - _JITTER) * candidates.max())
        gains[step] = candidates[chosen[step]]
        conditioning.add(chosen[step])
    return Places(pool.take(chosen), gains, errors)


def _best_of(places: Places, *parts: Points) -> Points:
    """For each step, the few points that would have explained most, if more than the chosen."""
    count = len(places.points)
    points = Points.joined(places.points, *parts)
    conditioning = _Conditioning(points, places.errors, count)
    is_kept = np.zeros(len(points), bool)
    is_free = np.ones(len(points), bool)
    negligible = _JITTER * places.gains[0]
    for step in range(count):
        gains = conditioning.gains()
        better = np.flatnonzero(is_free & (gains > _BETTER * places.gains[step] + negligible))
        is_kept[better[np.argsort(-gains[better])[:_KEPT_PER_STEP]]] = True
        is_free &= (points.index != points.index[step]) | (points.variable != points.variable[step])
        conditioning.add(step)
    return points.take(np.flatnonzero(is_kept))


def _best_of_block(places: Places, block: ModeBlock) -> Points:
    columns = np.flatnonzero(block.is_allowed)
    n_panels = max(1, ceil(len(columns) * len(block.modes) / _PANEL_VALUES))
    panels = (Points.of_block(block, part) for part in np.array_split(columns, n_panels))
    return _best_of(places, *(_best_of(places, panel) for panel in panels))


_Survey = tuple[np.ndarray, Points, int]


def _survey(left_out: LeftOut, share: float, count: int, block: ModeBlock) -> _Survey:
    """The sums of `left_out`, an even sample of the allowed points, and the number of those."""
    columns = np.flatnonzero(block.is_allowed)
    size = min(len(columns), max(count, ceil(share * len(block.index))))
    sample = columns[np.linspace(0, len(columns), size, endpoint=False).astype(int)]
    return left_out.sums(block), Points.of_block(block, sample), len(columns)


def _merge_surveys(*surveys: _Survey) -> _Survey:
    sums, samples, counts = zip(*surveys, strict=True)
    return np.sum(sums, axis=0), Points.joined(*samples), sum(counts)


def _reciprocal(values: np.ndarray) -> np.ndarray:
    """Zero stays zero."""
    return np.divide(1, values, out=np.zeros(np.shape(values)), where=values > 0)
