"""The errors of held-out forecasts, and whether one set of them is really lower than another."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np


@dataclass(frozen=True)
class Score:
    squares: np.ndarray  # (origin, lead): the squared error, over the fluctuation's energy
    blocks: np.ndarray  # of each origin; forecasts from different ones count as independent

    @cached_property
    def error(self) -> float:
        """The RMS error, averaged over the leads."""
        return float(self.at_leads @ self.lead_weights)

    @cached_property
    def at_leads(self) -> np.ndarray:
        return np.sqrt(self.squares.mean(axis=0).clip(min=np.finfo(float).tiny))

    @cached_property
    def lead_weights(self) -> np.ndarray:
        """1 / sqrt(n), so that late leads, at which all models fail alike, do not drown others."""
        weights = np.arange(1, self.squares.shape[1] + 1) ** -0.5
        return weights / weights.sum()

    def lead_over(self, other: "Score") -> float:
        """By how many standard errors this is the better one."""
        # Each origin's part in the difference of the errors, as a - b = (a^2 - b^2) / (a + b).
        weights = self.lead_weights / (self.at_leads + other.at_leads)
        gains = (other.squares - self.squares) @ weights
        deviations = np.bincount(
            np.unique(self.blocks, return_inverse=True)[1], gains - gains.mean()
        )
        if len(deviations) < 2 or not gains.any():
            return 0.0
        variance = (deviations**2).sum() * len(deviations) / (len(deviations) - 1)
        return float(gains.sum() / max(np.sqrt(variance), np.finfo(float).tiny))
