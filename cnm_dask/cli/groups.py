"""Commands whose options come in groups. Typer knows only flat signatures."""

import inspect
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import is_dataclass
from functools import wraps
from typing import Any

import typer
from typer.main import get_command_name

from cnm_dask.cli.flags import Flags
from cnm_dask.cli.options import Debug, Where
from cnm_dask.cli.terminal import reporting
from cnm_dask.runtime.imports import import_for_dense_arrays

_NAMED = inspect.Parameter.KEYWORD_ONLY


def flattened(function: Callable[..., None]) -> Callable[..., None]:
    """Give each member of a dataclass or of `Flags` an option of its own, and add --debug."""
    own = inspect.signature(function).parameters
    groups: dict[str, Any] = {}
    members: dict[str, list[inspect.Parameter]] = {}
    for name, parameter in own.items():
        kind = getattr(parameter.annotation, "__metadata__", [parameter.annotation])[0]
        if isinstance(kind, Flags):
            groups[name], members[name] = kind, kind.parameters()
        elif isinstance(kind, type) and is_dataclass(kind):
            groups[name], members[name] = kind, [*inspect.signature(kind).parameters.values()]
    flat = [p for name in own for p in members.get(name, [own[name]])]
    flat.append(inspect.Parameter("debug", _NAMED, default=False, annotation=Debug))

    @wraps(function)
    def command(debug: bool, **values: Any) -> None:
        import_for_dense_arrays()
        with reporting(debug), ExitStack() as stack:
            for name, group in groups.items():
                values[name] = group(**{p.name: values.pop(p.name) for p in members[name]})
                if isinstance(values[name], Where):
                    stack.enter_context(values[name].before_all_else())
            function(**values)

    command.__signature__ = inspect.Signature([p.replace(kind=_NAMED) for p in flat])  # type: ignore[attr-defined]
    command.__annotations__ = {p.name: p.annotation for p in flat}
    return command


def narrow(app: typer.Typer, arguments: list[str]) -> None:
    """Typer would build some hundred options for commands that this call cannot reach."""
    by_name = {
        info.name or get_command_name(info.callback.__name__): info
        for info in app.registered_commands
        if info.callback
    }
    if arguments and arguments[0] in by_name:
        app.registered_commands = [by_name[arguments[0]]]
    elif arguments in ([], ["--help"], ["-h"]):
        app.rich_markup_mode = "rich"  # the list of commands holds no Markdown
        for info in by_name.values():
            info.callback.__signature__ = inspect.Signature()  # type: ignore[union-attr]
            info.callback.__annotations__ = {}
