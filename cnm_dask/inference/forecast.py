"""An ensemble forecast, laid out like a simulation."""

from dataclasses import dataclass

import numpy as np
import xarray as xr

from cnm_dask.data.clock import Clock
from cnm_dask.dynamics.simulation import lead_attrs
from cnm_dask.dynamics.trajectories import Trajectories
from cnm_dask.errors import InputError, require_integer, require_positive
from cnm_dask.inference.events import event_of
from cnm_dask.inference.new_times import last_trajectory, observed_record
from cnm_dask.inference.projecting import Projection, remoteness
from cnm_dask.store.run import Run


@dataclass(frozen=True)
class ForecastRequest:
    """What is asked of a forecast. `horizon` is in the record's time unit."""

    horizon: float
    members: int
    component: str | None
    threshold: float | None
    seed: int

    def __post_init__(self) -> None:
        require_positive("horizon", self.horizon)
        require_integer("members", self.members)


def forecast_ensemble(run: Run, projection: Projection, request: ForecastRequest) -> xr.Dataset:
    if request.horizon < run.time_step * (1 - 1e-12):
        step = f"{run.time_step:.4g} {run.clock.unit}".rstrip()
        raise InputError(
            f"The horizon {request.horizon:g} is less than one step, {step}. Raise it."
        )
    snapshots, simulator = projection.snapshots, run.simulator
    leads, record = (
        simulator.times(request.horizon, None, request.members),
        observed_record(run, snapshots, projection.labels),
    )
    event, _ = event_of(run, snapshots, request.component, request.threshold)
    recent = last_trajectory(record, projection)
    elapsed = record.elapsed[-len(recent.labels) :]
    if (record.elapsed[: -len(elapsed)] >= elapsed[0]).any():
        raise InputError(
            "The recent snapshots are several trajectories, such as an ensemble. Select one."
        )
    seed = np.random.SeedSequence(request.seed)
    ahead = simulator.dynamics.go_on(recent, leads[-1], request.members, seed)
    result = simulator.as_dataset(ahead.paths, leads, request.seed)
    coefficients, size = result["coefficients"], len(event.at_centroids)
    visited = result["label"].values.copy()
    level, values = event.in_fields(simulator.dynamics)
    signals = [path.through(values[:, None], leads)[:, 0] for path in ahead.paths]
    above = level + np.array(signals) > event.threshold
    visited[:, 0] = recent.labels[-1]
    fitted = Trajectories.of_pod(run.pod).states
    result = result.assign(
        ensemble_mean=coefficients.mean("member").compute(),
        ensemble_spread=coefficients.var("member").sum("mode").compute() ** 0.5,
        cluster_probability=(
            ("time", "cluster"),
            [np.bincount(now, minlength=size) / len(visited) for now in visited.T],
        ),
        exceedance=("time", above.mean(axis=0), event.attrs),
        exceedance_so_far=(
            "time",
            np.logical_or.accumulate(above, axis=1).mean(axis=0),
            event.attrs,
        ),
        matched_history=ahead.matched,
        remoteness=remoteness(run, fitted, projection, slice(-ahead.used, None)),
    )
    times = {"time": ("time", elapsed[-1] + leads, Clock(run.clock.unit).attrs)}
    if (date := snapshots.timeline.last_date) is not None and run.clock.origin is not None:
        times = simulator.time_coords(leads, date)
    return result.assign_coords(times).assign_coords(
        lead=("time", leads, lead_attrs(run.clock)),
        label=(("member", "time"), visited),
        cluster=np.arange(size),
    )
