"""Cluster configs: YAML whose sections are named after the calls that they give arguments to."""

import inspect
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import dask
import yaml
from dask.utils import parse_bytes, parse_timedelta

from cnm_dask.errors import (
    InputError,
    require_at_most,
    require_integer,
    require_one_of,
    require_package,
)
from cnm_dask.runtime.limits import usable_memory
from cnm_dask.runtime.paths import PathLike

QUEUES = ("SLURMCluster", "PBSCluster")
MPI = "dask_mpi.initialize"
_KINDS = ("LocalCluster", "Client", *QUEUES, MPI)
_SIZINGS = ("scale", "adapt")
_DASK_SECTIONS = ("distributed", "jobqueue", "array", "temporary-directory")
# Dask settings under which the user chooses the keys.
_OPEN_ENDED = ("environ", "pre-spawn-environ", "resources", "default-task-durations")
# Less than any worker process takes, so that only a hopeless number of them is refused.
_IDLE_WORKER_BYTES = 50_000_000
_BLANK = "FILL_IN"  # what the templates hold where the user must give a value


@dataclass(frozen=True)
class ClusterConfig:
    kind: str  # the section that says what is started or joined
    options: dict[str, Any]  # what that section holds
    sizing: dict[str, dict[str, Any]]  # the arguments of `scale` or of `adapt`
    waiting: dict[str, Any]  # those of `wait_for_workers`
    dask: dict[str, Any]  # Dask's own settings, nested

    @property
    def cores(self) -> int:
        """Of all the jobs that a batch system is asked for, or of one if that is not said."""
        asked = self.sizing.get("scale") or self.sizing.get("adapt") or {}
        jobs = asked.get("jobs") or asked.get("maximum_jobs") or 1
        return asked.get("cores") or asked.get("maximum_cores") or jobs * self.options["cores"]

    @property
    def memory_per_core(self) -> int | None:
        """What the jobs ask of a batch system."""
        if self.kind in QUEUES and {"memory", "cores"} <= set(self.options):
            with suppress(ValueError, TypeError):
                return parse_bytes(self.options["memory"]) // self.options["cores"]
        return None

    @property
    def dask_settings(self) -> dict[str, Any]:
        """By their dotted names, so that setting and restoring them touches no other."""
        return dict(_leaves(self.dask))


def cluster_config(
    path: PathLike | None, workers: int | None, memory_limit: Any, scheduler: str | None
) -> ClusterConfig:
    """The config for the arguments of `cluster`, of which only one kind may be given."""
    local = {"n_workers": workers, "memory_limit": memory_limit}
    local = {key: value for key, value in local.items() if value is not None}
    places = [bool(local), path is not None, scheduler is not None]
    if sum(places) > 1:
        raise InputError(
            "Choose one place to run: `workers=` and `memory_limit=`, or `scheduler=`, "
            "or `config=`."
        )
    if path is not None:
        return read_config(Path(path))
    if scheduler is not None:
        return ClusterConfig("Client", {"address": scheduler}, {}, {}, {})
    if workers is not None:
        require_integer("The number of workers", workers)
        most = round(workers * usable_memory(workers) / _IDLE_WORKER_BYTES)
        require_at_most("workers", workers, most, "that fit into memory", "Lower it.")
    return ClusterConfig("LocalCluster", local, {}, {}, {})


def read_config(path: Path) -> ClusterConfig:
    try:
        sections = yaml.safe_load(path.expanduser().read_bytes())
    except (OSError, yaml.YAMLError) as error:
        raise InputError(
            f"Cannot read the cluster config {path}. It must be YAML in UTF-8, indented with "
            f"spaces: {' '.join(str(error).split())}"
        ) from error
    sections = sections if isinstance(sections, dict) else {}
    known = (*_KINDS, *_SIZINGS, "wait_for_workers", *_DASK_SECTIONS)
    for name in sections:
        require_one_of("cluster config section", name, known)
    kinds = [kind for kind in _KINDS if kind in sections]
    if len(kinds) != 1:
        raise InputError(
            f"{path} must have exactly one of the sections {', '.join(_KINDS)}. "
            "Start from a template: cnm-dask cluster-config"
        )
    (kind,) = kinds
    sizing = {name: _section(sections, name) for name in _SIZINGS if name in sections}
    if len(sizing) != (1 if kind in QUEUES else 0):
        raise InputError(
            f"In {path}, {' and '.join(QUEUES)} need one of the sections scale and adapt, and "
            "other kinds take neither."
        )
    settings = {name: sections[name] for name in _DASK_SECTIONS if sections.get(name) is not None}
    _require_dask_keys(settings)
    return ClusterConfig(kind, _section(sections, kind), sizing, _waiting(sections), settings)


def require_arguments(section: str, options: dict[str, Any], *targets: Any) -> None:
    """Each key must be an argument of one of the callables, or one of the strings."""
    known = set()
    for target in targets:
        if isinstance(target, str):
            known.add(target)
            continue
        for parameter in inspect.signature(target).parameters.values():
            if parameter.kind not in (parameter.VAR_KEYWORD, parameter.VAR_POSITIONAL):
                known.add(parameter.name)
    for key in options:
        require_one_of(f"{section} option", key, sorted(known - {"self"}))


def templates() -> dict[str, Path]:
    """A wheel holds them beside this file, and a checkout at its top."""
    here = Path(__file__).parent
    checkout = here.parents[1] / "cluster_configs"
    folder = here / "templates" if (here / "templates").exists() else checkout
    return {path.name: path for path in sorted(folder.iterdir())}


def _leaves(section: dict[str, Any], trail: str = "") -> Iterator[tuple[str, Any]]:
    """Each setting in nested sections, with its dotted name."""
    for key, value in section.items():
        name = f"{trail}{key}"
        if not isinstance(value, dict):
            yield name, value
        elif any("." in str(inner) for inner in value):  # as in the name of a resource
            yield name, (dask.config.get(name, None) or {}) | value
        else:
            yield from _leaves(value, f"{name}.")


def _section(sections: dict[str, Any], name: str) -> dict[str, Any]:
    options = sections.get(name) or {}
    if not isinstance(options, dict):
        raise InputError(f"The section {name} must hold indented `key: value` lines.")
    if blank := [key for key, value in options.items() if value == _BLANK]:
        raise InputError(f"Fill in {' and '.join(blank)} under {name}, or delete those lines.")
    if not isinstance(options.get("walltime", ""), str):
        raise InputError('YAML reads a bare 1:30:00 as a number. Quote the walltime: "01:30:00".')
    return options


def _waiting(sections: dict[str, Any]) -> dict[str, Any]:
    waiting = _section(sections, "wait_for_workers")
    require_arguments("wait_for_workers", waiting, "n_workers", "timeout")
    require_integer("n_workers under wait_for_workers", waiting.get("n_workers", 1))
    try:
        usable = parse_timedelta(waiting.get("timeout", 1)) > 0
    except (ValueError, KeyError, TypeError, IndexError):
        usable = False
    if not usable:
        raise InputError("The timeout under wait_for_workers must be a duration, as in 30m.")
    return waiting


def _require_dask_keys(settings: dict[str, Any]) -> None:
    """Dask would accept a misspelt setting, and ignore it."""
    import distributed  # noqa: F401  (importing a package registers its defaults)

    if "jobqueue" in settings:
        require_package("dask_jobqueue", "hpc", "The section jobqueue")
    # Should Dask not tell its defaults, the settings go to it unchecked.
    defaults = dask.config.merge(*getattr(dask.config, "defaults", ()))

    def check(given: Any, known: Any, trail: str) -> None:
        if not (isinstance(given, dict) and isinstance(known, dict) and known):
            return
        for key, value in given.items():
            head, *tail = str(key).split(".")
            name = dask.config.canonical_name(head, known)
            require_one_of(f"Dask setting under {trail}", name, known)
            if tail:
                raise InputError(f"Write {key} as nested keys, each on an indented line.")
            if name not in _OPEN_ENDED:
                check(value, known[name], f"{trail}.{name}")

    for section, given in settings.items():
        check(given, defaults.get(section), section)
