"""The clusters, the transitions between them, and the choice of K and L."""

from math import ceil

import numpy as np

from cnm_dask.docstrings import documented
from cnm_dask.errors import require_one_of
from cnm_dask.plots import _style as style
from cnm_dask.plots._style import Axes, Model, result_of

# More snapshots would only cover each other, and take longer to draw.
_MOST_POINTS = 20_000
# From so many snapshots on, they are drawn small.
_CROWDED_POINTS = 2000
# The numbers of more clusters would overlap.
_MOST_NUMBERED = 30
# Matplotlib's palette "tab20" pairs a dark and a light shade of each of these hues.
_HUES = 10
# The opacity of an arrow rises with its count, from the faintest that can still be seen.
_FAINTEST = 0.12
_OPACITY_RANGE = 0.78
# The share of the way that an arrow covers, so that its head is not under the centroid.
_ARROW_LENGTH = 0.93


@documented
def phase_portrait(
    model: Model, ax: Axes | None = None, *, modes: tuple[int, int] = (0, 1)
) -> Axes:
    """The snapshots in the plane of two coefficients, coloured by cluster, with the centroids.

    Parameters
    ----------
    {plot.model, plot.ax, plot.modes}

    {plot.returns_axes}

    {plot.examples_with_wave}
    >>> cnm.plots.phase_portrait(cnm.CNM(4).fit(wave), modes=(1, 0)).get_xlabel()
    'mode 1'
    """
    run = result_of(model)
    ax = style.axes_or_new(ax)
    stride = ceil(run.clusters["label"].size / _MOST_POINTS)
    points = _plane(ax, run.pod["coefficients"].values[::stride], modes)
    # The first clusters get the dark shades.
    labels = run.clusters["label"].values[::stride] % (2 * _HUES)
    shade, hue = np.divmod(labels, _HUES)
    ax.scatter(
        points[:, 0],
        points[:, 1],
        c=2 * hue + shade,
        cmap="tab20",
        clim=(0, 2 * _HUES - 1),
        s=14 if len(points) < _CROWDED_POINTS else 2,
        lw=0,
        rasterized=True,
    )
    nodes = _plane(ax, run.clusters["centroid"].values, modes)
    ax.scatter(nodes[:, 0], nodes[:, 1], c="black", s=14)
    return ax


@documented
def network_graph(model: Model, ax: Axes | None = None, *, modes: tuple[int, int] = (0, 1)) -> Axes:
    """The centroids, joined by arrows that are the darker the more often they were taken.

    Parameters
    ----------
    {plot.model, plot.ax, plot.modes}

    {plot.returns_axes}

    {plot.examples_with_wave}
    >>> cnm.plots.network_graph(cnm.CNM(4).fit(wave)).get_xlabel()
    'mode 0'
    """
    run = result_of(model)
    ax = style.axes_or_new(ax)
    counts = run.direct_transitions()["count"].values
    nodes = _plane(ax, run.clusters["centroid"].values, modes)
    target, origin = np.nonzero(counts)
    colours = np.zeros((len(target), 4))  # black, in RGBA
    colours[:, 3] = _FAINTEST + _OPACITY_RANGE * counts[target, origin] / counts.max()
    legs = _ARROW_LENGTH * (nodes[target] - nodes[origin])
    style.draw_arrows(ax, nodes[origin], legs, color=colours, width=0.003, headwidth=5)
    area = 22 if len(nodes) <= style.FEW_NODES else 8
    ax.scatter(nodes[:, 0], nodes[:, 1], c=style.MODEL, s=area, zorder=3)
    if len(nodes) <= _MOST_NUMBERED:
        for number, (x, y) in enumerate(nodes):
            ax.annotate(
                str(number), (x, y), (4, 4), textcoords="offset points", color=style.FIRST_ORDER
            )
    return ax


@documented
def transition_matrix(model: Model, ax: Axes | None = None, *, kind: str = "probability") -> Axes:
    """A matrix with a column for each cluster that is left, and a row for each that is reached.

    A white cell is a transition that never occurred.

    Parameters
    ----------
    {plot.model, plot.ax}
    kind : {"probability", "time", "markov"}
        The direct transitions' probability Q or mean time T, over all histories, or the Markov
        chain's probability P for one time step.

    {plot.returns_axes}

    {plot.examples_with_wave}
    >>> cnm.plots.transition_matrix(cnm.CNM(4).fit(wave), kind="time").get_xlabel()
    'from cluster'
    """
    require_one_of("kind of matrix", kind, ("probability", "time", "markov"))
    ax = style.axes_or_new(ax)
    run = result_of(model)
    if kind == "probability":
        matrix = run.direct_transitions()["probability"]
        text = "probability Q"
    elif kind == "time":
        matrix = run.direct_transitions()["transition_time"]
        text = style.label("time T", run.clock.unit)
    else:
        matrix = run.validation["markov_matrix"]
        text = "probability P per step"
    occurred = np.ma.masked_equal(matrix.values, 0)
    image = ax.imshow(occurred, vmin=0, cmap="viridis", interpolation="nearest")
    ax.figure.colorbar(image, ax=ax, label=text)
    ax.locator_params(nbins=6, integer=True)
    ax.set(xlabel="from cluster", ylabel="to cluster")
    return ax


@documented
def selection_map(model: Model, ax: Axes | None = None) -> Axes:
    """The error for each number of clusters K and order L that `select` tried.

    Crosses mark models that replay their record, and the star marks the choice.

    Parameters
    ----------
    model : POD or CNM
        One on which `select` was called, or that was fitted with "auto".
    {plot.ax}

    {plot.returns_axes}

    {plot.examples_with_wave}
    >>> pod = cnm.POD().fit(wave)
    >>> scores = pod.select([3, 4], [1, 2])
    >>> cnm.plots.selection_map(pod).get_xlabel()
    'order L'
    """
    ax = style.axes_or_new(ax)
    selection = result_of(model, "selection").selection
    counts = selection["clusters"].values.tolist()
    orders = selection["order"].values.tolist()
    image = ax.imshow(selection["error"], origin="lower", aspect="auto", norm="log")
    text = f"{selection.attrs['score']} autocorrelation error"
    ax.figure.colorbar(image, ax=ax, label=text)
    rows, columns = np.nonzero(selection["replays"].values)
    if len(rows):
        ax.scatter(columns, rows, marker="x", c=style.MODEL, label="replays")
    chosen_column = orders.index(selection["chosen_order"])
    chosen_row = counts.index(selection["chosen_clusters"])
    ax.scatter(
        chosen_column, chosen_row, marker="*", s=220, c="white", edgecolors="black", label="chosen"
    )
    ax.set_xticks(range(len(orders)), map(str, orders))
    ax.set_yticks(range(len(counts)), map(str, counts))
    ax.set(xlabel="order L", ylabel="clusters K")
    style.legend_above(ax)
    return ax


def _plane(ax: Axes, coefficients: np.ndarray, modes: tuple[int, int]) -> np.ndarray:
    """Label the axes, and return the two columns to draw. A single mode lies along a line."""
    if coefficients.shape[1] == 1 and modes == (0, 1):
        ax.set(xlabel="mode 0", yticks=[])
        return np.column_stack([coefficients, np.zeros(len(coefficients))])
    for mode in modes:
        require_one_of("mode", mode, range(coefficients.shape[1]))
    ax.set(xlabel=f"mode {modes[0]}", ylabel=f"mode {modes[1]}")
    return coefficients[:, list(modes)]
