"""The loop tried on the model itself, with its noise, from recorded states.

All runs that are compared begin at the same states and draw the same noise.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cnm_dask.dynamics.catalog import thinned
from cnm_dask.dynamics.interface import Belief, DynamicsWithInputs, EnsembleState
from cnm_dask.inference.feedback.actuators import Actuators
from cnm_dask.inference.feedback.goal import Goal
from cnm_dask.inference.feedback.loop import Loop
from cnm_dask.inference.feedback.planner import Planner

# A run lasts so many of the plant's time scales, within these limits in steps. The decisions in
# all runs are what building a controller costs.
_RUN_TIME_SCALES = 4
_SHORTEST_RUN = 80
_LONGEST_RUN = 400
# The steps in which each horizon is tried, and the further ones that say what to expect.
_TRIED_STEPS = 160
_JUDGED_STEPS = 400
# Decisions on a linear model are so much quicker that it is judged in this many times the steps.
_LINEAR_STEPS = 3
# A longer horizon is slower and leans harder on the model, so it must save this share of the cost.
_WORTHWHILE = 0.01
# In runs so short, a worse law can do better by about this share.
_LUCK = 0.3
# A horizon's steps times the work of each, which keeps a decision to a few milliseconds. Whatever
# its size, a step has an overhead. Slopes that are the same in all decisions save most of the work.
_MOST_WORK = 1_500_000
_STEP_OVERHEAD = 5_000
_LINEAR_SAVING = 8
_MOST_STEPS = 512
# The law is a mean over so many recorded states in all, each planned for in so many rounds.
_LAW_STATES = 120
_FEWEST_IN_CLUSTER = 2
_LAW_ROUNDS = 3


@dataclass(frozen=True)
class Runs:
    paths: np.ndarray  # (run, step, mode)
    costs: np.ndarray  # (run, step), with those of the inputs
    input_costs: np.ndarray

    @property
    def settled(self) -> tuple[slice, slice]:
        """Indexes the later half of each run."""
        return np.s_[:, self.costs.shape[1] // 2 :]

    @property
    def score(self) -> float:
        """The mean cost, in which later steps count more, as a plant is mostly past its start."""
        weights = np.arange(1, self.costs.shape[1] + 1)
        return float(np.average(self.costs.mean(axis=0), weights=weights))


@dataclass(frozen=True, eq=False)
class Rehearsal:
    dynamics: DynamicsWithInputs
    belief: Belief
    goal: Goal
    actuators: Actuators
    error_covariance: np.ndarray | None  # of what the controller sees, if that is an estimate
    seed: int

    def planner(self, steps: int) -> Planner:
        return Planner(self.goal, self.actuators, steps, self.dynamics.training.record.step)

    def best_planner(self) -> Planner:
        """Horizons double up to the plant's time scale, and beyond it while that pays."""
        best = previous = self.planner(2)
        if not self.actuators.is_steered.any():
            return best
        starts = self._starts(_TRIED_STEPS, stream=0)
        # The level of a signal that is lowered says nothing of what can be gained.
        origin = self._runs(None, starts).score if self.goal.is_lowered else 0.0
        least = previous_score = self._runs(best, starts).score - origin
        while 2 * previous.steps <= self._most_steps:
            planner = self.planner(2 * previous.steps)
            score = self._runs(planner, starts).score - origin
            is_long = planner.steps >= self.dynamics.time_scale
            if score < least - _WORTHWHILE * abs(least):
                best = planner
                least = score
            elif is_long and not self.belief.is_linear:
                break
            elif is_long and abs(score - previous_score) <= _WORTHWHILE * abs(score):
                # On a linear model, the law tends to the best one as the horizon grows. A shorter
                # one that did a little better was lucky.
                return previous if score < least + _LUCK * abs(least) else best
            previous = planner
            previous_score = score
        return best

    def judged(self, planner: Planner) -> tuple[Runs, Runs]:
        """With and without control, in other runs than those that chose the horizon."""
        steps = _JUDGED_STEPS * (_LINEAR_STEPS if self.belief.is_linear else 1)
        starts = self._starts(steps, stream=1)
        return self._runs(planner, starts), self._runs(None, starts)

    def law(self, planner: Planner) -> np.ndarray:
        """The mean input that is chosen at recorded states, as (cluster, input)."""
        labels = self.dynamics.training.labelled.states
        clusters = len(self.dynamics.training.centroids)
        law = np.empty((clusters, len(self.actuators.names)))
        for cluster in range(clusters):
            rows = np.flatnonzero(labels == cluster)
            rows = thinned(rows, max(_FEWEST_IN_CLUSTER, _LAW_STATES // clusters))
            beliefs = (self.belief.knowing(self._start(int(row), stream=2)) for row in rows)
            plans = [planner.improved(each, planner.at_rest(), _LAW_ROUNDS) for each in beliefs]
            law[cluster] = np.mean([plan[0] for plan in plans], axis=0)
        return self.actuators.clipped(law)

    @property
    def _run_steps(self) -> int:
        return int(
            np.clip(_RUN_TIME_SCALES * self.dynamics.time_scale, _SHORTEST_RUN, _LONGEST_RUN)
        )

    @property
    def _most_steps(self) -> float:
        work = _MOST_WORK * (_LINEAR_SAVING if self.belief.is_linear else 1)
        return min(_MOST_STEPS, work / (self.belief.step_work + _STEP_OVERHEAD))

    @cached_property
    def _error_root(self) -> np.ndarray:
        assert self.error_covariance is not None
        variances, directions = np.linalg.eigh(self.error_covariance)
        return directions * np.sqrt(variances.clip(min=0))

    def _starts(self, steps: int, stream: int) -> list[EnsembleState]:
        """Enough for so many steps in all."""
        snapshots = len(self.dynamics.training.labelled.states)
        rng = np.random.default_rng([self.seed, stream])
        rows = rng.integers(snapshots, size=-(-steps // self._run_steps))
        return [self._start(row, stream) for row in rows]

    def _start(self, row: int, stream: int) -> EnsembleState:
        training = self.dynamics.training
        observed = training.observed_at(row, self.dynamics.warm_up(training.labelled.states))
        return self.dynamics.start(observed, 1, np.random.SeedSequence([self.seed, stream, row]))

    def _runs(self, planner: Planner | None, starts: list[EnsembleState]) -> Runs:
        """Without a planner, the inputs are at rest."""
        runs = [self._run(planner, start) for start in starts]
        return Runs(*map(np.array, zip(*runs, strict=True)))

    def _run(self, planner: Planner | None, state: EnsembleState) -> tuple[np.ndarray, ...]:
        belief = self.belief.knowing(state)
        loop = Loop(planner, belief) if planner else None
        rng = np.random.default_rng(self.seed)
        path = np.empty((self._run_steps, len(belief.coefficients)))
        inputs = np.tile(self.actuators.rest, (len(path), 1))
        for step in range(len(path)):
            if loop:
                inputs[step] = loop.decide()
            state = self.dynamics.advance(state, 1, inputs[step : step + 1])
            path[step] = seen = state.coefficients[0]
            if loop:
                if self.error_covariance is not None:
                    seen = seen + self._error_root @ rng.standard_normal(len(seen))
                loop.advance(inputs[step])
                loop.observe(seen, self.error_covariance)
        times = belief.time + self.dynamics.training.record.step * np.arange(1, len(path) + 1)
        input_costs = self.actuators.costs(inputs)
        return path, self.goal.whole_costs(path, times) + input_costs, input_costs
