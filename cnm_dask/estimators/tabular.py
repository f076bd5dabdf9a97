"""Coefficients and fields as the tables that scikit-learn passes from step to step.

Nothing here imports scikit-learn unless the user's program has done so.
"""

import sys
import traceback
from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from cnm_dask.errors import InputError
from cnm_dask.store.run import Run


class NotFittedError(InputError, AttributeError):
    """Also an AttributeError, so that `hasattr` works on fitted attributes."""


def not_fitted(message: str) -> NotFittedError:
    """The error, which is scikit-learn's too for a program that could catch that."""
    return (_shared_error() if "sklearn.exceptions" in sys.modules else NotFittedError)(message)


@cache
def _shared_error() -> type[NotFittedError]:
    from sklearn import exceptions

    class SharedError(NotFittedError, exceptions.NotFittedError):
        def __reduce__(self) -> Any:
            return not_fitted, self.args

    SharedError.__name__ = SharedError.__qualname__ = NotFittedError.__name__
    return SharedError


class TableDataset(xr.Dataset):
    """The fields of a record that came as one table, which NumPy can take as that table again.

    A pipeline hands them to the step before, and that cannot take a plain Dataset.
    """

    __slots__ = ()

    @property
    def shape(self) -> tuple[int, ...]:
        first = next(iter(self.values()))
        return first.shape if first.ndim > 1 else (first.size, len(self))

    def __array__(self, dtype: Any = None, copy: Any = None) -> Any:  # type: ignore[override]
        return np.asarray(np.column_stack([field.values for field in self.values()]), dtype)


def columns_of(data: Any) -> list[str] | None:
    """The names under which a DataFrame's columns are read. Any other source has none."""
    return list(map(str, data.columns)) if isinstance(data, pd.DataFrame) else None


def is_called_by_scikit_learn() -> bool:
    """Only then is a `TableDataset` wanted, for `xarray.testing` finds it unequal to a Dataset."""
    modules = (frame.f_globals.get("__name__") for frame, _ in traceback.walk_stack(None))
    return any(str(module).startswith("sklearn.") for module in modules)


def as_fitted_table(fields: xr.Dataset, run: Run, columns: Sequence[str] | None) -> xr.Dataset:
    """The fields as a `TableDataset` if they make up the table that was fitted."""
    layouts = run.source["fields"]
    is_bare_table = list(layouts) == ["data"] and len(layouts["data"]["dims"]) == 2
    names = ["data"] if is_bare_table else columns
    n_dims = 2 if is_bare_table else 1
    if not names or set(names) != set(fields) or fields[names[0]].ndim != n_dims:
        return fields
    return TableDataset(
        {name: fields.variables[name] for name in names}, fields.coords, fields.attrs
    )


def mode_names(count: int) -> np.ndarray:
    """As scikit-learn's decompositions name their columns."""
    return np.array([f"pod{mode}" for mode in range(count)], dtype=object)


def as_frame(coefficients: xr.DataArray, data: Any) -> pd.DataFrame:
    """The rows keep the index of a pandas source, by which a pipeline joins its steps' results."""
    has_index = isinstance(data, pd.DataFrame | pd.Series) and len(data) == len(coefficients)
    index = data.index if has_index else coefficients.get_index("time")
    if isinstance(data, np.ndarray):
        index = pd.RangeIndex(len(coefficients))
    return pd.DataFrame(coefficients.values, index, mode_names(coefficients.sizes["mode"]))


def from_frame(coefficients: Any, rank: int) -> Any:
    """The inverse of `as_frame`. Anything but a DataFrame with its columns stays as it is."""
    if not isinstance(coefficients, pd.DataFrame):
        return coefficients
    modes = pd.Index(mode_names(rank)).get_indexer(coefficients.columns)
    if (modes < 0).any():
        return coefficients
    coords = {"time": coefficients.index.to_numpy(), "mode": modes}
    return xr.DataArray(coefficients.to_numpy(), coords, ("time", "mode"))
