"""The event whose probability a forecast gives: a component above a threshold."""

import logging
from typing import Any

import numpy as np

from cnm_dask.data.snapshots import Snapshots
from cnm_dask.errors import InputError, require_number
from cnm_dask.fitting.component import Component, parse_component
from cnm_dask.store.run import Run
from cnm_dask.validation.skill import Event

log = logging.getLogger(__name__)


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
