"""A few starts that stand for all recorded states.

Runs under control are dear, and a few random starts would miss whole basins. Runs without control
are cheap, so many are made, from each cluster by its share. They are grouped by where they begin
and where they settle, and a typical run of each group stands for it with the group's weight.
"""

from dataclasses import dataclass

import numpy as np

from cnm_dask.dynamics.interface import Belief, DynamicsWithInputs, EnsembleState
from cnm_dask.inference.feedback.goal import Goal

# About so many runs are made, which resolves a basin's share to a few percent.
_SURVEYED_RUNS = 96
# The later half of each is looked at so often.
_LOOKS = 12
# Where a run begins counts this much beside where it settles, so that basins are parted first.
_BEGINNING_WEIGHT = 0.3


@dataclass(frozen=True, eq=False)
class Start:
    state: EnsembleState
    weight: float
    end: EnsembleState  # of its run without control


def recorded_state(dynamics: DynamicsWithInputs, row: int, seed: tuple[int, ...]) -> EnsembleState:
    training = dynamics.training
    observed = training.observed_at(row, dynamics.warm_up(training.labelled.states))
    return dynamics.start(observed, 1, np.random.SeedSequence([*seed, row]))


class Survey:
    """Runs under `inputs`, which are (step, input)."""

    def __init__(
        self,
        dynamics: DynamicsWithInputs,
        belief: Belief,
        goal: Goal,
        inputs: np.ndarray,
        seed: tuple[int, ...],
    ) -> None:
        rows, self._weights = _spread_rows(dynamics.training.labelled.states, seed)
        self._states = [recorded_state(dynamics, int(row), seed) for row in rows]
        self._ends = []
        looks = np.linspace(len(inputs) // 2 + 1, len(inputs), _LOOKS, dtype=int)
        leads = dynamics.training.record.step * looks
        strides = np.split(inputs, looks[:-1])
        features = []
        costs = []
        for first in self._states:
            states = [first]
            for stride in strides:
                states.append(dynamics.advance(states[-1], len(stride), stride))
            beginning, *path = (state.coefficients[0] for state in states)
            times = belief.knowing(first).time + leads
            costs.append(goal.whole_costs(np.array(path), times).mean())
            features.append([_BEGINNING_WEIGHT * beginning, np.mean(path, 0), np.std(path, 0)])
            self._ends.append(states[-1])
        self._costs = np.array(costs)
        table = np.reshape(features, (len(rows), -1))
        # The cost counts as much as all else, since a signal may be small beside the field.
        factor = np.sqrt(table.var(axis=0).sum()) / (self._costs.std() or 1.0)
        self._features = np.column_stack([table, factor * self._costs])

    def starts(self, most: int) -> list[Start]:
        """The one that costs most without control comes first."""
        from scipy.cluster.hierarchy import fcluster, linkage

        groups = fcluster(linkage(self._features, "ward"), most, "maxclust")
        weights = {}
        for group in np.unique(groups):
            runs = np.flatnonzero(groups == group)
            mean = np.average(self._costs[runs], weights=self._weights[runs])
            weights[runs[np.abs(self._costs[runs] - mean).argmin()]] = self._weights[runs].sum()
        typical = sorted(weights, key=lambda run: -self._costs[run])
        return [Start(self._states[run], weights[run], self._ends[run]) for run in typical]


def _spread_rows(labels: np.ndarray, seed: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    """At least one snapshot of each cluster, and the share of the record that each stands for."""
    rng = np.random.default_rng(seed)
    rows = []
    weights = []
    for cluster in np.unique(labels):
        members = np.flatnonzero(labels == cluster)
        share = len(members) / len(labels)
        count = int(np.clip(round(share * _SURVEYED_RUNS), 1, len(members)))
        rows += [rng.choice(part) for part in np.array_split(members, count)]
        weights += [share / count] * count
    return np.array(rows), np.array(weights)
