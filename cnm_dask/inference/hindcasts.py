"""A held-out record, read as far as scoring forecasts needs it.

The projection that `predict` and `forecast` use interpolates across gaps, and so knows what came
after them. Here it only serves to recognise fitted snapshots, whose gaps were filled in that way.
Forecasts start from a second projection, in which each gap is filled from the past alone.
"""

import logging
from collections.abc import Callable
from contextlib import closing
from dataclasses import replace
from functools import partial

import numpy as np
import xarray as xr

from cnm_dask.dynamics.simulation import lead_attrs
from cnm_dask.errors import require_at_most
from cnm_dask.fitting.component import Component
from cnm_dask.inference.basis import centred_centroids
from cnm_dask.inference.events import event_of
from cnm_dask.inference.fitted_snapshots import warn_if_fitted
from cnm_dask.inference.forecast import ForecastRequest
from cnm_dask.inference.new_times import observed_record
from cnm_dask.inference.projecting import (
    Projection,
    coefficients_of,
    nearest_centroids,
    remoteness,
)
from cnm_dask.pod.dropouts import interpolation_notice
from cnm_dask.pod.point_series import PointSeries, filled_from_past
from cnm_dask.runtime.spooling import driver_memory
from cnm_dask.store.run import Run
from cnm_dask.validation.skill.held_out import Basis, Event, HeldOut
from cnm_dask.validation.skill.schedule import Schedule
from cnm_dask.validation.skill.summary import forecast_skill

log = logging.getLogger(__name__)

# A mode's coefficient is estimated from the known points if they hold this share of the mode. With
# less, other modes leak into the estimate; with more, few snapshots of a gappy field would count.
_LEAST_KNOWN_SHARE = 0.9
# One forecast holds each member's weights at each lead, their deviations, and a product of those.
_BYTES_PER_WEIGHT = 24


def score_forecasts(
    run: Run,
    projection: Projection,
    modes: Callable[[int], xr.Dataset],
    request: ForecastRequest,
    forecasts: int,
) -> xr.Dataset:
    """Score at most so many `forecasts`. `modes(n)` gives at least the leading n modes."""
    snapshots = projection.snapshots
    dynamics = run.simulator.dynamics
    training = run.training
    event, component = event_of(run, snapshots, request.component, request.threshold)
    labelled = observed_record(run, snapshots, projection.labels)
    coefficients = _stored_coefficients(run, projection)
    warn_if_fitted(run, training, labelled, projection, coefficients)

    most_fields = max(run.stored_modes, run.clusters.sizes["cluster"])
    series = PointSeries(snapshots, run.mean, run.weights or None, most_fields, projection.scratch)
    with closing(series):
        signal, true_signal = _signals(series, component, event, modes, projection, coefficients)
        gram = None if dynamics.is_continuous else projection.centroid_gram
        held = HeldOut(
            labelled=labelled,
            times=projection.times,
            modes=Basis(coefficients, None),
            model_fields=Basis(projection.products, gram),
            squared_norms=projection.squared_norms,
            coverage=np.ones(snapshots.count),
            signal=signal,
            true_signal=true_signal,
            squared_changes=series.squared_changes,
            inputs=projection.inputs,
        )
        if projection.has_gaps:
            held = _filled_from_past(run, held, series)
        states = (held.modes if run.modes else held.model_fields).products
        schedule = Schedule.of(held.labelled, states, dynamics.warm_up, request.horizon, forecasts)
        _require_room(run, request, schedule)
        skill = forecast_skill(
            training, dynamics, held, schedule, event, request.members, request.seed
        )
    skill["lead"].attrs = lead_attrs(run.clock)
    return skill.assign(remoteness=remoteness(run, training.record.states, projection, slice(None)))


def _require_room(run: Run, request: ForecastRequest, schedule: Schedule) -> None:
    """Only the schedule knows how many forecasts the record allows."""
    request.require_within_limits(run, len(schedule.origins))
    n_fields = run.simulator.dynamics.points.shape[0]
    member_bytes = _BYTES_PER_WEIGHT * n_fields * schedule.lags.shape[1]
    most_members = max(1, driver_memory() // member_bytes)
    cure = "Lower it or `horizon=`."
    require_at_most("members", request.members, most_members, "that fit into memory", cure)


def _stored_coefficients(run: Run, projection: Projection) -> np.ndarray:
    if run.dynamics_type.is_continuous:
        return projection.products
    if not run.modes:
        return projection.products[:, :0]
    with interpolation_notice(None):  # the projection has warned of any gaps
        return coefficients_of(run, projection.snapshots, run.modes, projection.scratch)


def _signals(
    series: PointSeries,
    component: Component,
    event: Event,
    modes: Callable[[int], xr.Dataset],
    projection: Projection,
    coefficients: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """`HeldOut.signal` and `HeldOut.true_signal`."""
    values = component.read(series.blocks)
    if values is not None:
        if not projection.has_gaps:
            return values, values
        trajectory = projection.snapshots.timeline.trajectory
        filled = filled_from_past(values[:, None] - event.mean, trajectory)[:, 0]
        return event.mean + filled, values

    number = component.index[0]
    if number < coefficients.shape[1] and not projection.has_gaps:
        return coefficients[:, number], coefficients[:, number]
    mode = modes(number + 1).isel(mode=[number])
    signal = series.products(mode)[:, 0]
    if not projection.has_gaps:
        return signal, signal
    products, known_share = series.known_part(mode)
    is_known = known_share >= _LEAST_KNOWN_SHARE
    if not is_known.any():
        log.warning(
            "Gaps hide %s in every snapshot, so it has no CRPS and no Brier score. Choose a single "
            "value as `component=`.",
            component.name,
        )
    return signal, products / np.where(is_known, known_share, np.nan)


def _filled_from_past(run: Run, held: HeldOut, series: PointSeries) -> HeldOut:
    """The same record, projected anew so that no row knows of a later one."""
    squared_norms, coverage = series.norms_and_coverage()
    coefficients = series.products(run.modes) if run.modes else held.modes.products
    modes = Basis(coefficients, None, partial(series.squared_errors_at_gaps, run.modes or None))

    centroids = run.clusters["centroid"].values
    gram = held.model_fields.gram
    if gram is None:
        model_fields = modes
        centroids = centroids[:, : run.stored_modes]
        gram = centroids @ centroids.T
        products = coefficients @ centroids.T
    elif run.stored_modes >= centroids.shape[1]:
        products = coefficients @ centroids.T

        def at_gaps(weights: np.ndarray, targets: np.ndarray) -> np.ndarray:
            return series.squared_errors_at_gaps(run.modes, weights @ centroids, targets)

        model_fields = Basis(products, gram, at_gaps)
    else:
        fields = centred_centroids(run)
        products = series.products(fields)
        model_fields = Basis(products, gram, partial(series.squared_errors_at_gaps, fields))

    labels, _ = nearest_centroids(products, squared_norms, gram)
    return replace(
        held,
        labelled=replace(held.labelled, states=labels),
        modes=modes,
        model_fields=model_fields,
        squared_norms=squared_norms,
        coverage=coverage,
    )
