"""New snapshots as a forecast sees them: their clusters, their times, and the signal to watch."""

import logging
from typing import Any

import numpy as np

from cnm_dask.clustering.kmeans import misfits
from cnm_dask.data.clock import Clock
from cnm_dask.data.snapshots import Snapshots
from cnm_dask.dynamics.trajectories import Trajectories
from cnm_dask.errors import InputError, require_number
from cnm_dask.fitting.component import Component, parse_component
from cnm_dask.inference.transforms import Placement
from cnm_dask.store.run import Run
from cnm_dask.validation.skill import Event

log = logging.getLogger(__name__)

_FAR = 1.5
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


def remoteness(run: Run, fitted: np.ndarray, placement: Placement, used: slice) -> float:
    """The largest distance from a centroid, over that of the `fitted` states. Warns if far."""
    pod, clusters = run.pod, run.clusters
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


def event_of(
    run: Run, snapshots: Snapshots, name: str | None, threshold: float | None
) -> tuple[Event, Component]:
    """By default, the bursts that the model was validated on."""
    validated = run.validation["threshold"]
    component = parse_component(name or validated.attrs["long_name"], snapshots)
    if threshold is None and component.name != validated.attrs["long_name"]:
        raise InputError(f"Give a `threshold=` for the component {component.name}.")
    if threshold is not None:
        require_number("threshold", threshold)
    mean: Any
    if component.field is None:
        mean, at_centroids = 0.0, component.of_modes(run.clusters["centroid"].values)
        at_modes = 1.0 * (np.arange(run.stored_modes) == component.index[0])
    else:
        field = snapshots.fields[component.field].name
        mean, at_centroids, at_modes = (
            group[field][(..., *component.index)].values if group else np.zeros(0)
            for group in (run.mean, run.centroids, run.modes)
        )
    if np.isnan(at_centroids).any():
        raise InputError(f"The component {component.name} is masked. Choose another.")
    matters = threshold is not None or bool(run.validation["bursts_data"])
    threshold = float(validated if threshold is None else threshold)
    event = Event(component.name, threshold, float(mean), at_modes, at_centroids)
    if not run.dynamics_type.is_continuous:
        where, most, cure = "centroid", at_centroids.max(), "More clusters resolve rarer states."
    elif at_modes.any() or component.field is not None:
        recorded = run.pod["coefficients"][:, : len(at_modes)].values @ at_modes
        where, most, cure = "recorded state", mean + recorded.max(), "Record for longer."
    else:
        raise InputError(f"{component.name} is not among the stored modes. Raise `n_modes=`.")
    if matters and threshold > most:
        log.warning(
            "No %s has %s above %.4g, so the model will hardly ever pass %.4g, whatever the "
            "real system does. %s",
            *(where, component.name, most, threshold, cure),
        )
    return event, component
