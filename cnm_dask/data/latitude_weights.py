"""The weights `coslat`, which stand for the areas of cells on a sphere.

A cell has the area cos(latitude) * d(latitude) * d(longitude). On a regular grid the cosine is all
that varies. On a reduced grid the rows near the poles have fewer points, so the two steps count as
well. On any other grid the cosine is only a guess, and the user is warned where it is a poor one.
"""

from collections.abc import Callable

import numpy as np
import xarray as xr

from cnm_dask.data.notices import logger
from cnm_dask.data.roles import names
from cnm_dask.errors import InputError

log = logger(__name__)

# In radians. The latitude of a pole may be rounded to single precision.
_POLE_TOLERANCE = 1e-6
# Steps that differ by less than this share are equal. GRIB 1 rounds to a thousandth of a degree.
_STEP_TOLERANCE = 0.02
# Scattered points share a latitude only by chance, so they have fewer than this in a row.
_LEAST_POINTS_PER_ROW = 3
# A distance between rows that is longer than the next by this factor spans rows that are absent.
_LARGEST_GROWTH = 1.25
# Weights that misplace less than this share of the whole get no warning.
_HARMLESS_SHARE = 0.05
# A curvilinear grid is judged at this many points along each axis, which bounds the memory.
_SAMPLED_POINTS = 200


def latitude_weights(dataset: xr.Dataset, field: xr.DataArray) -> xr.Variable:
    """The weights of `field`, which is one snapshot of a variable of `dataset`."""
    latitude = _position(dataset, field, "latitude", "north", names.is_latitude)
    if latitude is None:
        raise InputError(
            f"coslat weights need a latitude, and variable {field.name!r} has none. "
            "Name its coordinate 'lat', or give a variable of cell areas as the weights."
        )
    latitudes = _radians(latitude)
    if np.nanmax(np.abs(latitudes)) > np.pi / 2 + _POLE_TOLERANCE:
        raise InputError(f"Latitude {latitude.name!r} goes beyond the poles. Give it in degrees.")
    weights = np.cos(latitudes).clip(min=0)

    longitude = _position(dataset, field, "longitude", "east", _is_longitude)
    if longitude is None or not latitude.ndim or set(longitude.dims) != set(latitude.dims):
        return xr.Variable(latitude.dims, weights)
    longitudes = _radians(longitude.transpose(*latitude.dims))
    if latitude.ndim > 1:
        misplaced = _misplaced_on_curvilinear_grid(latitudes, longitudes)
    elif (steps := _steps_of_rows(latitudes, longitudes)) is not None:
        return xr.Variable(latitude.dims, weights * steps)
    else:
        # Nothing says that a mesh is any finer near the poles.
        misplaced = _misplaced_share(weights, np.ones_like(weights))
    if misplaced > _HARMLESS_SHARE:
        log.warning(
            "The points of %r do not lie on a regular grid of latitudes and longitudes, so coslat "
            "weights are not the areas of their cells. Give a variable of cell areas as the "
            "weights, or no weights if the cells are about equally large.",
            field.name,
        )
    return xr.Variable(latitude.dims, weights)


def is_in_degrees_east(coordinate: xr.DataArray) -> bool:
    """Whether it is a longitude that starts again after 360."""
    is_longitude = _is_position(coordinate, "longitude", "east", _is_longitude)
    return is_longitude and not _is_in_radians(coordinate)


def _is_longitude(name: str) -> bool:
    return name.lower() in ("lon", "longitude", "nav_lon", "xlong")


def _is_position(
    variable: xr.DataArray, quantity: str, direction: str, is_named_so: Callable[[str], bool]
) -> bool:
    return (
        is_named_so(str(variable.name))
        or variable.attrs.get("standard_name") == quantity
        or variable.attrs.get("units") in (f"degrees_{direction}", f"degree_{direction}")
    )


def _position(
    dataset: xr.Dataset,
    field: xr.DataArray,
    quantity: str,
    direction: str,
    is_named_so: Callable[[str], bool],
) -> xr.DataArray | None:
    """A coordinate of the field, or else a variable on its axes that the file does not declare."""
    beside = [
        dataset[name]
        for name in dataset.data_vars
        if dataset.variables[name].ndim and set(dataset.variables[name].dims) <= set(field.dims)
    ]
    for variable in (*field.coords.values(), *beside):
        if _is_position(variable, quantity, direction, is_named_so):
            return variable
    return None


def _is_in_radians(angle: xr.DataArray) -> bool:
    return str(angle.attrs.get("units")).startswith("rad")


def _radians(angle: xr.DataArray) -> np.ndarray:
    values = angle.values.astype(np.float64)
    return values if _is_in_radians(angle) else np.deg2rad(values)


def _steps_of_rows(latitudes: np.ndarray, longitudes: np.ndarray) -> np.ndarray | None:
    """Each point's d(latitude) * d(longitude), against the smallest. None unless they form rows.

    The steps are measured and not counted, since a region or a mask cuts the rows short.
    """
    rows, row_of_point = np.unique(latitudes.astype(np.float32), return_inverse=True)
    if len(rows) == 1:
        return np.ones(len(latitudes))
    order = np.lexsort((longitudes, row_of_point))
    gaps = np.diff(longitudes[order])
    is_in_row = (np.diff(row_of_point[order]) == 0) & (gaps > 0)
    if len(latitudes) < _LEAST_POINTS_PER_ROW * len(rows) or not is_in_row.any():
        return None
    gaps = gaps[is_in_row]
    row_of_gap = row_of_point[order][1:][is_in_row]
    widths = np.full(len(rows), np.inf)
    np.minimum.at(widths, row_of_gap, gaps)

    # A regular grid that is stored as a list of points may lack any of them, and so seem coarser.
    is_measured = np.isfinite(widths)
    counts = np.bincount(row_of_point)[is_measured]
    are_circles = np.allclose(counts * widths[is_measured], 2 * np.pi, _STEP_TOLERANCE)
    is_even = np.allclose(widths[is_measured], gaps.min(), _STEP_TOLERANCE)
    multiples = np.diff(np.unique(longitudes.astype(np.float32))) / gaps.min()
    is_lattice = (multiples > 1 - _STEP_TOLERANCE).all()
    if is_even or (is_lattice and not are_circles):
        return np.ones(len(latitudes))
    if np.mean(gaps < (1 + _STEP_TOLERANCE) * widths[row_of_gap]) < 0.5:
        return None  # most points of a row are a step apart, unlike those of a cubed sphere

    widths = np.interp(rows, rows[is_measured], widths[is_measured])
    distances = np.diff(rows.astype(np.float64))
    nearest = np.minimum(np.r_[distances[0], distances], np.r_[distances, distances[-1]])
    heights = np.minimum(np.gradient(rows.astype(np.float64)), _LARGEST_GROWTH * nearest)
    steps = widths * heights
    return (steps / steps.min())[row_of_point]


def _misplaced_on_curvilinear_grid(latitudes: np.ndarray, longitudes: np.ndarray) -> float:
    """The cosine is compared with the areas that the last two axes span."""
    if min(latitudes.shape[-2:]) < 2:
        return 0.0
    row_stride, column_stride = (1 + size // _SAMPLED_POINTS for size in latitudes.shape[-2:])
    latitudes = latitudes[..., ::row_stride, ::column_stride]
    longitudes = longitudes[..., ::row_stride, ::column_stride]
    cosines = np.cos(latitudes)
    points = np.stack(
        [cosines * np.cos(longitudes), cosines * np.sin(longitudes), np.sin(latitudes)], axis=-1
    )
    areas = np.linalg.norm(np.cross(*np.gradient(points, axis=(-3, -2))), axis=-1)
    return _misplaced_share(cosines, areas)


def _misplaced_share(weights: np.ndarray, areas: np.ndarray) -> float:
    """The share of all weight that would have to move to make it proportional to the areas."""
    is_known = np.isfinite(weights) & np.isfinite(areas)
    weights = weights[is_known]
    areas = areas[is_known]
    if not weights.any() or not areas.any():
        return 0.0
    return float(np.abs(weights / weights.sum() - areas / areas.sum()).sum() / 2)
