"""The analysis of a fitted model: its question, checked, and the group that answers it."""

import logging
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from cnm_dask.analysis.bootstrap import LEVEL
from cnm_dask.analysis.cluster_statistics import (
    cluster_radii,
    cluster_statistics,
    long_lived_groups,
)
from cnm_dask.analysis.precursors import precursors
from cnm_dask.analysis.record import leading_modes, without_copies
from cnm_dask.analysis.significance import RegimeTest, significance
from cnm_dask.clustering.kmeans import misfits
from cnm_dask.dynamics.simulation import drawn
from cnm_dask.dynamics.trajectories import Trajectories
from cnm_dask.errors import (
    MOST_IN_INT64,
    InputError,
    require_integer,
    require_number,
    require_one_of,
    require_steps,
)
from cnm_dask.fitting.component import component_among
from cnm_dask.store.run import Run

log = logging.getLogger(__name__)

# The variables that are times, and so get the record's unit.
_TIMES = ("residence_time", "passage_time", "group_lifetime", "block_length", "lead")
# Modes with this share of the energy lack nothing but rounding errors.
_ALL_ENERGY = 1 - 1e-9
# Steps that agree this closely leave a series at even steps as good as the recorded one.
_STEP_TOLERANCE = 1e-3


def analyze(
    run: Run,
    target: int | Sequence[int] | None,
    component: str | None,
    threshold: float | None,
    lead: Any,
    groups: int | None,
    seed: int | None,
) -> xr.Dataset:
    """The group `/analysis`. `CNM.analyze` describes the arguments."""
    run.require_model()
    seed = drawn(run.settings["random_state"] if seed is None else seed)
    lead = run.clock.span(lead)
    if lead is not None:
        require_steps("lead", lead, run.time_step, MOST_IN_INT64)
    has_event = component is not None or threshold is not None
    _check_question(target is not None, has_event, lead, groups)

    states = Trajectories.of_pod(run.pod).states
    labels = run.clusters["label"].values
    attrs: dict[str, Any] = {}
    in_target = None
    if target is not None:
        in_target, attrs["target"] = _cluster_target(run, target)
    elif has_event:
        in_target, attrs["target"] = _event_target(run, states, component, threshold)

    leading = leading_modes(run.pod)
    record, is_original = without_copies(leading, labels)
    distinct = leading if is_original.all() else leading.where(is_original)

    variables = long_lived_groups(record, groups)
    if in_target is not None:
        variables |= precursors(record, in_target[is_original], lead, seed)
    variables |= cluster_statistics(record, seed)
    squared_distances = misfits(states, run.clusters["centroid"].values, labels)
    variables |= cluster_radii(record, squared_distances[is_original], seed)
    variables["count"] = ("cluster", np.bincount(labels))
    cycle_period = run.pod.attrs.get("cycle_period", 0.0)
    variables |= significance(RegimeTest(distinct, record.n_clusters, cycle_period, seed))

    numbers = np.arange(record.n_clusters)
    coords = {"cluster": numbers, "to_cluster": numbers, "bound": ["lower", "upper"]}
    analysis = xr.Dataset(variables, coords, attrs | {"level": LEVEL, "random_state": seed})
    for name, variable in analysis.variables.items():
        if str(name).removesuffix("_interval") in _TIMES:
            variable.attrs["time_unit"] = run.clock.unit
    return analysis


def _check_question(
    has_clusters: bool, has_event: bool, lead: float | None, groups: int | None
) -> None:
    if groups is not None:
        require_integer("groups", groups)
    if has_clusters and has_event:
        raise InputError("Give either `target=` or `component=` and `threshold=`, not both.")
    if lead is not None and not (has_clusters or has_event):
        raise InputError("A lead needs a target. Give `target=`, or `component=` and `threshold=`.")


def _cluster_target(run: Run, clusters: int | Sequence[int]) -> tuple[np.ndarray, str]:
    """A mask of the snapshots in these clusters, and its description."""
    chosen = list(clusters) if isinstance(clusters, range) else np.ravel(clusters).tolist()
    # An empty choice is refused like an unknown cluster.
    for cluster in chosen or [None]:
        require_one_of("cluster", cluster, range(run.clusters.sizes["cluster"]))
    noun = "clusters" if len(chosen) > 1 else "cluster"
    description = f"{noun} {', '.join(map(str, chosen))}"
    return np.isin(run.clusters["label"].values, chosen), description


def _event_target(
    run: Run, states: np.ndarray, component: str | None, threshold: float | None
) -> tuple[np.ndarray, str]:
    """A mask of the snapshots where a component exceeds a threshold, and its description."""
    default_threshold = run.validation["threshold"]
    default_component = default_threshold.attrs["long_name"]
    name, series = _component_series(run, states, component or default_component)
    if threshold is None:
        if name != default_component:
            raise InputError(f"Give a `threshold=` for the component {name}.")
        threshold = float(default_threshold)
    require_number("threshold", threshold)
    if not series.min() <= threshold < series.max():
        raise InputError(
            f"The record never crosses {threshold:.6g}: {name} runs from {series.min():.6g} to "
            f"{series.max():.6g}. Choose a `threshold=` between those."
        )
    return series > threshold, f"{name} above {threshold:.6g}"


def _component_series(run: Run, states: np.ndarray, text: str) -> tuple[str, np.ndarray]:
    """A component's name, and its values over the record from what the store holds."""
    layouts = run.source["fields"]
    shapes = {layout["source_name"]: tuple(layout["shape"]) for layout in layouts.values()}
    component = component_among(text, shapes)
    if component.field is None:
        return component.name, component.of_modes(states)
    field = list(layouts)[component.field]
    mean = float(run.mean[field][component.index])
    if np.isnan(mean):
        raise InputError(f"The component {component.name} is masked. Choose another.")
    validated = run.validation["series_data"]
    if validated.attrs["long_name"] == component.name and _covers_record(run, validated):
        return component.name, validated.values

    n_modes = run.stored_modes
    if not n_modes:
        raise InputError(f"The component {component.name} needs modes. Fit again with `n_modes=`.")
    share = float(run.pod["energy"][:n_modes].sum() / run.pod["total_energy"])
    if share < _ALL_ENERGY:
        log.warning(
            "%s is rebuilt from the %d stored modes, which hold %.1f %% of the energy, so its "
            "extremes may be too weak. Fit with more `n_modes=` to mend that.",
            component.name,
            n_modes,
            100 * share,
        )
    modes_at_point = run.modes[field][(slice(None), *component.index)].values
    return component.name, mean + states[:, :n_modes] @ modes_at_point


def _covers_record(run: Run, series: xr.DataArray) -> bool:
    """Validation keeps its component for the first trajectory, at even steps."""
    steps = np.diff(run.pod["elapsed"].values)
    is_even = np.allclose(steps, run.time_step, rtol=_STEP_TOLERANCE, atol=0)
    return series.size == run.pod.sizes["time"] and is_even and not run.control
