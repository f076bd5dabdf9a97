"""What is carried from one decision to the next: the belief, the plan, and any steady error.

A steady disturbance, or an error of the model near the goal, would leave the plant steadily off it.
So the running mean m of the errors of a step is added to the model's step, as far as it stands out
from their scatter. With v the variance that m has by chance, the offset is

    m max(0, 1 - c v / |m|^2) .
"""

import numpy as np

from cnm_dask.dynamics.interface import Belief
from cnm_dask.inference.feedback.planner import Planner

# The running mean covers about so many steps. Fewer would follow a change sooner, and noise too.
_AVERAGED_STEPS = 50
# c: a mean counts from two standard errors on. A single outlier never reaches that.
_SIGNIFICANCE = 4.0


class Loop:
    def __init__(self, planner: Planner, belief: Belief) -> None:
        self.planner = planner
        self.belief = belief
        self._plan = planner.at_rest()
        self._mean_error = np.zeros(len(belief.coefficients))
        self._error_variance = 0.0

    @property
    def inputs(self) -> np.ndarray:
        """The last that were chosen."""
        return self._plan[0].copy()

    def advance(self, inputs: np.ndarray) -> None:
        """Expect the next state, after these inputs have acted."""
        self.belief = self.belief.advanced(inputs)
        self._plan = self.planner.shifted(self._plan)

    def observe(self, coefficients: np.ndarray, covariance: np.ndarray | None = None) -> None:
        belief = self.belief
        deviation = coefficients - belief.coefficients + belief.offset - self._mean_error
        self._mean_error += deviation / _AVERAGED_STEPS
        self._error_variance += (deviation @ deviation - self._error_variance) / _AVERAGED_STEPS
        by_chance = _SIGNIFICANCE * self._error_variance / (2 * _AVERAGED_STEPS - 1)
        square = self._mean_error @ self._mean_error
        share = 1 - by_chance / square if square > by_chance else 0.0
        self.belief = belief.observed(coefficients, covariance).with_offset(
            share * self._mean_error
        )

    def decide(self) -> np.ndarray:
        self._plan = self.planner.improved(self.belief, self._plan)
        return self.inputs
