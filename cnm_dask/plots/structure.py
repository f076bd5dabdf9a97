"""The clusters, the transitions between them, and the choice of K and L."""

import numpy as np

from cnm_dask.docstrings import documented
from cnm_dask.errors import require_one_of
from cnm_dask.plots import _style as style
from cnm_dask.plots._style import Axes, Model, result_of

_MOST_POINTS = 20_000
_MOST_NUMBERED = 30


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
    ax, stride = style.axes_or_new(ax), -(-run.clusters["label"].size // _MOST_POINTS)
    points = _plane(ax, run.pod["coefficients"].values[::stride], modes)
    # The palette pairs a dark and a light shade of each hue. The dark ones come first.
    labels = run.clusters["label"].values[::stride] % 20
    colours = 2 * (labels % 10) + labels // 10
    ax.scatter(
        points[:, 0],
        points[:, 1],
        c=colours,
        cmap="tab20",
        clim=(0, 19),
        s=14 if len(points) < 2000 else 2,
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
    ax, counts = style.axes_or_new(ax), run.direct_transitions()["count"].values
    nodes = _plane(ax, run.clusters["centroid"].values, modes)
    to, origin = np.nonzero(counts)
    colours = np.zeros((len(to), 4))
    colours[:, 3] = 0.12 + 0.78 * counts[to, origin] / counts.max()
    legs = nodes[to] - nodes[origin]
    arrows = {"angles": "xy", "scale_units": "xy", "scale": 1, "width": 0.003, "headwidth": 5}
    ax.quiver(*nodes[origin].T, *(0.93 * legs).T, color=colours, **arrows)  # type: ignore[arg-type]
    ax.scatter(nodes[:, 0], nodes[:, 1], c=style.MODEL, s=22 if len(nodes) <= 100 else 8, zorder=3)
    for number, (x, y) in enumerate(nodes if len(nodes) <= _MOST_NUMBERED else ()):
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
    ax, direct = style.axes_or_new(ax), result_of(model).direct_transitions()
    matrix, text = {
        "probability": (direct["probability"].values, "probability Q"),
        "time": (
            direct["transition_time"].values,
            style.label("time T", result_of(model).clock.unit),
        ),
        "markov": (result_of(model).validation["markov_matrix"].values, "probability P per step"),
    }[kind]
    image = ax.imshow(
        np.ma.masked_equal(matrix, 0), vmin=0, cmap="viridis", interpolation="nearest"
    )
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
    ax, selection = style.axes_or_new(ax), result_of(model, "selection").selection
    counts, orders = (selection[name].values.tolist() for name in ("clusters", "order"))
    image = ax.imshow(selection["error"], origin="lower", aspect="auto", norm="log")
    text = f"{selection.attrs['score']} autocorrelation error"
    ax.figure.colorbar(image, ax=ax, label=text)
    rows, columns = np.nonzero(selection["replays"].values)
    if len(rows):
        ax.scatter(columns, rows, marker="x", c=style.MODEL, label="replays")
    chosen = orders.index(selection["chosen_order"]), counts.index(selection["chosen_clusters"])
    ax.scatter(*chosen, marker="*", s=220, c="white", edgecolors="black", label="chosen")
    ax.set_xticks(range(len(orders)), map(str, orders))
    ax.set_yticks(range(len(counts)), map(str, counts))
    ax.set(xlabel="order L", ylabel="clusters K")
    style.legend_above(ax)
    return ax


def _plane(ax: Axes, coefficients: np.ndarray, modes: tuple[int, int]) -> np.ndarray:
    if coefficients.shape[1] == 1 and modes == (0, 1):
        ax.set(xlabel="mode 0", yticks=[])
        return np.column_stack([coefficients, np.zeros(len(coefficients))])
    for mode in modes:
        require_one_of("mode", mode, range(coefficients.shape[1]))
    ax.set(xlabel=f"mode {modes[0]}", ylabel=f"mode {modes[1]}")
    return coefficients[:, list(modes)]
