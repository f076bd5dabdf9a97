"""The analysis of a fitted model: its question, checked, and the group that answers it."""

import logging
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from cnm_dask.analysis import answers
from cnm_dask.analysis.bootstrap import LEVEL
from cnm_dask.analysis.reality import reality_checks
from cnm_dask.clustering.kmeans import misfits
from cnm_dask.dynamics.simulation import drawn
from cnm_dask.dynamics.trajectories import Trajectories
from cnm_dask.errors import (
    InputError,
    require_integer,
    require_number,
    require_one_of,
    require_positive,
)
from cnm_dask.fitting.component import component_among
from cnm_dask.store.run import Run

log = logging.getLogger(__name__)

_TIMES = ("residence_time", "passage_time", "group_lifetime", "block_length", "lead")


def analyze(
    run: Run,
    target: int | Sequence[int] | None,
    component: str | None,
    threshold: float | None,
    lead: Any,
    groups: int | None,
    seed: int | None,
) -> xr.Dataset:
    run.require_model()
    seed = drawn(run.settings["random_state"] if seed is None else seed)
    if (lead := run.clock.span(lead)) is not None:
        require_positive("lead", lead)
    if groups is not None:
        require_integer("groups", groups)
    states, labels = Trajectories.of_pod(run.pod).states, run.clusters["label"].values
    record = answers.Labels(labels, run.pod["trajectory"].values, run.time_step, seed)
    found, attrs = answers.long_lived_groups(record, groups), dict[str, Any]()
    if target is not None or component is not None or threshold is not None:
        inside, attrs["target"] = _target(run, states, target, component, threshold)
        found |= answers.precursors(record, inside, lead)
    elif lead is not None:
        raise InputError("A lead needs a target. Give `target=`, or `component=` and `threshold=`.")
    found |= answers.cluster_statistics(record)
    found |= answers.cluster_sizes(record, misfits(states, run.clusters["centroid"].values, labels))
    found |= reality_checks(states, labels, record.trajectory, seed)
    numbers = np.arange(record.size)
    coords = {"cluster": numbers, "to_cluster": numbers, "bound": ["lower", "upper"]}
    analysis = xr.Dataset(found, coords, attrs | {"level": LEVEL, "random_state": seed})
    for name, variable in analysis.variables.items():
        if str(name).removesuffix("_interval") in _TIMES:
            variable.attrs["time_unit"] = run.clock.unit
    return analysis


def _target(
    run: Run, states: np.ndarray, clusters: Any, component: str | None, threshold: float | None
) -> tuple[np.ndarray, str]:
    """A mask of the snapshots in the target, and its description."""
    if clusters is not None:
        if component is not None or threshold is not None:
            raise InputError("Give either `target=` or `component=` and `threshold=`, not both.")
        chosen = list(clusters) if isinstance(clusters, range) else np.ravel(clusters).tolist()
        for cluster in chosen or [None]:
            require_one_of("cluster", cluster, range(run.clusters.sizes["cluster"]))
        name = f"cluster{'s' * (len(chosen) > 1)} {', '.join(map(str, chosen))}"
        return np.isin(run.clusters["label"].values, chosen), name
    validated = run.validation["threshold"]
    name, series = _series(run, states, component or validated.attrs["long_name"])
    if threshold is None and name != validated.attrs["long_name"]:
        raise InputError(f"Give a `threshold=` for the component {name}.")
    threshold = float(validated) if threshold is None else threshold
    require_number("threshold", threshold)
    if not series.min() <= threshold < series.max():
        raise InputError(
            f"The record never crosses {threshold:.6g}: {name} runs from {series.min():.6g} to "
            f"{series.max():.6g}. Choose a `threshold=` between those."
        )
    return series > threshold, f"{name} above {threshold:.6g}"


def _series(run: Run, states: np.ndarray, text: str) -> tuple[str, np.ndarray]:
    """A component over the record, from what the store holds."""
    layouts = {own["source_name"]: own for own in run.source["fields"].values()}
    component = component_among(text, {name: tuple(own["shape"]) for name, own in layouts.items()})
    if component.field is None:
        return component.name, component.of_modes(states)
    name, stored = list(run.source["fields"])[component.field], run.stored_modes
    mean = float(run.mean[name][component.index])
    if np.isnan(mean):
        raise InputError(f"The component {component.name} is masked. Choose another.")
    kept = run.validation["series_data"]
    if kept.attrs["long_name"] == component.name and _is_whole(run, kept):
        return component.name, kept.values
    if not stored:
        raise InputError(f"The component {component.name} needs modes. Fit again with `n_modes=`.")
    share = float(run.pod["energy"][:stored].sum() / run.pod["total_energy"])
    if share < 1 - 1e-9:
        log.warning(
            "%s is rebuilt from the %d stored modes, which hold %.1f %% of the energy, so its "
            "extremes may be too weak. Fit with more `n_modes=` to mend that.",
            *(component.name, stored, 100 * share),
        )
    at_modes = run.modes[name][(slice(None), *component.index)].values
    return component.name, mean + states[:, :stored] @ at_modes


def _is_whole(run: Run, series: xr.DataArray) -> bool:
    """Validation keeps its component for the first trajectory, at even steps."""
    steps = np.diff(run.pod["elapsed"].values)
    is_even = np.allclose(steps, run.time_step, rtol=1e-3, atol=0)
    return series.size == run.pod.sizes["time"] and is_even and not run.control
