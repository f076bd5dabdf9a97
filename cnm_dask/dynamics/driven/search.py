"""The choice of a design by its held-out forecasts: first a linear one, and then clusters.

The ridges of a design are cheap to change, since its sums stay the same. So the search moves one
other setting at a time, and tunes the ridges of each design that looks promising.
"""

from collections.abc import Callable
from math import inf

from cnm_dask.dynamics.descent import Grid, descend
from cnm_dask.dynamics.driven import grid
from cnm_dask.dynamics.driven.design import Design
from cnm_dask.dynamics.driven.trials import Trials

# The work after which the search tries no further design: the linear ones, and all. Counting work
# and not time gives the same model on any machine. One core does about 4e10 in a second.
_LINEAR_BUDGET = 3e11
_BUDGET = 1e12
# A move must cut the error to this share. Less is mostly chance, of which clusters bring more.
_ENOUGH = 0.997
_ENOUGH_WITH_CLUSTERS = 0.985
# Errors within this factor of each other are a tie: those of forecasts, and of single steps.
_TIE = 1.02
_STEP_TIE = 1.005
# Other ridges seldom save a design whose error is so many times the best one's.
_PROMISING = 1.5
# A design whose free runs escape counts as so many times worse. The search may pass through it, but
# never ends there.
_ESCAPE_PENALTY = 2.0
# Clusters are kept if they cut the error to this share, and by so many standard errors.
_CLUSTERS_ENOUGH = 0.99
_STANDARD_ERRORS = 2.0
# Single steps are a second chance, so they must be surer.
_SURE_STANDARD_ERRORS = 3.0
# An error this small is rounding in the record, and leaves nothing for clusters to do.
_EXACT = 1e-6
# The last fit is still to come when the budget is spent.
_NEARLY_DONE = 0.95


def best_design(
    trials: Trials, progress: Callable[[float], None], earlier: Design | None = None
) -> Design:
    """`earlier` is the choice for nearly the same record, whose clusters are then only retuned."""
    linear = _Search(trials, _LINEAR_BUDGET, progress).best_linear()
    if trials.error(linear) < _EXACT or (earlier and earlier.clusters == 1):
        return linear
    search = _Search(trials, _BUDGET, progress)
    if earlier:
        search.cost(earlier, inf)
    else:
        search.try_clusters(linear)
    if not search.bounded:
        return linear
    # Forecasts that tie do so by chance, and single steps have far less of that. If these tie too,
    # a short memory is safest in the long run.
    tie = _TIE * min(map(trials.error, search.bounded))
    tied = [design for design in search.bounded if trials.error(design) <= tie]
    step_tie = _STEP_TIE * min(search.bounded[design] for design in tied)
    tied = [design for design in tied if search.bounded[design] <= step_tie]
    corrected = min(tied, key=lambda design: (design.state_size, search.bounded[design]))
    # Its gain may come from its memory or its rank, and not from its clusters.
    twin = Design(corrected.rank, corrected.memory, corrected.input_memory, corrected.ridge)
    rivals = [design for design in (linear, twin) if trials.error(design) < inf]
    if all(_earn_their_place(trials, corrected, rival) for rival in rivals):
        return corrected
    return min(rivals, key=trials.error)


def _earn_their_place(trials: Trials, corrected: Design, linear: Design) -> bool:
    """Whether the clusters forecast clearly better, or surely make better steps at no such loss.

    Under much noise a nonlinearity hardly helps a forecast, and yet decides the long run.
    """
    forecasts = trials.score(corrected)
    lead = forecasts.lead_over(trials.score(linear))
    if lead > _STANDARD_ERRORS and forecasts.error < _CLUSTERS_ENOUGH * trials.error(linear):
        return True
    if forecasts.error * _CLUSTERS_ENOUGH > trials.error(linear):
        return False
    return trials.step_score(corrected).lead_over(trials.step_score(linear)) > _SURE_STANDARD_ERRORS


class _Search:
    def __init__(self, trials: Trials, budget: float, progress: Callable[[float], None]) -> None:
        # The designs with clusters whose free runs do not escape, with their errors in one step.
        self.bounded: dict[Design, float] = {}
        self._trials = trials
        self._progress = progress
        self._inputs = trials.record.inputs.shape[1]
        self._tuned: dict[Design, Design] = {}
        self._costs: dict[Design, float] = {}  # of those whose free runs have been tried
        self._best: Design | None = None  # with its ridges tuned
        self._least = inf
        self._budget = budget

    def best_linear(self) -> Design:
        # A delayed input looks idle at first, so the search could not find it step by step.
        start = self._first_of_the_best(grid.linear_starts(self._trials.folds), 1 / _ENOUGH)
        best, _ = descend(start, grid.linear_grid(self._trials.folds), self.cost, _ENOUGH)
        return self._tuned[grid.plain(best, self._inputs)]

    def try_clusters(self, linear: Design) -> None:
        folds = self._trials.folds
        start = self._first_of_the_best(grid.cluster_starts(folds, linear), _TIE)
        # With a large ridge any of them is the linear model. If none is better, go no further.
        errors = [self._trials.error(design) for design in self._tuned.values()]
        if min(errors, default=inf) < _ENOUGH * self._trials.error(linear):
            descend(start, grid.cluster_grid(folds), self.cost, _ENOUGH_WITH_CLUSTERS)

    def cost(self, design: Design, to_beat: float) -> float:
        """With its best ridges. A search begins with the design's own, and then carries them on."""
        key = grid.plain(design, self._inputs)
        if key not in self._tuned:
            is_spent = self._trials.work > self._budget and bool(self._tuned)
            if is_spent or not grid.is_allowed(design, self._inputs):
                return inf
            self._progress(min(self._trials.work / _BUDGET, _NEARLY_DONE))
            if to_beat < inf and self._best:
                design = grid.with_ridges_of(self._best, design)
            self._tuned[key] = self._with_tuned_ridges(design, to_beat)
        tuned = self._tuned[key]
        cost = self._penalised(tuned, to_beat)
        if cost < min(self._least, to_beat):
            self._best = tuned
            self._least = cost
        return cost

    def _first_of_the_best(self, designs: list[Design], tie: float) -> Design:
        """The simplest designs come first."""
        costs = [self.cost(design, inf) for design in designs]
        return next(d for d, cost in zip(designs, costs, strict=True) if cost <= tie * min(costs))

    def _with_tuned_ridges(self, design: Design, to_beat: float) -> Design:
        if self._trials.error(design) > _PROMISING * to_beat:
            return design
        ridges: Grid = {"ridge": grid.RIDGES}
        if design.clusters > 1:
            design = self._descended(design, {"local_ridge": grid.LOCAL_RIDGES}, to_beat)
            if self._trials.error(design) >= to_beat:
                return design
            ridges = {"ridge": grid.RIDGES, "local_ridge": grid.LOCAL_RIDGES}
        return self._descended(design, ridges, to_beat)

    def _descended(self, design: Design, ridges: Grid, to_beat: float) -> Design:
        def cost(candidate: Design, least: float) -> float:
            return self._penalised(candidate, min(least, to_beat))

        return descend(design, ridges, cost, _ENOUGH)[0]

    def _penalised(self, design: Design, to_beat: float) -> float:
        """Free runs are only tried where they could matter."""
        error = self._trials.error(design)
        if design.clusters > 1 and error < to_beat and design not in self._costs:
            self._costs[design] = _ESCAPE_PENALTY * error
            if self._trials.stays_bounded(design):
                self._costs[design] = error
                self.bounded[design] = self._trials.step_score(design).error
        return self._costs.get(design, error)
