"""All clusters side by side: their centroids, their composites, and the network between them."""

from collections.abc import Sequence
from math import ceil, sqrt
from typing import Any

import numpy as np
import xarray as xr

from cnm_dask.clustering.composites import BLOCKS, COUNT, ERROR, composited
from cnm_dask.data.weights import MOST_COMPONENTS
from cnm_dask.docstrings import documented
from cnm_dask.dynamics.trajectories import Trajectories
from cnm_dask.errors import InputError, require_one_of
from cnm_dask.plots import _style as style
from cnm_dask.plots._style import Axes, Model, result_of
from cnm_dask.plots.network_layout import draw_transitions, node_places
from cnm_dask.plots.painting import Slice, at_each_point, axis_of, map_positions, paint, shown_part
from cnm_dask.store.run import Run

# The pictures of more clusters would be too small to tell apart.
MOST_PICTURES = 30
# As shares of the axes: the side of a dot, the largest side of a picture, and that of a square with
# the area of all pictures. Larger pictures leave less room for the arrows.
_DOT_SIDE = 0.02
_LARGEST_PICTURE_SIDE = 0.27
_SIDE_OF_ALL_PICTURES = 0.52
# The distance between the centres of pictures, in sides.
_PICTURE_SPACING = 1.45
# The values that are read for all clusters together, and at least for each. More cost memory.
_SHOWN_VALUES = 1_000_000
_LEAST_VALUES_PER_CLUSTER = 1000
# More dots of significance would hide the map under them.
_DOTS_PER_AXIS = 24
# The upper end of a two-sided interval of 95 %.
_UPPER_QUANTILE = 0.975
# With more columns of panels than these, ticks are left out, and then titles are made small.
_MOST_COLUMNS_WITH_TICKS = 3
_MOST_COLUMNS_WITH_FULL_TITLES = 4
# A line's axis reaches this far beyond the largest value, to leave room for its band.
_HEADROOM = 1.2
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
    chosen = _chosen(run, clusters)
    shares = shares_of(run)
    fields = _departures(run, variable, at, chosen)
    titles = [f"{cluster}: {shares[cluster]:.1%}" for cluster in chosen]
    return _panels(ax, fields, titles, "anomaly")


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
    name = name or min(run.composites)
    require_one_of("composite", name, sorted(run.composites))
    group = run.composites[name]
    chosen = _chosen(run, clusters)
    variable = variable or composited(group)[0]
    require_one_of("variable", variable, composited(group))

    mean = _shown(group[variable], at)
    count = _shown(group[variable + COUNT], at)
    standard_error = _shown(group[variable + ERROR], at)
    # Where steps are uneven, a snapshot stands for more time in some clusters than in others.
    time_per_snapshot = shares_of(run) / np.bincount(run.clusters["label"].values)
    time = count * xr.DataArray(time_per_snapshot, dims="cluster")
    overall = (mean * time).sum("cluster") / time.sum("cluster").where(count.any("cluster"))
    departure = mean.copy(data=(mean - overall).values)
    # The error was estimated from blocks, so their number gives Student's degrees of freedom.
    if variable + BLOCKS in group:
        blocks = _shown(group[variable + BLOCKS], at)
    else:  # an older store counts them for each cluster, whatever values are missing
        blocks = count.clip(max=xr.DataArray(np.ravel(group.attrs["blocks"]), dims="cluster"))
    degrees_of_freedom = (blocks.values - 1.0).clip(min=1)
    margin = standard_error * special.stdtrit(degrees_of_freedom, _UPPER_QUANTILE)
    titles = [f"{cluster}: n = {int(count.sel(cluster=cluster).max())}" for cluster in chosen]
    return _panels(
        ax, departure.sel(cluster=chosen), titles, "departure", margin.sel(cluster=chosen)
    )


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
    ax = style.axes_or_new(ax)
    n_clusters = run.clusters.sizes["cluster"]
    centroids = run.clusters["centroid"].values
    counts = run.direct_transitions()["count"].values
    groups = run.analysis["group_label"].values if run.analysis else np.full(n_clusters, -1)
    colours = [_colour_of(group) for group in groups]

    fields = None
    if n_clusters <= MOST_PICTURES:
        fields = _departures(run, variable, at, range(n_clusters))
    if fields is not None and fields[0].size > MOST_COMPONENTS:
        side = min(_LARGEST_PICTURE_SIDE, _SIDE_OF_ALL_PICTURES / sqrt(n_clusters))
        nodes = node_places(centroids, side, spacing=_PICTURE_SPACING * side)
        draw_transitions(ax, nodes, counts, side)
        _draw_pictures(ax, nodes, colours, fields, side)
    else:
        nodes = node_places(centroids, _DOT_SIDE)
        draw_transitions(ax, nodes, counts, _DOT_SIDE)
        _draw_dots(ax, nodes, colours)

    if 0 < groups.max() < len(_GROUP_COLOURS):
        for group in range(groups.max() + 1):
            ax.plot([], [], "s", color=_GROUP_COLOURS[group], label=f"group {group}")
        style.legend_above(ax)
    ax.set(xlim=(0, 1), ylim=(0, 1))
    ax.set_axis_off()
    return ax


def shares_of(run: Run) -> np.ndarray:
    """The share of the time in each cluster."""
    record = Trajectories.of_pod(run.pod, run.clusters["label"].values)
    duration = record.chronology.duration
    return np.bincount(record.states, duration) / duration.sum()


def _colour_of(group: int) -> str:
    """Grey for a cluster that is in no group."""
    return style.MARKOV if group < 0 else _GROUP_COLOURS[group % len(_GROUP_COLOURS)]


def _draw_dots(ax: Axes, nodes: np.ndarray, colours: list[str]) -> None:
    area = 60 if len(nodes) <= style.FEW_NODES else 15
    ax.scatter(nodes[:, 0], nodes[:, 1], c=colours, s=area, zorder=3)
    if len(nodes) <= MOST_PICTURES:
        for cluster, node in enumerate(nodes):
            ax.annotate(str(cluster), node, (5, 5), textcoords="offset points")


def _draw_pictures(
    ax: Axes, nodes: np.ndarray, colours: list[str], fields: xr.DataArray, side: float
) -> None:
    """Each cluster's field in a frame at its node, with its number at the corner."""
    limit = _limit(fields)
    for cluster, (node, colour) in enumerate(zip(nodes, colours, strict=True)):
        left, bottom = node - side / 2
        picture = ax.inset_axes((left, bottom, side, side), xticks=[], yticks=[])
        _draw_field(picture, fields[cluster], limit)
        picture.spines[:].set(color=colour, linewidth=2.5)
        picture.text(
            0,
            1,
            str(cluster),
            fontsize="small",
            bbox={"boxstyle": "circle,pad=0.15", "color": "white", "ec": colour},
            ha="center",
            va="center",
            transform=picture.transAxes,
        )


def _chosen(run: Run, clusters: Sequence[int] | None) -> list[int]:
    known = range(run.clusters.sizes["cluster"])
    chosen = list(known) if clusters is None else np.ravel(clusters).tolist()
    for cluster in chosen or [None]:  # an empty choice is refused too
        require_one_of("cluster", cluster, known)
    return chosen


def _departures(run: Run, variable: str | None, at: Slice, clusters: Sequence[int]) -> xr.DataArray:
    """The shown part of these clusters' centroids, less the time mean."""
    variable = variable or min(map(str, run.mean))
    require_one_of("variable", variable, run.mean.data_vars)
    centroids = _shown(run.centroids[variable], at, clusters)
    mean = run.mean[variable].isel(_selection(run.centroids[variable], at))
    return centroids.copy(data=centroids.values - mean.values)


def _selection(stack: xr.DataArray, at: Slice) -> dict[Any, Any]:
    """The slice to show, thinned so that the fields of all clusters together stay small."""
    max_values = max(_LEAST_VALUES_PER_CLUSTER, _SHOWN_VALUES // stack.sizes["cluster"])
    return shown_part(stack.isel(cluster=0, drop=True), at, max_values)


def _shown(stack: xr.DataArray, at: Slice, clusters: Sequence[int] | None = None) -> xr.DataArray:
    """Read the shown part of a stack with a field for each cluster."""
    shown = stack.isel(_selection(stack, at))
    if clusters is not None:
        shown = shown.isel(cluster=list(clusters))
    return shown.compute()


def _limit(fields: xr.DataArray) -> float:
    """The end of a scale around zero that holds all values."""
    return float(np.nan_to_num(np.abs(fields.values)).max()) or 1.0


def _panels(
    ax: Axes | None, fields: xr.DataArray, titles: list[str], what: str, margin: Any = None
) -> list[Axes]:
    """A panel for each cluster's field in the place of `ax`, or bars if each is one number.

    `what` names the quantity, and `margin` is half the width of each value's interval.
    """
    ax = style.axes_or_new(ax)
    text = f"{what} of {style.label_of(fields)}"
    if fields.ndim == 1:
        ax.bar(fields["cluster"], fields, yerr=margin, color=style.MARKOV)
        ax.set(xlabel="cluster", ylabel=text)
        ax.locator_params("x", integer=True)
        return [ax]

    figure = ax.figure
    place = ax.get_subplotspec()
    if place is None:
        raise InputError("These panels take the place of a subplot. Pass one, or no axes.")
    columns = ceil(sqrt(len(titles)))
    rows = ceil(len(titles) / columns)
    grid = place.subgridspec(rows, columns)
    ax.remove()
    panels = [figure.add_subplot(grid[number]) for number in range(len(titles))]

    limit = _limit(fields)
    title_size = "medium" if columns <= _MOST_COLUMNS_WITH_FULL_TITLES else "x-small"
    for number, (panel, title) in enumerate(zip(panels, titles, strict=True)):
        image = _draw_field(
            panel, fields[number], limit, None if margin is None else margin[number]
        )
        panel.set_title(title, fontsize=title_size, pad=2)
        is_leftmost = number % columns == 0
        is_lowest = number + columns >= len(titles)
        panel.tick_params(labelsize="x-small", labelleft=is_leftmost, labelbottom=is_lowest)
        if columns > _MOST_COLUMNS_WITH_TICKS:
            panel.set(xticks=[], yticks=[] if image else panel.get_yticks()[1:-1])
    if image:
        figure.colorbar(image, ax=panels, label=text, aspect=30)
    else:
        middle_row = (rows - 1) // 2
        panels[middle_row * columns].set_ylabel(text)
    return panels


def _draw_field(ax: Axes, field: xr.DataArray, limit: float, margin: Any = None) -> Any:
    """Draw from -`limit` to `limit`. Gives what a colour bar needs, or None for a line."""
    positions = map_positions(field)
    if positions is None:
        x = axis_of(field, field.dims[0])
        ax.axhline(0, color=style.MARKOV, lw=0.5)
        ax.plot(x, field, color=style.RECORD, lw=1)
        if margin is not None:
            ax.fill_between(x, field - margin, field + margin, color=style.MODEL, alpha=0.3, lw=0)
        ax.set_ylim(-_HEADROOM * limit, _HEADROOM * limit)
        return None
    image = paint(ax, *positions, field, cmap="RdBu_r", vmin=-limit, vmax=limit)
    if margin is not None:
        _mark_points(ax, *positions, abs(field) > margin)
    return image


def _mark_points(ax: Axes, x: xr.DataArray, y: xr.DataArray, is_marked: xr.DataArray) -> None:
    """Put dots on a thinned sample of a map's points, where `is_marked` is true."""
    # The points of a mesh have one dimension for both axes.
    dots_per_dim = _DOTS_PER_AXIS if is_marked.ndim == 2 else _DOTS_PER_AXIS**2
    sample = {
        dim: slice(None, None, ceil(size / dots_per_dim)) for dim, size in is_marked.sizes.items()
    }
    dotted = is_marked[sample].values
    across = at_each_point(x, is_marked)[sample].values[dotted]
    up = at_each_point(y, is_marked)[sample].values[dotted]
    ax.scatter(across, up, c="black", s=1.5, lw=0)
