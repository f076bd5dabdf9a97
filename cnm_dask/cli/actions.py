"""What the commands do, once their arguments are parsed."""

import json
import time
from pathlib import Path
from typing import Any

import numpy as np

import cnm_dask as cnm
from cnm_dask import summary
from cnm_dask.cli import tables
from cnm_dask.cli.flags import in_flags
from cnm_dask.cli.options import Where
from cnm_dask.cli.terminal import print_table
from cnm_dask.errors import InputError
from cnm_dask.fitting.fit import Fit
from cnm_dask.pod.cost import describe_cost
from cnm_dask.runtime.paths import Location, locate, locate_locally
from cnm_dask.settings import ModelSettings
from cnm_dask.store import run_io

# The largest eddies last some 40 time units, and the record holds a hundred of them.
_DEMO_SNAPSHOTS = 4000


def fit(job: Fit, output: str, where: Where, dry_run: bool = False) -> None:
    started = time.monotonic()
    if dry_run:
        plan = job.planned(where.resources(job.snapshots.effort))
        print_table(
            [
                ("Record", job.snapshots.describe()),
                *describe_cost(job.snapshots, plan, job.rounds(plan), job.output_bytes),
            ]
        )
        return
    with where.for_data_of(job.snapshots.effort):
        run = job.run()
    print_table(
        [
            *summary.lines(run),
            *summary.verdict_lines(run),
            ("Wrote", f"{output} in {time.monotonic() - started:.1f} s"),
        ]
    )


def simulate(store: Location, name: str, overwrite: bool, **options: Any) -> None:
    model = cnm.CNM.load(store)
    run = model._fitted
    run_io.require_free_name(run, "simulation", name, overwrite)
    result = model.simulate(**options)
    run_io.add_group(store, run, f"simulations/{name}", result)
    visited = np.asarray(np.unique(result["label"].data))
    size = f"{result.sizes['member']} x {result.sizes['time']} steps"
    clusters = f"{len(visited)} of {run.clusters.sizes['cluster']} clusters"
    print_table([("Simulated", f"{size}, visiting {clusters}"), ("Wrote", f"{name} in {store}")])


def select(store: Location, where: Where, overwrite: bool, **options: Any) -> None:
    pod = cnm.POD.load(store)
    if hasattr(pod, "selection_") and not overwrite:
        raise InputError(f"{store} already holds a choice of K and L. Replace it with --overwrite.")
    with where.for_data_of(pod.coefficients_.nbytes):
        selection = pod.select(**options)
    run_io.add_group(store, pod._fitted, "selection", selection)
    print_table(tables.selection_lines(selection))


def forecast(
    store: Location,
    sources: list[str] | None,
    estimate: str | None,
    reading: dict[str, Any],
    name: str,
    where: Where,
    overwrite: bool,
    **request: Any,
) -> None:
    from cnm_dask.inference.new_snapshots import new_snapshots

    model = cnm.CNM.load(store)
    run = model._fitted
    run_io.require_free_name(run, "forecast", name, overwrite)
    if bool(sources) == (estimate is not None):
        raise InputError("Give either the recent snapshots, or a stored estimate with --estimate.")
    recent: Any
    if estimate is None:
        recent = new_snapshots(run, sources, with_inputs=True, **reading)
    else:
        recent = run.named("estimate", estimate)
    with where.for_data_of(recent.effort if estimate is None else 0):
        result = model.forecast(recent, storage_options=reading["storage_options"], **request)
    run_io.add_group(store, run, f"forecasts/{name}", result)
    print_table([*tables.forecast_lines(result), ("Wrote", f"the forecast {name} in {store}")])


def skill(
    store: Location,
    sources: list[str],
    reading: dict[str, Any],
    where: Where,
    overwrite: bool,
    **request: Any,
) -> None:
    from cnm_dask.inference.new_snapshots import new_snapshots

    model = cnm.CNM.load(store)
    if hasattr(model, "skill_") and not overwrite:
        raise InputError(f"{store} already holds a forecast skill. Replace it with --overwrite.")
    held_out = new_snapshots(model._fitted, sources, with_inputs=True, **reading)
    with where.for_data_of(held_out.effort):
        result = model.skill(held_out, storage_options=reading["storage_options"], **request)
    run_io.add_group(store, model._fitted, "skill", result)
    print_table([*tables.skill_lines(result), ("Wrote", f"to {store}; its report plots them")])


def report(store: Location, output: str, overwrite: bool) -> None:
    from cnm_dask.plots.report import write_report

    path = locate_locally(output, "A report")
    write_report(cnm.CNM.load(store)._fitted, store, path, overwrite, in_flags)
    print_table([("Report", str(path))])


def info(store: Location, as_json: bool) -> None:
    run = run_io.read_run(store)
    if as_json:
        facts = summary.facts(run)
        if run.network:
            facts["verdict"] = [in_flags(sentence) for sentence in facts["verdict"]]
        print(json.dumps(facts, indent=2))
    else:
        print_table([*summary.lines(run), *summary.verdict_lines(run)])


def demo(folder: Path, where: Where, overwrite: bool) -> None:
    from cnm_dask.systems import kolmogorov_flow

    source = locate(folder / "kolmogorov.zarr")
    output = folder / "run.zarr"
    page = folder / "report.html"
    run_io.require_export_target(source, "demo", overwrite)
    if run_io.existing_run(locate(output)) and not overwrite:
        raise run_io.exists_error(output)
    if page.exists() and not overwrite:
        raise run_io.exists_error(page)
    record = kolmogorov_flow(_DEMO_SNAPSHOTS, dt=1.0, points=32)
    run_io.export_fields(source, record.chunk(time=500), "demo", overwrite)
    settings = ModelSettings(
        n_clusters=50, order=2, dynamics="local", rank=100, n_modes=100, weights="grid"
    )
    fit(Fit(source, settings, output, overwrite), str(output), where)
    report(output, str(page), overwrite)
