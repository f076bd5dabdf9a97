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
spread of their season (see `seasonal_spread`) before the turn, and multiplied by it afterwards.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from cnm_dask.analysis.seasonal_spread import SeasonalSpread, shared_amplitude
from cnm_dask.data.periodic import PHASE_BINS, PhaseTable

# A Fourier series is periodic, and would close a drifting path into a loop. So this many of the
# slowest cosines stay as they are. More would cost power against regimes that seldom switch.
_KEPT_COSINES = 3
# A short series keeps fewer, one for this many values, so that most of it is still turned.
_VALUES_PER_COSINE = 8


@dataclass(frozen=True)
class Surrogates:
    """The source of surrogates for one sample."""

    standardised: np.ndarray  # the points as (point, mode), with the same spread in all seasons
    shapes: list[tuple[int, ...]]  # of the stacks, whose points follow each other
    spread: SeasonalSpread | None  # of the whitened points
    triangle: np.ndarray  # R of the points' QR decomposition, which holds their covariance
    colouring: np.ndarray | None = None  # takes whitened points with their seasons to the modes

    @classmethod
    def of(
        cls, points: np.ndarray, shapes: list[tuple[int, ...]], cycles: PhaseTable | None
    ) -> Self:
        """`points` have the mean zero. `cycles` places them in a cycle that was removed."""
        _, triangle = _qr(points)
        if cycles is None or not points.any():
            return cls(points, shapes, None, triangle)
        # Whitening many modes of a short record would even out its seasons before they are seen.
        amplitude = shared_amplitude(points, cycles)
        axes, colouring = _qr(points / amplitude[cycles.cells % PHASE_BINS, None])
        whitened = axes * np.sqrt(len(points))
        spread = SeasonalSpread.of(whitened, cycles)
        return cls(spread.divide(whitened), shapes, spread.scaled(amplitude), triangle, colouring)

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        """One surrogate, with exactly the mean and the principal variances of the points."""
        n_modes = self.standardised.shape[1]
        ends = np.cumsum([np.prod(shape) for shape in self.shapes])
        parts = []
        for values, shape in zip(np.split(self.standardised, ends[:-1]), self.shapes, strict=True):
            stack = values.reshape(*shape, n_modes)
            mean_episode = stack.mean(axis=0)
            turned = turn_phases(mean_episode, rng) + turn_phases(stack - mean_episode, rng)
            parts.append(turned.reshape(-1, n_modes))
        noise = np.concatenate(parts)
        if self.spread is None:
            axes, _ = _qr(noise - noise.mean(axis=0))
            return axes @ self.triangle
        # The record's leading modes have picked out its strongest seasons, which look like
        # regimes. So a surrogate keeps its own principal axes, which do the same.
        noise = self.spread.multiply(noise) @ self.colouring
        scores, _, axes = np.linalg.svd(noise - noise.mean(axis=0), full_matrices=False)
        return (scores * np.linalg.svd(self.triangle, compute_uv=False)) @ axes

    def skip(self, rng: np.random.Generator) -> None:
        """Take as many random numbers as `draw` does: one for each frequency of each direction."""
        for episodes, episode_length, *_ in self.shapes:
            rng.random(episode_length // 2 + 1)
            rng.random(episodes // 2 + 1)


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


def _qr(table: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """With no negative value on the diagonal, so that like tables have like factors."""
    axes, triangle = np.linalg.qr(table)
    signs = np.where(np.diag(triangle) < 0, -1.0, 1.0)
    return axes * signs, triangle * signs[:, None]
