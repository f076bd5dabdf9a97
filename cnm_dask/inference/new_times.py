"""The times of new snapshots, on the fitted record's clock."""

import logging

import numpy as np

from cnm_dask.data.clock import Clock
from cnm_dask.data.snapshots import Snapshots
from cnm_dask.dynamics.interface import Observed
from cnm_dask.dynamics.trajectories import Trajectories
from cnm_dask.errors import InputError
from cnm_dask.inference.projecting import Projection
from cnm_dask.store.run import Run

log = logging.getLogger(__name__)

_OTHER_STEP = 1.25


def observed_record(run: Run, snapshots: Snapshots, labels: np.ndarray) -> Trajectories:
    """Labels in place of states, and time in the model's unit."""
    timeline = snapshots.timeline
    elapsed, theirs, ours = timeline.elapsed, timeline.clock, run.clock
    if not timeline.is_stamped:
        elapsed = elapsed * run.time_step / run.settings["stride"]
    elif theirs.origin is not None and ours.origin is not None:
        elapsed = Clock(ours.unit, theirs.origin).elapsed(timeline.stamps)
    elif theirs.origin is not None or (theirs.unit and ours.unit and theirs.unit != ours.unit):
        raise InputError(
            "These snapshots count time in another way than the model's record did. Convert their "
            "stamps, or give their step in the model's unit as `dt=`."
        )
    record = Trajectories(labels, elapsed, timeline.trajectory, run.time_step).at_own_step()
    if not 1 / _OTHER_STEP < record.step / run.time_step < _OTHER_STEP:
        log.warning(
            "These snapshots are %.4g apart, and the record's were %.4g. They will show other "
            "motions than the model knows, so sample them alike (`stride=`).",
            *(record.step, run.time_step),
        )
    return record


def last_trajectory(record: Trajectories, projection: Projection) -> Observed:
    own = record.trajectory == record.trajectory[-1]
    return Observed(projection.labels[own], record.elapsed[own], projection.products[own])
