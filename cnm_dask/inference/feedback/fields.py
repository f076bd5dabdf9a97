"""One field as a user gives it, read in plain NumPy so that a step needs no Dask."""

from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr

from cnm_dask.data.coordinates import paired_coordinates
from cnm_dask.data.cycle import Cycle
from cnm_dask.data.matching import values_on_grid_of
from cnm_dask.errors import InputError
from cnm_dask.store.run import Run


@dataclass(frozen=True, eq=False)
class Grids:
    """The record's variables under the source's names, with coordinates and without values."""

    variables: dict[str, xr.DataArray]

    @classmethod
    def of(cls, run: Run) -> Self:
        variables = {}
        for name, field in run.source["fields"].items():
            mean = run.mean[name]
            grid = mean.copy(deep=False, data=np.broadcast_to(False, mean.shape))
            variables[field["source_name"]] = grid.compute()
        return cls(variables)

    def arrays(self, field: Any, subject: str, spread: bool = False) -> list[np.ndarray]:
        """The values of each variable. `subject` names the field in messages.

        With `spread`, a single number stands for all points of one variable, or of all.
        """
        if isinstance(field, pd.Series | pd.DataFrame) and set(self.variables) <= set(field.keys()):
            field = {name: field[name] for name in self.variables}
        is_for_all = len(self.variables) == 1 or (spread and _is_number(field))
        if not isinstance(field, Mapping) and is_for_all:
            field = dict.fromkeys(self.variables, field)
        if not isinstance(field, Mapping) or any(name not in field for name in self.variables):
            raise InputError(
                f"{subject} must hold the model's variables, {', '.join(self.variables)}. Give a "
                "Dataset or a mapping with those names."
            )
        return [
            as_floats(field[name], subject)
            if spread and _is_number(field[name])
            else _on_grid(field[name], grid, subject)
            for name, grid in self.variables.items()
        ]


def cycle_of(run: Run) -> Cycle:
    """Only a constant, if the fit removed nothing else."""
    return Cycle.of(run.cycle) if run.cycle else Cycle(0.0, 0)


def as_floats(values: Any, subject: str) -> np.ndarray:
    """With NaN for what a masked array hides."""
    try:
        if isinstance(values, np.ma.MaskedArray):
            return np.ma.filled(values.astype(float), np.nan)
        return np.asarray(values, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"{subject} must hold numbers, not {values!r:.60}.") from None


def _is_number(value: Any) -> bool:
    return isinstance(value, Real) or getattr(value, "ndim", None) == 0


def _tells_its_points(values: xr.DataArray, grid: xr.DataArray) -> bool:
    """Whether by the names of its axes or by coordinates. Otherwise it counts as a bare array."""
    if set(grid.dims) <= set(values.dims):
        return True
    return any(pair.new.ndim for pair in paired_coordinates(grid, values))


def _on_grid(values: Any, grid: xr.DataArray, subject: str) -> np.ndarray:
    if isinstance(values, xr.DataArray) and _tells_its_points(values, grid):
        values = values_on_grid_of(grid, values)
    array = as_floats(values, subject)
    if array.squeeze().shape != tuple(size for size in grid.shape if size != 1):
        raise InputError(
            f"{subject} is on another grid than the record: {grid.name!r} has the shape "
            f"{array.shape} against {grid.shape}. Give one snapshot, interpolated onto that grid."
        )
    return array.reshape(grid.shape)
