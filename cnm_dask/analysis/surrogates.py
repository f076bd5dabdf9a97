"""Gaussian noise that is like a record in everything but its regimes.

A stationary Gaussian process is defined by its spectra and cross-spectra, and the phases of its
Fourier coefficients are random. So a surrogate turns each frequency by a random angle,

    X(f) -> X(f) exp(i phi_f),

with the same angle for all modes and for all members that are alike. A regime needs particular
phases, and is blurred.

A stack of episodes (see `sample`) is a series in two directions. The episodes' departures from
their mean are turned along the years, with each day of the season as one more variable. That keeps
all that varies from year to year, and assumes nothing of the course of a season, however short.
The mean episode, which is all there is of an unbroken record, is turned along time.

Where a cycle was removed, the covariance may still follow it. So the points are divided by the
root of their season's covariance before the turn, and multiplied by it afterwards.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

# A Fourier series is periodic, and would close a drifting path into a loop. So this many of the
# slowest cosines stay as they are. More would cost power against regimes that seldom switch.
_KEPT_COSINES = 3
# A short series keeps fewer, one for this many values, so that most of it is still turned.
_VALUES_PER_COSINE = 8
# The covariance is found for this many parts of a cycle: half months of a year, or hours of a day.
_SEASONS = 24
# The width of the window over the seasons, in cycles. It keeps 93 % of an annual change and 74 %
# of a half-yearly one. A narrower one would take more of the regimes for seasons.
_SEASON_WIDTH = 1 / 16
# The window flattens the seasons' differences. Each further pass takes up most of what is left.
_STANDARDISING_PASSES = 3
# Added to a season's variances, as a share of their mean, so that each can be divided by.
_VARIANCE_FLOOR = 1e-9
# Keeps a time that lies exactly between two seasons in the later one, in any unit.
_ROUNDING = 1e-6


@dataclass(frozen=True)
class Surrogates:
    """The source of surrogates for one sample."""

    standardised: np.ndarray  # the points as (point, mode), with the same spread in all seasons
    shapes: list[tuple[int, ...]]  # of the stacks, whose points follow each other
    season: np.ndarray  # of each point
    spreads: dict[int, np.ndarray]  # by season: points = standardised @ spread
    triangle: np.ndarray  # R of the points' QR decomposition, which holds their covariance

    @classmethod
    def of(
        cls, points: np.ndarray, shapes: list[tuple[int, ...]], phase: np.ndarray | None
    ) -> Self:
        """`points` have the mean zero. `phase` is their time in periods of a removed cycle."""
        _, triangle = _qr(points)
        if phase is None or not points.any():
            return cls(points, shapes, np.zeros(len(points), dtype=int), {}, triangle)
        season = np.round(phase * _SEASONS + _ROUNDING).astype(int) % _SEASONS
        spreads = {number: np.eye(points.shape[1]) for number in np.unique(season)}
        standardised = points
        for _ in range(_STANDARDISING_PASSES):
            before = standardised
            standardised = np.empty_like(before)
            for number in spreads:
                rows = season == number
                spread = _spread(before, phase, number)
                standardised[rows] = np.linalg.solve(spread, before[rows].T).T
                spreads[number] = spread @ spreads[number]
        return cls(standardised, shapes, season, spreads, triangle)

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        """One surrogate, with exactly the mean and the covariance of the points."""
        n_modes = self.standardised.shape[1]
        ends = np.cumsum([np.prod(shape) for shape in self.shapes])
        parts = []
        for values, shape in zip(np.split(self.standardised, ends[:-1]), self.shapes, strict=True):
            stack = values.reshape(*shape, n_modes)
            mean_episode = stack.mean(axis=0)
            turned = turn_phases(mean_episode, rng) + turn_phases(stack - mean_episode, rng)
            parts.append(turned.reshape(-1, n_modes))
        noise = np.concatenate(parts)
        for number, spread in self.spreads.items():
            rows = self.season == number
            noise[rows] = noise[rows] @ spread
        axes, _ = _qr(noise - noise.mean(axis=0))
        return axes @ self.triangle


def turn_phases(series: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Turn each frequency along the first axis by one random angle, and keep the slow drift."""
    length = len(series)
    table = series.reshape(length, -1)
    n_cosines = min(_KEPT_COSINES, length // _VALUES_PER_COSINE)
    cosines = np.cos(np.pi * np.outer(np.arange(length) + 0.5, np.arange(n_cosines + 1)) / length)
    cosines /= np.linalg.norm(cosines, axis=0)
    drift = cosines @ (cosines.T @ table)

    spectrum = np.fft.rfft(table - drift, axis=0)
    turns = np.exp(2j * np.pi * rng.random(len(spectrum)))
    if length % 2 == 0:
        # The highest frequency is real, and can only change its sign.
        turns[-1] = np.sign(turns[-1].real)
    turned = np.fft.irfft(spectrum * turns[:, None], length, axis=0)
    return (drift + turned).reshape(series.shape)


def _spread(points: np.ndarray, phase: np.ndarray, season: int) -> np.ndarray:
    """The symmetric root of the covariance in a Gaussian window about a season."""
    distance = (phase - season / _SEASONS + 0.5) % 1 - 0.5
    weights = np.exp(-0.5 * (distance / _SEASON_WIDTH) ** 2)
    covariance = (points.T * weights) @ points / weights.sum()
    variances, axes = np.linalg.eigh(covariance)
    variances = variances.clip(min=0) + _VARIANCE_FLOOR * np.mean(points**2)
    return (axes * np.sqrt(variances)) @ axes.T


def _qr(table: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """With no negative value on the diagonal, so that like tables have like factors."""
    axes, triangle = np.linalg.qr(table)
    signs = np.where(np.diag(triangle) < 0, -1.0, 1.0)
    return axes * signs, triangle * signs[:, None]
