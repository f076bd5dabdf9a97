"""What `CNM.controller` does: it checks the request, rehearses it, and says what to expect."""

import logging
import pickle
from copy import deepcopy
from dataclasses import dataclass
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd
import xarray as xr

from cnm_dask.dynamics.interface import DynamicsWithInputs
from cnm_dask.errors import InputError, require_steps
from cnm_dask.inference.feedback.actuators import Actuators
from cnm_dask.inference.feedback.controller import Controller, compared_costs
from cnm_dask.inference.feedback.extent import Extent
from cnm_dask.inference.feedback.goal import Goal
from cnm_dask.inference.feedback.horizon import best_planner
from cnm_dask.inference.feedback.planner import Planner
from cnm_dask.inference.feedback.rehearsal import Comparison, Rehearsal
from cnm_dask.inference.feedback.senses import FieldSense, SensorSense
from cnm_dask.inference.feedback.stamps import Stamps
from cnm_dask.inference.forecast import require_one_step
from cnm_dask.inference.projecting import MOST_REMOTENESS
from cnm_dask.store.run import Run

log = logging.getLogger(__name__)

# The inputs have no hold if they take less than this share off the cost, or lower a signal by less
# than this share of its recorded spread.
_LEAST_GAIN = 0.05
# Short runs in one basin may differ by so many times the cost of the best.
_CHANCE_FACTOR = 10
# The slopes of a plan take memory in proportion to its steps.
_MOST_PLANNED_STEPS = 5_000

_Rehearsed = tuple[Planner, xr.Dataset, pd.DataFrame]
# Each model's last rehearsal, with all that it depended on. Users build one controller for each run
# of their plant, and a rehearsal takes seconds.
_LAST_REHEARSED: WeakKeyDictionary[Run, tuple[bytes, _Rehearsed]] = WeakKeyDictionary()


@dataclass(frozen=True)
class ControlRequest:
    """`horizon` is in the record's time unit."""

    target: Any
    component: str | None
    penalty: Any
    bounds: Any
    sensors: str | None
    horizon: float | None
    seed: int


def build_controller(run: Run, request: ControlRequest) -> Controller:
    if not run.inputs:
        raise InputError(
            "This model has no inputs, so there is nothing to control with. Record the plant under "
            "varying inputs, and fit it with `inputs=` and `dynamics='local'`."
        )
    steps = None if request.horizon is None else _steps(run, request.horizon)
    actuators = Actuators.of(run, request.penalty, request.bounds)
    name = request.sensors
    sense = FieldSense(run) if name is None else SensorSense(run, name, request.seed)
    goal = _goal(run, request, actuators)

    dynamics = run.simulator.dynamics
    assert isinstance(dynamics, DynamicsWithInputs)
    prior = dynamics.belief(actuators.rest)
    extent = Extent.of(run)
    errors = sense.error_covariance
    rehearsal = Rehearsal(dynamics, prior, goal, actuators, extent, errors, request.seed)
    task = pickle.dumps((goal, actuators, errors, steps, request.seed))
    if run not in _LAST_REHEARSED or _LAST_REHEARSED[run][0] != task:
        _LAST_REHEARSED[run] = task, _rehearsed(rehearsal, steps)
    planner, expected, law = deepcopy(_LAST_REHEARSED[run][1])
    controller = Controller(expected, law, planner, sense, prior, extent, Stamps(run))
    log.info("%s", controller)
    _warn(run, goal, expected, prior.is_linear)
    return controller


def _steps(run: Run, horizon: float) -> int:
    require_steps("horizon", horizon, run.time_step, _MOST_PLANNED_STEPS)
    require_one_step(run, horizon)
    return round(horizon / run.time_step)


def _goal(run: Run, request: ControlRequest, actuators: Actuators) -> Goal:
    if request.component is None:
        return Goal.of_field(run, request.target)
    goal = Goal.of_signal(run, request.component, request.target)
    is_unlimited = np.isinf(actuators.high - actuators.low) & (actuators.penalty == 0)
    if goal.is_lowered and is_unlimited.any():
        raise InputError(
            "Lowering a signal would take ever larger inputs. Give finite `bounds=`, a `penalty=`, "
            "or a `target=` to hold it at."
        )
    return goal


def _rehearsed(rehearsal: Rehearsal, steps: int | None) -> _Rehearsed:
    planner = best_planner(rehearsal) if steps is None else rehearsal.planner(steps)
    law = pd.DataFrame(rehearsal.law(planner), columns=rehearsal.actuators.names)
    law = law.rename_axis(index="cluster", columns="input")
    return planner, _expected(rehearsal.judged(planner), rehearsal.extent), law


def _expected(comparisons: list[Comparison], extent: Extent) -> xr.Dataset:
    weights = [each.weight for each in comparisons]
    runs = [each.controlled for each in comparisons]
    costs = [run.costs.mean() for run in runs]
    free_costs = [each.free.costs.mean() for each in comparisons]
    remoteness = [np.median([extent.remoteness(state) for state in run.path]) for run in runs]
    return xr.Dataset(
        {
            "cost": np.average(costs, weights=weights),
            "input_cost": np.average([run.input_costs.mean() for run in runs], weights=weights),
            "best_cost": min(costs),
            "worst_cost": max(costs),
            "uncontrolled_cost": np.average(free_costs, weights=weights),
            "remoteness": np.quantile(remoteness, 0.5, weights=weights, method="inverted_cdf"),
        },
        attrs={"comment": "The model's own opinion, from runs in closed loop on the model."},
    )


def _warn(run: Run, goal: Goal, expected: xr.Dataset, is_linear: bool) -> None:
    cost = float(expected["cost"])
    uncontrolled = float(expected["uncontrolled_cost"])
    scale = uncontrolled
    if goal.is_lowered:
        scale = goal.outputs(run.pod["coefficients"][:, : run.stored_modes].values).std()
    if not uncontrolled - cost > _LEAST_GAIN * scale:
        log.warning(
            "The inputs have next to no hold on this goal: even on the model, %s. Try wider "
            "`bounds=`, a lower `penalty=`, or other actuators.",
            compared_costs(expected),
        )
    best = float(expected["best_cost"])
    worst = float(expected["worst_cost"])
    by_chance = scale if goal.is_lowered else max(_CHANCE_FACTOR * best, _LEAST_GAIN * scale)
    if not is_linear and worst - best > by_chance:
        log.warning(
            "The outcome depends on where the plant starts: on the model, a step under control "
            "costs from %.4g to %.4g. Try wider `bounds=`, a lower `penalty=`, or another "
            "`horizon=`.",
            best,
            worst,
        )
    if expected["remoteness"] > MOST_REMOTENESS:
        log.warning(
            "Under this control the model leaves the recorded states, so its opinion means little. "
            "Record the plant nearer to the goal, and fit again."
        )
