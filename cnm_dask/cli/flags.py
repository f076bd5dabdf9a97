"""Settings as flags: their options, and their spelling in messages."""

import ast
import inspect
import re
from contextlib import suppress
from typing import Annotated, Any

from typer import Option

from cnm_dask.settings import described

_SETTINGS = described()
_OTHER_FLAGS = {"storage_options": "storage-option", "config": "cluster-config", "store": "output"}
_COMMANDS = {"CNM.fit": "run", "POD.fit": "pod", "POD.select": "select", "CNM.skill": "skill"}
_TYPED = (int, float, bool)


def flag_of(name: str) -> str:
    own = _SETTINGS[name].flag if name in _SETTINGS else _OTHER_FLAGS.get(name)
    return "--" + (own or name.replace("_", "-"))


def in_flags(message: str) -> str:
    """A message that names arguments and methods, for someone who uses the commands."""
    for method, command in _COMMANDS.items():
        message = message.replace(f"`{method}`", f"`cnm-dask {command}`")
    return re.sub(r"`(\w+)=([^`]*)`", lambda found: _spelled(*found.groups()), message)


def _spelled(name: str, value: Any) -> str:
    with suppress(ValueError, SyntaxError):
        value = ast.literal_eval(value)
    if isinstance(value, dict):
        value = [f"{key}={entry}" for key, entry in value.items()]
    if isinstance(value, list | tuple):
        value = ",".join(map(str, value))
    if value is True or value == "":
        return flag_of(name)
    is_plain = re.fullmatch(r"[\w.,:=/+-]+", str(value))
    return f"{flag_of(name)} {value if is_plain else repr(value)}"


class Flags:
    """Annotates an argument that gathers some settings' flags in a dict, by their Python names."""

    def __init__(self, *names: str) -> None:
        self.settings = {name: _SETTINGS[name] for name in names if _SETTINGS[name].panel}

    def parameters(self) -> list[inspect.Parameter]:
        found = []
        for name, own in self.settings.items():
            shown: dict[str, Any] = {"help": in_flags(own.text), "rich_help_panel": own.panel}
            option = Option(flag_of(name), metavar=own.metavar, **shown)
            annotation = Annotated[own.parse if own.parse in _TYPED else str, option]  # type: ignore[valid-type]
            kind = inspect.Parameter.KEYWORD_ONLY
            found.append(inspect.Parameter(name, kind, default=own.default, annotation=annotation))
        return found

    def __call__(self, **given: Any) -> dict[str, Any]:
        return {
            name: self.settings[name].parse(value) if isinstance(value, str) else value
            for name, value in given.items()
        }
