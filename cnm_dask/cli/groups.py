"""Commands whose options come in groups. Typer knows only flat signatures."""

import inspect
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import is_dataclass
from functools import wraps
from typing import Any

from cnm_dask.cli.options import Debug, Where
from cnm_dask.cli.terminal import reporting

_NAMED = inspect.Parameter.KEYWORD_ONLY


def flattened(function: Callable[..., None]) -> Callable[..., None]:
    """Give each field of a dataclass argument an option of its own, and add --debug."""
    own = inspect.signature(function).parameters
    groups = {name: p.annotation for name, p in own.items() if is_dataclass(p.annotation)}
    members = {name: inspect.signature(group).parameters for name, group in groups.items()}  # type: ignore[arg-type]
    flat = [p for name in own for p in (members[name].values() if name in groups else [own[name]])]
    flat.append(inspect.Parameter("debug", _NAMED, default=False, annotation=Debug))

    @wraps(function)
    def command(debug: bool, **values: Any) -> None:
        with reporting(debug), ExitStack() as stack:
            for name, group in groups.items():
                values[name] = group(**{key: values.pop(key) for key in members[name]})  # type: ignore[operator]
                if isinstance(values[name], Where):
                    stack.enter_context(values[name].before_all_else())
            function(**values)

    command.__signature__ = inspect.Signature([p.replace(kind=_NAMED) for p in flat])  # type: ignore[attr-defined]
    command.__annotations__ = {p.name: p.annotation for p in flat}
    return command
