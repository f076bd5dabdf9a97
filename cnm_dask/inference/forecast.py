"""An ensemble forecast, laid out like a simulation, with its spread and its probabilities."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from cnm_dask.data.clock import Clock
from cnm_dask.dynamics.interface import Path
from cnm_dask.dynamics.simulation import lead_attrs
from cnm_dask.dynamics.trajectories import Trajectories
from cnm_dask.errors import (
    InputError,
    require_members,
    require_model_steps,
    require_number,
    require_positive,
    require_steps,
)
from cnm_dask.inference.events import Event, event_of
from cnm_dask.inference.given_inputs import GivenInputs, Present
from cnm_dask.inference.new_times import last_trajectory, observed_record
from cnm_dask.inference.projecting import Projection, remoteness
from cnm_dask.store.run import Run

# A horizon of one step may fall short of it by rounding.
_ROUNDING = 1e-12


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
        require_members(self.members)
        if self.threshold is not None:
            require_number("threshold", self.threshold)

    def require_within_limits(self, run: Run, forecasts: int = 1) -> None:
        """The checks of size, which need no snapshot. `forecasts` is how many will be made."""
        require_steps("horizon", self.horizon, run.time_step)
        steps = forecasts * self.members * (self.horizon / run.time_step)
        request = f"Making {forecasts:,} forecast(s) of {self.members:,} member(s)"
        require_model_steps(request, steps, "Lower `members=` or `horizon=`.")


def forecast_ensemble(
    run: Run, projection: Projection, request: ForecastRequest, given: GivenInputs
) -> xr.Dataset:
    """Go on from the last of the projected snapshots. `CNM.forecast` describes the result."""
    require_one_step(run, request.horizon)
    simulator = run.simulator
    leads = simulator.times(request.horizon, None, request.members)
    record = observed_record(run, projection.snapshots, projection.labels)
    event, _ = event_of(run, projection.snapshots, request.component, request.threshold)
    _require_one_present(record)
    recent = last_trajectory(record, projection)

    inputs = None
    if recent.inputs is not None:
        present = Present.after(run, projection.snapshots.timeline)
        inputs = given.to_come(present, len(leads) - 1, recent.inputs[-1])

    seed = np.random.SeedSequence(request.seed)
    ahead = simulator.driven_by(inputs).go_on(recent, leads[-1], request.members, seed)
    fitted = Trajectories.of_pod(run.pod).states
    result = summarised(run, ahead.paths, leads, request.seed, event, recent.labels[-1]).assign(
        matched_history=ahead.matched,
        remoteness=remoteness(run, fitted, projection, slice(-ahead.used, None)),
    )
    result = simulator.with_inputs(result, leads, inputs, recent.inputs)
    return result.assign_coords(_time_coords(run, projection, record, leads))


def summarised(
    run: Run, paths: Sequence[Path], leads: np.ndarray, seed: int, event: Event, present_labels: Any
) -> xr.Dataset:
    """The paths with their statistics, as yet without stamps.

    `present_labels` is the cluster at lead 0, of all members or of each.
    """
    simulator = run.simulator
    result = simulator.as_dataset(paths, leads, seed)
    labels = result["label"].values.copy()
    labels[:, 0] = present_labels
    n_clusters = run.clusters.sizes["cluster"]
    counts = np.array([np.bincount(at_lead, minlength=n_clusters) for at_lead in labels.T])

    level, at_fields = event.in_fields(simulator.dynamics)
    signals = np.array([path.through(at_fields[:, None], leads)[:, 0] for path in paths])
    is_above = level + signals > event.threshold
    has_been_above = np.logical_or.accumulate(is_above, axis=1)

    coefficients = result["coefficients"]
    result = result.assign(
        ensemble_mean=coefficients.mean("member").compute(),
        ensemble_spread=coefficients.var("member").sum("mode").compute() ** 0.5,
        cluster_probability=(("time", "cluster"), counts / len(paths)),
        exceedance=("time", is_above.mean(axis=0), event.attrs),
        exceedance_so_far=("time", has_been_above.mean(axis=0), event.attrs),
    )
    return result.assign_coords(
        lead=("time", leads, lead_attrs(run.clock)),
        label=(("member", "time"), labels),
        cluster=np.arange(n_clusters),
    )


def _time_coords(
    run: Run, projection: Projection, record: Trajectories, leads: np.ndarray
) -> dict[str, Any]:
    """Stamps that carry on those of the recent snapshots, and so the phase of their cycle."""
    last_date = projection.snapshots.timeline.last_date
    if last_date is not None and run.clock.origin is not None:
        return run.simulator.time_coords(leads, last_date)
    present = record.elapsed[-1] if projection.times is None else projection.times[-1]
    return {"time": ("time", present + leads, Clock(run.clock.unit).attrs)}


def require_one_step(run: Run, horizon: float) -> None:
    if horizon < run.time_step * (1 - _ROUNDING):
        step = f"{run.time_step:.4g} {run.clock.unit}".rstrip()
        raise InputError(f"The horizon {horizon:g} is less than one step, {step}. Raise it.")


def _require_one_present(record: Trajectories) -> None:
    """Trajectories may follow each other, as after a gap, but not run side by side."""
    is_last = record.trajectory == record.trajectory[-1]
    if (record.elapsed[~is_last] >= record.elapsed[is_last][0]).any():
        raise InputError(
            "The recent snapshots are several trajectories, such as an ensemble. Select one."
        )
