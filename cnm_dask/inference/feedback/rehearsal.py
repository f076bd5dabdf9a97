"""The loop tried on the model itself, with its noise, from recorded states.

All runs that are compared begin at the same states and draw the same noise.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import count, islice

import numpy as np

from cnm_dask.dynamics.catalog import thinned
from cnm_dask.dynamics.interface import Belief, DynamicsWithInputs, EnsembleState
from cnm_dask.inference.feedback.actuators import Actuators
from cnm_dask.inference.feedback.extent import Extent
from cnm_dask.inference.feedback.goal import Goal
from cnm_dask.inference.feedback.loop import Loop
from cnm_dask.inference.feedback.planner import Planner
from cnm_dask.inference.feedback.starts import Survey, recorded_state
from cnm_dask.inference.projecting import MOST_REMOTENESS

# A run lasts so many of the plant's time scales, within these limits in steps. The decisions in
# all runs are what building a controller costs.
_RUN_TIME_SCALES = 4
_SHORTEST_RUN = 80
_LONGEST_RUN = 400
# A linear model has one basin, so only the steps in all runs count: those in which each horizon is
# tried, and the further ones that say what to expect.
_TRIED_STEPS = 160
_JUDGED_STEPS = 1200
# On a nonlinear model the starts count. A horizon is tried from each for half a run.
_TRIED_STARTS = 4
_JUDGED_STARTS = 8
_SHORTEST_NONLINEAR_RUN = 128
# A step's weight in a trial grows as this power of its number, as a plant is mostly past its start.
# The dear first steps from far starts would otherwise hide where a nonlinear model settles.
_LINEAR_EMPHASIS = 1
_NONLINEAR_EMPHASIS = 3
# A cost is clearly lower than another below this share of it.
_CLEARLY_LOWER = 0.5
# The law is a mean over so many recorded states in all, each planned for in so many rounds.
_LAW_STATES = 120
_FEWEST_IN_CLUSTER = 2
_LAW_ROUNDS = 3

# The coefficients after a step, the inputs that acted in it, and the time.
_Row = tuple[np.ndarray, np.ndarray, float]


@dataclass(frozen=True)
class Steps:
    """Successive ones of a run."""

    path: np.ndarray  # (step, mode)
    costs: np.ndarray  # with those of the inputs
    input_costs: np.ndarray


@dataclass(frozen=True)
class Comparison:
    """The later halves of two runs from a start that stands for this share of the record."""

    controlled: Steps
    free: Steps
    weight: float


@dataclass(frozen=True, eq=False)
class Rehearsal:
    dynamics: DynamicsWithInputs
    belief: Belief
    goal: Goal
    actuators: Actuators
    extent: Extent
    error_covariance: np.ndarray | None  # of what the controller sees, if that is an estimate
    seed: int

    def planner(self, steps: int) -> Planner:
        return Planner(self.goal, self.actuators, steps, self.dynamics.training.record.step)

    def score(self, planner: Planner, to_beat: float = np.inf) -> float:
        """The cost in the trial runs, which end as soon as it is sure to reach `to_beat`."""
        if self.goal.is_lowered:
            # The level of such a signal says nothing of what can be gained.
            return self._trial_cost(planner) - self._free_trial_cost
        return self._trial_cost(planner, to_beat)

    def judged(self, planner: Planner) -> list[Comparison]:
        """In other runs than those that chose the horizon."""
        most = -(-_JUDGED_STEPS // self._run_steps) if self.belief.is_linear else _JUDGED_STARTS
        comparisons = []
        for number, start in enumerate(self._survey(stream=1).starts(most)):
            rows = list(islice(self._run(None, start.state, number), self._run_steps))
            free = self._later_half(rows)
            run = self._run(planner, start.state, number)
            comparisons.append(Comparison(self._settled(run, free), free, start.weight))
        return comparisons

    def law(self, planner: Planner) -> np.ndarray:
        """The mean input that is chosen at recorded states, as (cluster, input)."""
        labels = self.dynamics.training.labelled.states
        clusters = len(self.dynamics.training.centroids)
        law = np.empty((clusters, len(self.actuators.names)))
        for cluster in range(clusters):
            rows = np.flatnonzero(labels == cluster)
            rows = thinned(rows, max(_FEWEST_IN_CLUSTER, _LAW_STATES // clusters))
            beliefs = (self.belief.knowing(self._state(int(row), stream=2)) for row in rows)
            plans = [planner.improved(each, planner.at_rest(), _LAW_ROUNDS) for each in beliefs]
            law[cluster] = np.mean([plan[0] for plan in plans], axis=0)
        return self.actuators.clipped(law)

    @property
    def _run_steps(self) -> int:
        shortest = _SHORTEST_RUN if self.belief.is_linear else _SHORTEST_NONLINEAR_RUN
        return int(np.clip(_RUN_TIME_SCALES * self.dynamics.time_scale, shortest, _LONGEST_RUN))

    @cached_property
    def _error_root(self) -> np.ndarray:
        assert self.error_covariance is not None
        variances, directions = np.linalg.eigh(self.error_covariance)
        return directions * np.sqrt(variances.clip(min=0))

    @cached_property
    def _trial_states(self) -> list[EnsembleState]:
        if self.belief.is_linear:
            rng = np.random.default_rng([self.seed, 0])
            snapshots = len(self.dynamics.training.labelled.states)
            rows = rng.integers(snapshots, size=-(-_TRIED_STEPS // self._run_steps))
            return [self._state(int(row), stream=0) for row in rows]
        starts = self._survey(stream=0).starts(_TRIED_STARTS)
        states = [start.state for start in starts]
        # The record's forcing may carry a start out of its basin, but a plant that was left alone
        # has no such help.
        if self.extent.remoteness(starts[0].end.coefficients[0]) <= MOST_REMOTENESS:
            states[0] = starts[0].end
        return states

    @cached_property
    def _free_trial_cost(self) -> float:
        return self._trial_cost(None)

    def _trial_cost(self, planner: Planner | None, limit: float = np.inf) -> float:
        is_linear = self.belief.is_linear
        steps = self._run_steps // (1 if is_linear else 2)
        emphasis = _LINEAR_EMPHASIS if is_linear else _NONLINEAR_EMPHASIS
        weights = np.arange(1, steps + 1) ** emphasis
        total = 0.0
        for number, state in enumerate(self._trial_states):
            run = self._steps(list(islice(self._run(planner, state, number), steps)))
            total += float(np.average(run.costs, weights=weights))
            if total >= limit:
                break
        return total

    def _settled(self, run: Iterator[_Row], free: Steps) -> Steps:
        """The later half of a run under control.

        It is as long as the free one, so that a small gain shows against the same noise. A clear
        gain needs no such care: the run then ends once its cost has stopped falling.
        """
        length = self._run_steps
        if self.belief.is_linear or self.goal.is_lowered:
            return self._later_half(list(islice(run, length)))
        rows: list[_Row] = []
        for steps in (length // 2, length, 2 * length):
            rows += islice(run, steps - len(rows))
            half = self._later_half(rows)
            earlier, later = map(np.mean, np.array_split(half.costs, 2))
            if later < _CLEARLY_LOWER * free.costs.mean():
                if later >= _CLEARLY_LOWER * earlier:
                    break
            elif steps >= length:
                break
        return half

    def _survey(self, stream: int) -> Survey:
        inputs = np.tile(self.actuators.rest, (self._run_steps, 1))
        return Survey(self.dynamics, self.belief, self.goal, inputs, (self.seed, stream))

    def _state(self, row: int, stream: int) -> EnsembleState:
        return recorded_state(self.dynamics, row, (self.seed, stream))

    def _later_half(self, rows: list[_Row]) -> Steps:
        return self._steps(rows[len(rows) // 2 :])

    def _steps(self, rows: list[_Row]) -> Steps:
        path, inputs, times = map(np.array, zip(*rows, strict=True))
        input_costs = self.actuators.costs(inputs)
        return Steps(path, self.goal.whole_costs(path, times) + input_costs, input_costs)

    def _run(self, planner: Planner | None, state: EnsembleState, number: int) -> Iterator[_Row]:
        """Without end. Without a planner, the inputs are at rest."""
        belief = self.belief.knowing(state)
        loop = Loop(planner, belief) if planner else None
        rng = np.random.default_rng([self.seed, number])
        rest = self.actuators.rest
        step = self.dynamics.training.record.step
        for time in count(belief.time + step, step):
            inputs = loop.decide() if loop else rest
            state = self.dynamics.advance(state, 1, inputs[None])
            seen = state.coefficients[0]
            yield seen, inputs, time
            if loop:
                if self.error_covariance is not None:
                    seen = seen + self._error_root @ rng.standard_normal(len(seen))
                loop.advance(inputs)
                loop.observe(seen, self.error_covariance)
