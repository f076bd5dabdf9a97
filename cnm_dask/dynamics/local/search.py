"""Choosing a design by validation within the record.

A design's cost is its forecast error on held-out folds, raised by the faults of a long free run:

    cost = error + 0.1 max(error, 0.05) (sum of the faults)

The best regression comes first. A descent then tries clusters on top of it, and its best designs
are fitted to the whole record, where longer runs decide.
"""

import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cnm_dask.dynamics.catalog import Catalog
from cnm_dask.dynamics.descent import descend
from cnm_dask.dynamics.linear.folds import FOLDS, Folds
from cnm_dask.dynamics.linear.search import best_linear_design
from cnm_dask.dynamics.local.calibration import calibrated, roughly_calibrated
from cnm_dask.dynamics.local.design import Design
from cnm_dask.dynamics.local.embedding import CONTEXT_SHIFTS
from cnm_dask.dynamics.local.fitted import LocalModel
from cnm_dask.dynamics.local.fitter import Fitter
from cnm_dask.dynamics.local.grid import grid_for, starting_designs
from cnm_dask.dynamics.local.seasons import Seasons
from cnm_dask.dynamics.local.trials import Trials
from cnm_dask.dynamics.realism import JUDGED_MODES, Climatology
from cnm_dask.runtime.blas import one_blas_thread
from cnm_dask.runtime.delegation import Delegate
from cnm_dask.runtime.schedulers import side_by_side

# The budget of the search: the regression, four starts, and about one pass over the settings.
_MOST_DESIGNS = 26
# So many designs get the long runs. For the progress bar, that work is worth five trials.
_FINALISTS = 3
_FINAL_WORK = 5
# The regression and one start tell how long a trial takes.
_TIMED_TRIALS = 2
# The search's speed is taken to grow as this power of the workers, since many guesses are wrong.
_AHEAD_SCALING = 0.5

# A fault that the verdict would name weighs as much as a tenth more forecast error.
_FAULT_COST = 0.1
# Faults are weighed with at least this error, so they still count where forecasts are near perfect.
_LEAST_ERROR = 0.05
# Clusters must lower the cost to this share, or the simpler model stays.
_WORTHWHILE_CLUSTERS = 0.99
# A move of the descent must lower it to this share. Smaller gains would use up the budget.
_WORTHWHILE_MOVE = 0.995
# A start may improve later, so it is judged in full even if its error is a little above the cost of
# the plain regression, or of the best design so far.
_SLACK_OVER_LINEAR = 1.02
_SLACK_OVER_BEST = 1.05
# The best of many noisy scores is flattered. A regression this close to it may really be better,
# and a generous margin costs only one more finalist.
_LINEAR_STILL_IN_REACH = 1.15

# The lengths of free runs, in units of `_run_length`. They grow as fewer designs are left.
_TRIAL_EFFORT = 1
_FINALIST_EFFORT = 3
_MOST_EFFORT = 10
# Calibration needs only the energy, which a run of half the length gives well enough.
_CALIBRATION_SHARE = 0.5
# Rounds of calibration cost a run each. A finalist's are of use only if that run gives the energy
# to 3 %. The chosen model's runs are long enough to give it to 1 %, if that is affordable.
_FINALIST_ROUNDS = 2
_FINALIST_ENERGY_ERROR = 0.03
_FINAL_ROUNDS = 4
_FINAL_ENERGY_ERROR = 0.01

# One unit of effort is twelve record lengths, by when the record is the larger source of chance.
# But it is at most so many multiplications, which take a fraction of a second.
_RECORD_LENGTHS_PER_EFFORT = 12
_WORK_PER_EFFORT = 200_000_000
# Rough costs in multiplications. They decide only how long a run is.
_WORK_PER_STEP = 600  # without the search for an analog, which is counted apart
_WORK_PER_MODE = 10
_WORK_PER_COMPARISON = 8
_COMPARISONS_PER_CANDIDATE = 4  # with its slide along the record, but without a context


def best_model(
    catalog: Catalog, seed: int, progress: Callable[[float], None], seasons: Seasons | None = None
) -> LocalModel:
    """The chosen design, fitted to the whole catalog and calibrated.

    `seasons` has m and s of a record with a cycle. They are dropped if nothing varies.
    """
    if seasons:
        catalog = seasons.standardised_catalog(catalog)
    folds = Folds(catalog)
    linear = Design.without_clusters(best_linear_design(folds))
    if seasons and not shows_seasons(catalog, linear, seasons):
        seasons = None
    finalists = _DesignSearch(folds, linear, seasons, seed, progress).finalists()
    # Modes beyond the regression behave alike in every design, so the choice does without them.
    leading = catalog.leading(linear.rank)
    climatology = _climatology(leading, seasons, folds.horizon)
    design = _best_finalist(finalists, Fitter(leading, seed, seasons), climatology, seed)

    modes = catalog.states.shape[1]
    shortest = _run_length(climatology.length, design, _FINALIST_EFFORT, modes)
    longest = _run_length(climatology.length, design, _MOST_EFFORT, modes)
    wanted = (climatology.energy_error(1) / _FINAL_ENERGY_ERROR) ** 2
    steps = int(np.clip(wanted, shortest, longest))
    model = Fitter(catalog, seed, seasons).fit(design)
    return calibrated(model, steps, _FINAL_ROUNDS, seed)


def shows_seasons(catalog: Catalog, linear: Design, seasons: Seasons) -> bool:
    """Whether anything varies with the season, given the amplitudes and a plain regression."""
    # A design without clusters uses no random numbers.
    fitted_seasons = Fitter(catalog, 0, seasons).fit(linear).seasons
    return fitted_seasons is not None and fitted_seasons.are_evident(catalog)


class _Outcome(NamedTuple):
    error: float
    cost: float | None  # None if the error alone was too large


@dataclass(frozen=True)
class _Judge:
    """Tries a design. The outcome does not depend on what was tried before, or where."""

    trials: Trials
    climatology: Climatology
    seed: int

    def __call__(self, task: tuple[Design, float]) -> _Outcome:
        design, to_beat = task
        models = self.trials.fit(design)
        error = self.trials.quick_error(models)
        if not error < to_beat:
            return _Outcome(error, None)  # faults only add to it, so the long runs can be spared
        steps = _run_length(self.climatology.length, design, _TRIAL_EFFORT)
        calibration_steps = int(_CALIBRATION_SHARE * steps)
        energy_error = self.climatology.energy_error(calibration_steps)
        model = roughly_calibrated(models[0], calibration_steps, energy_error, self.seed)
        return _Outcome(error, _cost_of(error, _faults(model, self.climatology, steps, self.seed)))


class _DesignSearch:
    """Tries clusters on top of the best regression, and remembers what each design scored.

    Workers try the designs that are likely to come next. Only those that do come are counted, so
    the search takes the same course on any number of workers.
    """

    def __init__(
        self,
        folds: Folds,
        linear: Design,
        seasons: Seasons | None,
        seed: int,
        progress: Callable[[float], None],
    ) -> None:
        self._folds = folds
        self._progress = progress
        self._linear = linear
        self._trials = Trials(folds, linear, seed, seasons)
        # Free runs use the first fold's model, and are judged by the part that it learned from.
        self._climatology = _climatology(self._trials.fitters[0].catalog, seasons, folds.horizon)
        self._judge = _Judge(self._trials, self._climatology, seed)
        self._delegate = Delegate(self._judge, FOLDS * folds.catalog.states.nbytes)
        self._errors: dict[Design, float] = {}
        self._costs: dict[Design, float] = {}  # of the designs whose error was low enough
        self._tried_ahead: dict[Design, _Outcome] = {}
        self._seconds: list[float] = []  # of each trial on the driver

    def finalists(self) -> dict[Design, float]:
        """The best designs with their forecast errors, or the regression alone.

        Clusters stay only if they forecast better, or if a run needs them to look like the record.
        """
        linear_cost = self._cost(self._linear, np.inf)
        if self._descend(self._cost) > _WORTHWHILE_CLUSTERS * linear_cost:
            return {self._linear: self._errors[self._linear]}
        best = sorted(self._costs, key=self._costs.__getitem__)[:_FINALISTS]
        if self._linear not in best and linear_cost < _LINEAR_STILL_IN_REACH * self._costs[best[0]]:
            best.append(self._linear)
        return {design: self._trials.careful_error(self._trials.fit(design)) for design in best}

    def _descend(self, cost_of: Callable[[Design, float], float]) -> float:
        """The least cost that a design with clusters reaches. Infinite if no start is promising."""
        linear_cost = self._costs.get(self._linear, np.inf)

        def starting_cost(design: Design) -> float:
            least = min(self._costs.values())
            return cost_of(design, min(_SLACK_OVER_LINEAR * linear_cost, _SLACK_OVER_BEST * least))

        snapshots = self._climatology.length
        grid = grid_for(self._folds, self._linear, snapshots)
        starts = starting_designs(grid, self._linear, snapshots, self._folds.horizon)
        start = min(starts, key=starting_cost)
        if start not in self._costs:
            return np.inf
        _, cost = descend(start, grid, cost_of, _WORTHWHILE_MOVE)
        return cost

    def _cost(self, design: Design, to_beat: float) -> float:
        """Infinite if the design cannot beat `to_beat`, or if the budget is used up."""
        if self._is_open(design) and len(self._errors) < _MOST_DESIGNS:
            error, cost = self._outcome(design, to_beat)
            self._errors[design] = error
            if cost is not None and error < to_beat:
                self._costs[design] = cost
            self._progress(len(self._errors) / (_MOST_DESIGNS + _FINAL_WORK))
        return self._costs.get(design, np.inf)

    def _is_open(self, design: Design) -> bool:
        # With a single candidate there is no choice, so a context would change nothing.
        is_pointless = design.context and design.candidates == 1
        return design not in self._errors and not is_pointless

    def _outcome(self, design: Design, to_beat: float) -> _Outcome:
        if design not in self._tried_ahead and len(self._seconds) >= _TIMED_TRIALS:
            self._try_ahead(design, to_beat)
        ahead = self._tried_ahead.pop(design, None)
        if ahead and (ahead.cost is not None or not ahead.error < to_beat):
            return ahead
        started = time.perf_counter()
        with one_blas_thread():
            outcome = self._judge((design, to_beat))
        self._seconds.append(time.perf_counter() - started)
        return outcome

    def _try_ahead(self, design: Design, to_beat: float) -> None:
        """On the workers if that repays: this design, and those that follow if each one fails."""
        trials_left = _MOST_DESIGNS - len(self._errors)
        at_once = min(self._delegate.workers, trials_left)
        seconds = trials_left * float(np.median(self._seconds[1:]))  # the first one compiles
        if not self._delegate.repays(seconds, speedup=at_once**_AHEAD_SCALING):
            return
        upcoming = {design: to_beat}

        def known_cost(other: Design, other_to_beat: float) -> float:
            if self._is_open(other) and other not in self._tried_ahead:
                upcoming.setdefault(other, other_to_beat)
            return self._costs.get(other, np.inf)

        self._descend(known_cost)
        tasks = list(upcoming.items())[:at_once]
        outcomes = self._delegate.on_workers("Local dynamics", [[task] for task in tasks])
        self._tried_ahead |= dict(zip(upcoming, outcomes, strict=False))


def _best_finalist(
    errors: dict[Design, float], fitter: Fitter, climatology: Climatology, seed: int
) -> Design:
    """The design with the least cost, given its forecast error, once it has the whole record."""

    def cost(design: Design) -> float:
        model = fitter.fit(design)
        steps = _run_length(climatology.length, design, _FINALIST_EFFORT)
        calibration_steps = int(_CALIBRATION_SHARE * steps)
        energy_error = climatology.energy_error(calibration_steps)
        if energy_error < _FINALIST_ENERGY_ERROR:
            model = calibrated(model, calibration_steps, _FINALIST_ROUNDS, seed)
        else:
            model = roughly_calibrated(model, calibration_steps, energy_error, seed)
        head_start = _WORTHWHILE_CLUSTERS if design.clusters == 1 else 1
        return _cost_of(errors[design], _faults(model, climatology, steps, seed)) * head_start

    designs = list(errors)
    if len(designs) == 1:
        return designs[0]
    return designs[np.argmin(side_by_side(cost, designs))]


def _climatology(catalog: Catalog, seasons: Seasons | None, horizon: int) -> Climatology:
    """Free runs are judged in the record's own scale, as the verdict will judge them."""
    return Climatology(seasons.restored_catalog(catalog) if seasons else catalog, horizon)


def _faults(model: LocalModel, climatology: Climatology, steps: int, seed: int) -> dict[str, float]:
    """Of a free run with other random numbers than those with which `seed` calibrated the model."""
    chunks = [chunk[:, :JUDGED_MODES] for chunk in model.free_run(steps, seed + 1)]
    return climatology.faults(np.concatenate(chunks))


def _cost_of(error: float, faults: Mapping[str, float]) -> float:
    return error + _FAULT_COST * max(error, _LEAST_ERROR) * sum(faults.values())


def _run_length(record_length: int, design: Design, effort: int, modes: int = 0) -> int:
    """Enough steps for statistics: fewer where a step costs much, but at least the record's."""
    per_candidate = CONTEXT_SHIFTS if design.context else _COMPARISONS_PER_CANDIDATE
    comparisons = design.clusters + design.window + design.candidates * per_candidate
    analog_work = _WORK_PER_COMPARISON * comparisons / design.follow
    regression_work = design.rank**2 * design.memory
    step_work = _WORK_PER_STEP + regression_work + analog_work + _WORK_PER_MODE * modes
    unit = min(_WORK_PER_EFFORT / step_work, _RECORD_LENGTHS_PER_EFFORT * record_length)
    return max(record_length, int(effort * unit))
