"""The weights of the inner product <a, b> = sum_p w_p a_p b_p.

The weight w_p of a point is a product of factors, each on some of the field's dimensions, so that
the weights of a grid never take the memory of a field.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from cnm_dask.data.latitude_weights import is_in_degrees_east, latitude_weights
from cnm_dask.data.notices import logger
from cnm_dask.errors import InputError, require_one_of

log = logger(__name__)

# The names of a dimension that holds a vector's components.
COMPONENT_NAMES = ("component", "components", "comp", "vector", "variable", "direction")
# An axis up to this length may hold components, even without such a name.
MOST_COMPONENTS = 3
# More weights are checked chunk by chunk, which costs Dask's overhead and bounds the memory.
_MOST_CHECKED_AT_ONCE = 1_000_000


def weight_factors(dataset: xr.Dataset, field: xr.DataArray, spec: Any) -> tuple[xr.Variable, ...]:
    """The factors of the weights of `field`, which is one snapshot of a variable.

    `spec` is the user's setting, which may map each variable to its own weights.
    """
    if isinstance(spec, Mapping):
        if field.name not in spec:
            raise InputError(f"No weights are given for variable {field.name!r}. Add them.")
        spec = spec[field.name]
    if spec is None:
        return ()
    if isinstance(spec, str):
        require_one_of("weight variable", spec, [*dataset.variables, "grid", "coslat"])
        if spec not in dataset.variables:
            return _grid_spacings(field) if spec == "grid" else (latitude_weights(dataset, field),)
        if spec == "volume" and "point" in field.dims and "point_volume" in dataset:
            spec = "point_volume"
        spec = dataset[spec]
    factor = _on_dims_of(spec, field)
    _require_usable(factor, field)
    return (factor,)


def _on_dims_of(weights: Any, field: xr.DataArray) -> xr.Variable:
    """A number, array or DataArray as a variable on the field's dimensions, which it must fit."""
    if not isinstance(weights, xr.DataArray):
        if np.shape(weights) not in (field.shape, ()):
            raise InputError(
                f"Weights of shape {np.shape(weights)} do not fit variable {field.name!r}, whose "
                f"snapshots have shape {field.shape}. Pass that shape, or a DataArray."
            )
        return xr.Variable(field.dims if np.ndim(weights) else (), weights)
    if any(field.sizes.get(dim) != size for dim, size in weights.sizes.items()):
        raise InputError(
            f"Weights on {dict(weights.sizes)} do not fit variable {field.name!r}, whose snapshots "
            f"lie on {dict(field.sizes)}. Weights cannot change in time; for several grids give "
            "each variable its own, as in `weights={'u': 'volume_u', 'v': 'volume_v'}`."
        )
    for dim, index in weights.indexes.items():
        if dim in field.indexes and not index.equals(field.indexes[dim]):
            raise InputError(
                f"The weights and variable {field.name!r} have different {dim!r} coordinates. "
                "Align them first, for instance with weights.reindex_like(data)."
            )
    return weights.variable


def _require_usable(factor: xr.Variable, field: xr.DataArray) -> None:
    if factor.dtype.kind not in "fiub":
        raise InputError(f"The weights of {field.name!r} must be real numbers, not {factor.dtype}.")
    values = factor.to_base_variable()
    if values.size > _MOST_CHECKED_AT_ONCE:
        values = values.chunk("auto")
    if ((values < 0) | (values == np.inf)).any():
        raise InputError(
            f"Some weights of {field.name!r} are negative or infinite. Weights are cell sizes: "
            "take their absolute value, or set them to 0 where points should not count."
        )


def _grid_spacings(field: xr.DataArray) -> tuple[xr.Variable, ...]:
    """Each point's cell reaches halfway to its neighbours, and as far outwards at the edge."""
    factors = []
    for dim in field.dims:
        if str(dim).lower() in COMPONENT_NAMES or field.sizes[dim] == 1 or dim not in field.coords:
            continue
        position = field[dim].values
        if position.ndim > 1 or position.dtype.kind not in "fiu":
            continue
        position = position.astype(np.float64)
        if not _is_ordered(position) and is_in_degrees_east(field[dim]):
            position = np.unwrap(position, period=360)  # the axis may cross the meridian
        if not _is_ordered(position):
            raise InputError(
                f"Grid weights need an ordered coordinate, but {dim!r} is not. Sort along it, "
                "or give a variable of cell volumes as the weights."
            )
        factors.append(xr.Variable(dim, np.abs(np.gradient(position))))
    if not factors:
        raise InputError(
            f"Grid weights need numeric coordinates along the axes of {field.name!r}, which has "
            "none. Give a variable of cell volumes as the weights."
        )
    for dim in field.dims:
        has_positions = dim in field.coords and field[dim].ndim == 1
        if not has_positions and field.sizes[dim] > MOST_COMPONENTS:
            log.warning(
                "%r has no coordinate along %r, so grid weights take that axis as evenly spaced. "
                "If it is not, give a variable of cell volumes as the weights.",
                field.name,
                dim,
            )
    return tuple(factors)


def _is_ordered(position: np.ndarray) -> bool:
    steps = np.diff(position)
    return bool((steps > 0).all() or (steps < 0).all())
