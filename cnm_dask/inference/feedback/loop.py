"""What is carried from one decision to the next: the belief, the plan, and any steady error.

A steady disturbance, or an error of the model near the goal, would leave the plant steadily off it.
So the running mean m of the errors of a step is added to the model's step, as far as it stands out
from their scatter. With v the variance that m has by chance, the offset is

    m max(0, 1 - c v / |m|^2) .

On a nonlinear model the carried plan can *stall* in a local minimum, as when it presses against a
barrier that only a run-up would clear. Its first inputs then stay exactly as they were, so some
decisions are spent on a *rival* plan instead, which takes over if it costs less.
"""

import numpy as np

from cnm_dask.dynamics.interface import Belief
from cnm_dask.inference.feedback.planner import Planner

# The running mean covers about so many steps. Fewer would follow a change sooner, and noise too.
_AVERAGED_STEPS = 50
# c: a mean counts from two standard errors on. A single outlier never reaches that.
_SIGNIFICANCE = 4.0
# After so many stalled decisions, one goes to the rival. With fewer, more surprises would wait.
_STALLED_DECISIONS = 2
# A rival gets so many rounds before the next takes its place.
_RIVAL_ROUNDS = 3


class Loop:
    def __init__(self, planner: Planner, belief: Belief) -> None:
        self.planner = planner
        self.belief = belief
        self._plan = planner.at_rest()
        self._mean_error = np.zeros(len(belief.coefficients))
        self._error_variance = 0.0
        self._rival = self._plan
        self._rival_rounds = 0
        self._stalled_decisions = 0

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
        if self._stalled_decisions == _STALLED_DECISIONS:
            self._stalled_decisions = 0
            self._try_rival()
            return self.inputs
        before = self.inputs
        self._plan = self.planner.improved(self.belief, self._plan)
        is_stalled = not self.belief.is_linear and np.array_equal(before, self._plan[0])
        self._stalled_decisions = self._stalled_decisions + 1 if is_stalled else 0
        return self.inputs

    def _try_rival(self) -> None:
        planner = self.planner
        number, rounds = divmod(self._rival_rounds, _RIVAL_ROUNDS)
        if not rounds:
            self._rival = planner.rival(self._plan, number)
        self._rival = planner.improved(self.belief, self._rival)
        self._rival_rounds += 1
        if planner.cost(self.belief, self._rival) < planner.cost(self.belief, self._plan):
            self._plan = self._rival
            self._rival_rounds = (number + 1) * _RIVAL_ROUNDS
