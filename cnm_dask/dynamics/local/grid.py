"""The values that the search may give each setting, and the designs from which it starts.

Times are multiples of the forecast horizon, so that they suit any record. Most values lie a factor
of two or more apart: the search can afford few trials, and finer steps would drown in their noise.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from cnm_dask.dynamics.descent import Grid
from cnm_dask.dynamics.linear.folds import Folds
from cnm_dask.dynamics.linear.search import MEMORIES
from cnm_dask.dynamics.local.design import Design

# From the present state alone to the longest past that the folds allow.
_WINDOWS = (0, 1 / 8, 1 / 4, 1 / 2, 3 / 4, 1, 2)
# Following the record for longer than a horizon would replay it.
_FOLLOWS = (0, 1 / 8, 1 / 4, 1 / 2, 1)
# An offset that fades faster than this would throw away what a forecast knows.
_RELAXATIONS = (1 / 2, 1, 3, np.inf)
# A context reaches at least as far as the longest window. A trajectory must hold eight of them
# to offer a choice.
_CONTEXTS = (2, 4)
_CONTEXTS_PER_TRAJECTORY = 8
# Scores have unit variance, so a ridge counts as so many snapshots that show no slope: next to none
# for a noise-free record, and more than a pool holds for a noisy one.
_LOCAL_RIDGES = (1e-5, 1e-3, 0.1, 3, 30, 100, 300, np.inf)
# Finding the nearest cluster takes time in proportion to their number. With 16 snapshots in a
# cluster, its pool has two for each slope.
_CLUSTER_COUNTS = (2, 4, 8, 16, 32, 64, 128, 256, 512, 1024)
_LEAST_CLUSTER_SIZE = 16
# From a blind draw to about the nearest neighbour in a small pool.
_CANDIDATES = (1, 4, 16, 64)
_WHITENINGS = (0.0, 0.5, 1.0)


def grid_for(folds: Folds, linear: Design, snapshots: int) -> Grid:
    """For models that are fitted to so many snapshots. Settings are tried in this order."""
    horizon = folds.horizon
    longest_context = folds.catalog.median_length / _CONTEXTS_PER_TRAJECTORY
    contexts = [factor * horizon for factor in _CONTEXTS if factor * horizon < longest_context]
    windows = {min(folds.longest_past, max(1, round(factor * horizon))) for factor in _WINDOWS}
    most_clusters = max(_CLUSTER_COUNTS[0], snapshots / _LEAST_CLUSTER_SIZE)
    return {
        "context": [0, *contexts],
        "relaxation": [factor * horizon for factor in _RELAXATIONS],
        "local_ridge": _LOCAL_RIDGES,
        "window": sorted(windows),
        "clusters": [count for count in _CLUSTER_COUNTS if count <= most_clusters],
        "candidates": _CANDIDATES,
        "follow": sorted({max(1.0, factor * horizon) for factor in _FOLLOWS}),
        # Clusters can take over what a linear model needed its memory for, but never need more.
        "memory": [memory for memory in MEMORIES if memory <= linear.memory],
        "whitening": _WHITENINGS,
    }


def starting_designs(grid: Grid, linear: Design, snapshots: int, horizon: int) -> list[Design]:
    """One guess for each of four kinds of record. The search goes on from the best.

    The guesses lie in the middle of what suits their kind, so that a few moves reach its best:
    100 snapshots to a cluster where noise must average out, and 32 where there is none.
    """
    # Large clusters with cautious slopes, and blind draws of the noise.
    noisy = {"clusters": snapshots / 100, "local_ridge": 100}
    # The snapshot is the whole state, so small clusters with free slopes need no memory.
    smooth = {"memory": 1, "clusters": snapshots / 32, "local_ridge": 1e-3, "candidates": 16}
    # These two pick close analogs by their recent past, follow them, and need no slopes.
    by_analogs = {"clusters": snapshots / 100, "candidates": 16, "whitening": 0.5}
    cyclic = by_analogs | {"window": horizon / 4, "relaxation": horizon, "follow": horizon / 8}
    partly_observed = by_analogs | {"window": horizon / 2, "follow": horizon / 4}
    return [_nearest_on(grid, linear, guess) for guess in (noisy, smooth, cyclic, partly_observed)]


def _nearest_on(grid: Grid, design: Design, wanted: dict[str, float]) -> Design:
    """The design with the values of the grid that are nearest to the wanted ones, by ratio."""
    settings: dict[str, Any] = {}
    for name, value in wanted.items():
        ratios = np.maximum(grid[name], np.finfo(float).tiny) / value
        settings[name] = grid[name][int(np.abs(np.log(ratios)).argmin())]
    return replace(design, **settings)
