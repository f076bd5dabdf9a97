"""The text of `--help`."""

import re

import pytest
import typer

from cnm_dask.cli.commands import app

PROGRAM = typer.main.get_command(app)


def help_of(name):
    command = PROGRAM.commands.get(name, PROGRAM)
    context = command.make_context(name, [], resilient_parsing=True)
    return command.get_help(context)


@pytest.mark.parametrize("name", ["cnm-dask", *PROGRAM.commands])
def test_help_lists_every_option_and_nothing_of_python(name):
    text = help_of(name)
    assert not re.search(r"<\w+[>[]|[{}`]|\[\[|\bNone\b|\bFalse\b", text)
    assert max(len(line) for line in text.splitlines() if not line.startswith("Example")) <= 80
    for parameter in PROGRAM.commands.get(name, PROGRAM).params:
        assert parameter.opts[0] in text or parameter.metavar in text


def test_usage_lines_and_switches_read_as_usual():
    assert help_of("pod").startswith("Usage: pod [OPTIONS] SOURCE...\n")
    assert help_of("forecast").startswith("Usage: forecast [OPTIONS] RUN.zarr [SOURCE...]\n")
    assert re.search(r"\n  --overwrite +Replace", help_of("pod"))
    assert re.search(r"\n  -o, --output RUN.zarr +The store to write. Required.", help_of("pod"))
