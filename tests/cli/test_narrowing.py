"""Leaving out the commands that a call cannot reach rests on Typer's internals."""

from types import SimpleNamespace

import pytest
import typer

from cnm_dask.cli.groups import narrow


def test_only_the_named_command_is_built():
    app = typer.Typer()
    app.callback()(lambda: None)
    app.command("other")(lambda: None)

    @app.command()
    def cluster_config():
        pass

    narrow(app, ["cluster-config"])
    assert list(typer.main.get_command(app).commands) == ["cluster-config"]


@pytest.mark.parametrize("arguments", [["run"], ["--help"]])
@pytest.mark.parametrize(
    "internals", [{}, {"registered_commands": None}, {"registered_commands": ["run", "pod"]}]
)
def test_an_app_with_other_internals_is_left_as_it_is(internals, arguments):
    app = SimpleNamespace(**internals)
    narrow(app, arguments)
    assert vars(app) == internals
