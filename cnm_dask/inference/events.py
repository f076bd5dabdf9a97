"""The event whose probability a forecast gives: a component above a threshold."""

import logging

import numpy as np
import xarray as xr

from cnm_dask.data.snapshots import Snapshots
from cnm_dask.errors import InputError, require_number
from cnm_dask.fitting.component import Component, component_among, parse_component
from cnm_dask.store.run import Run
from cnm_dask.validation.skill.held_out import Event

log = logging.getLogger(__name__)


def event_of(
    run: Run, snapshots: Snapshots | None, name: str | None, threshold: float | None
) -> tuple[Event, Component]:
    """By default, the bursts that the model was validated on. `snapshots` give the units."""
    validated = run.validation["threshold"]
    validated_name = validated.attrs["long_name"]
    layouts = run.source["fields"]
    if snapshots is None:
        shapes = {layout["source_name"]: tuple(layout["shape"]) for layout in layouts.values()}
        component = component_among(name or validated_name, shapes)
    else:
        component = parse_component(name or validated_name, snapshots)
    if threshold is None and component.name != validated_name:
        raise InputError(f"Give a `threshold=` for the component {component.name}.")
    if threshold is not None:
        require_number("threshold", threshold)

    if component.field is None:
        mean = 0.0
        at_centroids = component.of_modes(run.clusters["centroid"].values)
        at_modes = 1.0 * (np.arange(run.stored_modes) == component.index[0])
    else:
        variable = (
            snapshots.fields[component.field].name if snapshots else list(layouts)[component.field]
        )
        mean = float(_values_at(run.mean, variable, component.index))
        at_centroids = _values_at(run.centroids, variable, component.index)
        at_modes = _values_at(run.modes, variable, component.index)
    if np.isnan(at_centroids).any():
        raise InputError(f"The component {component.name} is masked. Choose another.")
    if run.dynamics_type.is_continuous and component.field is None and not at_modes.any():
        raise InputError(f"{component.name} is not among the stored modes. Raise `n_modes=`.")

    limit = float(validated if threshold is None else threshold)
    event = Event(component.name, limit, mean, at_modes, at_centroids)
    # A default threshold that the record itself never passed is of no interest.
    if threshold is not None or run.validation["bursts_data"]:
        _warn_if_out_of_reach(run, event)
    return event, component


def _values_at(group: xr.Dataset, variable: str, index: tuple[int, ...]) -> np.ndarray:
    """One point's value in each field of a group, which may be absent."""
    return group[variable][(..., *index)].values if group else np.zeros(0)


def _warn_if_out_of_reach(run: Run, event: Event) -> None:
    if run.dynamics_type.is_continuous:
        coefficients = run.pod["coefficients"][:, : len(event.at_modes)].values
        highest = event.mean + (coefficients @ event.at_modes).max()
        states = "recorded state"
        cure = "Record for longer."
    else:
        highest = event.at_centroids.max()
        states = "centroid"
        cure = "More clusters resolve rarer states."
    if event.threshold > highest:
        log.warning(
            "No %s has %s above %.4g, so the model will hardly ever pass %.4g, whatever the "
            "real system does. %s",
            states,
            event.component,
            highest,
            event.threshold,
            cure,
        )
