"""Settings as flags: their options, and their spelling in messages."""

import ast
import inspect
import re
from contextlib import suppress
from typing import Annotated, Any

from typer import Option

from cnm_dask.settings import check_setting, described

_SETTINGS = described()
# Arguments that are no settings, and whose flags are named otherwise.
_OTHER_FLAGS = {"storage_options": "storage-option", "config": "cluster-config", "store": "output"}
_COMMANDS = {
    "CNM.fit": "run",
    "CNMc.fit": "control",
    "POD.fit": "pod",
    "POD.select": "select",
    "CNM.skill": "skill",
}
# Typer converts these itself. Any other flag arrives as text, for its setting to parse.
_TYPED = (int, float, bool)


def flag_of(name: str) -> str:
    """The flag for an argument with this name in Python."""
    flag = _SETTINGS[name].flag if name in _SETTINGS else _OTHER_FLAGS.get(name)
    return "--" + (flag or name.replace("_", "-"))


def in_flags(message: str) -> str:
    """A message that names arguments and methods, for someone who uses the commands."""
    for method, command in _COMMANDS.items():
        message = message.replace(f"`{method}`", f"`cnm-dask {command}`")
    return re.sub(r"`(\w+)=([^`]*)`", lambda match: _spelled(*match.groups()), message)


def _spelled(name: str, value: Any) -> str:
    """`name=value` as it is typed in a shell."""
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
        """One for each flag, to stand in a command's signature."""
        parameters = []
        for name, setting in self.settings.items():
            option = Option(
                flag_of(name),
                metavar=setting.metavar,
                help=in_flags(setting.text),
                rich_help_panel=setting.panel,
            )
            value_type: Any = setting.parse if setting.parse in _TYPED else str
            if setting.is_repeatable:
                value_type = list[str] | None
            parameter = inspect.Parameter(
                name,
                inspect.Parameter.KEYWORD_ONLY,
                default=setting.default,
                annotation=Annotated[value_type, option],
            )
            parameters.append(parameter)
        return parameters

    def __call__(self, **given: Any) -> dict[str, Any]:
        """Numbers are checked here, before a source is opened or a cluster is started."""
        for name, value in given.items():
            if self.settings[name].parse in (int, float):
                check_setting(name, value)
            if self.settings[name].is_repeatable:
                given[name] = ",".join(value) if value else None
        return {
            name: self.settings[name].parse(value) if isinstance(value, str) else value
            for name, value in given.items()
        }
