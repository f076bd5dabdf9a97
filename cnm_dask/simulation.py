"""Simulations of a fitted model as datasets, and their fields."""

from collections.abc import Sequence
from math import floor
from typing import Any

import numpy as np
import xarray as xr
from dask.task_spec import Task

from cnm_dask.errors import InputError, require_integer, require_one_of, require_positive
from cnm_dask.execution import Graph
from cnm_dask.network import Visits
from cnm_dask.network.flights import INTERPOLATIONS, fly, nearby
from cnm_dask.pod.projection import superpose
from cnm_dask.run import Run

_CHUNK_VALUES = 1_000_000
_LOADED_BYTES = 100_000_000
_MOST_STEPS = 1e9


def simulate(
    run: Run,
    duration: float | None = None,
    *,
    members: int = 1,
    dt: float | None = None,
    start: int | Sequence[int] | None = None,
    interpolation: str = "spline",
    seed: int | None = 0,
) -> xr.Dataset:
    run.require_model()
    require_integer("members", members)
    require_one_of("interpolation", interpolation, INTERPOLATIONS)
    elapsed = simulated_times(run, run.clock.span(duration), run.clock.span(dt))
    walks = [
        run.network.walk(elapsed[-1], start=start, member=member, random_state=seed)
        for member in range(members)
    ]
    return as_simulation(run, walks, elapsed, interpolation, seed)


def as_simulation(
    run: Run, walks: list[Visits], elapsed: np.ndarray, interpolation: str, seed: int | None
) -> xr.Dataset:
    centroids = run.groups["clusters"]["centroid"]
    coefficients = _flown(walks, centroids.values, elapsed, interpolation)
    if coefficients.nbytes <= _LOADED_BYTES:
        coefficients = coefficients.compute(scheduler="synchronous")

    members, longest = len(walks), max(len(walk.time) for walk in walks)
    clusters, times = np.full((members, longest), -1, np.int32), np.full((members, longest), np.nan)
    for member, walk in enumerate(walks):
        clusters[member, : len(walk.time)], times[member, : len(walk.time)] = (
            walk.cluster,
            walk.time,
        )
    return xr.Dataset(
        {"coefficients": (("member", "time", "mode"), coefficients)},
        coords={
            "member": np.arange(members),
            "time": ("time", run.clock.stamps(elapsed), run.clock.attrs),
            "mode": centroids["mode"].values,
            "visit_cluster": (("member", "visit"), clusters),
            "visit_time": (("member", "visit"), times),
        },
        attrs={
            "model_id": run.attrs["model_id"],
            "interpolation": interpolation,
            "random_state": None if seed is None else int(seed),
        },
    )


def simulated_times(run: Run, duration: float | None, dt: float | None) -> np.ndarray:
    """From 0 to `duration` inclusive. By default, the length and step of the longest trajectory."""
    if duration is None:
        duration = (np.bincount(run.groups["pod"]["trajectory"].values).max() - 1) * run.time_step
    dt = run.time_step if dt is None else dt
    require_positive("duration", duration)
    require_positive("dt", dt)
    steps = duration / dt * (1 + 1e-12)
    if not 1 <= steps <= _MOST_STEPS:
        raise InputError(
            f"A duration of {duration:g} is {steps:.3g} steps of {dt:g}, and must be from 1 to "
            f"{_MOST_STEPS:.0e} steps. Give it in the record's time unit, or change dt."
        )
    return np.arange(floor(steps) + 1) * float(dt)


def walks_of(simulation: xr.Dataset) -> list[Visits]:
    clusters = np.atleast_2d(simulation["visit_cluster"].transpose(..., "visit").values)
    times = np.atleast_2d(simulation["visit_time"].transpose(..., "visit").values)
    return [Visits(c[c >= 0], t[c >= 0]) for c, t in zip(clusters, times, strict=True)]


def reconstruct(run: Run, simulation: xr.Dataset) -> xr.Dataset:
    """Lazy fields (member, time, ...): the weights of the centroids times their fields."""
    run.require_model()
    needed = {"visit_cluster", "visit_time", "time"}
    if not isinstance(simulation, xr.Dataset) or not needed <= set(simulation.coords):
        raise InputError(
            "reconstruct takes the Dataset that simulate or forecast returned, or a selection of "
            "its members and times. Reconstruct first and average afterwards, or use "
            "inverse_transform."
        )
    if simulation.attrs.get("model_id") != run.attrs["model_id"]:
        raise InputError("This simulation comes from another model. Reconstruct it with that one.")
    walks = walks_of(simulation)
    if "lead" in simulation.coords:
        elapsed = np.atleast_1d(simulation["lead"].values)
    else:
        elapsed = run.clock.elapsed(np.atleast_1d(simulation["time"].values))
    last = min(walk.time[-1] for walk in walks) + 1e-3 * run.time_step
    if not elapsed.size or elapsed.min() < 0 or elapsed.max() > last:
        raise InputError("Select times within the simulated span, or simulate for longer.")

    identity = np.eye(run.groups["clusters"].sizes["cluster"])
    flown = _flown(walks, identity, elapsed, simulation.attrs["interpolation"])
    amounts = xr.DataArray(flown, dims=("member", "time", "cluster"))
    amounts = amounts.squeeze([dim for dim in ("member", "time") if dim not in simulation.dims])
    kept = [name for name in ("member", "time", "lead") if name in simulation.coords]
    amounts = amounts.assign_coords({name: simulation[name].variable for name in kept})
    centroids = run.groups["centroids"]
    return xr.Dataset({name: superpose(amounts, centroids[name], "cluster") for name in centroids})


def _flown(
    walks: Sequence[Visits], points: np.ndarray, elapsed: np.ndarray, interpolation: str
) -> Any:
    """Lazy states (member, time, coordinate). A chunk carries only the visits that it needs."""
    graph, step = Graph(), max(1, _CHUNK_VALUES // points.shape[1])
    shared, name = graph.share("centroids", points), graph.key("flight")[0]
    stretches = [elapsed[start : start + step] for start in range(0, len(elapsed), step)]
    dt = elapsed[:2][-1]
    for number, times in enumerate(stretches):
        # Even times, which are the rule, need not travel in the graph.
        ticks = Task(None, _ticks, number * step, len(times), dt)
        argument = ticks if np.array_equal(ticks(), times) else times
        for member, walk in enumerate(walks):
            key, near = (name, member, number, 0), nearby(walk, times.min(), times.max())
            graph.tasks[key] = Task(key, _fly_member, near, shared, argument, interpolation)
    chunks = ((1,) * len(walks), tuple(map(len, stretches)), (points.shape[1],))
    return graph.as_array(name, chunks)


def _ticks(first: int, count: int, dt: float) -> np.ndarray:
    return np.arange(first, first + count) * dt


def _fly_member(*args: Any) -> np.ndarray:
    return fly(*args)[None]
