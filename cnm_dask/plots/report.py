"""One self-contained HTML page about a model, verdict first."""

import base64
import io
import os
from collections.abc import Callable, Iterator
from functools import partial
from html import escape
from importlib.resources import files
from pathlib import Path
from string import Template
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from cnm_dask import plots
from cnm_dask.__about__ import __version__
from cnm_dask.errors import InputError
from cnm_dask.plots import regimes, summary
from cnm_dask.runtime.paths import Location
from cnm_dask.store.output import require_apart
from cnm_dask.store.run import Run
from cnm_dask.store.run_io import exists_error

Panel = tuple[Callable[..., Any], str]

_VARIABLES_SHOWN = 3


def write_report(
    run: Run, store: Location | None, path: Path, overwrite: bool, spell: Callable[[str], str] = str
) -> None:
    """`spell` rewrites the names of settings for the reader."""
    require_apart(path, [store] if store else [])
    if path.suffix.lower() not in (".html", ".htm") or path.is_dir():
        raise InputError(f"{path} is no name for a report. Give a file name that ends in .html.")
    if path.exists() and not overwrite:
        raise exists_error(path)
    sections = "".join(
        f"<h2>{heading}</h2>"
        f'<div class="figures">{"".join(_figure(run, *panel) for panel in panels)}</div>'
        for heading, panels in _sections(run)
        if panels
    )
    is_sound = all(check.is_good for check in run.checks)
    page = Template(files(__package__).joinpath("page.html").read_text("utf-8")).substitute(
        title=escape(", ".join(run.source["names"]) or "snapshots in memory"),
        tone="sound" if is_sound and not summary.is_unchecked(run) else "caution",
        summary=summary.as_html(run, spell),
        sections=sections,
        version=__version__,
    )
    unfinished = path.with_name(f"{path.name}.{os.getpid()}.partial")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        unfinished.write_text(page, "utf-8", errors="replace")
        unfinished.replace(path)
    except OSError as error:
        raise InputError(f"Cannot write {path} ({error.strerror}). Write elsewhere.") from error
    finally:
        if unfinished.exists():
            unfinished.unlink()


def _sections(run: Run) -> Iterator[tuple[str, list[Panel]]]:
    if run.control:
        yield "Prediction", [(plots.control_autocorrelation, "Beside its neighbours, used as is.")]
    yield (
        "Record and model",
        [
            (plots.autocorrelation, "Autocorrelation. The band holds all members of the ensemble."),
            (
                plots.time_series,
                "The chosen component. The two need not stay in phase.",
            ),
            (plots.power_spectrum, "Power spectrum, summed over the state."),
            (plots.cluster_probabilities, "Share of time in each coarse cluster."),
            (plots.density, "Distribution of the chosen component."),
            (plots.pod_spectrum, "Energy of the POD modes."),
        ],
    )
    matrix = plots.transition_matrix
    yield (
        "Clusters and network",
        [
            (plots.phase_portrait, "Snapshots coloured by cluster, with the centroids in black."),
            (plots.network_graph, "Transitions between centroids. Darker ones are more frequent."),
            (matrix, "Probability of each direct transition, over all histories."),
            (partial(matrix, kind="time"), "Mean time of each direct transition."),
            (partial(matrix, kind="markov"), "Transition matrix of the Markov baseline."),
        ],
    )
    yield (
        "Regimes",
        [(partial(plot, **own), text) for plot, own, text in regimes.report_panels(run)],
    )
    swept = run.selection
    yield "Choice of K and L", [(plots.selection_map, "Scores of the sweep.")] if swept else []
    if run.skill:
        events = (
            partial(plots.skill, event=True),
            "Forecasts of the event. Lower is better.",
        )
        yield "Forecast skill", [(plots.skill, "Error on a held-out record."), events]
    yield "Fields", list(_field_panels(run))


def _field_panels(run: Run) -> Iterator[Panel]:
    names = sorted(str(name) for name, field in run.mean.items() if field.size > 3)
    commonest = int(np.bincount(run.clusters["label"].values).argmax())
    for name in names[:_VARIABLES_SHOWN]:
        yield partial(plots.mean_field, variable=name), f"Time mean of {name}."
        for mode in range(min(2, run.stored_modes)):
            yield partial(plots.mode_field, variable=name, mode=mode), f"Mode {mode} of {name}."
        centroid = partial(plots.centroid_field, variable=name, cluster=commonest)
        yield centroid, f"Centroid of {name} in the most frequent cluster."


def _figure(run: Run, draw: Callable[..., Any], caption: str) -> str:
    figure, image = Figure(figsize=(5.4, 3.6), layout="constrained"), io.BytesIO()
    draw(run, figure.subplots())
    figure.savefig(image, format="png", dpi=140, metadata={"Software": None})
    source, caption = base64.b64encode(image.getvalue()).decode(), escape(caption)
    return (
        f'<figure><img alt="{caption}" src="data:image/png;base64,{source}">'
        f"<figcaption>{caption}</figcaption></figure>"
    )
