"""The labels of an input's values, by which they are told apart in whatever order they come.

A variable `b` along an axis with the labels top and bottom has the columns `b[top]` and
`b[bottom]`. Without labels they are `b[0]` and `b[1]`, and only their order tells which is which.
Several axes may come in any order too, so their names count as labels, as in `b[row=0,side=left]`.
"""

import re
from collections.abc import Hashable, Mapping, Sequence
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from cnm_dask.data.notices import logger
from cnm_dask.errors import InputError

log = logger(__name__)

# What the axes of an array without names are called.
_UNNAMED_AXIS = re.compile(r"(.*_)?dim_\d+")


def labels_of(
    sizes: Mapping[Any, int], coords: Mapping[Any, xr.Variable]
) -> tuple[list[str], bool]:
    """A label for each value along these axes, and whether any is more than its position."""
    by_axis = [_along(dim, coords) for dim in sizes]
    axes = [
        labels or map(str, range(size))
        for labels, size in zip(by_axis, sizes.values(), strict=True)
    ]
    named = [dim for dim in sizes if sizes[dim] > 1 and not _UNNAMED_AXIS.fullmatch(str(dim))]
    if len(named) > 1:
        pairs = [
            [f"{dim}={label}" for label in axis] for dim, axis in zip(sizes, axes, strict=True)
        ]
        return [",".join(sorted(index)) for index in product(*pairs)], True
    return [",".join(index) for index in product(*axes)], any(by_axis)


def column_names(name: str, labels: Sequence[str], is_labelled: bool) -> list[str]:
    is_plain = len(labels) == 1 and not is_labelled
    return [name] if is_plain else [f"{name}[{label}]" for label in labels]


def label_in(column: str) -> str:
    """What stands in the brackets of its name, if it has any."""
    return column.partition("[")[2].removesuffix("]")


def found_at(labels: Sequence[str], columns: Sequence[str]) -> list[int] | None:
    """Where each column is among `labels`, by its whole name or its label. None unless all are."""
    keys = [column if column in labels else label_in(column) for column in columns]
    are_found = len(set(keys) & set(labels)) == len(columns)
    return [labels.index(key) for key in keys] if are_found else None


def column_order(
    labels: Sequence[str] | None, count: int, columns: Sequence[str], origin: str
) -> list[int]:
    """Which of `count` values is each of these columns. `origin` names their source in messages."""
    if labels and (positions := found_at(labels, columns)):
        return positions
    if count != len(columns):
        raise InputError(
            f"{origin} has {count} value(s) at each time for the {len(columns)} input(s) "
            f"{', '.join(columns)}. Give a row for each time, and a column for each input."
        )
    if labels:
        pairs = (", ".join(labels), origin, ", ".join(columns))
        if not _are_numbered(columns):
            raise InputError(
                "The labels {} in {} are not those of the inputs {}. Relabel them, or give values "
                "without labels in that order.".format(*pairs)
            )
        log.warning("The labels %s in %s are new, so they are taken in their order as %s.", *pairs)
    return list(range(count))


def in_column_order(given: Any, columns: Sequence[str], origin: str) -> Any:
    """An entry for each column. Only pandas and xarray have labels, along their first axis."""
    if isinstance(given, pd.Series | pd.DataFrame):
        is_counted = given.index.identical(pd.RangeIndex(len(given)))
        given = xr.DataArray(given.values if is_counted else given)
    if not isinstance(given, xr.DataArray) or not given.ndim:
        return given
    labels = _along(given.dims[0], given.coords.variables)
    return given[column_order(labels, len(given), columns, origin)] if labels else given


def _are_numbered(columns: Sequence[str]) -> bool:
    """Whether they are those of one variable without labels."""
    name = columns[0].partition("[")[0]
    last = label_in(columns[-1]).split(",")
    if not all(index.isdecimal() and int(index) < len(columns) for index in last):
        return list(columns) == [name]
    indices = np.ndindex(*(int(index) + 1 for index in last))
    return list(columns) == [f"{name}[{','.join(map(str, index))}]" for index in indices]


def _along(dim: Hashable, coords: Mapping[Any, xr.Variable]) -> list[str]:
    """The axis's own coordinate, or else one of words along it. Labels must not repeat."""
    along = {name: variable for name, variable in coords.items() if variable.dims == (dim,)}
    candidates = [variable for variable in along.values() if variable.dtype.kind in "OUST"]
    # A single number, such as the height of a measurement, tells nothing apart.
    if dim in along and along[dim].size > 1:
        candidates.insert(0, along[dim])
    for variable in candidates:
        labels = list(map(_as_text, variable.values))
        if len(set(labels)) == len(labels):
            return labels
    return []


def _as_text(label: Any) -> str:
    """The same for a number in any type and precision."""
    if isinstance(label, float | np.floating):
        return str(int(label)) if float(label).is_integer() else f"{label:.6g}"
    return label.decode(errors="replace") if isinstance(label, bytes) else str(label)
