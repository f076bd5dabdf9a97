"""Which part of a field is shown, and how it is painted. All plots of fields share this.

A field is cut down to a line or a plane, and thinned. With coordinates across and up it becomes a
map: of cells if the coordinates are ordered, and of dots otherwise.
"""

from collections.abc import Hashable, Mapping
from math import ceil
from typing import Any

import numpy as np
import xarray as xr

from cnm_dask.data.formats.images import ORIENTATION
from cnm_dask.data.weights import COMPONENT_NAMES, MOST_COMPONENTS
from cnm_dask.errors import require_one_of
from cnm_dask.plots._style import Axes

# The names of coordinates that run across a map, and up it.
_ACROSS = ("x", "cell_x", "lon", "longitude", "nav_lon")
_UP = ("y", "cell_y", "lat", "latitude", "nav_lat")
# In square points: the area that the dots of a mesh share, and the limits for one of them.
_AREA_OF_ALL_DOTS = 60_000
_SMALLEST_DOT = 1
_LARGEST_DOT = 60
# A map to scale whose height over its width lies beyond these would leave its figure nearly empty.
_FLATTEST = 0.25
_TALLEST = 2.5
# EXIF's orientations in which a picture's rows stand upright, those in which it is stored from the
# right, and those in which it is stored from the top.
_ROWS_UPRIGHT = (5, 6, 7, 8)
_FROM_THE_RIGHT = (2, 3, 6, 7)
_FROM_THE_TOP = (1, 2, 5, 6)

# An index for each dimension that is held fixed.
Slice = Mapping[str, int] | None


def drawable(fields: xr.Dataset) -> list[str]:
    """The variables that are more than a number or one vector."""
    return sorted(str(name) for name, field in fields.items() if field.size > MOST_COMPONENTS)


def shown_part(field: xr.DataArray, at: Slice, max_values: int) -> dict[Any, Any]:
    """The indices of the line or plane to draw, thinned to at most so many values."""
    fixed = fixed_indices(field, at or {})
    sizes = field.isel(fixed).squeeze().sizes
    thinned = {}
    # Each axis gets an equal share. A short one leaves the rest of its share to the longer one.
    for place, dim in enumerate(sorted(sizes, key=lambda dim: sizes[dim])):
        axes_left = len(sizes) - place
        step = ceil(sizes[dim] / int(max_values ** (1 / axes_left)))
        thinned[dim] = slice(None, None, step)
        max_values //= ceil(sizes[dim] / step)
    return dict.fromkeys(field.dims, 0) | fixed | thinned


def fixed_indices(field: xr.DataArray, at: Mapping[str, int]) -> dict[str, int]:
    """The user's indices, and one for each further dimension that a line or map cannot show.

    That is the first of a vector's components, and the middle of any other axis.
    """
    for dim, index in at.items():
        require_one_of("dimension", dim, field.dims)
        require_one_of(f"index along {dim}", index, range(-field.sizes[dim], field.sizes[dim]))
    fixed = dict(at)
    free = [str(dim) for dim in field.dims if dim not in at and field.sizes[dim] > 1]
    positions = [_position(field, _ACROSS), _position(field, _UP)]
    map_dims = {dim for name in positions if name for dim in field[name].dims}
    if ORIENTATION in field.attrs:
        map_dims = {"y", "x"}
    # The axes of the map are the last to be given up, and short axes the first.
    for dim in sorted(free, key=lambda dim: (dim in map_dims, field.sizes[dim])):
        is_component = dim.lower() in COMPONENT_NAMES or field.sizes[dim] <= MOST_COMPONENTS
        has_map = all(positions) and not map_dims.isdisjoint(free)
        is_spare = dim not in map_dims and (has_map or (is_component and len(free) > 1))
        if len(free) > 2 or is_spare:
            fixed[dim] = 0 if is_component else field.sizes[dim] // 2
            free.remove(dim)
    return fixed


def map_positions(field: xr.DataArray) -> tuple[xr.DataArray, xr.DataArray] | None:
    """The coordinates across and up, or None if the field is a line."""
    across = _position(field, _ACROSS)
    up = _position(field, _UP)
    if across and up and {*field[across].dims, *field[up].dims} == set(field.dims):
        return field[across], field[up]
    if field.ndim > 1:
        rows, columns = (axis_of(field, dim) for dim in field.dims[:2])
        return (rows, columns) if _orientation(field) in _ROWS_UPRIGHT else (columns, rows)
    return None


def axis_of(field: xr.DataArray, dim: Hashable) -> xr.DataArray:
    """The coordinate along `dim` if it holds numbers, and otherwise the indices."""
    if field[dim].dtype.kind in "fiu":
        return field[dim]
    return xr.DataArray(np.arange(field.sizes[dim]), dims=[dim], name=dim)


def at_each_point(coordinate: xr.DataArray, field: xr.DataArray) -> xr.Variable:
    """The coordinate, broadcast to the field's shape."""
    return coordinate.variable.set_dims(field.sizes).transpose(*field.dims)


def colour_scale(low: float, high: float) -> dict[str, Any]:
    """Matplotlib's arguments for this range. Values of both signs get white at zero."""
    if low < 0 < high:
        limit = max(-low, high)
        return {"cmap": "RdBu_r", "vmin": -limit, "vmax": limit}
    return {"cmap": "viridis", "vmin": low, "vmax": high}


def paint(ax: Axes, x: xr.DataArray, y: xr.DataArray, field: xr.DataArray, **colours: Any) -> Any:
    """Draw a map, and return the artist that a colour bar needs."""
    colours["rasterized"] = True
    across = at_each_point(x, field).values
    up = at_each_point(y, field).values
    if _is_to_scale(x, y):
        ax.set_aspect("equal")
    if orientation := _orientation(field):
        ax.xaxis.set_inverted(orientation in _FROM_THE_RIGHT)
        ax.yaxis.set_inverted(orientation in _FROM_THE_TOP)
    if field.ndim == 2 and _has_cell_edges(across) and _has_cell_edges(up):
        return ax.pcolormesh(across, up, field.values, shading="nearest", **colours)
    area = float(np.clip(_AREA_OF_ALL_DOTS / field.size, _SMALLEST_DOT, _LARGEST_DOT))
    return ax.scatter(across.ravel(), up.ravel(), c=field.values.ravel(), s=area, lw=0, **colours)


def _orientation(field: xr.DataArray) -> int | None:
    """EXIF's code, if the field is the plane of a picture."""
    return field.attrs.get(ORIENTATION) if field.dims == ("y", "x") else None


def _position(field: xr.DataArray, names: tuple[str, ...]) -> str | None:
    """The first numeric coordinate that has one of these names."""
    for name, coordinate in field.coords.items():
        if coordinate.ndim and coordinate.dtype.kind in "fiu" and str(name).lower() in names:
            return str(name)
    return None


def _is_to_scale(x: xr.DataArray, y: xr.DataArray) -> bool:
    """Whether both are lengths in one unit, and the domain is not too slender to show so."""
    # "degrees_east" and "degrees_north" are one unit.
    units = {str(axis.attrs.get("units", "")).partition("_")[0] for axis in (x, y)}
    names = {str(axis.name).lower() for axis in (x, y)}
    are_lengths = not names.isdisjoint(_ACROSS) and not names.isdisjoint(_UP) and len(units) == 1
    width = float(x.max() - x.min())
    height = float(y.max() - y.min())
    return are_lengths and _FLATTEST * width < height < _TALLEST * width


def _has_cell_edges(positions: np.ndarray) -> bool:
    """Whether edges can be inferred: the positions are finite, and run one way along some axis."""
    if not np.isfinite(positions).all():
        return False
    steps_by_axis = [np.diff(positions, axis=axis) for axis in (0, 1)]
    return any((steps > 0).all() or (steps < 0).all() for steps in steps_by_axis)
