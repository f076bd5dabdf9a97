"""The choice of a design by its held-out forecasts: first a linear one, and then clusters."""

import logging
from dataclasses import replace
from math import inf

from cnm_dask.dynamics.descent import Grid, descend
from cnm_dask.dynamics.driven.design import Design
from cnm_dask.dynamics.driven.trials import Trials

log = logging.getLogger(__name__)

# The steps between values are about twofold, and thirtyfold for ridges, whose optimum is broad.
_RANKS = (2, 4, 8, 12, 16, 24, 32, 48, 64)
_MEMORIES = (1, 2, 4, 8, 16, 32, 64)
_INPUT_MEMORIES = (1, 2, 3, 5, 9, 17, 33, 65, 97)
_RIDGES = (1e-12, 1e-10, 1e-8, 1e-6, 3e-5, 1e-3, 3e-2, 1.0)
_LOCAL_RIDGES = (1e-13, 1e-11, 1e-9, 3e-8, 1e-6, 3e-5, 1e-3, 3e-2)
_CLUSTER_GRID: Grid = {
    "width": (0.125, 0.25, 0.5, 1.0, 2.0, 4.0),
    "clusters": (4, 8, 16, 32, 64, 128),
    "directions": (1, 2, 4, 8, 12, 16, 24, 32),
    "window": (1, 2, 4, 8, 16),
    "input_weight": (0.0, 0.25, 1.0),
    "whitening": (0.0, 0.5, 1.0),
}
# The sums of a design take time in proportion to the square of its regressors.
_MOST_HISTORY = 800
_MOST_REGRESSORS = 2_000
# All trials with clusters may take so many products of two regressors. Counting work and not time
# gives the same model on any machine.
_BUDGET = 5e11
# A move must cut the error to this share. Smaller gains are mostly chance.
_ENOUGH = 0.99
# Clusters are kept if they cut the error to this share, and by so many standard errors.
_CLUSTERS_ENOUGH = 0.99
_STANDARD_ERRORS = 2.0
# An error this small is rounding in the record, and leaves nothing for clusters to do.
_EXACT = 1e-6


def best_design(trials: Trials, progress) -> Design:
    search = _Search(trials)
    linear = search.best_linear()
    if trials.error(linear) < _EXACT:
        return linear
    corrected = search.best_corrected(linear)
    if corrected is None or trials.error(corrected) > _CLUSTERS_ENOUGH * trials.error(linear):
        return linear
    lead = trials.score(corrected).lead_over(trials.score(linear), trials.folds.blocks)
    return corrected if lead > _STANDARD_ERRORS else linear


class _Search:
    def __init__(self, trials: Trials) -> None:
        self._trials = trials
        record = trials.record
        self._inputs = record.inputs.shape[1]
        self._modes = record.catalog.states.shape[1]
        longest = trials.folds.longest_past
        has_only_conditions = record.conditions.shape[1] == self._inputs
        self._linear_grid: Grid = {
            "memory": [memory for memory in _MEMORIES if memory <= longest],
            "input_memory": [1]
            if has_only_conditions
            else [m for m in _INPUT_MEMORIES if m <= longest + 1],
            "rank": [*(rank for rank in _RANKS if rank < self._modes), self._modes],
        }
        self._tuned: dict[Design, Design] = {}
        self._ridges = {"ridge": 1e-6, "local_ridge": 1e-6}
        self._spent = 0.0

    def best_linear(self) -> Design:
        grid = self._linear_grid
        design = Design(max(r for r in grid["rank"] if r <= 24), min(2, grid["memory"][-1]), 1, 0.0)
        design = min(
            (replace(design, input_memory=m) for m in grid["input_memory"]),
            key=lambda d: self._cost(d, inf) * 1.01 ** grid["input_memory"].index(d.input_memory),
        )
        design, _ = descend(design, grid, self._cost, _ENOUGH)
        return self._tuned[design]

    def best_corrected(self, linear: Design) -> Design | None:
        grid = {**_CLUSTER_GRID, **self._linear_grid, "ridge": _RIDGES}
        if self._trials.record.conditions.shape[1] and not self._trials.folds.held_out_conditions:
            del grid["input_weight"]
        base = replace(linear, local_ridge=1.0, clusters=32, width=1.0, directions=24)
        self._spent = 0.0
        starts = [
            replace(base, memory=1, input_memory=min(2, linear.input_memory), ridge=1e-8),
            replace(base, window=min(2, linear.memory), directions=12),
            replace(
                base,
                window=min(4, linear.memory),
                directions=8,
                clusters=16,
                width=0.5,
                input_weight=1.0 if "input_weight" in grid else 0.0,
            ),
        ]
        start = min(starts, key=lambda d: self._cost(d, inf))
        design, error = descend(start, grid, self._cost, _ENOUGH)
        return self._tuned[design] if error < inf else None

    def _cost(self, design: Design, to_beat: float) -> float:
        trials = self._trials
        if design not in self._tuned:
            history = design.state_size + design.input_memory * self._inputs
            size = history
            if design.clusters > 1:
                if design.window > design.memory and design.window > 1:
                    pass
                scores = (
                    min(design.directions, min(design.window, design.memory) * design.rank)
                    + min(8, self._inputs * min(design.window + 1, design.input_memory))
                    + 1
                )
                size += design.clusters * scores
            if history > _MOST_HISTORY or size > _MOST_REGRESSORS or self._spent > _BUDGET:
                return inf
            self._spent += size**2 * (min(16000, len(trials.record.inputs)) + 4 * size) + 5e6 * size
            ridges: Grid = {"ridge": _RIDGES}
            if design.clusters > 1:
                ridges = {"local_ridge": _LOCAL_RIDGES}
            start = replace(design, **{name: self._ridges[name] for name in ridges})
            tuned, error = descend(start, ridges, lambda d, _: trials.error(d), 0.997)
            ok = True
            if error < to_beat and design.clusters > 1:
                ok = trials.stays_bounded(tuned)
            log.debug("%s %d %.5f %s", tuple(vars(tuned).values()), size, error, ok)
            if not ok:
                return inf
            self._tuned[design] = tuned
            if error < to_beat:
                self._ridges = {
                    name: getattr(tuned, name) for name in self._ridges if name in ridges
                } | {n: v for n, v in self._ridges.items() if n not in ridges}
        return trials.error(self._tuned[design])
