"""One snapshot as a vector of the record's points, in plain NumPy.

The vector has all variables one after the other, without the masked points. Each value is
multiplied by the root of its weight, so that the record's inner product is the plain one.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import xarray as xr

from cnm_dask.data.anomalies import TERM, Cycle
from cnm_dask.data.prepare import require_same_grid
from cnm_dask.errors import InputError
from cnm_dask.store.run import Run

_BETWEEN = "the given field and the fitted ones"


def cycle_of(run: Run) -> Cycle:
    """Only a constant, if the fit removed nothing else."""
    return Cycle.of(run.cycle) if run.cycle else Cycle(0.0, 0)


@dataclass(frozen=True, eq=False)
class Layout:
    grids: dict[str, xr.DataArray]  # under the source's names, with coordinates and no values
    is_used: np.ndarray  # of all values: whether it is unmasked and has a weight
    roots: np.ndarray  # of the weights of those

    @classmethod
    def of(cls, run: Run) -> Self:
        grids = {}
        weights = []
        for name, field in run.source["fields"].items():
            mean = run.mean[name].compute()
            grids[field["source_name"]] = mean.copy(data=np.broadcast_to(False, mean.shape))
            weight = run.weights[name].variable if run.weights else 1.0
            weights.append((mean.variable.notnull() * weight).values.ravel())
        joined = np.concatenate(weights)
        return cls(grids, joined > 0, np.sqrt(joined[joined > 0]))

    def stacked(self, run: Run, group: xr.Dataset, lead: str) -> np.ndarray:
        """A vector for each of a group's fields along `lead`."""
        rows = np.empty((group.sizes[lead], len(self.roots)))
        for number, row in enumerate(rows):
            fields = group.isel({lead: number})
            row[:] = self._joined([fields[name].values for name in run.source["fields"]])
        return rows

    def levels(self, run: Run) -> np.ndarray:
        """(term, point): the terms of the cycle times these are the field without a fluctuation."""
        mean = self._joined([run.mean[name].values for name in run.source["fields"]])
        levels = self.stacked(run, run.cycle, TERM) if run.cycle else np.zeros((1, len(mean)))
        levels[0] += mean
        return levels

    def vector(self, field: Any, subject: str) -> np.ndarray:
        """Of an array, a DataArray, a Dataset or a mapping. `subject` names it in messages."""
        if isinstance(field, Mapping) and len(self.grids) == 1 and len(field) == 1:
            field = next(iter(field.values())) if "data" in self.grids else field
        if not isinstance(field, Mapping) and len(self.grids) == 1:
            field = dict.fromkeys(self.grids, field)
        if not isinstance(field, Mapping) or any(name not in field for name in self.grids):
            raise InputError(
                f"{subject} must hold the model's variables, {', '.join(self.grids)}. Give a "
                "Dataset or a mapping with those names."
            )
        return self._joined(
            [_on_grid(field[name], grid, subject) for name, grid in self.grids.items()]
        )

    def _joined(self, arrays: list[np.ndarray]) -> np.ndarray:
        return np.concatenate([array.ravel() for array in arrays])[self.is_used] * self.roots


def _on_grid(values: Any, grid: xr.DataArray, subject: str) -> np.ndarray:
    if isinstance(values, xr.DataArray) and set(grid.dims) <= set(values.dims):
        values = values.squeeze(
            [d for d in values.dims if d not in grid.dims and values.sizes[d] == 1]
        )
        if values.ndim == grid.ndim:
            require_same_grid(grid, values, _BETWEEN)
            values = values.variable.transpose(*grid.dims).values
    array = as_floats(values, subject)
    if array.squeeze().shape != tuple(size for size in grid.shape if size != 1):
        raise InputError(
            f"{subject} is on another grid than the record: {grid.name!r} has the shape "
            f"{array.shape} against {grid.shape}. Give one snapshot, interpolated onto that grid."
        )
    return array


def as_floats(values: Any, subject: str) -> np.ndarray:
    """With NaN for what a masked array hides."""
    try:
        if np.ma.isMaskedArray(values):
            return values.astype(float).filled(np.nan)
        return np.asarray(values, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"{subject} must hold numbers, not {values!r:.60}.") from None
