"""The inputs of the coming steps, by the method of Gauss and Newton.

The path is taken for linear in a change of the inputs. The cost is then quadratic, and its least
within the bounds gives the change. For a linear model one such round is exact. For another, the
plan of the last decision is a good start, and each decision improves it further.

Later inputs matter less for the first, so they are held over ever longer *moves*. That keeps the
unknowns few however far the plan looks.
"""

from contextlib import suppress

import numpy as np

from cnm_dask.dynamics.interface import Belief
from cnm_dask.inference.feedback.actuators import Actuators
from cnm_dask.inference.feedback.goal import Goal
from cnm_dask.inference.feedback.quadratic import least_in_box

# A round costs the square of the unknowns. Many inputs still get a few moves each.
_UNKNOWNS = 48
_FEWEST_MOVES = 4
# The shares of a change that are tried in turn, until one lowers the cost.
_SHARES = (1.0, 0.4, 0.1, 0.02)
# Relative to each unknown's curvature and to the steepest slope. It makes the least unique where
# nothing is penalised, and is too small to slow the rounds.
_DAMPING = 1e-10
# Rival plans take turns to reverse these shares of the horizon.
_RUN_UPS = (1 / 4, 1 / 8, 1 / 2, 1 / 16)


class Planner:
    """A plan is (step, input), in the user's units. The unknowns count in recorded spreads."""

    def __init__(self, goal: Goal, actuators: Actuators, steps: int, step: float) -> None:
        self.goal = goal
        self.actuators = actuators
        self.steps = steps
        self.step = step
        self._leads = step * np.arange(1, steps + 1)
        steered = np.flatnonzero(actuators.is_steered)
        moves = min(steps, max(_FEWEST_MOVES, _UNKNOWNS // max(1, len(steered))))
        numbers = np.arange(moves + 1)
        edges = numbers + (steps - moves) * numbers**3 // moves**3
        self._firsts = edges[:-1]
        self._lengths = np.diff(edges)
        in_move = np.eye(moves).repeat(self._lengths, axis=0)
        of_input = np.diag(actuators.spread)[:, steered]
        self._changes = np.kron(in_move, of_input).reshape(steps, len(of_input), -1)
        self._spreads = np.tile(actuators.spread[steered], moves)
        self._low = np.tile(actuators.low[steered], moves)
        self._high = np.tile(actuators.high[steered], moves)
        self._penalties = np.outer(self._lengths, actuators.penalty[steered]).ravel()
        self._fixed_slopes: tuple[np.ndarray, np.ndarray] | None = None

    def at_rest(self) -> np.ndarray:
        return np.tile(self.actuators.rest, (self.steps, 1))

    def shifted(self, plan: np.ndarray) -> np.ndarray:
        """The same plan a step later, as far as the moves can follow it."""
        sums = np.add.reduceat(np.vstack([plan[1:], plan[-1:]]), self._firsts)
        means = (sums / self._lengths[:, None]).repeat(self._lengths, axis=0)
        return self.actuators.clipped(means)

    def rival(self, plan: np.ndarray, number: int) -> np.ndarray:
        """Another start for the rounds, which begins with the opposite of this plan."""
        run_up = _RUN_UPS[number % len(_RUN_UPS)] * self.steps
        is_reversed = (self._firsts < run_up).repeat(self._lengths)[:, None]
        actuators = self.actuators
        with np.errstate(invalid="ignore"):
            middle = (actuators.low + actuators.high) / 2
        middle = np.where(np.isfinite(middle), middle, actuators.rest)
        return actuators.clipped(np.where(is_reversed, 2 * middle - plan, plan))

    def cost(self, belief: Belief, plan: np.ndarray) -> float:
        """Infinite if its path overflows."""
        references = self.goal.references(belief.time + self._leads)
        with np.errstate(all="ignore"):
            cost = self._cost(belief.path(plan), plan, references)
        return cost if np.isfinite(cost) else np.inf

    def improved(self, belief: Belief, plan: np.ndarray, rounds: int = 1) -> np.ndarray:
        """A plan that costs no more. It stays as it is if its path overflows."""
        if not self.actuators.is_steered.any():
            return plan
        references = self.goal.references(belief.time + self._leads)
        with np.errstate(all="ignore"):
            path = belief.path(plan)
            cost = self._cost(path, plan, references)
            for _ in range(1 if belief.is_linear else rounds):
                change = self._change(belief, plan, path, references)
                for share in _SHARES:
                    tried = self.actuators.clipped(plan + share * change)
                    tried_path = belief.path(tried)
                    tried_cost = self._cost(tried_path, tried, references)
                    if tried_cost <= cost:
                        break
                else:
                    break
                plan = tried
                path = tried_path
                cost = tried_cost
        return plan

    def _cost(self, path: np.ndarray, plan: np.ndarray, references: np.ndarray) -> float:
        return float(self.goal.costs(path, references).sum() + self.actuators.costs(plan).sum())

    def _change(
        self, belief: Belief, plan: np.ndarray, path: np.ndarray, references: np.ndarray
    ) -> np.ndarray:
        """The change of the plan that is best if the path is linear in it."""
        slopes, hessian = self._fixed_slopes or self._slopes(belief, plan, path)
        values = plan[self._firsts][:, self.actuators.is_steered].ravel()
        pulls = self.goal.pulls(path, references)[:, : len(slopes) // self.steps]
        gradient = pulls.ravel() @ slopes + 2 * self._penalties * self._spreads * values
        damping = _DAMPING * (hessian.diagonal() + np.abs(gradient).max())
        low = (self._low - values) / self._spreads
        high = (self._high - values) / self._spreads
        with suppress(np.linalg.LinAlgError):  # nothing has any effect
            return self._changes @ least_in_box(hessian + np.diag(damping), gradient, low, high)
        return np.zeros(plan.shape)

    def _slopes(
        self, belief: Belief, plan: np.ndarray, path: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Those of the goal's outputs, as (step and output, unknown), and the cost's Hessian."""
        by_step = self.goal.output_slopes(belief.slopes(plan, path, self._changes))
        slopes = by_step.reshape(-1, by_step.shape[2])
        hessian = np.diag(2 * self._penalties * self._spreads**2)
        if not self.goal.is_lowered:
            hessian += 2 * (slopes.T @ slopes)
        if belief.is_linear:
            self._fixed_slopes = slopes, hessian
        return slopes, hessian
