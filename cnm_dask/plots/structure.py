"""The clusters, the transitions between them, and the choice of K and L."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.ticker import MaxNLocator

from cnm_dask.errors import require_one_of
from cnm_dask.plots import _style as style

if TYPE_CHECKING:
    from cnm_dask.model import CNM, POD

_MOST_POINTS = 20_000
_MOST_NUMBERED = 30


def phase_portrait(model: CNM, ax: Axes | None = None, *, modes: tuple[int, int] = (0, 1)) -> Axes:
    """The snapshots in the plane of two coefficients, coloured by cluster, with the centroids."""
    ax, stride = style.axes_or_new(ax), -(-model.labels_.size // _MOST_POINTS)
    points = _plane(ax, model.coefficients_.values[::stride], modes)
    colours = colormaps["tab20"](model.labels_.values[::stride] % 20)
    ax.scatter(
        points[:, 0],
        points[:, 1],
        c=colours,
        s=14 if len(points) < 2000 else 2,
        lw=0,
        rasterized=True,
    )
    nodes = _plane(ax, model.cluster_centers_.values, modes)
    ax.scatter(nodes[:, 0], nodes[:, 1], c="black", s=14)
    return ax


def network_graph(model: CNM, ax: Axes | None = None, *, modes: tuple[int, int] = (0, 1)) -> Axes:
    """The centroids, joined by arrows that are the darker the more often they were taken."""
    ax, (counts, _) = style.axes_or_new(ax), _first_order(model)
    nodes = _plane(ax, model.cluster_centers_.values, modes)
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


def transition_matrix(model: CNM, ax: Axes | None = None, *, kind: str = "probability") -> Axes:
    """The direct transitions' "probability" Q or "time" T, over all histories; or "markov" P."""
    require_one_of("kind of matrix", kind, ("probability", "time", "markov"))
    ax, (counts, times) = style.axes_or_new(ax), _first_order(model)
    matrix, text = {
        "probability": (counts / counts.sum(axis=0).clip(min=1), "probability Q"),
        "time": (times / counts.clip(min=1), style.label("time T", style.time_unit(model))),
        "markov": (model.validation_["markov_matrix"].values, "probability P per step"),
    }[kind]
    image = ax.imshow(
        np.ma.masked_equal(matrix, 0), vmin=0, cmap="viridis", interpolation="nearest"
    )
    ax.figure.colorbar(image, ax=ax, label=text)
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_major_locator(MaxNLocator(6, integer=True))
    ax.set(xlabel="from cluster", ylabel="to cluster")
    return ax


def selection_map(model: POD, ax: Axes | None = None) -> Axes:
    """The error over K and L. Crosses mark models that replay, and the star marks the choice."""
    ax, selection = style.axes_or_new(ax), model.selection_
    counts, orders = (selection[name].values.tolist() for name in ("clusters", "order"))
    image = ax.imshow(selection["error"], origin="lower", aspect="auto", norm=LogNorm())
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


def _first_order(model: CNM) -> tuple[np.ndarray, np.ndarray]:
    """The counts and total times of the transitions, as (to, from)."""
    network, size = model.network_, len(model.cluster_centers_)
    counts, times = np.zeros((2, size, size))
    pairs = network.destination, network.history[:, -1]
    np.add.at(counts, pairs, network.count)
    np.add.at(times, pairs, network.count * network.transition_time)
    return counts, times
