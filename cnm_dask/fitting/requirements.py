"""What a fit asks of its record and its inputs, checked before any snapshot is read."""

import numpy as np

from cnm_dask.clustering.cost import require_affordable
from cnm_dask.data.input_rows import require_known
from cnm_dask.data.snapshots import Snapshots
from cnm_dask.dynamics.kinds import KINDS
from cnm_dask.dynamics.trajectories import Trajectories
from cnm_dask.errors import InputError
from cnm_dask.settings import AUTO, ModelSettings

# A transition time needs three visits, and so as many snapshots in a row.
_SHORTEST_TRAJECTORY = 3
# Local dynamics choose their design on held-out parts, and a shorter record has none to spare.
_FEWEST_FOR_LOCAL = 32


def require_dynamics_for_inputs(model: ModelSettings, has_cases: bool) -> None:
    if (model.inputs is not None or has_cases) and not KINDS[model.dynamics].is_continuous:
        raise InputError(
            f"The {model.dynamics} dynamics cannot learn from inputs or cases. Add "
            "`dynamics='local'`. To blend two records at fixed settings into a network, use "
            "`CNMc.fit`, the control-oriented model."
        )


def require_usable_inputs(snapshots: Snapshots) -> None:
    if snapshots.inputs is None:
        return
    require_known(snapshots.inputs, snapshots.timeline.stamps)
    for field in snapshots.fields:
        if taken := {"input", "inputs"} & {field.name, *field.dims, *field.coords}:
            raise InputError(
                f"The state uses the name {taken.pop()!r}, under which results hold their inputs. "
                "Rename it, or leave it out with `variables=`."
            )


def require_enough_snapshots(snapshots: Snapshots, model: ModelSettings | None) -> None:
    """Without a `model`, only the POD is wanted."""
    if snapshots.count < 2:
        raise InputError("The source has a single snapshot. Check the time axis (`time_dim=`).")
    if model is None:
        return
    _require_enough_for_dynamics(snapshots, model)
    if model.clusterer is None and model.n_clusters != AUTO:
        _require_enough_for_clusters(snapshots, int(model.n_clusters), model.rank)


def _require_enough_for_dynamics(snapshots: Snapshots, model: ModelSettings) -> None:
    timeline = snapshots.timeline
    longest = np.bincount(timeline.trajectory).max()
    if longest < _SHORTEST_TRAJECTORY:
        raise InputError(
            f"Each source or season is a trajectory of its own, and the longest has {longest} "
            "snapshot(s). If each file is one snapshot, say so with `time_dim='files'`."
        )
    if KINDS[model.dynamics].is_continuous and snapshots.count < _FEWEST_FOR_LOCAL:
        raise InputError(
            f"Local dynamics hold parts of the record out, and need {_FEWEST_FOR_LOCAL} "
            f"snapshots, not {snapshots.count}. Use a longer record, or `dynamics='network'`."
        )
    if model.max_lag is not None:
        times = Trajectories(timeline.elapsed, timeline.elapsed, timeline.trajectory, timeline.step)
        times.lag_count(model.max_lag)  # raises if the lag does not fit


def _require_enough_for_clusters(snapshots: Snapshots, n_clusters: int, rank: int | None) -> None:
    count = snapshots.count
    if n_clusters > count:
        raise InputError(
            f"The record has only {count} snapshots along {snapshots.time_dim!r}, too few "
            f"for {n_clusters} clusters. Use fewer clusters, or check the time axis."
        )
    require_affordable(n_clusters, count, min(count, snapshots.size, rank or count))
