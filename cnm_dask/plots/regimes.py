"""All clusters side by side: their centroids, their composites, and the network between them."""

from collections.abc import Sequence
from math import ceil, sqrt
from typing import Any

import numpy as np
import xarray as xr

from cnm_dask.clustering.composites import COUNT, ERROR, composited
from cnm_dask.docstrings import documented
from cnm_dask.errors import InputError, require_one_of
from cnm_dask.plots import _style as style
from cnm_dask.plots._style import Axes, Model, result_of
from cnm_dask.plots.fields import Slice, axis_of, map_positions, paint, shown_part
from cnm_dask.store.run import Run

MOST_PICTURES = 30
_SHOWN_VALUES = 1_000_000
_DOTS_PER_AXIS = 24
_GROUP_COLOURS = (
    "#009e73",
    "#e69f00",
    "#cc79a7",
    "#56b4e9",
    "#000000",
    "#f0e442",
    "#0072b2",
    "#d55e00",
)


@documented
def centroid_maps(
    model: Model,
    ax: Axes | None = None,
    *,
    variable: str | None = None,
    at: Slice = None,
    clusters: Sequence[int] | None = None,
) -> list[Axes]:
    """Each centroid's anomaly, all on one colour scale, with its share of the time.

    The anomaly is the centroid less the time mean. `centroid_field` draws a whole centroid.

    Parameters
    ----------
    {plot.model, plot.panels.ax, plot.variable, plot.at, plot.clusters}

    {plot.returns_panels}

    {plot.examples_with_wave}
    >>> len(cnm.plots.centroid_maps(cnm.CNM(4).fit(wave), clusters=[0, 2]))
    2
    """
    run = result_of(model)
    chosen, shares = _chosen(run, clusters), shares_of(run)
    fields = _departures(run, variable, at, chosen)
    return _panels(ax, fields, [f"{k}: {shares[k]:.1%}" for k in chosen], "anomaly")


@documented
def composite_maps(
    model: Model,
    ax: Axes | None = None,
    *,
    name: str | None = None,
    variable: str | None = None,
    at: Slice = None,
    clusters: Sequence[int] | None = None,
) -> list[Axes]:
    """A composite's departure from its mean over all clusters, and where that is significant.

    Dots mark the points of a map that differ at the 5 % level, each tested on its own. Lines and
    single values have 95 % intervals.

    Parameters
    ----------
    model : CNM
        One on which `composite` was called.
    {plot.panels.ax}
    name : str, optional
        The composite. Default: the first by name.
    {plot.variable, plot.at, plot.clusters}

    {plot.returns_panels}

    {plot.examples_with_wave}
    >>> model = cnm.CNM(4).fit(wave)
    >>> squares = model.composite(wave**2)
    >>> len(cnm.plots.composite_maps(model))
    4
    """
    from scipy import special

    run = result_of(model, "composites")
    require_one_of("composite", name := name or min(run.composites), sorted(run.composites))
    group, chosen = run.composites[name], _chosen(run, clusters)
    require_one_of("variable", variable := variable or composited(group)[0], composited(group))
    mean, count, error = (_shown(group[variable + end], at) for end in ("", COUNT, ERROR))
    overall = (mean * count).sum("cluster") / count.sum("cluster").where(count.any("cluster"))
    blocks = count.clip(max=xr.DataArray(np.ravel(group.attrs["blocks"]), dims="cluster"))
    margin = error * special.stdtrit((blocks.values - 1.0).clip(min=1), 0.975)
    fields = mean.copy(data=(mean - overall).values).sel(cluster=chosen)
    titles = [f"{k}: n = {int(count.sel(cluster=k).max())}" for k in chosen]
    return _panels(ax, fields, titles, "departure", margin.sel(cluster=chosen))


@documented
def regime_network(
    model: Model, ax: Axes | None = None, *, variable: str | None = None, at: Slice = None
) -> Axes:
    """The network with a small picture of each centroid, framed in the colour of its group.

    Arrows are the thicker the more often they were taken. Groups come from `analyze`. Nodes are
    dots if there are over 30, or if the variable is too small to draw.

    Parameters
    ----------
    {plot.model, plot.ax, plot.variable, plot.at}

    {plot.returns_axes}

    {plot.examples_with_wave}
    >>> len(cnm.plots.regime_network(cnm.CNM(4).fit(wave)).child_axes)
    4
    """
    run = result_of(model)
    ax, size = style.axes_or_new(ax), run.clusters.sizes["cluster"]
    fields = _departures(run, variable, at, range(size)) if size <= MOST_PICTURES else None
    fields = fields if fields is not None and fields[0].size > 3 else None
    side = 0.02 if fields is None else min(0.27, 0.52 / sqrt(size))
    nodes = _spread(run.clusters["centroid"].values, side, 0 if fields is None else 1.45 * side)
    _draw_arrows(ax, nodes, run.direct_transitions()["count"].values, side)
    groups = run.analysis["group_label"].values if run.analysis else np.full(size, -1)
    colours = [style.MARKOV if g < 0 else _GROUP_COLOURS[g % len(_GROUP_COLOURS)] for g in groups]
    if fields is None:
        ax.scatter(nodes[:, 0], nodes[:, 1], c=colours, s=60 if size <= 100 else 15, zorder=3)
    for number, node in enumerate(nodes if size <= MOST_PICTURES else ()):
        if fields is None:
            ax.annotate(str(number), node, (5, 5), textcoords="offset points")
        else:
            left, bottom = node - side / 2
            picture = ax.inset_axes((left, bottom, side, side), xticks=[], yticks=[])
            _draw_field(picture, fields[number], _limit(fields))
            picture.spines[:].set(color=colours[number], linewidth=2.5)
            tag = {"boxstyle": "circle,pad=0.15", "color": "white", "ec": colours[number]}
            place: Any = {"ha": "center", "va": "center", "transform": picture.transAxes}
            picture.text(0, 1, str(number), fontsize="small", bbox=tag, **place)
    if 0 < groups.max() < len(_GROUP_COLOURS):
        for group in range(groups.max() + 1):
            ax.plot([], [], "s", color=_GROUP_COLOURS[group], label=f"group {group}")
        style.legend_above(ax)
    ax.set(xlim=(0, 1), ylim=(0, 1))
    ax.set_axis_off()
    return ax


def shares_of(run: Run) -> np.ndarray:
    labels = run.clusters["label"].values
    return np.bincount(labels) / len(labels)


def _chosen(run: Run, clusters: Sequence[int] | None) -> list[int]:
    known = range(run.clusters.sizes["cluster"])
    chosen = list(known) if clusters is None else np.ravel(clusters).tolist()
    for cluster in chosen or [None]:
        require_one_of("cluster", cluster, known)
    return chosen


def _departures(run: Run, variable: str | None, at: Slice, clusters: Sequence[int]) -> xr.DataArray:
    require_one_of("variable", variable := variable or min(map(str, run.mean)), run.mean.data_vars)
    centroids = _shown(run.centroids[variable], at, clusters)
    mean = run.mean[variable].isel(_selection(run.centroids[variable], at))
    return centroids.copy(data=centroids.values - mean.values)


def _selection(stack: xr.DataArray, at: Slice) -> dict[Any, Any]:
    """The slice to show, thinned so that the fields of all clusters together stay small."""
    most = max(1000, _SHOWN_VALUES // stack.sizes["cluster"])
    return shown_part(stack.isel(cluster=0, drop=True), at, most)


def _shown(stack: xr.DataArray, at: Slice, clusters: Sequence[int] | None = None) -> xr.DataArray:
    shown = stack.isel(_selection(stack, at))
    return (shown if clusters is None else shown.isel(cluster=list(clusters))).compute()


def _limit(fields: xr.DataArray) -> float:
    return float(np.nan_to_num(np.abs(fields.values)).max()) or 1.0


def _panels(
    ax: Axes | None, fields: xr.DataArray, titles: list[str], what: str, margin: Any = None
) -> list[Axes]:
    ax, text = style.axes_or_new(ax), f"{what} of {style.label_of(fields)}"
    if fields.ndim == 1:
        ax.bar(fields["cluster"], fields, yerr=margin, color=style.MARKOV)
        ax.set(xlabel="cluster", ylabel=text)
        ax.locator_params("x", integer=True)
        return [ax]
    figure, place, columns = ax.figure, ax.get_subplotspec(), ceil(sqrt(len(titles)))
    if place is None:
        raise InputError("These panels take the place of a subplot. Pass one, or no axes.")
    grid, limit = place.subgridspec(ceil(len(titles) / columns), columns), _limit(fields)
    ax.remove()
    axes = [figure.add_subplot(grid[number]) for number in range(len(titles))]
    for number, (own, title) in enumerate(zip(axes, titles, strict=True)):
        drawn = _draw_field(own, fields[number], limit, None if margin is None else margin[number])
        own.set_title(title, fontsize="medium" if columns <= 4 else "x-small", pad=2)
        is_left, is_low = number % columns == 0, number + columns >= len(titles)
        own.tick_params(labelsize="x-small", labelleft=is_left, labelbottom=is_low)
        if columns > 3:
            own.set(xticks=[], yticks=[] if drawn else own.get_yticks()[1:-1])
    if drawn:
        figure.colorbar(drawn, ax=axes, label=text, aspect=30)
    else:
        axes[(len(axes) - 1) // columns // 2 * columns].set_ylabel(text)
    return axes


def _draw_field(ax: Axes, field: xr.DataArray, limit: float, margin: Any = None) -> Any:
    """Gives what a colour bar needs, or None for a line."""
    if (positions := map_positions(field)) is None:
        x = axis_of(field, field.dims[0])
        ax.axhline(0, color=style.MARKOV, lw=0.5)
        ax.plot(x, field, color=style.RECORD, lw=1)
        if margin is not None:
            ax.fill_between(x, field - margin, field + margin, color=style.MODEL, alpha=0.3, lw=0)
        ax.set_ylim(-1.2 * limit, 1.2 * limit)
        return None
    drawn = paint(ax, *positions, field, cmap="RdBu_r", vmin=-limit, vmax=limit)
    if margin is not None:
        most = _DOTS_PER_AXIS ** (2 // field.ndim)
        some = {dim: slice(None, None, ceil(size / most)) for dim, size in field.sizes.items()}
        spots = (c.variable.set_dims(field.sizes).transpose(*field.dims)[some] for c in positions)
        marked = (abs(field) > margin)[some].values
        across, up = (spot.values[marked] for spot in spots)
        ax.scatter(across, up, c="black", s=1.5, lw=0)
    return drawn


def _spread(centroids: np.ndarray, side: float, apart: float) -> np.ndarray:
    """Places in the unit square: the centroids' two main axes, pushed `apart` where they crowd."""
    axes, sizes, _ = np.linalg.svd(centroids - centroids.mean(axis=0), full_matrices=False)
    nodes = np.zeros((len(centroids), 2))
    nodes[:, : len(sizes)] = (axes * (sizes > 1e-9 * sizes[0]))[:, :2]
    extent, edge = np.ptp(nodes, axis=0), side / 2 + 0.03
    nodes = np.where(extent, (nodes - nodes.min(axis=0)) / np.where(extent, extent, 1), 0.5)
    nodes = edge + (1 - 2 * edge) * nodes + np.random.default_rng(0).normal(0, 1e-3, nodes.shape)
    for _ in range(300 if apart else 0):
        gaps = nodes[:, None] - nodes
        distance = np.abs(gaps).max(axis=2, keepdims=True).clip(min=1e-9)
        push = (gaps / distance * (apart - distance).clip(min=0)).sum(axis=1)
        nodes = (nodes + 0.3 * push).clip(edge, 1 - edge)
    return nodes


def _draw_arrows(ax: Axes, nodes: np.ndarray, counts: np.ndarray, side: float) -> None:
    """From edge to edge of the nodes. Each keeps to its right, so that both directions show."""
    to, origin = np.nonzero(counts)
    if not len(to):
        return
    legs, weight = nodes[to] - nodes[origin], counts[to, origin] / counts.max()
    unit = legs / np.abs(legs).max(axis=1, keepdims=True)
    starts = nodes[origin] + 0.55 * side * unit + 0.07 * side * unit[:, ::-1] * [1, -1]
    legs = legs - 1.1 * side * unit
    for level in np.unique(levels := np.ceil(4 * weight) / 4):
        own = levels == level
        look = {"width": 0.001 + 0.006 * level, "color": (0, 0, 0, 0.1 + 0.7 * level)}
        ax.quiver(*starts[own].T, *legs[own].T, angles="xy", scale_units="xy", scale=1, **look)  # type: ignore[arg-type]
