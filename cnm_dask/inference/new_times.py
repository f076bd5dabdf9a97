"""The times of new snapshots, in the terms of the fitted record."""

import logging

import numpy as np

from cnm_dask.data.clock import Clock
from cnm_dask.data.snapshots import Snapshots
from cnm_dask.dynamics.interface import Observed
from cnm_dask.dynamics.trajectories import Trajectories
from cnm_dask.errors import InputError
from cnm_dask.inference.new_snapshots import counted_step
from cnm_dask.inference.projecting import Projection
from cnm_dask.store.run import Run

log = logging.getLogger(__name__)

# Steps may differ from the record's by this factor: more than months do, and less than strides.
_STEP_TOLERANCE = 1.25


def observed_record(run: Run, snapshots: Snapshots, labels: np.ndarray) -> Trajectories:
    """As `in_model_time`, with a warning if the step is another."""
    record = in_model_time(run, snapshots, labels)
    if has_other_step(run, record.step):
        log.warning(
            "These snapshots are %.4g apart, and the record's were %.4g. They will show other "
            "motions than the model knows, so sample them alike (`stride=`).",
            record.step,
            run.time_step,
        )
    return record


def has_other_step(run: Run, step: float) -> bool:
    return not 1 / _STEP_TOLERANCE < step / run.time_step < _STEP_TOLERANCE


def in_model_time(run: Run, snapshots: Snapshots, labels: np.ndarray) -> Trajectories:
    """Labels in place of states, and time in the model's unit."""
    timeline = snapshots.timeline
    new_clock = timeline.clock
    units_differ = new_clock.unit and run.clock.unit and new_clock.unit != run.clock.unit
    if not timeline.is_stamped:
        elapsed = timeline.elapsed * counted_step(run)
    elif new_clock.origin is not None and run.clock.origin is not None:
        elapsed = Clock(run.clock.unit, new_clock.origin).elapsed(timeline.stamps)
    elif new_clock.origin is not None or units_differ:
        raise InputError(
            "These snapshots count time in another way than the model's record did. Convert their "
            "stamps, or give their step in the model's unit as `dt=`."
        )
    else:
        elapsed = timeline.elapsed
    return Trajectories(labels, elapsed, timeline.trajectory, run.time_step).at_own_step()


def last_trajectory(record: Trajectories, projection: Projection) -> Observed:
    """The past from which a forecast or a simulation goes on."""
    rows = record.trajectory == record.trajectory[-1]
    time = None if projection.times is None else float(projection.times[-1])
    inputs = None if projection.inputs is None else projection.inputs[rows]
    return Observed(
        projection.labels[rows], record.elapsed[rows], projection.products[rows], time, inputs
    )
