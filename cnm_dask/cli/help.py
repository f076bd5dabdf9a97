"""The text of `--help`, in plain sections as other programs print it.

Typer's own changes from version to version, and some versions show Python's types in it.
"""

from collections import defaultdict
from typing import Any

from typer.core import TyperCommand, TyperGroup

# A longer option gets a line of its own, which leaves the other descriptions more room.
_WIDEST_SPELLING = 24


class Command(TyperCommand):
    """A command whose options are listed under their `rich_help_panel`."""

    def collect_usage_pieces(self, ctx: Any) -> list[str]:
        return ["[OPTIONS]", *(_spelling(each) for each in self.params if _is_argument(each))]

    def format_help(self, ctx: Any, formatter: Any) -> None:
        _write_help(self, ctx, formatter)
        formatter.write_paragraph()
        # On one line, so that it can be copied.
        formatter.write(f"{self.epilog}\n".replace("`", ""))


class Program(TyperGroup):
    """The list of commands, each with its whole description."""

    def format_help(self, ctx: Any, formatter: Any) -> None:
        _write_help(self, ctx, formatter)
        with formatter.section("Commands"):
            formatter.write_dl([(name, each.help) for name, each in self.commands.items()])
        formatter.write_paragraph()
        formatter.write_text(f"For a command's options, run: {ctx.command_path} COMMAND --help")


def _write_help(command: Any, ctx: Any, formatter: Any) -> None:
    """The usage line, the description, and a section for each group of parameters."""
    command.format_usage(ctx, formatter)
    formatter.write_paragraph()
    formatter.write_text(command.help)
    sections: dict[str, list[tuple[str, str]]] = defaultdict(list, Arguments=[], Options=[])
    for parameter in command.get_params(ctx):
        usual_heading = "Arguments" if _is_argument(parameter) else "Options"
        heading = getattr(parameter, "rich_help_panel", None) or usual_heading
        sections[heading].append((_spelling(parameter), _description(parameter)))
    for heading, rows in sections.items():
        if rows:
            with formatter.section(heading):
                formatter.write_dl(rows, col_max=_WIDEST_SPELLING)


def _is_argument(parameter: Any) -> bool:
    return parameter.param_type_name == "argument"


def _spelling(parameter: Any) -> str:
    """As in `SOURCE...`, `--overwrite` or `-o, --output RUN.zarr`."""
    if _is_argument(parameter):
        return parameter.metavar
    names = ", ".join(sorted(parameter.opts, key=len))
    return names if parameter.is_flag else f"{names} {parameter.metavar}"


def _description(parameter: Any) -> str:
    text = parameter.help.replace("`", "")
    if _is_argument(parameter) or parameter.is_flag:
        return text
    if parameter.required:
        return f"{text} Required."
    return text if parameter.default is None else f"{text} Default: {parameter.default}."
