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

# More frames, or more dots per inch, make the page larger and slower to write.
_FRAMES = 40
_DPI = 120
# In inches. Two narrow figures stand side by side in the place of a wide one.
_NARROW_SIZE = (5.4, 3.6)
_WIDE_SIZE = (11.0, 5.6)
# The names of more sources would make the title too long.
_MOST_NAMED = 3


def write_report(
    run: Run, store: Location | None, path: Path, overwrite: bool, spell: Callable[[str], str] = str
) -> None:
    """Write the page to `path`. `spell` rewrites the names of settings for the reader."""
    require_apart(path, [store] if store else [])
    require_target(path, "a report", (".html", ".htm"), overwrite)
    has_unused_table = not run.dynamics_type.walks_the_table and run.table.count.size > 0
    network = _as_network(run) if has_unused_table and not (run.control or run.inputs) else None
    figures = "".join(
        _section(run, heading, panels) for heading, panels in sections(run, network) if panels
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
    if len(names) > _MOST_NAMED:
        names = [names[0], f"{len(names) - 1} more"]
    return f"A model of {', '.join(names) or 'snapshots in memory'}"


def _as_network(run: Run) -> Run:
    """Every fit holds the paper's network too. This judges it by the same measures."""
    settings = run.settings | {"dynamics": "network"}
    network = replace(run, attrs=run.attrs | {"settings": settings})
    signal = Signal("mode[0]", "", run.pod["coefficients"][:, 0].values, None)
    training = Training(run.pod, run.clusters, settings)
    return replace(network, validation=validate(training, network.simulator.dynamics, signal, None))


def _motion(run: Run, network: Run | None) -> str:
    """The section with the animation of record and models, or nothing if no field changes."""
    names = changing_fields(run)
    if not names:
        return ""
    variable = names[0]
    length = int((run.pod["trajectory"] == 0).sum())
    # Each frame shows a visible change, unless the record would then end before the last one.
    step = max(1, min(pace(run), length // _FRAMES)) * run.time_step
    seed = run.settings["random_state"]
    panels = {}
    for model in [run, network] if network else [run]:
        simulation = model.simulator.simulate((_FRAMES - 1) * step, dt=step, seed=seed)
        fields = model.fields_of(simulation.isel(member=0))
        panels[model.dynamics_type.title] = fields[variable]
    caption = f"The simulated departure of {variable} from its time mean"
    if run.stored_modes and length > 2:
        panels = movies.fitted_record(run, variable, simulation) | panels
        caption += (
            ", beside the record's as the stored modes hold it. A good model shows the same kind "
            "of motion, and need not stay in step"
        )
    movie = movies.side_by_side(run, panels, movies.Scene(variable, anomaly=True))
    return f"<h2>In motion</h2>{_captioned(movie.gif, 'gif', f'{caption}.')}"


def _section(run: Run, heading: str, panels: list[Panel]) -> str:
    figures = "".join(_figure(run, panel) for panel in panels)
    return f'<h2>{heading}</h2><div class="figures">{figures}</div>'


def _figure(run: Run, panel: Panel) -> str:
    figure = Figure(figsize=_WIDE_SIZE if panel.is_wide else _NARROW_SIZE, layout="compressed")
    panel.draw(run, figure.subplots())
    image = io.BytesIO()
    figure.savefig(image, format="png", dpi=_DPI, metadata={"Software": None})
    return _captioned(image.getvalue(), "png", panel.caption, panel.is_wide)


def _captioned(image: bytes, kind: str, caption: str, is_wide: bool = False) -> str:
    source = base64.b64encode(image).decode()
    caption = escape(caption)
    opening = '<figure class="wide">' if is_wide else "<figure>"
    return (
        f'{opening}<img alt="{caption}" src="data:image/{kind};base64,{source}">'
        f"<figcaption>{caption}</figcaption></figure>"
    )
