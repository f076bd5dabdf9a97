"""Rows of points: the grid that they fill, or the order in which they match other rows."""

from collections.abc import Mapping
from math import prod

import numpy as np
import xarray as xr

# Positions closer than this share of the largest spacing are one tick, because coordinates are
# printed with few digits. A larger share would merge the fine cells of a stretched grid.
_JITTER = 1e-2


def grid_axes(positions: Mapping[str, np.ndarray]) -> list[tuple[str, np.ndarray, np.ndarray]]:
    """Each axis with its ticks and each row's place on it; empty unless the rows fill a grid."""
    for tolerance in (0.0, _JITTER):
        axes = []
        for dim, values in positions.items():
            ticks, places = _ticks(values, tolerance)
            if len(ticks) > 1:
                axes.append((dim, ticks, places))
        shape = [len(ticks) for _, ticks, _ in axes]
        indices = [places for _, _, places in axes]
        if axes and prod(shape) == len(indices[0]):
            rows_per_node = np.bincount(np.ravel_multi_index(indices, shape))
            if rows_per_node.max() == 1:
                return axes
    return []


def in_order_of(dataset: xr.Dataset, other: xr.Dataset) -> xr.Dataset:
    """With its scattered points in the other's order. Unchanged unless they are the same points."""
    points = _positions(dataset)
    targets = _positions(other)
    if not len(points) or points.shape != targets.shape or np.array_equal(points, targets):
        return dataset
    point_order = np.lexsort(points)
    target_order = np.lexsort(targets)
    sorted_points = points[:, point_order]
    if not np.array_equal(sorted_points, targets[:, target_order]):
        return dataset
    if not np.diff(sorted_points).any(axis=0).all():
        return dataset  # two points at one place cannot be told apart
    return dataset.isel(point=point_order[np.argsort(target_order)])


def _positions(dataset: xr.Dataset) -> np.ndarray:
    """(axis, point), in single precision so that files of either precision compare equal."""
    axes = [dataset[axis] for axis in "xyz" if axis in dataset.coords]
    return np.array([axis.values for axis in axes if axis.dims == ("point",)], np.float32)


def _ticks(positions: np.ndarray, tolerance: float) -> tuple[np.ndarray, np.ndarray]:
    """The distinct positions, and the index of each position among them."""
    distinct, index = np.unique(positions, return_inverse=True)
    gaps = np.diff(distinct)
    is_new = np.concatenate([[True], gaps > tolerance * gaps.max(initial=0)])
    return distinct[is_new], (np.cumsum(is_new) - 1)[index]
