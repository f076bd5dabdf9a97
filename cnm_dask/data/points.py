"""Rows of points: the grid that they fill, or the order in which they match other rows."""

from collections.abc import Mapping
from math import prod

import numpy as np
import xarray as xr

_JITTER = 1e-2  # of the largest spacing; coordinates are printed with few digits


def grid_axes(positions: Mapping[str, np.ndarray]) -> list[tuple[str, np.ndarray, np.ndarray]]:
    """Each axis with its ticks and each row's place on it; empty unless the rows fill a grid."""
    for tolerance in (0.0, _JITTER):
        axes = [(dim, *_ticks(values, tolerance)) for dim, values in positions.items()]
        axes = [axis for axis in axes if len(axis[1]) > 1]
        shape = [len(ticks) for _, ticks, _ in axes]
        if axes and prod(shape) == len(axes[0][2]):
            places = np.ravel_multi_index([index for _, _, index in axes], shape)
            if np.bincount(places).max() == 1:
                return axes
    return []


def in_order_of(dataset: xr.Dataset, other: xr.Dataset) -> xr.Dataset:
    """With its scattered points in the other's order. Unchanged unless they are the same points."""
    ours, theirs = _places(dataset), _places(other)
    if not len(ours) or ours.shape != theirs.shape or np.array_equal(ours, theirs):
        return dataset
    our_order, their_order = np.lexsort(ours), np.lexsort(theirs)
    ordered = ours[:, our_order]
    # Two points at one place cannot be told apart.
    if (
        not np.array_equal(ordered, theirs[:, their_order])
        or not np.diff(ordered).any(axis=0).all()
    ):
        return dataset
    return dataset.isel(point=our_order[np.argsort(their_order)])


def _places(dataset: xr.Dataset) -> np.ndarray:
    axes = [dataset[axis] for axis in "xyz" if axis in dataset.coords]
    return np.array([axis.values for axis in axes if axis.dims == ("point",)], np.float32)


def _ticks(positions: np.ndarray, tolerance: float) -> tuple[np.ndarray, np.ndarray]:
    distinct, index = np.unique(positions, return_inverse=True)
    gaps = np.diff(distinct)
    is_new = np.concatenate([[True], gaps > tolerance * gaps.max(initial=0)])
    return distinct[is_new], (np.cumsum(is_new) - 1)[index]
