"""A held-out record, read as far as scoring forecasts needs it."""

import logging
from collections.abc import Callable
from contextlib import closing
from dataclasses import replace

import numpy as np
import xarray as xr

from cnm_dask.data.snapshots import Snapshots
from cnm_dask.dynamics.interface import Training
from cnm_dask.dynamics.simulation import lead_attrs
from cnm_dask.errors import require_integer
from cnm_dask.inference.events import event_of
from cnm_dask.inference.forecast import ForecastRequest
from cnm_dask.inference.new_times import observed_record
from cnm_dask.inference.projecting import Projection, coefficients_of, remoteness
from cnm_dask.pod import decompose
from cnm_dask.pod.blocks import Blocks
from cnm_dask.pod.dropouts import mend
from cnm_dask.pod.routes import plan_pod
from cnm_dask.runtime.checkpoints import Checkpoints
from cnm_dask.runtime.resources import present_resources
from cnm_dask.store.run import Run
from cnm_dask.validation.skill import HeldOut, forecast_skill

log = logging.getLogger(__name__)


def score_forecasts(
    run: Run,
    projection: Projection,
    modes: Callable[[int], xr.Dataset],
    request: ForecastRequest,
    forecasts: int,
) -> xr.Dataset:
    require_integer("forecasts", forecasts)
    snapshots, dynamics = projection.snapshots, run.simulator.dynamics
    event, component = event_of(run, snapshots, request.component, request.threshold)
    record = observed_record(run, snapshots, projection.labels)
    training = Training(run.pod, run.clusters, run.settings)
    _warn_if_fitted(training.record.states, projection)
    states, series = _own_pod(run, snapshots, component.read)
    coefficients = projection.products if dynamics.is_continuous else states[:, :0]
    if run.modes and not dynamics.is_continuous:
        coefficients = coefficients_of(run, snapshots, run.modes)
    if series is None and (mode := component.index[0]) < run.stored_modes:
        series = coefficients[:, mode]
    elif series is None:
        series = coefficients_of(run, snapshots, modes(mode + 1).isel(mode=[mode]))[:, 0]
    held = HeldOut(
        record, projection.products, coefficients, projection.squared_norms, states, series
    )
    asked = (request.horizon, request.members, forecasts, request.seed)
    skill = forecast_skill(training, dynamics, held, event, *asked)
    skill["lead"].attrs = lead_attrs(run.clock)
    return skill.assign(remoteness=remoteness(run, training.record.states, projection, slice(None)))


def _warn_if_fitted(fitted: np.ndarray, projection: Projection) -> None:
    """A snapshot of the record has that snapshot's exact norm, unless the POD was cut."""
    known = np.sort(np.einsum("ij,ij->i", fitted, fitted))
    low, high = (
        known.searchsorted(projection.squared_norms * (1 + side)) for side in (-1e-10, 1e-10)
    )
    if (share := np.mean(high > low)) > 0.1:
        log.warning(
            "%.0f %% of these snapshots are in the record that the model was fitted to, so the "
            "scores flatter it. Hold them out with `start=` and `stop=`.",
            100 * share,
        )


def _own_pod(
    run: Run, snapshots: Snapshots, read: Callable[[Blocks], np.ndarray | None]
) -> tuple[np.ndarray, np.ndarray | None]:
    """Persistence needs distances between held-out snapshots, which their own POD keeps whole."""
    fields = []
    for field in snapshots.fields:
        mean = run.mean[field.name].variable.chunk()
        metric = run.weights[field.name].variable if run.weights else 1.0
        fields.append(replace(field, weights=((mean.notnull() * metric).fillna(0),)))
    snapshots, settings = replace(snapshots, fields=tuple(fields)), run.settings
    with closing(Blocks(snapshots, plan_pod(snapshots, present_resources(), None))) as blocks:
        mend(blocks, settings["missing"])
        return decompose(blocks, "none", None, Checkpoints()).coefficients, read(blocks)
