"""One self-contained HTML page about a model, verdict first."""

from __future__ import annotations

import base64
import io
import os
from collections.abc import Callable, Iterator
from functools import partial
from html import escape
from importlib.resources import files
from pathlib import Path
from string import Template
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.figure import Figure

from cnm_dask import plots, summary
from cnm_dask._version import __version__
from cnm_dask.errors import InputError
from cnm_dask.store.output import require_apart
from cnm_dask.store.runs import exists_error
from cnm_dask.validation.verdict import is_doubtful

if TYPE_CHECKING:
    from cnm_dask.model import CNM

Panel = tuple[Callable[..., Any], str]

_VARIABLES_SHOWN = 3


def write_report(model: CNM, path: Path, overwrite: bool) -> None:
    require_apart(path, [model._store] if model._store else [])
    if path.suffix.lower() not in (".html", ".htm") or path.is_dir():
        raise InputError(f"{path} is no name for a report. Give a file name that ends in .html.")
    if path.exists() and not overwrite:
        raise exists_error(path)
    run = model._fitted
    sections = "".join(
        f"<h2>{heading}</h2>"
        f'<div class="figures">{"".join(_figure(model, *panel) for panel in panels)}</div>'
        for heading, panels in _sections(model)
        if panels
    )
    page = Template(files(__package__).joinpath("page.html").read_text("utf-8")).substitute(
        title=escape(", ".join(run.attrs["source"]["names"]) or "snapshots in memory"),
        tone="caution" if is_doubtful(model.validation_) or summary.is_unchecked(run) else "sound",
        summary=summary.as_html(run, repr(model)),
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


def _sections(model: CNM) -> Iterator[tuple[str, list[Panel]]]:
    if "control" in model._fitted.groups:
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
    swept = hasattr(model, "selection_")
    yield "Choice of K and L", [(plots.selection_map, "Scores of the sweep.")] if swept else []
    if hasattr(model, "skill_"):
        events = (
            partial(plots.skill, event=True),
            "Forecasts of the event. Lower is better.",
        )
        yield "Forecast skill", [(plots.skill, "Error on a held-out record."), events]
    yield "Fields", list(_field_panels(model))


def _field_panels(model: CNM) -> Iterator[Panel]:
    names = sorted(str(name) for name, field in model.mean_.items() if field.size > 3)
    commonest = int(np.bincount(model.labels_.values).argmax())
    for name in names[:_VARIABLES_SHOWN]:
        yield partial(plots.mean_field, variable=name), f"Time mean of {name}."
        for mode in range(min(2, model.modes_.sizes.get("mode", 0))):
            yield partial(plots.mode_field, variable=name, mode=mode), f"Mode {mode} of {name}."
        centroid = partial(plots.centroid_field, variable=name, cluster=commonest)
        yield centroid, f"Centroid of {name} in the most frequent cluster."


def _figure(model: CNM, draw: Callable[..., Any], caption: str) -> str:
    figure, image = Figure(figsize=(5.4, 3.6), layout="constrained"), io.BytesIO()
    draw(model, figure.subplots())
    figure.savefig(image, format="png", dpi=140, metadata={"Software": None})
    source, caption = base64.b64encode(image.getvalue()).decode(), escape(caption)
    return (
        f'<figure><img alt="{caption}" src="data:image/png;base64,{source}">'
        f"<figcaption>{caption}</figcaption></figure>"
    )
