"""Which coordinates of two grids say the same, and their values in terms that can be compared."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np
import xarray as xr

from cnm_dask.data.roles import names
from cnm_dask.data.subset_names import quantity_of
from cnm_dask.data.tidying import agree
from cnm_dask.data.units import are_in_conflict, in_pascals

LATITUDE = "latitude"
LONGITUDE = "longitude"
LEVEL = "level"
# No level of the atmosphere has more hectopascals, so a larger number without a unit is in Pa.
_MOST_HECTOPASCALS = 1100


@dataclass(frozen=True)
class Pair:
    """A coordinate of the fitted grid, and the one that says the same of the new grid."""

    name: str
    new_name: str
    kind: str | None
    fitted: xr.Variable
    new: xr.Variable

    @classmethod
    def of(cls, fitted: xr.DataArray, new: xr.DataArray) -> Self:
        kind = kind_of(fitted) or kind_of(new)
        variables = (fitted.variable.to_base_variable(), new.variable.to_base_variable())
        return cls(str(fitted.name), str(new.name), kind, *variables)

    @property
    def is_numeric(self) -> bool:
        return self.fitted.dtype.kind in "fiu" and self.new.dtype.kind in "fiu"

    def numbers(self) -> tuple[np.ndarray, np.ndarray]:
        """The fitted and the new values. Labels are numbered, and pressures get one unit."""
        fitted = self.fitted.values
        new = self.new.values
        if not self.is_numeric:
            labels = np.concatenate([_as_text(fitted).ravel(), _as_text(new).ravel()])
            codes = np.unique(labels, return_inverse=True)[1].astype(float)
            fitted_codes, new_codes = np.split(codes, [fitted.size])
            return fitted_codes.reshape(fitted.shape), new_codes.reshape(new.shape)
        factor = self._level_factor() if self.kind == LEVEL else 1.0
        return fitted.astype(float), factor * new.astype(float)

    def _level_factor(self) -> float:
        """What turns the new levels into the fitted ones' unit. It is NaN if nothing does."""
        units = [level.attrs.get("units") for level in (self.fitted, self.new)]
        if any(unit and in_pascals(unit) is None for unit in units):
            return np.nan if are_in_conflict(*units) else 1.0
        if not all(units) and np.isin(self.fitted.values, self.new.values).all():
            return 1.0
        return _pascals_of(self.new) / _pascals_of(self.fitted)


def kind_of(coordinate: xr.DataArray) -> str | None:
    """One of the kinds above, "x", "y" or "z", or None if neither name nor attributes tell."""
    name = str(coordinate.name)
    attrs = coordinate.attrs
    is_pressure = in_pascals(attrs.get("units")) is not None
    is_named = coordinate.ndim <= 1 and names.is_vertical(name, is_pressure)
    if "positive" in attrs or attrs.get("axis") == "Z" or is_named:
        return LEVEL
    quantity = quantity_of(name, coordinate.variable)
    if quantity in (LATITUDE, LONGITUDE, LEVEL):
        return quantity
    return names.axis_of_column(name)


def paired_coordinates(fitted: xr.DataArray, new: xr.DataArray) -> list[Pair]:
    """Those with a partner. The surer rules come first, and none decides between two candidates."""
    unpaired = dict(fitted.coords)
    new_unpaired = dict(new.coords)
    rules: list[Callable[[xr.DataArray, xr.DataArray], bool]] = [
        lambda first, other: first.name == other.name,
        lambda first, other: _is_pressure_level(first) and _is_pressure_level(other),
        lambda first, other: _same_kind(first, other) and first.size == other.size,
        _same_kind,
        lambda first, other: str(first.name).lower() == str(other.name).lower(),
        lambda first, other: (
            first.dims == (first.name,)
            and other.dims == (other.name,)
            and first.name not in new.dims
            and other.name not in fitted.dims
            and _same_ticks(first, other)
        ),
    ]
    pairs = []
    for rule in rules:
        candidates = [
            (name, new_name)
            for name, coordinate in unpaired.items()
            for new_name, new_coordinate in new_unpaired.items()
            if rule(coordinate, new_coordinate)
        ]
        for name, new_name in candidates:
            if sum(name == first or new_name == other for first, other in candidates) == 1:
                pairs.append(Pair.of(unpaired.pop(name), new_unpaired.pop(new_name)))
    return pairs


def _same_kind(first: xr.DataArray, other: xr.DataArray) -> bool:
    return kind_of(first) is not None and kind_of(first) == kind_of(other)


def _is_pressure_level(coordinate: xr.DataArray) -> bool:
    """In a Dataset, it may stand beside the height of another variable."""
    unit = coordinate.attrs.get("units")
    if unit is None:
        return names.quantity_named(str(coordinate.name)) == LEVEL
    return kind_of(coordinate) == LEVEL and in_pascals(unit) is not None


def _same_ticks(first: xr.DataArray, other: xr.DataArray) -> bool:
    """Whether two axes have the same values, and neither is known for something else."""
    if kind_of(first) and kind_of(other):
        return False
    return agree(*(xr.Variable("tick", np.sort(axis.values)) for axis in (first, other)))


def _pascals_of(level: xr.Variable) -> float:
    """The size of a level's unit, which its values must tell if it states none."""
    guess = "Pa" if level.values.max() > _MOST_HECTOPASCALS else "hPa"
    return in_pascals(level.attrs.get("units") or guess) or np.nan


def _as_text(labels: np.ndarray) -> np.ndarray:
    if labels.dtype.kind in "mM":
        labels = labels.astype(f"{labels.dtype.kind}8[us]")
    return labels.astype(str)
