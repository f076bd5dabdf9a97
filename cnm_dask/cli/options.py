"""The options that several commands share, and their Python form."""

import json
import os
import re
from contextlib import AbstractContextManager, nullcontext, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from cnm_dask.cli.flags import Flags
from cnm_dask.errors import InputError
from cnm_dask.runtime.cluster import cluster
from cnm_dask.settings import (
    ControlSettings,
    DataSettings,
    ModelSettings,
    PodSettings,
    described,
    number_or_word,
)

if TYPE_CHECKING:
    from cnm_dask.runtime.resources import Resources

# Threads do the arithmetic as fast as processes, and below this size their start-up shows.
_SMALL_BYTES = 8_000_000_000


def option(panel: str | None, metavar: str, text: str, *names: str) -> Any:
    return Option(*names, metavar=metavar, help=text, rich_help_panel=panel)


def output(metavar: str, text: str) -> Any:
    return option(None, metavar, text, "--output", "-o")


_SOURCES_HELP = (
    "Files or globs of arrays, tables, meshes or images; a Zarr store; an OpenFOAM case."
)
Sources = Annotated[list[str], Argument(metavar="SOURCE...", help=_SOURCES_HELP)]
# For commands that can do without.
OptionalSources = Annotated[list[str] | None, Argument(metavar="[SOURCE...]", help=_SOURCES_HELP)]
RunStore = Annotated[str, Argument(metavar="RUN.zarr", help="A run store.")]
RunOutput = Annotated[str, output("RUN.zarr", "The store to write.")]
Overwrite = Annotated[bool, Option("--overwrite", help="Replace an earlier result.")]
DryRun = Annotated[bool, Option("--dry-run", help="Print the plan and its cost, and stop.")]
OwnCycle = Annotated[
    bool,
    Option("--own-cycle", help="Remove the source's own mean and cycle, and not the stored ones."),
]
Debug = Annotated[bool, Option("--debug", help="Show the traceback of an error.")]
Members = Annotated[int, option(None, "E", "The number of independent paths.")]
OwnSeed = Annotated[
    int | None, option("Model", "S", "The seed of the paths. Default: the model's.")
]
GivenInputs = Annotated[
    list[str] | None,
    option(
        None,
        "FILE|NAME=X",
        "The model's inputs: a file, or constants as jet=0.3,speed=2. May be repeated.",
    ),
]
Scratch = Annotated[
    str | None,
    option("Where it runs", "DIR", "A shared folder for staging. Default: beside the output."),
]


DataFlags = Annotated[dict, Flags(*described(DataSettings))]
PodFlags = Annotated[dict, Flags(*described(PodSettings))]
ModelFlags = Annotated[dict, Flags(*described(ModelSettings))]
ControlFlags = Annotated[dict, Flags(*described(ControlSettings))]
TimeFlags = Annotated[dict, Flags("time_dim", "dt", "start", "stop", "stride", "subset")]
SweepFlags = Annotated[dict, Flags("min_count", "max_lag", "random_state")]


@dataclass(frozen=True)
class Question:
    """What `forecast` and `skill` are asked."""

    horizon: Annotated[float, option(None, "T", "How far ahead, in the record's time unit.")]
    component: Annotated[
        str | None,
        option("Event", "NAME", "The signal, as z, u[3,5] or mode[0]. Default: the model's."),
    ] = None
    threshold: Annotated[
        float | None,
        option("Event", "X", "The event is that signal above this. Default: the model's."),
    ] = None


@dataclass(frozen=True)
class Where:
    """Where the work runs."""

    workers: Annotated[
        int | None,
        option(
            "Where it runs",
            "W",
            "Worker processes. Default: one per core, or none for a small record.",
        ),
    ] = None
    memory_limit: Annotated[
        str | None, option("Where it runs", "SIZE", "The memory of each worker, as in 2GB.")
    ] = None
    scheduler: Annotated[
        str | None, option("Where it runs", "ADDRESS", "Join a running Dask cluster.")
    ] = None
    cluster_config: Annotated[
        Path | None,
        option("Where it runs", "FILE", "A YAML file, as cnm-dask cluster-config prints them."),
    ] = None

    def before_all_else(self) -> AbstractContextManager[Any]:
        """Under MPI every rank runs the command, and all but one must turn aside at once.

        A mistake in these options is also refused here, before any work.
        """
        if self == Where():
            return nullcontext()
        from cnm_dask.runtime.cluster_config import MPI, cluster_config

        chosen = cluster_config(
            self.cluster_config, self.workers, self.memory_limit, self.scheduler
        )
        return self._cluster() if chosen.kind == MPI else nullcontext()

    def for_data_of(self, nbytes: int) -> AbstractContextManager[Any]:
        """The cluster for a job on so much data, or none if threads will do."""
        from cnm_dask.runtime.schedulers import is_relying_on_a_cluster

        if is_relying_on_a_cluster() or (self == Where() and nbytes < _SMALL_BYTES):
            return nullcontext()
        return self._cluster()

    def resources(self, nbytes: int) -> "Resources":
        """What a run on so much data would have, found without submitting a job."""
        from cnm_dask.runtime.cluster_config import read_config
        from cnm_dask.runtime.resources import present_resources, resources_of_jobs

        config = read_config(self.cluster_config) if self.cluster_config else None
        if config and config.memory_per_core:
            return resources_of_jobs(config.cores, config.memory_per_core)
        with self.for_data_of(nbytes):
            return present_resources()

    def _cluster(self) -> AbstractContextManager[Any]:
        return cluster(
            self.cluster_config,
            workers=self.workers,
            memory_limit=self.memory_limit,
            scheduler=self.scheduler,
        )


@dataclass(frozen=True)
class Storage:
    storage_option: Annotated[
        list[str] | None,
        option("Data", "KEY=VALUE", "For URLs, as in anon=true. May be repeated."),
    ] = None

    @property
    def options(self) -> dict[str, Any]:
        options = {}
        for entry in self.storage_option or ():
            key, equals, text = entry.partition("=")
            if not equals:
                raise InputError("Write each --storage-option as KEY=VALUE.")
            options[key] = _storage_value(text)
        return options


def _storage_value(text: str) -> Any:
    """A truth value, a dict that is written as JSON, or else the text."""
    if text.startswith("{"):
        with suppress(ValueError):
            return json.loads(text)
    return {"true": True, "false": False}.get(text.lower(), text)


def parameter(text: str) -> tuple[float, ...]:
    try:
        return tuple(map(float, text.split(",")))
    except ValueError:
        raise InputError(
            f"{text!r} is no parameter. Write one number, or several as 1,2.5."
        ) from None


def cases(entries: list[str]) -> dict[tuple[float, ...], list[str]]:
    """Sources given for one parameter belong to one case."""
    sources: dict[tuple[float, ...], list[str]] = {}
    for entry in entries:
        value, equals, source = entry.partition("=")
        if not (equals and source):
            raise InputError(f"Cannot read --case {value}. Write it as in --case 26=a.zarr.")
        sources.setdefault(parameter(value), []).append(source)
    return sources


def sources_or_cases(sources: list[str] | None, entries: list[str] | None) -> Any:
    if bool(sources) == bool(entries):
        raise InputError("Give either the sources, or each of them as --case VALUE=SOURCE.")
    return sources or cases(entries or [])


def given_inputs(entries: list[str] | None) -> Any:
    """The argument `inputs` of a fitted model's methods."""
    parsed = [_given_input(entry) for entry in entries or ()]
    return parsed[0] if len(parsed) == 1 else parsed or None


def _given_input(text: str) -> Any:
    """A path, a constant, or a dict of constants."""
    if "://" in text or os.path.exists(os.path.expanduser(text)):
        return text
    # A comma parts two inputs only before a name, as it also parts the numbers of one.
    parts = [part.rpartition("=") for part in re.split(r",(?=[A-Za-z_][^=]*=)", text)]
    try:
        constants = {name.strip(): _constant(value) for name, _, value in parts}
    except ValueError:
        if "=" not in text:
            return text
        raise InputError(f"Cannot read --inputs {text}. Write it as jet=0.3,speed=2.") from None
    return constants.get("", constants)


def _constant(text: str) -> float | list[float]:
    return list(map(float, text.split(","))) if "," in text else float(text)


def numbers(text: str | None) -> list[Any] | None:
    return None if text is None else [number_or_word(entry) for entry in text.split(",")]
