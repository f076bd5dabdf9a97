"""The options that several commands share, and their Python form."""

import json
from contextlib import AbstractContextManager, nullcontext, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from cnm_dask.compute import cluster
from cnm_dask.errors import InputError

# Threads do the arithmetic as fast as processes, and below this size their start-up shows.
_SMALL_BYTES = 8_000_000_000


def option(panel: str | None, metavar: str, text: str, *names: str) -> Any:
    return Option(*names, metavar=metavar, help=text, rich_help_panel=panel)


def output(metavar: str, text: str) -> Any:
    return option(None, metavar, text, "--output", "-o")


Sources = Annotated[
    list[str],
    Argument(
        metavar="SOURCE...",
        help="Zarr, NetCDF, HDF5, NumPy, MATLAB, text or VTK files, globs, or an OpenFOAM case.",
    ),
]
RunStore = Annotated[str, Argument(metavar="RUN.zarr", help="A run store.")]
RunOutput = Annotated[str, output("RUN.zarr", "The store to write.")]
Overwrite = Annotated[bool, Option("--overwrite", help="Replace an earlier result.")]
DryRun = Annotated[bool, Option("--dry-run", help="Print the plan and its cost, and stop.")]
Debug = Annotated[bool, Option("--debug", help="Show the traceback of an error.")]
Members = Annotated[int, option(None, "E", "Independent paths to draw.")]
MinCount = Annotated[int, option("Model", "C", "Use the longest history seen at least C times.")]
Seed = Annotated[int, option("Model", "S", "The same input and seed give the same result.")]
OwnSeed = Annotated[int | None, option("Model", "S", "Of the random paths. Default: the model's.")]
MaxLag = Annotated[
    float | None, option("Validation", "T", "Score up to this lag. Default: about ten periods.")
]
Scratch = Annotated[
    str | None,
    option("Where it runs", "DIR", "A shared folder for staging. Default: beside the output."),
]


@dataclass(frozen=True)
class Times:
    time_dim: Annotated[
        str | None,
        option("Data", "NAME", "The time dimension, a bare array's axis, or 'files'."),
    ] = None
    dt: Annotated[
        float | None, option("Data", "X", "The time between snapshots. Default: from the data.")
    ] = None
    start: Annotated[
        str | None, option("Data", "TIME", "The first time to use, as a number or a date.")
    ] = None
    stop: Annotated[str | None, option("Data", "TIME", "The last time to use.")] = None
    stride: Annotated[int, option("Data", "N", "Use every N-th snapshot.")] = 1

    def settings(self) -> dict[str, Any]:
        return vars(self) | {"time_dim": self.time_dim and number_or_word(self.time_dim)}


@dataclass(frozen=True)
class Data(Times):
    variables: Annotated[
        str | None, option("Data", "u,v", "Default: every numeric variable along time.")
    ] = None
    ensemble_dim: Annotated[
        str | None,
        option("Data", "NAME", "A dimension of trajectories, or 'none'. Default: by its name."),
    ] = None
    missing: Annotated[
        str, option("Data", "HOW", "For NaN that moves: refuse, drop-points or interpolate.")
    ] = "refuse"

    def settings(self) -> dict[str, Any]:
        names = self.variables and [n.strip() for n in self.variables.split(",") if n.strip()]
        return super().settings() | {"variables": names}


@dataclass(frozen=True)
class Pod:
    weights: Annotated[
        str | None,
        option("POD", "NAME", "A variable of cell volumes, 'grid', 'coslat', or u=NAME,v=NAME."),
    ] = None
    scale: Annotated[
        str, option("POD", "none|variable|point", "Give each variable or point unit variance.")
    ] = "none"
    rank: Annotated[int | None, option("POD", "R", "Coefficients to keep. Default: all.")] = None
    modes: Annotated[int, option("POD", "N", "Spatial modes to write.")] = 16

    def settings(self) -> dict[str, Any]:
        weights: Any = self.weights
        if weights and "=" in weights:
            pairs = [entry.split("=") for entry in weights.split(",")]
            if any(len(pair) != 2 for pair in pairs):
                raise InputError(f"Cannot read --weights {weights}. Write it as u=NAME,v=NAME.")
            weights = {variable.strip(): name.strip() for variable, name in pairs}
        return {"weights": weights, "scale": self.scale, "rank": self.rank, "n_modes": self.modes}


@dataclass(frozen=True)
class Model:
    clusters: Annotated[str, option("Model", "K|auto", "The number of centroids.")] = "10"
    order: Annotated[str, option("Model", "L|auto", "The past visits that decide the next.")] = "1"
    min_count: MinCount = 1
    interpolation: Annotated[
        str, option("Model", "spline|linear", "The flight between centroids.")
    ] = "spline"
    seed: Seed = 0
    max_lag: MaxLag = None
    component: Annotated[
        str | None,
        option("Validation", "NAME", "For density and bursts: a series, as z, u[3,5] or mode[0]."),
    ] = None
    threshold: Annotated[
        float | None, option("Validation", "X", "Of a burst. Default: mean + 3 deviations.")
    ] = None

    def settings(self) -> dict[str, Any]:
        values = vars(self) | {"order": number_or_word(self.order)}
        count, seed = number_or_word(values.pop("clusters")), values.pop("seed")
        return values | {"n_clusters": count, "random_state": seed}


@dataclass(frozen=True)
class Control:
    method: Annotated[
        str, option("Control", "map|paper", "Map the cases' paths, or propagate as in the paper.")
    ] = "map"
    neighbors: Annotated[int, option("Control", "N", "paper: centroids of each case to ask.")] = 1
    norm: Annotated[float, option("Control", "P", "paper: the norm in which they are near.")] = 2.0
    correction: Annotated[
        bool, option("Control", "", "paper: correct the position.", "--correction")
    ] = False
    tune: Annotated[
        bool, option("Control", "", "paper: choose those three on a held-out case.", "--tune")
    ] = False

    def settings(self) -> dict[str, Any]:
        values = dict(vars(self))
        return {"n_neighbors": values.pop("neighbors"), **values}


@dataclass(frozen=True)
class Outlook:
    horizon: Annotated[float, option(None, "T", "How far ahead, in the record's time unit.")]
    component: Annotated[
        str | None, option("Event", "NAME", "As z, u[3,5] or mode[0]. Default: the model's.")
    ] = None
    threshold: Annotated[
        float | None, option("Event", "X", "The event is a value above it. Default: the model's.")
    ] = None


@dataclass(frozen=True)
class Where:
    workers: Annotated[
        int | None,
        option("Where it runs", "W", "Worker processes. Default: one per core; none if small."),
    ] = None
    memory_limit: Annotated[
        str | None, option("Where it runs", "1GB", "Memory of each worker.")
    ] = None
    scheduler: Annotated[
        str | None, option("Where it runs", "ADDRESS", "Join a running Dask cluster.")
    ] = None
    cluster_config: Annotated[
        Path | None, option("Where it runs", "FILE", "YAML: see cnm-dask cluster-config.")
    ] = None

    def before_all_else(self) -> AbstractContextManager[Any]:
        """Under MPI every rank runs the command, and all but one must turn aside at once."""
        if self.cluster_config is None:
            return nullcontext()
        from cnm_dask.compute.config import MPI, cluster_config

        chosen = cluster_config(
            self.cluster_config, self.workers, self.memory_limit, self.scheduler
        )
        return self._cluster() if chosen.kind == MPI else nullcontext()

    def for_data_of(self, nbytes: int) -> AbstractContextManager[Any]:
        from cnm_dask.execution.schedulers import is_relying_on_a_cluster

        if is_relying_on_a_cluster() or (self == Where() and nbytes < _SMALL_BYTES):
            return nullcontext()
        return self._cluster()

    def memory_per_task(self) -> int:
        """Without submitting a job."""
        from cnm_dask.compute.config import read_config
        from cnm_dask.execution import memory_per_task

        if self.cluster_config and (asked := read_config(self.cluster_config).memory_per_core):
            return asked
        with self.for_data_of(0):
            return memory_per_task()

    def _cluster(self) -> AbstractContextManager[Any]:
        local: dict[str, Any] = {"workers": self.workers, "memory_limit": self.memory_limit}
        return cluster(self.cluster_config, scheduler=self.scheduler, **local)


@dataclass(frozen=True)
class Storage:
    storage_option: Annotated[
        list[str] | None,
        option("Data", "KEY=VALUE", "For URLs, as in anon=true. May be repeated."),
    ] = None

    @property
    def options(self) -> dict[str, Any]:
        found: dict[str, Any] = {}
        for key, equals, value in (entry.partition("=") for entry in self.storage_option or ()):
            if not equals:
                raise InputError("Write each --storage-option as KEY=VALUE.")
            found[key] = {"true": True, "false": False}.get(value.lower(), value)
            with suppress(ValueError):
                found[key] = json.loads(value) if value.startswith("{") else found[key]
        return found


def number_or_word(text: str) -> Any:
    """The settings' own checks refuse a word that they do not know."""
    return int(text) if text.strip().removeprefix("-").isdecimal() else text


def parameter(text: str) -> tuple[float, ...]:
    try:
        return tuple(map(float, text.split(",")))
    except ValueError:
        raise InputError(
            f"{text!r} is no parameter. Write one number, or several as 1,2.5."
        ) from None


def cases(entries: list[str]) -> dict[tuple[float, ...], list[str]]:
    """Sources given for one parameter belong to one case."""
    found: dict[tuple[float, ...], list[str]] = {}
    for value, equals, source in (entry.partition("=") for entry in entries):
        if not (equals and source):
            raise InputError(f"Cannot read --case {value}. Write it as in --case 26=a.zarr.")
        found.setdefault(parameter(value), []).append(source)
    return found


def numbers(text: str | None) -> list[Any] | None:
    return None if text is None else [number_or_word(entry) for entry in text.split(",")]
