"""Where each point of a fitted grid lies in a new one.

Axes that share a coordinate form a group: a latitude alone, or both axes of a curvilinear grid.
Within a group, each fitted point takes the new point at the same position, up to rounding. So the
new grid may have any order, and further points. Axes without coordinates are taken as they come.
"""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import xarray as xr

from cnm_dask.data.coordinates import (
    LATITUDE,
    LEVEL,
    LONGITUDE,
    Pair,
    kind_of,
    paired_coordinates,
)
from cnm_dask.data.regridding import regridding_advice
from cnm_dask.data.roles import names
from cnm_dask.data.subset_values import TURN
from cnm_dask.data.tidying import agree
from cnm_dask.data.units import are_in_conflict
from cnm_dask.errors import InputError

# Positions may differ by this share of the largest one: a few roundings in single precision.
_TOLERANCE = 2e-6
# A point is told from its neighbour only if that lies this many times as far from the position.
_CLEARANCE = 10
# More levels than this would swamp a message.
_MOST_LISTED = 8
# Positions are compared in slices of so many, which bounds the driver's memory.
_SLICE_LENGTH = 1_000_000

# For each axis of the new grid, the index along it of each fitted point. An index has only those
# fitted axes along which it changes.
Indexers = dict[str, xr.Variable]


@dataclass(frozen=True)
class _Group:
    """Axes of both grids, with their sizes, and the coordinates that lie along them."""

    sizes: dict[str, int]
    new_sizes: dict[str, int]
    pairs: list[Pair]


def find_points(fitted: xr.DataArray, new: xr.DataArray) -> tuple[Indexers, list[str]]:
    """The points, and sentences on what is in doubt. Only coordinates are read.

    Raises unless the `new` grid holds each fitted point.
    """
    pairs = paired_coordinates(fitted, new)
    _require_same_level(fitted, new, pairs)
    indexers: Indexers = {}
    matched_dims: set[str] = set()
    for group in _groups(pairs):
        places = _places(group, fitted.name)
        if places is None:
            raise _other_grid_error(fitted, new, pairs, group)
        indexers |= places
        matched_dims |= set(group.sizes)
    sizes = {str(dim): size for dim, size in fitted.sizes.items() if dim not in matched_dims}
    new_sizes = {str(dim): size for dim, size in new.sizes.items() if dim not in indexers}
    in_given_order = _in_given_order(fitted, new, sizes, new_sizes)
    doubts = [
        f"These snapshots lie at {_described(pair.new_name, pair.new)}, and the record lay at "
        f"{_described(pair.name, pair.fitted)}."
        for pair in pairs
        if not (pair.fitted.ndim or pair.new.ndim)
        if (pair.kind or names.is_component(pair.name)) and not _are_equal(pair)
    ]
    doubts += [
        f"The axis {new_dim!r} is taken for the record's {index.dims[0]!r}, as it has the same "
        "length. No coordinate shows that it has the same points in the same order."
        for new_dim, index in in_given_order.items()
        if index.dims not in ((), (new_dim,))
    ]
    return indexers | in_given_order, doubts


def _require_same_level(fitted: xr.DataArray, new: xr.DataArray, pairs: list[Pair]) -> None:
    """A level that only one of the grids states cannot be checked."""
    for pair in pairs:
        if pair.kind == LEVEL and pair.fitted.size == pair.new.size == 1 and not _are_equal(pair):
            raise _other_level_error(fitted.name, pair)
    if any(pair.kind == LEVEL for pair in pairs):
        return
    levels = [
        [level for level in grid.coords.values() if kind_of(level) == LEVEL]
        for grid in (fitted, new)
    ]
    if all(levels):
        raise _other_level_error(fitted.name, Pair.of(levels[0][0], levels[1][0]))


def _groups(pairs: list[Pair]) -> list[_Group]:
    groups: list[_Group] = []
    for pair in pairs:
        if not (pair.fitted.ndim or pair.new.ndim):
            continue
        sizes = {str(dim): size for dim, size in pair.fitted.sizes.items()}
        new_sizes = {str(dim): size for dim, size in pair.new.sizes.items()}
        joined = _Group(sizes, new_sizes, [pair])
        apart = []
        for group in groups:
            if group.sizes.keys() & sizes or group.new_sizes.keys() & new_sizes:
                joined = _Group(
                    group.sizes | joined.sizes,
                    group.new_sizes | joined.new_sizes,
                    group.pairs + joined.pairs,
                )
            else:
                apart.append(group)
        groups = [*apart, joined]
    return groups


def _places(group: _Group, variable: object) -> Indexers | None:
    """None if a fitted point is not among the new ones."""
    if not all(map(_is_unchanged, group.pairs)):
        return _searched(group, variable)
    if any(map(_may_be_reordered, group.pairs)):
        with suppress(InputError):
            if places := _searched(group, variable):
                return places
    return {dim: xr.Variable(dim, np.arange(size)) for dim, size in group.sizes.items()}


def _searched(group: _Group, variable: object) -> Indexers | None:
    # Other coordinates, such as numbers of cells, need not follow a point. They only break ties.
    geographic = [pair for pair in group.pairs if pair.kind in (LATITUDE, LONGITUDE)]
    positions = [pair for pair in group.pairs if pair.kind not in (None, LEVEL)]
    binding = [pair for pair in group.pairs if pair.kind == LEVEL or not pair.is_numeric]
    choices = [pairs + binding for pairs in (geographic, positions) if pairs]
    for pairs in [*choices, group.pairs]:
        points, new_points = _points(group, pairs)
        nearest, is_clear = _nearest(points, new_points)
        if nearest is None:
            return None
        # A global grid may repeat meridians, and either copy will do.
        repeats_meridians = all(pair.kind == LONGITUDE for pair in group.pairs)
        if is_clear or repeats_meridians:
            return _unravelled(group, nearest)
    # Points at one place can still be taken in the order in which they come.
    if points.shape == new_points.shape and (np.abs(points - new_points) <= 1).all():
        return _unravelled(group, np.arange(len(points)))
    raise InputError(
        f"Some points of {variable!r} have the same {', '.join(pair.new_name for pair in pairs)}, "
        "so they cannot be told apart. Give just the record's points, in the record's order."
    )


def _is_unchanged(pair: Pair) -> bool:
    """Of a coordinate that is as large as a field, this reads only a sample."""
    if not agree(pair.fitted, pair.new):
        return False
    units = [coordinate.attrs.get("units") for coordinate in (pair.fitted, pair.new)]
    if pair.kind == LEVEL and are_in_conflict(*units):
        return False
    if pair.fitted.dims != (pair.name,) or not pair.is_numeric:
        return True
    # Far from the origin, as in metres of a map, a shift by whole cells could pass for rounding.
    ticks, new_ticks = pair.numbers()
    spacing = np.diff(np.unique(ticks)).min(initial=np.inf)
    return not np.abs(ticks - new_ticks).max() >= spacing / 2


def _may_be_reordered(pair: Pair) -> bool:
    """Whether scattered points that pass for unchanged differ at all.

    A few may have changed places outside the sample, or be closer than rounding, as at a wall.
    """
    is_scattered = pair.fitted.ndim == 1 and pair.fitted.dims != (pair.name,)
    if not (pair.kind and pair.is_numeric and is_scattered):
        return False
    for start in range(0, pair.fitted.size, _SLICE_LENGTH):
        rows = slice(start, start + _SLICE_LENGTH)
        values, new_values = (side[rows].values.astype("f4") for side in (pair.fitted, pair.new))
        if not np.array_equal(values, new_values, equal_nan=True):
            return True
    return False


def _points(group: _Group, pairs: list[Pair]) -> tuple[np.ndarray, np.ndarray]:
    """The fitted and the new points as (point, coordinate), in units of the tolerance."""
    columns = []
    new_columns = []
    for pair in pairs:
        values, new_values = _comparable(pair.kind if pair.is_numeric else None, *pair.numbers())
        for part, new_part in zip(values, new_values, strict=True):
            columns.append(_at_all_points(part, pair.fitted, group.sizes))
            new_columns.append(_at_all_points(new_part, pair.new, group.new_sizes))
    return np.column_stack(columns), np.column_stack(new_columns)


def _comparable(
    kind: str | None, values: np.ndarray, new_values: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Both in units of the tolerance, with a first axis for the two parts of a longitude.

    A longitude becomes a point on a circle, which is the same in each convention.
    """
    if kind == LONGITUDE:
        angles = [2 * np.pi * side / TURN for side in (values, new_values)]
        sides = [np.array([np.cos(angle), np.sin(angle)]) / _TOLERANCE for angle in angles]
    else:
        scale = np.abs(np.nan_to_num(values)).max() or 1.0
        sides = [side[None] / (_TOLERANCE * scale) for side in (values, new_values)]
    # An unknown position lies far from all known ones.
    first, other = (np.where(np.isfinite(side), side, _CLEARANCE / _TOLERANCE) for side in sides)
    return first, other


def _are_equal(pair: Pair) -> bool:
    sides = _comparable(pair.kind, *(values.ravel() for values in pair.numbers()))
    return bool((np.abs(np.subtract(*sides)) <= 1).all())


def _at_all_points(values: np.ndarray, like: xr.Variable, sizes: dict[str, int]) -> np.ndarray:
    return xr.Variable(like.dims, values).set_dims(sizes).values.ravel()


def _nearest(points: np.ndarray, new_points: np.ndarray) -> tuple[np.ndarray | None, bool]:
    """The new point at each fitted one, if all have one, and whether no other could be meant."""
    from scipy.spatial import KDTree

    # A tree is slow among many equal points.
    distinct, first_rows, counts = np.unique(
        new_points, axis=0, return_index=True, return_counts=True
    )
    distances, neighbours = KDTree(distinct).query(points, k=2, p=np.inf)
    nearest = neighbours[:, 0]
    if (distances[:, 0] > 1).any() or (distances[:, 1] < _CLEARANCE * distances[:, 0]).any():
        return None, False
    is_clear = counts[nearest].max() == 1 and np.bincount(nearest).max() == 1
    return first_rows[nearest], bool(is_clear)


def _unravelled(group: _Group, rows: np.ndarray) -> Indexers:
    """From the row of each fitted point among the group's new points."""
    if not group.new_sizes:
        return {}
    indexers = {}
    indices = np.unravel_index(rows, tuple(group.new_sizes.values()))
    for new_dim, values in zip(group.new_sizes, indices, strict=True):
        index = xr.Variable(tuple(group.sizes), values.reshape(tuple(group.sizes.values())))
        for dim in group.sizes:
            if (index == index[{dim: 0}]).all():
                index = index[{dim: 0}]
        indexers[new_dim] = index
    return indexers


def _in_given_order(
    fitted: xr.DataArray, new: xr.DataArray, sizes: dict[str, int], new_sizes: dict[str, int]
) -> Indexers:
    """Match the axes that no coordinate does: by their names, or else by their lengths."""
    indexers = {dim: xr.Variable((), 0) for dim, size in new_sizes.items() if size == 1}
    sizes = {dim: size for dim, size in sizes.items() if size > 1}
    new_sizes = {dim: size for dim, size in new_sizes.items() if size > 1}
    for dim, size in sizes.items():
        candidates = [dim] if new_sizes.get(dim) == size else []
        if dim not in new_sizes:
            candidates = [
                new_dim
                for new_dim, new_size in new_sizes.items()
                if new_size == size and new_dim not in sizes
                if not (_has_coordinate(fitted, dim) and _has_coordinate(new, new_dim))
            ]
        if len(candidates) != 1 or candidates[0] in indexers:
            raise _other_axes_error(fitted, new)
        indexers[candidates[0]] = xr.Variable(dim, np.arange(size))
    if further := [dim for dim in new_sizes if dim not in indexers]:
        raise InputError(
            f"The grid of {fitted.name!r} differs between the new snapshots and the fitted ones, "
            f"which have no axis {further[0]!r}. Select one of its entries. If they are members, "
            "name that axis 'member'."
        )
    return indexers


def _has_coordinate(grid: xr.DataArray, dim: str) -> bool:
    return any(dim in coordinate.dims for coordinate in grid.coords.values())


def _described(name: str, coordinate: xr.Variable) -> str:
    values = np.ravel(coordinate.values)
    shown = values if values.size <= _MOST_LISTED else values[[0, 1, -1]]
    listed = [f"{value:g}" if values.dtype.kind == "f" else str(value) for value in shown]
    if values.size > _MOST_LISTED:
        listed.insert(-1, "...")
    return f"{name} {', '.join(listed)} {coordinate.attrs.get('units', '')}".rstrip()


def _other_level_error(variable: object, pair: Pair) -> InputError:
    cure = "Give the model's level."
    if pair.new.size == pair.fitted.size:
        cure += f" To compare these all the same, use data.drop_vars({pair.new_name!r})."
    return InputError(
        f"The model has {variable!r} at {_described(pair.name, pair.fitted)}, and these snapshots "
        f"have it at {_described(pair.new_name, pair.new)}. {cure}"
    )


def _other_axes_error(fitted: xr.DataArray, new: xr.DataArray) -> InputError:
    return InputError(
        f"The grid of {fitted.name!r} differs between the new snapshots and the fitted ones: "
        f"{dict(new.sizes)} against {dict(fitted.sizes)}, and no coordinates tell which points are "
        "the same. Select the record's points, and give the axes its names and coordinates."
    )


def _other_grid_error(
    fitted: xr.DataArray, new: xr.DataArray, pairs: list[Pair], group: _Group
) -> InputError:
    if all(pair.kind == LEVEL for pair in group.pairs):
        return _other_level_error(fitted.name, group.pairs[0])
    differences = "; ".join(
        f"{_described(pair.new_name, pair.new)} against {_described(pair.name, pair.fitted)}"
        for pair in group.pairs
    )
    has_labels = not all(pair.is_numeric for pair in group.pairs)
    cure = "Give each of the record's entries." if has_labels else regridding_advice(pairs)
    return InputError(
        f"The grid of {fitted.name!r} differs between the new snapshots and the fitted ones: "
        f"{differences}. {cure}"
    )
