"""The coordinates that a name in a subset stands for.

A name means the coordinate that has it, in any case of letters. The usual names of latitude,
longitude, pressure level and member also stand for each other. A position means that of every grid
of the state, as on a staggered grid, or on a mesh with values at points and in cells.
"""

import re
from collections.abc import Sequence
from itertools import combinations

import xarray as xr

from cnm_dask.data.roles import names
from cnm_dask.errors import InputError

# What each grid of a state has one of.
POSITIONS = ("latitude", "longitude", "x", "y", "z")
# The attribute that keeps a coordinate's name, if that was taken when files were joined.
FIRST_NAME = "first_name"
_STANDARD_NAMES = {"latitude": "latitude", "longitude": "longitude", "air_pressure": "level"}
_UNITS = {"latitude": r"degrees?_?n(?:orth)?", "longitude": r"degrees?_?e(?:ast)?"}


def quantity_of(name: str, variable: xr.Variable) -> str | None:
    """What a coordinate of a source measures, by its attributes or else by its name."""
    if quantity := _STANDARD_NAMES.get(str(variable.attrs.get("standard_name"))):
        return quantity
    for quantity, pattern in _UNITS.items():
        if re.fullmatch(pattern, str(variable.attrs.get("units")).lower()):
            return quantity
    return names.quantity_named(name) or names.position_on_grid(name)


def fixed_coordinates(
    dataset: xr.Dataset, time_dim: str, state: Sequence[str] | None
) -> dict[str, xr.Variable]:
    """What a subset can go by: all that lies on the grid of a variable, and does not change.

    `state` names the variables that count. Without it, all along time do.
    """
    chosen = [name for name in state or () if name in dataset.variables] or dataset.data_vars
    all_dims = {frozenset(dataset.variables[name].dims) for name in chosen}
    grids = [dims - {time_dim} for dims in all_dims if time_dim in dims]
    return {
        str(name): variable
        for name, variable in dataset.variables.items()
        if any(grid.issuperset(variable.dims) for grid in grids)
    }


def coordinates_named(name: str, coordinates: dict[str, xr.Variable]) -> list[str]:
    """Those that `name` stands for, each on a grid of its own."""
    first_names = {key: axis.attrs.get(FIRST_NAME, key) for key, axis in coordinates.items()}
    same = [key for key in coordinates if name in (key, first_names[key])]
    same = same or [key for key in coordinates if first_names[key].lower() == name.lower()]
    quantity = names.quantity_named(name)
    alike = [
        key
        for key, variable in coordinates.items()
        if quantity and quantity_of(first_names[key], variable) == quantity and key not in same
    ]
    is_position = quantity in POSITIONS
    if same and not is_position:
        alike = []
    taken = [set(coordinates[key].dims) for key in same]
    matches = same + [key for key in alike if set(coordinates[key].dims) not in taken]
    # A single number, such as the latitude of a projection's origin, yields to a grid's.
    matches = [key for key in matches if coordinates[key].ndim] or matches
    for first, second in combinations(matches, 2):
        are_twins = is_position or first_names[first] == first_names[second]
        if not are_twins or set(coordinates[first].dims) == set(coordinates[second].dims):
            raise InputError(
                f"In `subset=`, {name!r} may mean {first!r} or {second!r}. Use one of these names."
            )
    return matches
