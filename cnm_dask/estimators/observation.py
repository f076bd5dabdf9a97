"""New snapshots as a forecast sees them: their clusters, their times, and the signal to watch."""

import logging
from dataclasses import dataclass
from math import isfinite
from numbers import Real
from typing import Any

import numpy as np
import xarray as xr

from cnm_dask.base.clock import Clock
from cnm_dask.clustering import misfits
from cnm_dask.errors import InputError
from cnm_dask.forecasting.openings import Forecaster
from cnm_dask.run import Run
from cnm_dask.snapshots import Snapshots
from cnm_dask.validation.record import Record
from cnm_dask.workflows.component import Component, parse_component
from cnm_dask.workflows.transforms import Placement

log = logging.getLogger(__name__)

_FAR = 1.5
_OTHER_STEP = 1.25


@dataclass(frozen=True)
class Event:
    """A component above a threshold."""

    component: Component
    threshold: float
    at_centroids: np.ndarray

    @property
    def attrs(self) -> dict[str, Any]:
        return {"component": self.component.name, "threshold": self.threshold}


def forecaster_of(run: Run) -> Forecaster:
    pod = run.groups["pod"]
    labels = run.groups["clusters"]["label"].values
    record = Record(labels, pod["elapsed"].values, pod["trajectory"].values, run.time_step)
    return Forecaster(
        run.network, record.split(labels), record.split(record.elapsed), run.time_step
    )


def observed_record(run: Run, snapshots: Snapshots, labels: np.ndarray) -> Record:
    """Labels in place of states, and time in the model's unit."""
    timeline = snapshots.timeline
    elapsed, theirs, ours = timeline.elapsed, timeline.clock, run.clock
    if not timeline.is_stamped:
        elapsed = elapsed * run.time_step / run.attrs["settings"]["stride"]
    elif theirs.origin is not None and ours.origin is not None:
        elapsed = Clock(ours.unit, theirs.origin).elapsed(timeline.stamps)
    elif theirs.origin is not None or (theirs.unit and ours.unit and theirs.unit != ours.unit):
        raise InputError(
            "These snapshots count time in another way than the model's record did. Convert their "
            "stamps, or give their step in the model's unit as dt."
        )
    record = Record(labels, elapsed, timeline.trajectory, run.time_step).at_own_step()
    if not 1 / _OTHER_STEP < record.step / run.time_step < _OTHER_STEP:
        log.warning(
            "These snapshots are %.4g apart, and the record's were %.4g. They will show other "
            "visits than the model knows, so sample them alike (--stride).",
            *(record.step, run.time_step),
        )
    return record


def lead_attrs(run: Run) -> dict[str, str]:
    """Under the name `units`, xarray would decode leads in hours or days as durations."""
    return {"long_name": "lead time", "time_unit": run.clock.unit}


def remoteness(run: Run, fitted: np.ndarray, placement: Placement, used: slice) -> float:
    """The largest distance from a centroid, over that of the `fitted` states. Warns if far."""
    pod, clusters = run.groups["pod"], run.groups["clusters"]
    centroids, labels = clusters["centroid"].values, clusters["label"].values
    inside = misfits(fitted, centroids, labels).max()
    total = float(pod["total_energy"])
    usual = inside + max(total - float(pod["energy"].sum()), 1e-9 * total)
    ratio = float(np.sqrt(placement.misfits[used].max() / usual))
    if ratio > _FAR:
        log.warning(
            "These snapshots lie up to %.1f times as far from any centroid as the record ever did. "
            "The model has not seen such states, so do not trust its forecast.",
            ratio,
        )
    return ratio


def event_of(run: Run, snapshots: Snapshots, name: str | None, threshold: float | None) -> Event:
    """By default, the bursts that the model was validated on."""
    validated = run.groups["validation"]["threshold"]
    component = parse_component(name or validated.attrs["long_name"], snapshots)
    if threshold is None and component.name != validated.attrs["long_name"]:
        raise InputError(f"Give a --threshold for the component {component.name}.")
    if threshold is not None and not (isinstance(threshold, Real) and isfinite(threshold)):
        raise InputError(f"threshold must be a number, not {threshold!r}.")
    if component.field is None:
        values = component.of_modes(run.groups["clusters"]["centroid"].values)
    else:
        field: xr.DataArray = run.groups["centroids"][snapshots.fields[component.field].name]
        values = field[(slice(None), *component.index)].values
    if np.isnan(values).any():
        raise InputError(f"The component {component.name} is masked. Choose another.")
    matters = threshold is not None or bool(run.groups["validation"]["bursts_data"])
    threshold = float(validated if threshold is None else threshold)
    if matters and threshold > values.max():
        log.warning(
            "No centroid has %s above %.4g, so the model will hardly ever pass %.4g, whatever the "
            "real system does. More clusters resolve rarer states.",
            *(component.name, values.max(), threshold),
        )
    return Event(component, threshold, values)
