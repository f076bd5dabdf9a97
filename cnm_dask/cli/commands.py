"""The commands and their arguments. Each imports the numerical stack only when it runs."""

from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Argument, Option

from cnm_dask.__about__ import __version__
from cnm_dask.cli import analysing, assigning, exporting, inspecting, sensing
from cnm_dask.cli import options as opt
from cnm_dask.cli.groups import flattened
from cnm_dask.cli.help import Command, Program
from cnm_dask.cli.options import option, output
from cnm_dask.cli.terminal import print_table
from cnm_dask.errors import require_one_of
from cnm_dask.runtime.paths import locate
from cnm_dask.settings import ControlSettings, DataSettings, ModelSettings, PodSettings

app = typer.Typer(
    cls=Program,
    no_args_is_help=True,
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)


def _command(example: str) -> Callable[[Callable[..., None]], Any]:
    """A decorator that makes a function a command, with an example below its help."""
    register = app.command(cls=Command, epilog=f"Example: `cnm-dask {example}`")
    return lambda function: register(flattened(function))


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"cnm-dask {__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool, Option("--version", callback=_print_version, help="Print the version.")
    ] = False,
) -> None:
    """Cluster-based network modeling for fields too large for memory."""


@_command("run flow.zarr -o run.zarr --clusters 50 --order 3")
def run(
    *,
    sources: opt.OptionalSources = None,
    output: opt.RunOutput,
    settings: opt.ModelFlags,
    where: opt.Where,
    storage: opt.Storage,
    case: Annotated[
        list[str] | None,
        option(None, "VALUE=SOURCE", "A record at one condition, which --inputs may name."),
    ] = None,
    scratch: opt.Scratch = None,
    dry_run: opt.DryRun = False,
    overwrite: opt.Overwrite = False,
) -> None:
    """Fit a network model to snapshots and simulate and validate it. Reuses a stored POD."""
    from cnm_dask.cli import actions
    from cnm_dask.fitting.fit import Fit

    data = opt.sources_or_cases(sources, case)
    job = Fit(data, ModelSettings(**settings), output, overwrite, scratch, storage.options)
    actions.fit(job, output, where, dry_run)


@_command("pod flow.zarr -o run.zarr --weights grid --modes 20")
def pod(
    sources: opt.Sources,
    output: opt.RunOutput,
    settings: opt.PodFlags,
    where: opt.Where,
    storage: opt.Storage,
    scratch: opt.Scratch = None,
    dry_run: opt.DryRun = False,
    overwrite: opt.Overwrite = False,
) -> None:
    """Compute the POD alone. A later run with the same source and output reuses it."""
    from cnm_dask.cli import actions
    from cnm_dask.fitting.fit import Fit

    job = Fit(sources, PodSettings(**settings), output, overwrite, scratch, storage.options)
    actions.fit(job, output, where, dry_run)


@_command("select run.zarr --clusters 10,20,50 --order 1,2,4,8")
def select(
    store: opt.RunStore,
    where: opt.Where,
    storage: opt.Storage,
    scoring: opt.SweepFlags,
    clusters: Annotated[
        str | None,
        option(
            "Model",
            "K,K,...",
            "The numbers of clusters to try. Default: 5 to 200, as the record allows.",
        ),
    ] = None,
    order: Annotated[
        str | None, option("Model", "L,L,...", "The orders to try. Default: 1 to 30.")
    ] = None,
    score: Annotated[
        str,
        option("Validation", "held-out|in-sample", "What to score on. The paper scores in-sample."),
    ] = "held-out",
    members: opt.Members = 8,
    overwrite: opt.Overwrite = False,
) -> None:
    """Score models over K and L on a stored POD, and choose the simplest good one."""
    from cnm_dask.cli import actions

    actions.select(
        locate(store, storage.options),
        where,
        overwrite,
        n_clusters=opt.numbers(clusters),
        order=opt.numbers(order),
        score=score,
        members=members,
        **scoring,
    )


_command("analyze run.zarr --target 3 --lead 10")(analysing.analyze)
_command("composite run.zarr rain.nc --name rain")(analysing.composite)
_command("assign run.zarr model.nc --name model")(assigning.assign)


@_command("report run.zarr -o report.html")
def report(
    store: opt.RunStore,
    storage: opt.Storage,
    output: Annotated[str, output("FILE", "The page to write.")] = "report.html",
    overwrite: opt.Overwrite = False,
) -> None:
    """Write one self-contained HTML page: the verdict, the measures and the plots."""
    from cnm_dask.cli import actions

    actions.report(locate(store, storage.options), output, overwrite)


@_command("simulate run.zarr --name long --duration 5000 --members 8")
def simulate(
    store: opt.RunStore,
    name: Annotated[str, option(None, "NAME", "Its name in the store.", "--name")],
    storage: opt.Storage,
    duration: Annotated[
        float | None,
        option(None, "T", "The length, in the record's time unit. Default: the record's."),
    ] = None,
    members: opt.Members = 1,
    dt: Annotated[
        float | None, option(None, "X", "The output step. Default: the record's.")
    ] = None,
    start: Annotated[
        int | None, option(None, "CLUSTER", "Where to begin. Default: as the record did.")
    ] = None,
    interpolation: Annotated[
        str | None,
        option("Model", "spline|linear", "The flight between centroids. Default: the model's."),
    ] = None,
    inputs: opt.GivenInputs = None,
    seed: opt.OwnSeed = None,
    overwrite: opt.Overwrite = False,
) -> None:
    """Add a simulation to a run store. The source is not needed."""
    from cnm_dask.cli import actions

    actions.simulate(
        locate(store, storage.options),
        name,
        overwrite,
        inputs=opt.given_inputs(inputs),
        storage_options=storage.options,
        duration=duration,
        members=members,
        dt=dt,
        start=start,
        interpolation=interpolation,
        random_state=seed,
    )


_command("export run.zarr -o fields.zarr --name long")(exporting.export)
_command("inspect 'piv/frame*.dat'")(inspecting.inspect)


@_command("convert 'piv/frame*.dat' --dt 0.001 -o flow.zarr")
def convert(
    sources: opt.Sources,
    output: Annotated[str, output("DATA.zarr", "The store to write.")],
    settings: opt.DataFlags,
    where: opt.Where,
    storage: opt.Storage,
    scratch: opt.Scratch = None,
    overwrite: opt.Overwrite = False,
) -> None:
    """Rewrite any source as Zarr, in the layout that is fastest to fit."""
    from cnm_dask.preparation.conversion import Conversion

    job = Conversion(sources, DataSettings(**settings), output, overwrite, scratch, storage.options)
    with where.for_data_of(job.snapshots.effort):
        job.run()
    print_table([("Record", job.snapshots.describe()), ("Wrote", output)])


@_command("control --case 26=a.zarr --case 30=b.zarr --at 28 -o run.zarr --clusters 50 --order 8")
def control(
    case: Annotated[list[str], option(None, "B=SOURCE", "A record at parameter B. Repeat it.")],
    at: Annotated[str, option(None, "B", "The parameter to predict at; a vector as 1,2.5.")],
    output: opt.RunOutput,
    settings: opt.ControlFlags,
    where: opt.Where,
    storage: opt.Storage,
    reference: Annotated[
        str | None, option("Validation", "SOURCE", "A true record at B, to judge the model by.")
    ] = None,
    scratch: opt.Scratch = None,
    dry_run: opt.DryRun = False,
    overwrite: opt.Overwrite = False,
) -> None:
    """Predict a network model for an operating condition between recorded ones (CNMc)."""
    from cnm_dask.cli import actions
    from cnm_dask.fitting.control_fit import ControlFit

    job = ControlFit(
        opt.cases(case),
        opt.parameter(at),
        reference,
        ControlSettings(**settings),
        output,
        overwrite,
        scratch,
        storage.options,
    )
    actions.fit(job, output, where, dry_run)


@_command("forecast run.zarr recent.zarr --horizon 20 --members 100")
def forecast(
    *,
    store: opt.RunStore,
    sources: opt.OptionalSources = None,
    question: opt.Question,
    times: opt.TimeFlags,
    where: opt.Where,
    storage: opt.Storage,
    members: opt.Members = 100,
    inputs: opt.GivenInputs = None,
    estimate: Annotated[
        str | None, option(None, "NAME", "Go on from this stored estimate, in place of snapshots.")
    ] = None,
    name: Annotated[str, option(None, "NAME", "Its name in the store.", "--name")] = "default",
    own_cycle: opt.OwnCycle = False,
    seed: opt.OwnSeed = None,
    overwrite: opt.Overwrite = False,
) -> None:
    """Add an ensemble forecast that goes on from recent snapshots to a run store."""
    from cnm_dask.cli import actions

    path = locate(store, storage.options)
    reading = times | {"storage_options": storage.options, "own_cycle": own_cycle}
    request = vars(question) | {"members": members, "random_state": seed}
    request["inputs"] = opt.given_inputs(inputs)
    actions.forecast(path, sources, estimate, reading, name, where, overwrite, **request)


@_command("skill run.zarr held-out.zarr --horizon 20")
def skill(
    store: opt.RunStore,
    sources: opt.Sources,
    question: opt.Question,
    times: opt.TimeFlags,
    where: opt.Where,
    storage: opt.Storage,
    members: opt.Members = 20,
    forecasts: Annotated[int, option(None, "N", "The most forecasts to score.")] = 300,
    inputs: opt.GivenInputs = None,
    seed: opt.OwnSeed = None,
    overwrite: opt.Overwrite = False,
) -> None:
    """Score forecasts on a held-out record, beside five simpler ones."""
    from cnm_dask.cli import actions

    path = locate(store, storage.options)
    reading = times | {"storage_options": storage.options}
    request = vars(question) | {"members": members, "forecasts": forecasts, "random_state": seed}
    request["inputs"] = opt.given_inputs(inputs)
    actions.skill(path, sources, reading, where, overwrite, **request)


for example, function in sensing.COMMANDS.items():
    _command(example)(function)


@_command("info run.zarr --json")
def info(
    store: opt.RunStore,
    storage: opt.Storage,
    json: Annotated[bool, Option("--json", help="Print JSON, for scripts.")] = False,
) -> None:
    """Summarise a run store."""
    from cnm_dask.cli import actions

    actions.info(locate(store, storage.options), json)


@_command("cluster-config slurm.yaml > slurm.yaml")
def cluster_config(
    name: Annotated[
        str | None, Argument(metavar="[NAME]", help="The template to print. Default: list them.")
    ] = None,
) -> None:
    """Print a template for --cluster-config, or a job script."""
    from cnm_dask.runtime.cluster_config import templates

    texts = {template: path.read_text("utf-8") for template, path in templates().items()}
    if name is None:
        for template, text in texts.items():
            comment = next(line for line in text.splitlines() if line.startswith("# "))
            title = comment.removeprefix("# ").split(":")[0].rstrip(".")
            print_table([(f"{template:<24}", title)])
        return
    name = name if "." in name else f"{name}.yaml"
    require_one_of("template", name, texts)
    print(texts[name], end="")


@_command("demo -o first-try")
def demo(
    where: opt.Where,
    output: Annotated[Path, output("DIR", "The folder to write to.")] = Path("cnm-demo"),
    overwrite: opt.Overwrite = False,
) -> None:
    """Solve a Kolmogorov flow, save it as Zarr and model it on two worker processes."""
    from cnm_dask.cli import actions

    actions.demo(output, opt.Where(workers=2) if where == opt.Where() else where, overwrite)
