"""The public interface is a promise. interface.txt may gain lines and optional arguments only."""

import dataclasses
import inspect
import re
import subprocess
import sys
from functools import cached_property
from graphlib import TopologicalSorter
from pathlib import Path

import grimp
import typer

import cnm_dask as cnm
from cnm_dask.cli.commands import app
from cnm_dask.dynamics.network.visits import Visits
from cnm_dask.inference.feedback.controller import Controller
from cnm_dask.store.backend import RunBackend
from tests.helpers import declared, invoke

HERE = Path(__file__).parent
PROGRAM = typer.main.get_command(app)
COMMANDS = PROGRAM.commands
MIXINS = ("Settings", "Sensing")


def signature(name, function):
    parameters = inspect.signature(function).parameters.values()
    bare = [p.replace(annotation=p.empty) for p in parameters if p.name != "self"]
    return f"{name}{inspect.Signature(bare)}"


def lines_of(name, item):
    if inspect.ismodule(item):
        for member in sorted(set(item.__all__) - {"__version__"}):
            yield from lines_of(f"{name}.{member}", getattr(item, member))
    elif not inspect.isclass(item):
        yield signature(name, item)
    else:
        bases = (base.__name__ for base in item.__mro__[1:-1])
        yield f"{name} is: {' '.join(b for b in bases if not b.endswith(MIXINS)) or 'object'}"
        if issubclass(item, cnm.POD | cnm.systems.Wake):
            yield signature(name, item)
        elif dataclasses.is_dataclass(item):
            yield from (
                f"{name}.{field.name}" for field in dataclasses.fields(item) if field.name[0] != "_"
            )
        for member, value in sorted(declared(item).items()):
            if member.startswith("_"):
                continue
            if isinstance(value, property | cached_property):
                yield f"{name}.{member}"
            elif inspect.isroutine(getattr(item, member)):
                yield signature(f"{name}.{member}", getattr(item, member))


def flag(parameter):
    name = "|".join(parameter.opts)
    if parameter.param_type_name == "argument":
        name = name.upper() + "..." * (parameter.nargs == -1)
    if parameter.required:
        return name
    return f"[{name}={parameter.default}]" if parameter.default not in (None, ()) else f"[{name}]"


def interface():
    yield from lines_of("cnm_dask", cnm)
    yield from lines_of("cnm_dask.Network.walk()", Visits)
    yield from lines_of("cnm_dask.CNM.controller()", Controller)
    yield signature("cnm_dask.CNM.controller()", Controller.__call__)
    yield signature("xarray.open_dataset", RunBackend.open_dataset)
    yield f"cnm-dask {' '.join(map(flag, PROGRAM.params))}"
    for name, command in sorted(COMMANDS.items()):
        yield f"cnm-dask {name} {' '.join(map(flag, command.params))}"


def test_the_interface_is_the_recorded_one():
    def in_any_order_of_flags(line):
        return sorted(line.split()) if line.startswith("cnm-dask") else line

    recorded = (HERE / "interface.txt").read_text("utf-8").splitlines()
    assert [*map(in_any_order_of_flags, interface())] == [*map(in_any_order_of_flags, recorded)]


def test_no_module_imports_itself_by_any_route():
    """Imports inside functions and for type checking count too."""
    graph = grimp.build_graph("cnm_dask", cache_dir=None)
    imports = {name: graph.find_modules_directly_imported_by(name) for name in graph.modules}
    assert len(list(TopologicalSorter(imports).static_order())) > 100


def test_help_does_not_load_the_numerical_packages():
    check = "import sys, cnm_dask.cli.commands; print({'numpy', 'dask'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", check], text=True).strip() == "set()"


def test_every_public_name_and_command_is_in_the_manual():
    manual = "".join(page.read_text("utf-8") for page in (HERE.parent / "docs").glob("*.md"))
    names = [*cnm.__all__, *cnm.plots.__all__, *cnm.systems.__all__, *COMMANDS]
    names += [name for name in dir(cnm.CNMc) if name[0] != "_"]
    quoted = set(re.findall(r"[\w-]+", " ".join(re.findall(r"`([^`\n]+)`", manual))))
    flags = {name.removeprefix("--").replace("-", "_") for name in quoted}
    assert set(names) - quoted - flags == {"__version__"}


def test_each_command_has_help_with_an_example_that_parses():
    for name, command in COMMANDS.items():
        assert "Example: cnm-dask" in invoke(f"{name} --help").stdout
        _, called, *arguments = command.epilog.split("`")[1].split(" > ")[0].split()
        assert called == name
        command.make_context(name, arguments)
