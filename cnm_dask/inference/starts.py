"""Where a simulation starts, in given clusters or after given snapshots, and what drives it."""

import logging
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from cnm_dask.dynamics.network.visits import known_labels
from cnm_dask.dynamics.simulation import Start
from cnm_dask.dynamics.trajectories import Trajectories
from cnm_dask.errors import InputError
from cnm_dask.inference.given_inputs import GivenInputs, Present, condition_names, input_names
from cnm_dask.inference.new_times import last_trajectory, observed_record
from cnm_dask.inference.projecting import Projection
from cnm_dask.store.run import Run

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class SimulationRequest:
    """What is asked of a simulation. `CNM.simulate` describes each."""

    duration: Any
    members: int
    dt: Any
    start: Any
    seed: int | None


def simulate_from(
    request: SimulationRequest, given: GivenInputs, project: Callable[[Any], Projection]
) -> xr.Dataset:
    """`project` finds where snapshots lie among the model's fields."""
    run = given.run
    simulator = run.simulator
    start = None
    present = None
    if request.start is not None and _is_labels(request.start, run.source["fields"]):
        start = Start(known_labels(request.start, run.clusters.sizes["cluster"]))
    elif request.start is not None:
        projection = project(request.start)
        start = _observed_start(run, projection)
        present = Present.after(run, projection.snapshots.timeline) if run.inputs else None

    last = None if start is None or start.inputs is None else start.inputs[-1]
    holds_conditions = last is not None and condition_names(run) == input_names(run)
    if not given.series and not holds_conditions:
        return simulator.simulate(
            request.duration, request.members, request.dt, start, request.seed
        )

    first_stamp = None if present else given.first_stamp()
    present = present or Present.at_first(run, first_stamp)
    duration = request.duration
    if duration is None and (reach := given.reach(present)):
        duration = reach * run.time_step
    end = simulator.times(duration, request.dt, request.members)[-1]
    inputs = given.to_come(present, simulator.steps_in(end), last)
    return simulator.simulate(
        duration, request.members, request.dt, start, request.seed, inputs, first_stamp
    )


def _observed_start(run: Run, projection: Projection) -> Start:
    timeline = projection.snapshots.timeline
    try:
        record = observed_record(run, projection.snapshots, projection.labels)
    except InputError:  # their stamps are of another kind, so they count as a step apart
        elapsed = np.arange(len(timeline.elapsed)) * run.time_step
        record = Trajectories(projection.labels, elapsed, timeline.trajectory, run.time_step)
    recent = last_trajectory(record, projection)
    return Start(**vars(recent), date=timeline.last_date)


def _is_labels(start: Any, fields: dict[str, Any]) -> bool:
    """Whole numbers in a row are clusters, unless the record's own snapshots look like that."""
    if isinstance(start, list | tuple | range):
        return all(np.ndim(entry) == 0 and _is_labels(entry, {}) for entry in start)
    if getattr(start, "name", None) in ("label", "visit_cluster"):
        return True
    if not hasattr(start, "dtype"):
        return isinstance(start, int)
    if start.dtype.kind not in "iu" or start.ndim > 1:
        return False
    integer_shapes = [
        layout["shape"] for layout in fields.values() if np.dtype(layout["dtype"]).kind in "iu"
    ]
    # It could be one snapshot of a field, or several of a single value.
    if start.ndim and (list(start.shape) in integer_shapes or [] in integer_shapes):
        log.warning("`start=` is taken for snapshots. To start from clusters, pass a list.")
        return False
    return True
