"""What is left of cycles in a record's coefficients: whole ones, or their higher harmonics.

A harmonic of a cycle is the same in every period, and noise of any colour is not. Let z_c be the
part of the harmonic's amplitudes that the c-th of n periods contributes. For noise,

    R = |sum_c z_c|^2 / (n sum_c |z_c|^2)

exceeds r with a probability of at most about (1 - r)^(d (n - 1) / 2), where d is 2 for a cosine
with its sine. That is exact for one Gaussian mode, and several modes make large values rarer.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from cnm_dask.data.anomalies import Anomalies, resolved_harmonics, single_cycle
from cnm_dask.data.cycle import HIDDEN, Cycle
from cnm_dask.data.timeline import Timeline
from cnm_dask.errors import InputError

# For pointing out a cycle that was left in: as many harmonics as `remove_cycle=` takes by default.
_DEFAULT_HARMONICS = 3
# Harmonics are searched up to this one, or to twice the fitted number. In a year it lasts 15 days.
_SEARCHED_HARMONICS = 24
# A remainder that could shape the clusters lies in the leading modes. More would add only noise.
_LEADING_MODES = 10
# The share of records without any cycle in which a harmonic may be found.
_FALSE_ALARMS = 0.01
# The shares of the variance from which all harmonics together, and a single one, are worth a word.
_LEAST_TOTAL_SHARE = 0.03
_LEAST_HARMONIC_SHARE = 0.002
# A wave with less than this amplitude beside the lower ones is one that the sampling hides.
_LEAST_AMPLITUDE = 1e-6


@dataclass(frozen=True)
class HarmonicsLeft:
    """The share of the variance that repeats with a removed cycle, and the number that takes it."""

    share: float
    harmonics: int

    def __str__(self) -> str:
        return (
            f"The cycle is sharper than its harmonics, and what is left of it holds "
            f"{self.share:.0%} of the variance. Use `harmonics={self.harmonics}`."
        )


def cycle_shares(
    coefficients: np.ndarray, total_energy: float, timeline: Timeline
) -> dict[str, float]:
    """The share of the variance in an annual and a daily cycle, where the record can show one."""
    shares = {}
    count = len(coefficients)
    for name in ("year", "day"):
        try:
            design = single_cycle(timeline, name, _DEFAULT_HARMONICS).at(timeline.elapsed)
        except InputError:
            continue
        axes, sizes, _ = np.linalg.svd(design, full_matrices=False)
        axes = axes[:, sizes > HIDDEN * sizes[0]]
        degrees_of_freedom = count - axes.shape[1]
        if degrees_of_freedom > 0:
            share = ((axes.T @ coefficients) ** 2).sum() / (count * total_energy)
            # Less what as many terms would explain of noise.
            shares[name] = max(0.0, float(1 - (1 - share) * (count - 1) / degrees_of_freedom))
    return shares


def harmonics_left(
    coefficients: np.ndarray, total_energy: float, anomalies: Anomalies, fitted: int
) -> HarmonicsLeft | None:
    """None unless more harmonics than the `fitted` number would remove a part that matters."""
    times = anomalies.times[anomalies.kept]
    leading = coefficients[:, :_LEADING_MODES] / np.sqrt(len(times) * total_energy)
    share = 0.0
    needed = fitted
    for period in anomalies.cycle.periods:
        resolved = resolved_harmonics(period, anomalies.whole.step)
        if resolved <= fitted:
            continue
        searched = min(resolved, max(_SEARCHED_HARMONICS, 2 * fitted))
        if shares := _repeating_shares(leading, times, Cycle(period, searched)):
            # The day's harmonics are also the week's, so the shares of periods must not be added.
            share = max(share, sum(shares.values()))
            # Within a few months, high harmonics look like low ones, which tells only "more".
            highest = max(shares) if max(shares) > fitted else min(2 * fitted, resolved)
            needed = max(needed, highest)
    return HarmonicsLeft(share, needed) if share > _LEAST_TOTAL_SHARE else None


def _repeating_shares(series: np.ndarray, times: np.ndarray, cycle: Cycle) -> dict[int, float]:
    """The sum of squares of the series (time, mode) in each harmonic that noise cannot explain."""
    _, period_numbers = np.unique((times - times.min()) // cycle.period, return_inverse=True)
    n_periods = period_numbers.max() + 1
    shares = {}
    for harmonic, axes in enumerate(_orthonormal_harmonics(cycle.at(times)), start=1):
        products = (axis * mode for axis in axes for mode in series.T)
        contributions = np.array([np.bincount(period_numbers, product) for product in products])
        share = float((contributions.sum(axis=-1) ** 2).sum())
        if share < _LEAST_HARMONIC_SHARE:
            continue
        agreement = min(1.0, share / (n_periods * (contributions**2).sum()))
        chance = (1 - agreement) ** (len(axes) * (n_periods - 1) / 2)
        if chance < _FALSE_ALARMS / cycle.harmonics:
            shares[harmonic] = share
    return shares


def _orthonormal_harmonics(design: np.ndarray) -> Iterator[np.ndarray]:
    """For each harmonic, up to two rows that span what it adds to the lower ones."""
    basis = np.empty(design.shape[::-1])
    basis[0] = 1 / np.sqrt(len(design))
    size = 1
    for cosine in range(1, design.shape[1], 2):
        start = size
        for wave in design[:, cosine : cosine + 2].T:
            rest = wave - (basis[:size] @ wave) @ basis[:size]
            # A second pass removes the rounding errors of the first.
            rest -= (basis[:size] @ rest) @ basis[:size]
            norm = np.linalg.norm(rest)
            if norm > _LEAST_AMPLITUDE * np.sqrt(len(design)):
                basis[size] = rest / norm
                size += 1
        yield basis[start:size]
