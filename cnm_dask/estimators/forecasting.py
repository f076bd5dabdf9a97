"""An ensemble forecast, laid out like a simulation."""

from dataclasses import dataclass

import numpy as np
import xarray as xr

from cnm_dask.base.clock import Clock
from cnm_dask.errors import InputError, require_integer, require_positive, require_seed
from cnm_dask.forecasting.observation import (
    event_of,
    forecaster_of,
    lead_attrs,
    observed_record,
    remoteness,
)
from cnm_dask.network.flights import fly
from cnm_dask.network.visits import visit_starts
from cnm_dask.run import Run
from cnm_dask.simulation import as_simulation, simulated_times
from cnm_dask.workflows.learning import record_of
from cnm_dask.workflows.transforms import Placement


@dataclass(frozen=True)
class Outlook:
    """What is asked of a forecast. `horizon` is in the record's time unit."""

    horizon: float
    members: int
    component: str | None
    threshold: float | None
    interpolation: str
    seed: int | None

    def __post_init__(self) -> None:
        require_positive("horizon", self.horizon)
        require_integer("members", self.members)
        require_seed(self.seed)


def forecast(run: Run, placement: Placement, outlook: Outlook) -> xr.Dataset:
    if outlook.horizon < run.time_step * (1 - 1e-12):
        step = f"{run.time_step:.4g} {run.clock.unit}".rstrip()
        raise InputError(
            f"The horizon {outlook.horizon:g} is less than one step, {step}. Raise it."
        )
    snapshots, leads = placement.snapshots, simulated_times(run, outlook.horizon, None)
    event = event_of(run, snapshots, outlook.component, outlook.threshold)
    record = observed_record(run, snapshots, placement.labels)
    labels, elapsed = record.split(record.states)[-1], record.split(record.elapsed)[-1]
    if (record.elapsed[: -len(elapsed)] >= elapsed[0]).any():
        raise InputError(
            "The recent snapshots are several trajectories, such as an ensemble. Select one."
        )
    seed = np.random.SeedSequence(outlook.seed)
    walks, matched = forecaster_of(run).walks(labels, elapsed, leads[-1], outlook.members, seed)
    used = slice(visit_starts(labels)[-max(1, matched)] - len(labels), None)

    result = as_simulation(run, walks, leads, outlook.interpolation, outlook.seed)
    coefficients, size = result["coefficients"], len(event.at_centroids)
    visited = np.array([walk.cluster_at(leads) for walk in walks])
    visited[:, 0] = labels[-1]
    signal = [fly(w, event.at_centroids[:, None], leads, outlook.interpolation) for w in walks]
    above = np.array(signal)[..., 0] > event.threshold
    result = result.assign(
        ensemble_mean=coefficients.mean("member").compute(),
        ensemble_spread=coefficients.var("member").sum("mode").compute() ** 0.5,
        cluster_probability=(
            ("time", "cluster"),
            [np.bincount(now, minlength=size) / len(walks) for now in visited.T],
        ),
        exceedance=("time", above.mean(axis=0), event.attrs),
        exceedance_so_far=(
            "time",
            np.logical_or.accumulate(above, axis=1).mean(axis=0),
            event.attrs,
        ),
        matched_history=matched,
        remoteness=remoteness(run, record_of(run.groups["pod"]).states, placement, used),
    )
    if snapshots.timeline.is_stamped and snapshots.timeline.clock.origin is not None:
        times = Clock(run.clock.unit, snapshots.timeline.stamps[-1]).stamps(leads)
    else:
        times = elapsed[-1] + leads
    unit = {"units": run.clock.unit} if run.clock.unit else {}
    return result.assign_coords(
        time=("time", times, unit if times.dtype.kind == "f" else {}),
        lead=("time", leads, lead_attrs(run)),
        cluster=np.arange(size),
    )
