"""Commands whose options come in groups. Typer knows only flat signatures."""

import inspect
from collections.abc import Callable
from contextlib import ExitStack, suppress
from dataclasses import is_dataclass
from functools import wraps
from typing import Any, NamedTuple

import typer

from cnm_dask.cli.flags import Flags
from cnm_dask.cli.options import Debug, Where
from cnm_dask.cli.terminal import reporting
from cnm_dask.runtime.head_start import start_worker_server
from cnm_dask.runtime.imports import import_for_dense_arrays, owns_process

_KEYWORD_ONLY = inspect.Parameter.KEYWORD_ONLY


class _Group(NamedTuple):
    """An argument of a command that stands for several options."""

    build: Callable[..., Any]  # makes the argument from the options' values
    options: list[inspect.Parameter]


def flattened(function: Callable[..., None]) -> Callable[..., None]:
    """Give each member of a dataclass or of `Flags` an option of its own, and add --debug."""
    groups: dict[str, _Group] = {}
    options = []
    for name, parameter in inspect.signature(function).parameters.items():
        group = _as_group(parameter.annotation)
        if group is None:
            options.append(parameter)
        else:
            groups[name] = group
            options += group.options
    options.append(inspect.Parameter("debug", _KEYWORD_ONLY, default=False, annotation=Debug))

    @wraps(function)
    def command(debug: bool, **values: Any) -> None:
        workers = values.get("workers")
        memory_limit = values.get("memory_limit")
        if owns_process() and (workers or memory_limit):
            start_worker_server(workers, memory_limit)
        import_for_dense_arrays()
        with reporting(debug), ExitStack() as stack:
            for name, group in groups.items():
                members = {option.name: values.pop(option.name) for option in group.options}
                values[name] = group.build(**members)
                if isinstance(values[name], Where):
                    stack.enter_context(values[name].before_all_else())
            function(**values)

    _declare_options(command, options)
    return command


def _as_group(annotation: Any) -> _Group | None:
    """The group for a dataclass or for `Annotated[..., Flags(...)]`, and otherwise None."""
    kind = getattr(annotation, "__metadata__", [annotation])[0]
    if isinstance(kind, Flags):
        return _Group(kind, kind.parameters())
    if isinstance(kind, type) and is_dataclass(kind):
        return _Group(kind, list(inspect.signature(kind).parameters.values()))
    return None


def _declare_options(command: Any, options: list[inspect.Parameter]) -> None:
    """Set the signature from which Typer builds a command's options."""
    parameters = [option.replace(kind=_KEYWORD_ONLY) for option in options]
    command.__signature__ = inspect.Signature(parameters)
    command.__annotations__ = {option.name: option.annotation for option in options}


def narrow(app: typer.Typer, arguments: list[str]) -> None:
    """Spare Typer building some hundred options for commands that this call cannot reach.

    Typer does not document its list of commands. If that differs, all options are built as usual.
    """
    with suppress(AttributeError, TypeError):
        _narrow(app, arguments)


def _narrow(app: typer.Typer, arguments: list[str]) -> None:
    by_name = {
        info.name or info.callback.__name__.replace("_", "-"): info
        for info in app.registered_commands
        if info.callback
    }
    if arguments and arguments[0] in by_name:
        app.registered_commands = [by_name[arguments[0]]]
    elif arguments in ([], ["--help"], ["-h"]):
        for info in by_name.values():
            _declare_options(info.callback, [])
