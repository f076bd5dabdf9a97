"""Where the square nodes of a network lie in the unit square, and the arrows between them.

The nodes start at the centroids' two main axes. Those that crowd each other are then pushed apart.
Because they are squares, the distance of two is the larger of their offsets across and up.
"""

import numpy as np

from cnm_dask.plots import _style as style
from cnm_dask.plots._style import Axes

# Lengths below this, also as a share of the first main axis, are only rounding.
_NEGLIGIBLE = 1e-9
# The room around the outermost nodes, for their frames and numbers.
_BORDER = 0.03
# Too small to be seen, but it gives nodes at one place a direction in which to part.
_JITTER = 1e-3
# Each round moves a node by this share of its overlaps. Larger moves overshoot, and smaller ones
# need more rounds.
_PUSH = 0.3
_ROUNDS = 300
# In sides of a node: how far from its centre an arrow ends, and how far it keeps to the right.
_CLEARANCE = 0.55
_LANE = 0.07
# Matplotlib draws a set of arrows with one width, so counts are rounded up to so many levels.
_LEVELS = 4


def node_places(centroids: np.ndarray, side: float, spacing: float = 0) -> np.ndarray:
    """A row (x, y) for each centroid. Nodes that are closer than `spacing` are pushed apart."""
    anomalies = centroids - centroids.mean(axis=0)
    scores, singular_values, _ = np.linalg.svd(anomalies, full_matrices=False)
    is_spanned = singular_values > _NEGLIGIBLE * singular_values[0]
    nodes = np.zeros((len(centroids), 2))
    nodes[:, : len(singular_values)] = (scores * is_spanned)[:, :2]

    # Stretch each axis to the square. Along one without extent, all nodes lie in the middle.
    extent = np.ptp(nodes, axis=0)
    stretched = (nodes - nodes.min(axis=0)) / np.where(extent, extent, 1)
    nodes = np.where(extent, stretched, 0.5)
    margin = side / 2 + _BORDER
    jitter = np.random.default_rng(0).normal(0, _JITTER, nodes.shape)
    nodes = margin + (1 - 2 * margin) * nodes + jitter
    return _pushed_apart(nodes, spacing, margin) if spacing else nodes


def _pushed_apart(nodes: np.ndarray, spacing: float, margin: float) -> np.ndarray:
    for _ in range(_ROUNDS):
        offsets = nodes[:, None] - nodes
        distances = np.abs(offsets).max(axis=2, keepdims=True).clip(min=_NEGLIGIBLE)
        overlaps = (spacing - distances).clip(min=0)
        push = (offsets / distances * overlaps).sum(axis=1)
        nodes = (nodes + _PUSH * push).clip(margin, 1 - margin)
    return nodes


def draw_transitions(ax: Axes, nodes: np.ndarray, counts: np.ndarray, side: float) -> None:
    """Arrows from edge to edge of the nodes, thicker and darker for a larger count.

    Each keeps to its right, so that both directions show.
    """
    target, origin = np.nonzero(counts)
    if not len(target):
        return
    legs = nodes[target] - nodes[origin]
    forward = legs / np.abs(legs).max(axis=1, keepdims=True)
    rightward = forward[:, ::-1] * [1, -1]
    starts = nodes[origin] + _CLEARANCE * side * forward + _LANE * side * rightward
    legs = legs - 2 * _CLEARANCE * side * forward

    shares = counts[target, origin] / counts.max()
    levels = np.ceil(_LEVELS * shares) / _LEVELS
    for level in np.unique(levels):
        at_level = levels == level
        width = 0.001 + 0.006 * level
        opacity = 0.1 + 0.7 * level
        style.draw_arrows(
            ax, starts[at_level], legs[at_level], width=width, color=(0, 0, 0, opacity)
        )
