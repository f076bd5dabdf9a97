"""What `help` says of everything public, and that Python can do what the flags do."""

import doctest
import inspect
import re
from functools import cached_property

import pytest
import typer

import cnm_dask as cnm
from cnm_dask.cli.commands import app
from cnm_dask.cli.flags import flag_of
from cnm_dask.dynamics.network.visits import Visits
from cnm_dask.settings import described
from cnm_dask.store.backend import RunBackend
from tests.helpers import declared

COMMANDS = typer.main.get_command(app).commands


def surface(name, item):
    if inspect.ismodule(item):
        for member in sorted(set(item.__all__) - {"__version__"}):
            yield from surface(f"{name}.{member}", getattr(item, member))
        return
    yield name, item
    for member in declared(item) if inspect.isclass(item) else ():
        value = getattr(item, member)
        if member[0] != "_" and (callable(value) or isinstance(value, property | cached_property)):
            yield f"{name}.{member}", value


PUBLIC = dict([*surface("cnm", cnm), *surface("Visits", Visits)])
PUBLIC["xarray.open_dataset"] = RunBackend.open_dataset
CALLABLE = [name for name, item in PUBLIC.items() if callable(item)]


def section(item, heading):
    """The entries of a section in NumPy style: each one's first line, and its indented text."""
    _, *parts = re.split(r"^(\w[\w ]*)\n-{3,}\n", inspect.cleandoc(item.__doc__), flags=re.M)
    body = dict(zip(parts[::2], parts[1::2], strict=True)).get(heading, "")
    return re.findall(r"^(\S.*)((?:\n +\S.*)*)", body, flags=re.M)


def arguments(item):
    if inspect.isclass(item) and issubclass(item, Exception):
        return []
    return [name for name in inspect.signature(item).parameters if name != "self"]


def test_everything_public_opens_with_a_sentence():
    assert {"cnm.CNM.labels_", "cnm.CNM.skill", "cnm.plots.density"} < set(PUBLIC)
    first_lines = {name: (item.__doc__ or "").split("\n")[0] for name, item in PUBLIC.items()}
    assert [name for name, line in first_lines.items() if not line.endswith(".")] == []
    # Sphinx takes what stands before a colon for the attribute's type.
    assert [name for name in PUBLIC.keys() - CALLABLE if ":" in first_lines[name]] == []


def test_no_placeholder_is_left_in_a_docstring():
    placeholder = re.compile(r"^ *\{[\w., ]+\}$", flags=re.M)
    assert [name for name, item in PUBLIC.items() if placeholder.search(item.__doc__)] == []


@pytest.mark.parametrize("name", CALLABLE)
def test_help_describes_each_argument_and_the_result(name):
    item = PUBLIC[name]
    found = [
        argument.lstrip("*")
        for line, text in section(item, "Parameters")
        for argument in line.partition(" : ")[0].split(", ")
        if text.strip()
    ]
    assert sorted(found) == sorted(arguments(item))
    if not inspect.isclass(item) and inspect.signature(item).return_annotation is not None:
        results = section(item, "Returns") or section(item, "Yields")
        assert results and all(text.strip() for _, text in results)


@pytest.mark.parametrize("name", CALLABLE)
def test_the_example_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert section(PUBLIC[name], "Examples")
    example = doctest.DocTestParser().get_doctest(PUBLIC[name].__doc__, {}, name, None, 0)
    said = []
    result = doctest.DocTestRunner(verbose=False).run(example, out=said.append)
    assert result.attempted and not result.failed, "".join(said)


def test_each_flag_has_a_help_text():
    flags = [(name, flag) for name, command in COMMANDS.items() for flag in command.params]
    assert [(name, flag.name) for name, flag in flags if not flag.help] == []


# What does each command's work in Python. A command that takes a run store loads it first.
IN_PYTHON = {
    "run": [cnm.CNM, cnm.CNM.fit],
    "pod": [cnm.POD, cnm.POD.fit],
    "control": [cnm.CNMc, cnm.CNMc.fit],
    "select": [cnm.POD.load, cnm.POD.select],
    "analyze": [cnm.CNM.load, cnm.CNM.analyze],
    "composite": [cnm.CNM.composite],
    "assign": [cnm.CNM.assign],
    "simulate": [cnm.CNM.load, cnm.CNM.simulate],
    "forecast": [cnm.CNM.forecast],
    "skill": [cnm.CNM.skill],
    "sensors": [cnm.POD.place_sensors, cnm.POD.learn_sensors],
    "estimate": [cnm.POD.estimate],
    "export": [cnm.CNM.export],
    "report": [cnm.CNM.load, cnm.CNM.report],
    "info": [cnm.POD.load],
    "inspect": [cnm.inspect],
    "convert": [cnm.convert],
}
RENAMED = {"cases": "--case", "count": "--place", "path": "--output"}
OF_THE_TERMINAL = {"--debug", "--dry-run", "--json"}
WITHOUT_ARGUMENT = {
    # Python returns these results, where the commands put them into the store.
    **dict.fromkeys(["select", "analyze", "composite", "skill", "sensors"], ("--overwrite",)),
    "assign": ("--overwrite",),
    "simulate": ("--name", "--overwrite"),
    "estimate": ("--overwrite", "--sensors"),
    # In Python an estimate, or a dict of cases, takes the place of the source.
    "forecast": ("--estimate", "--name", "--overwrite"),
    "run": ("--case",),
    # Python exports the fields that it is given, so `reconstruct`, `sel` and `add_cycle` do this.
    "export": ("--add-cycle", "--member", "--name"),
}


def flags_for(*functions):
    names = [name for function in functions for name in arguments(function)]
    return {RENAMED.get(name) or flag_of(name) for name in names}


@pytest.mark.parametrize("command", sorted(set(COMMANDS) - {"demo", "cluster-config"}))
def test_each_flag_has_a_python_argument(command):
    flags = {flag.opts[0] for flag in COMMANDS[command].params if flag.opts[0].startswith("--")}
    left = flags - flags_for(*IN_PYTHON[command], cnm.cluster) - OF_THE_TERMINAL
    assert left == set(WITHOUT_ARGUMENT.get(command, ()))


def test_each_data_flag_of_a_fit_belongs_to_convert_too():
    def data_flags(command):
        return {flag.opts[0] for flag in COMMANDS[command].params if flag.rich_help_panel == "Data"}

    assert "--missing" in data_flags("run")
    assert data_flags("run") == data_flags("convert") <= flags_for(cnm.convert)


@pytest.mark.parametrize("function", [cnm.convert, cnm.inspect])
def test_a_setting_has_one_default_everywhere(function):
    parameters = inspect.signature(function).parameters
    defaults = {
        name: setting.default for name, setting in described().items() if name in parameters
    }
    assert {name: parameters[name].default for name in defaults} == defaults
