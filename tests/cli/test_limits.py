"""Every number that a command or a method takes is refused at once if it is absurd."""

import inspect
import re
import sys

import numpy as np
import pytest
import typer
import xarray as xr

import cnm_dask as cnm
from cnm_dask.cli.commands import app
from cnm_dask.cli.groups import flattened
from cnm_dask.runtime.cluster_config import cluster_config
from cnm_dask.settings import check_setting, described
from tests.helpers import save, waves

COMMANDS = typer.main.get_command(app).commands
FLATTENED = flattened(lambda: None).__code__
# A call of each command that works. A new command with numbers must be added here.
CALLS = {
    "run": "in.zarr -o new.zarr",
    "pod": "in.zarr -o new.zarr",
    "convert": "in.zarr -o new.zarr",
    "control": "--case 1=in.zarr --case 3=in.zarr --at 2 -o new.zarr",
    "inspect": "in.zarr",
    "demo": "",
    "select": "run.zarr --clusters 3 --order 1",
    "analyze": "run.zarr --target 1",
    "analyze --threshold": "run.zarr",
    "composite": "run.zarr in.zarr --name new",
    "assign": "run.zarr in.zarr --name new",
    "simulate": "run.zarr --name new",
    "export": "run.zarr -o new.zarr",
    "forecast": "run.zarr in.zarr --horizon 1",
    "skill": "run.zarr in.zarr --horizon 1",
    "sensors": "run.zarr in.zarr --place 1 --name new --overwrite",
    "estimate": "run.zarr in.zarr",
}
ABSURD = {int: [-3, 10**12, 10**400], float: [np.nan, np.inf, -np.inf, -3.0, 1e300]}
CAPS = ["rank", "n_modes", "harmonics", "min_count"]
# Any large cap or seed, and any finite threshold or norm, is as good as another.
HARMLESS = {
    **{name: [10**12] for name in [*CAPS, "modes", "n_neighbors", "neighbors", "member", "order"]},
    "seed": [10**12, 10**400],
    "random_state": [10**12, 10**400],
    "threshold": [-3.0, 1e300],
    "norm": [np.inf, 1e300],
    "lag": [-3.0],
    "rho": [-3.0],
}
# Flags that arrive as text, because they also take words or lists.
NUMBERS_IN_TEXT = {
    **dict.fromkeys(["clusters", "order", "target", "months"], int),
    **dict.fromkeys(["noise", "remove_cycle", "at"], float),
}


def absurd_values(name, kind):
    return [value for value in ABSURD[kind] if value not in HARMLESS.get(name, [])]


def numeric_flags(command):
    """Each flag with its type, read from the signature that Typer is given."""
    hints = inspect.unwrap(
        command.callback, stop=lambda layer: layer.__code__ is FLATTENED
    ).__annotations__
    for parameter in command.params:
        flag = parameter.opts[0]
        name = flag.removeprefix("--").replace("-", "_")
        hint = hints[parameter.name].__origin__
        kinds = [kind for kind in ABSURD if hint in (kind, kind | None)]
        if kind := (kinds[0] if kinds else NUMBERS_IN_TEXT.get(name)):
            yield flag, absurd_values(name, kind)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("limits")
    source = save(waves(40, shape=(1, 3)), folder / "in.zarr")
    model = cnm.CNM(3).fit(source)
    model.learn_sensors(source)
    model.save(folder / "run.zarr")
    return folder


@pytest.fixture(scope="module")
def model(folder):
    return cnm.CNM.load(folder / "run.zarr")


@pytest.fixture
def quick_commands(folder, model, monkeypatch):
    """The store is read once, and a cluster that a command would start is an error."""
    monkeypatch.chdir(folder)
    monkeypatch.setattr("cnm_dask.runtime.cluster_kinds.LocalCluster", None)
    monkeypatch.setattr("cnm_dask.runtime.cluster_kinds.require_arguments", lambda *_: None)
    for module in ("store.run_io", "estimators.pod"):
        monkeypatch.setattr(f"cnm_dask.{module}.read_run", lambda _: model._fitted)


@pytest.mark.parametrize("name", [name for name in COMMANDS if dict(numeric_flags(COMMANDS[name]))])
def test_every_numeric_flag_refuses_absurd_values(name, quick_commands, capsys):
    command = COMMANDS[name]
    escaped = []
    for flag, values in numeric_flags(command):
        for value in values:
            call = CALLS.get(f"{name} {flag}", CALLS[name])
            arguments = [*call.split(), f"{flag}={value}"]
            try:
                with command.make_context(name, arguments) as context:
                    command.invoke(context)
                outcome = "no error"
            except typer.Exit as stop:
                outcome = stop.exit_code
            except Exception as error:
                outcome = repr(error)
            said = capsys.readouterr().err
            if outcome != 2 or "Error: " not in said:
                escaped.append((flag, str(value)[:20], outcome))
    assert escaped == []


def test_every_numeric_setting_refuses_absurd_values():
    for name, setting in described().items():
        for value in absurd_values(name, setting.parse) if setting.parse in ABSURD else ():
            with pytest.raises(cnm.InputError, match=name):
                check_setting(name, value)


def test_every_numeric_argument_refuses_absurd_values(model):
    record = waves(40, shape=(1, 3))
    signal = np.arange(9.0) ** 2
    calls = {
        model.simulate: {},
        model.select: {"n_clusters": [3], "order": [1]},
        model.analyze: {"target": 1},
        model.forecast: {"recent": record, "horizon": 1},
        model.skill: {"held_out": record, "horizon": 1},
        model.composite: {"data": record},
        model.place_sensors: {"count": 1},
        model.learn_sensors: {"readings": record},
        model.estimate: {"readings": record},
        model.network_.walk: {"duration": 1},
        cnm.MarkovModel.from_labels([0, 1, 0]).propagate: {"start": 0, "steps": 1},
        cnm.delay_coordinates: {"signal": signal},
        cnm.derivative_coordinates: {"signal": signal},
        cnm.systems.lorenz: {},
        cnm.systems.roessler: {},
        cnm.systems.kolmogorov_flow: {},
        cnm.systems.Wake().record: {},
    }
    escaped = []
    for function, arguments in calls.items():
        for name, parameter in inspect.signature(function).parameters.items():
            kinds = [kind for kind in ABSURD if parameter.annotation in (kind, kind | None)]
            for value in absurd_values(name, kinds[0]) if kinds else ():
                try:
                    function(**arguments | {name: value})
                    escaped.append((function.__name__, name, str(value)[:20], "no error"))
                except cnm.InputError:
                    pass
                except Exception as error:
                    escaped.append((function.__name__, name, str(value)[:20], repr(error)))
    assert escaped == []


@pytest.mark.parametrize(
    "method, arguments, cause",
    [
        ("skill", {"horizon": 1e12}, "`horizon=` asks for 2e+12, which is past the limit of 1e+09"),
        ("skill", {"horizon": 1, "members": 10**6}, "limit of 100,000 members. Lower it."),
        ("forecast", {"horizon": 1e8, "members": 1000}, "the model's own steps in all"),
    ],
)
def test_sizes_are_refused_before_any_snapshot_is_read(method, arguments, cause, model):
    with pytest.raises(cnm.InputError, match=re.escape(cause)):
        getattr(model, method)(xr.Dataset(), **arguments)


def test_sizes_that_are_absurd_only_for_this_record_or_machine(model, monkeypatch):
    with pytest.raises(cnm.InputError, match="`lead=` asks for"):
        model.analyze(1, lead=1e30)
    with pytest.raises(cnm.InputError, match=r"`workers=`.* fit into memory"):
        cluster_config(None, 10**7, None, None)
    with pytest.raises(cnm.InputError, match="length of the held-out"):
        model.skill(waves(40, shape=(1, 3), seed=1), 4e8, members=1)
    with pytest.raises(cnm.InputError, match="Scoring"):
        model.select([3], range(1, 2000), members=100_000)
    with pytest.raises(cnm.InputError, match=r"`snapshots=`.* fit into memory"):
        cnm.systems.kolmogorov_flow(10**9)
    monkeypatch.setattr("cnm_dask.inference.hindcasts.driver_memory", lambda: 10_000)
    with pytest.raises(cnm.InputError, match=r"`members=`.* fit into memory"):
        model.skill(waves(40, shape=(1, 3), seed=1), 1, members=1000)


def test_a_huge_cap_stands_for_all():
    record = waves(40, shape=(1, 3))
    capped, whole = (
        cnm.CNM(3, remove_cycle=3, **dict.fromkeys(CAPS, cap)).fit(record)
        for cap in (sys.maxsize, 99)
    )
    xr.testing.assert_equal(capped.modes_, whole.modes_)
    xr.testing.assert_equal(capped.labels_, whole.labels_)


def test_large_numbers_that_cost_nothing_are_taken(model):
    model.analyze(1, lead=1e12)
    model.select([3], [1, 10**12], members=2, min_count=sys.maxsize)


def test_a_system_takes_numbers_in_any_form():
    first = cnm.systems.lorenz(3)
    last = first.isel(time=-1).to_dataarray()
    second = cnm.systems.lorenz(1e1, first.time.values[1], rho=np.array(28.0), start=last)
    np.testing.assert_array_equal(second.isel(time=0).to_dataarray(), last)
