"""Where a simulation starts: in given clusters, or after given snapshots."""

import logging
from collections.abc import Callable
from typing import Any

import numpy as np

from cnm_dask.dynamics.network.visits import known_labels
from cnm_dask.dynamics.simulation import Start
from cnm_dask.dynamics.trajectories import Trajectories
from cnm_dask.errors import InputError
from cnm_dask.inference.new_times import last_trajectory, observed_record
from cnm_dask.inference.projecting import Projection
from cnm_dask.store.run import Run

log = logging.getLogger(__name__)


def observed_start(run: Run, start: Any, project: Callable[[Any], Projection]) -> Start:
    """`project` finds where snapshots lie among the model's fields."""
    if _is_labels(start, run.source["fields"]):
        return Start(known_labels(start, run.clusters.sizes["cluster"]))
    projection = project(start)
    timeline = projection.snapshots.timeline
    try:
        record = observed_record(run, projection.snapshots, projection.labels)
    except InputError:  # their stamps are of another kind, so they count as a step apart
        elapsed = np.arange(len(timeline.elapsed)) * run.time_step
        record = Trajectories(projection.labels, elapsed, timeline.trajectory, run.time_step)
    recent = last_trajectory(record, projection)
    return Start(
        recent.labels, recent.elapsed, recent.products, recent.time, date=timeline.last_date
    )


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
