"""One self-contained HTML page about a model, verdict first."""

import base64
import io
from collections.abc import Callable
from dataclasses import replace
from html import escape
from importlib.resources import files
from os.path import basename
from pathlib import Path
from string import Template

from matplotlib.figure import Figure

from cnm_dask import summary
from cnm_dask.__about__ import __version__
from cnm_dask.dynamics.interface import Training
from cnm_dask.plots import movies
from cnm_dask.plots.contents import Panel, changing_fields, pace, sections
from cnm_dask.plots.saving import require_target, write_whole
from cnm_dask.runtime.paths import Location
from cnm_dask.store.output import require_apart
from cnm_dask.store.run import Run
from cnm_dask.validation.measures import Signal, validate

_FRAMES = 40


def write_report(
    run: Run, store: Location | None, path: Path, overwrite: bool, spell: Callable[[str], str] = str
) -> None:
    """`spell` rewrites the names of settings for the reader."""
    require_apart(path, [store] if store else [])
    require_target(path, "a report", (".html", ".htm"), overwrite)
    network = None if run.dynamics_type.walks_the_table or run.control else _as_network(run)
    figures = "".join(
        f'<h2>{heading}</h2><div class="figures">{"".join(_figure(run, p) for p in panels)}</div>'
        for heading, panels in sections(run, network)
        if panels
    )
    is_sound = all(check.is_good for check in run.checks)
    page = Template(files(__package__).joinpath("page.html").read_text("utf-8")).substitute(
        title=escape(_title(run)),
        tone="sound" if is_sound and not summary.is_unchecked(run) else "caution",
        verdict=summary.verdict_html(run, spell, network),
        sections=_motion(run, network) + figures,
        facts=summary.facts_html(run, spell),
        version=__version__,
    )
    write_whole(path, page.encode("utf-8", errors="replace"))


def _title(run: Run) -> str:
    names = [basename(name.rstrip("/")) for name in run.source["names"]]
    names = names if len(names) <= 3 else [names[0], f"{len(names) - 1} more"]
    return f"A model of {', '.join(names) or 'snapshots in memory'}"


def _as_network(run: Run) -> Run:
    """Every fit holds the paper's network too. This judges it by the same measures."""
    settings = run.settings | {"dynamics": "network"}
    network = replace(run, attrs=run.attrs | {"settings": settings})
    signal = Signal("mode[0]", "", run.pod["coefficients"][:, 0].values, None)
    training = Training(run.pod, run.clusters, settings)
    return replace(network, validation=validate(training, network.simulator.dynamics, signal, None))


def _motion(run: Run, network: Run | None) -> str:
    if not (names := changing_fields(run)):
        return ""
    length = int((run.pod["trajectory"] == 0).sum())
    step = max(1, min(pace(run), length // _FRAMES)) * run.time_step
    panels = {}
    for own in [run, network] if network else [run]:
        seed = run.settings["random_state"]
        simulation = own.simulator.simulate((_FRAMES - 1) * step, dt=step, seed=seed)
        panels[own.dynamics_type.title] = own.fields_of(simulation.isel(member=0))[names[0]]
    caption = f"The simulated departure of {names[0]} from its time mean"
    if run.stored_modes and length > 2:
        times = simulation["time"].values
        panels = movies.fitted_record(run, names[0], times) | panels
        caption += (
            ", beside the record's as the stored modes hold it. A good model shows the same kind "
            "of motion, and need not stay in step"
        )
    movie = movies.side_by_side(run, panels, movies.Scene(names[0], anomaly=True))
    return f"<h2>In motion</h2>{_captioned(movie.gif, 'gif', f'{caption}.')}"


def _figure(run: Run, panel: Panel) -> str:
    size = (11.0, 5.6) if panel.is_wide else (5.4, 3.6)
    figure, image = Figure(figsize=size, layout="compressed"), io.BytesIO()
    panel.draw(run, figure.subplots())
    figure.savefig(image, format="png", dpi=120, metadata={"Software": None})
    return _captioned(image.getvalue(), "png", panel.caption, panel.is_wide)


def _captioned(image: bytes, kind: str, caption: str, is_wide: bool = False) -> str:
    source, caption = base64.b64encode(image).decode(), escape(caption)
    opening = '<figure class="wide">' if is_wide else "<figure>"
    return (
        f'{opening}<img alt="{caption}" src="data:image/{kind};base64,{source}">'
        f"<figcaption>{caption}</figcaption></figure>"
    )
