"""The commands that ask what a model's clusters mean. They import the numerical stack late."""

from typing import Annotated

from cnm_dask.cli import options as opt
from cnm_dask.cli.flags import Flags
from cnm_dask.cli.options import option
from cnm_dask.cli.terminal import print_table
from cnm_dask.errors import InputError
from cnm_dask.runtime.paths import locate

_Reading = Annotated[dict, Flags("variables", "time_dim", "ensemble_dim", "dt", "subset")]


def analyze(
    store: opt.RunStore,
    where: opt.Where,
    storage: opt.Storage,
    target: Annotated[str | None, option("Target", "K,K,...", "The clusters to reach.")] = None,
    component: Annotated[
        str | None, option("Target", "NAME", "Or a signal, as z, u[3,5] or mode[0].")
    ] = None,
    threshold: Annotated[
        float | None, option("Target", "X", "The target is that signal above this.")
    ] = None,
    lead: Annotated[
        float | None, option("Target", "T", "Reach it within this. Default: the mean residence.")
    ] = None,
    groups: Annotated[
        int | None, option(None, "N", "Long-lived groups to form. Default: by the time scales.")
    ] = None,
    seed: Annotated[
        int | None,
        option(None, "S", "The seed of the bootstrap and surrogates. Default: the model's."),
    ] = None,
    overwrite: opt.Overwrite = False,
) -> None:
    """Say how long the clusters last, what leads to a target, and whether they are real."""
    from cnm_dask.inference import regimes
    from cnm_dask.store.run_io import add_group, read_run
    from cnm_dask.summary.findings import analysis_lines

    path = locate(store, storage.options)
    run = read_run(path)
    if run.analysis and not overwrite:
        raise InputError(f"{path} already holds an analysis. Replace it with `overwrite=True`.")
    targets = opt.numbers(target)
    with where.for_data_of(0):
        analysis = regimes.analyze(run, targets, component, threshold, lead, groups, seed)
    add_group(path, run, "analysis", analysis)
    print_table([*analysis_lines(analysis), ("Wrote", f"/analysis in {path}; its report draws it")])


def composite(
    store: opt.RunStore,
    sources: opt.Sources,
    name: Annotated[str, option(None, "NAME", "Its name in the store.", "--name")],
    reading: _Reading,
    where: opt.Where,
    storage: opt.Storage,
    lag: Annotated[
        float, option(None, "T", "Take the source this much later, in the record's time unit.")
    ] = 0,
    scratch: opt.Scratch = None,
    overwrite: opt.Overwrite = False,
) -> None:
    """Add the mean of other variables over each cluster to a run store."""
    from cnm_dask.inference.composite import Compositing
    from cnm_dask.store.run_io import add_group, read_run, require_free_name
    from cnm_dask.summary.findings import composite_lines

    path = locate(store, storage.options)
    run = read_run(path)
    require_free_name(run, "composite", name, overwrite)
    job = Compositing(run, sources, lag, storage.options, **reading)
    folder = path.parent if scratch is None else locate(scratch, storage.options)
    with where.for_data_of(job.snapshots.effort), job.lazily(folder) as group:
        add_group(path, run, f"composites/{name}", group)
    written = read_run(path).composites[name]
    print_table([*composite_lines(written), ("Wrote", f"/composites/{name} in {path}")])
