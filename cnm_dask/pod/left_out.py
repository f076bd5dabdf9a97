"""The variance that the stored modes leave out at each point.

A run knows how much of it each variable has, but not where. It is taken to lie where the stored
modes are strong, in proportion to

    p(x) = (sum_i phi_i(x)^2)^(1/2) .

Of the powers 0, 1/2, 3/4 and 1, this one had the least worst misfit to what 3, 16 and 50 modes
left of unseen snapshots, over five records of flow and climate.
"""

from dataclasses import dataclass

import numpy as np
import xarray as xr

from cnm_dask.pod.mode_blocks import ModeBlock, ModeBlocks

# A smaller share of the energy is rounding.
_ROUNDING = 1e-12


@dataclass(frozen=True)
class LeftOut:
    """The variance at a point is `amount` times its variable's factor times the `pattern`."""

    energy: np.ndarray  # of each stored mode
    total_energy: float
    variances: np.ndarray  # of each variable: the weighted mean over its points
    is_scaled_by_point: bool

    @classmethod
    def of(cls, pod: xr.Dataset, modes: xr.Dataset, scale: str) -> "LeftOut":
        return cls(
            pod["energy"].values[: modes.sizes["mode"]],
            float(pod["total_energy"]),
            np.array([pod.attrs["variances"][name] for name in modes]),
            scale == "point",
        )

    @property
    def amount(self) -> float:
        """The energy of all that is left out."""
        amount = self.total_energy - self.energy.sum()
        return amount if amount > _ROUNDING * self.total_energy else 0.0

    def pattern(self, squares: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """p, from the sum of the modes' `squares`."""
        if self.is_scaled_by_point:
            # The points may differ in their units, which the weights undo.
            squares = squares / np.where(weights > 0, weights, np.inf)
        return squares**0.5

    def sums(self, block: ModeBlock) -> np.ndarray:
        """Over each variable: the weights, the stored energy and the weighted pattern."""
        squares = np.nan_to_num(np.einsum("mp,mp->p", block.modes, block.modes))
        stored = np.nan_to_num(np.einsum("m,mp,mp->p", self.energy, block.modes, block.modes))
        pattern = self.pattern(squares, block.weights)
        sums = np.zeros((3, len(self.variances)))
        sums[:, block.variable] = np.array([np.ones_like(stored), stored, pattern]) @ block.weights
        return sums

    def factors(self, sums: np.ndarray) -> np.ndarray:
        """For each variable, what turns its pattern into variances. They hold a unit of energy."""
        weights, stored, pattern = sums
        shares = (weights * self.variances - stored).clip(min=0)
        if self.is_scaled_by_point:  # the variables' energies cannot be told from their variances
            shares = pattern
        elif not (self.amount and shares.any()):  # only new snapshots have anything left out
            shares = stored
        return np.divide(shares / shares.sum(), pattern, out=0 * pattern, where=pattern > 0)

    def measured_factors(self, blocks: ModeBlocks) -> np.ndarray:
        """The `factors`, from a pass of their own."""
        return self.factors(blocks.reduce("Modes", self.sums, _add))


def _add(*parts: np.ndarray) -> np.ndarray:
    return np.sum(parts, axis=0)
