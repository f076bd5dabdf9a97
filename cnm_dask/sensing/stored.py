"""Dataclasses of arrays as variables of a group, with each field's dimensions stated beside it."""

from dataclasses import field, fields
from typing import Any, TypeVar

import xarray as xr

_Part = TypeVar("_Part")
# All parts mean the same by these. Any other dimension gets the prefix of its part.
_SHARED_DIMS = ("sensor", "channel", "other_channel", "mode", "other_mode")


def stored(*dims: str) -> Any:
    """A field that is stored with these dimensions. Without any, it is a plain number."""
    return field(metadata={"dims": dims})


def as_variables(part: Any, prefix: str) -> dict[str, xr.Variable]:
    variables = {}
    for entry in fields(part):
        if "dims" in entry.metadata:
            dims = [dim if dim in _SHARED_DIMS else prefix + dim for dim in entry.metadata["dims"]]
            variables[prefix + entry.name] = xr.Variable(dims, getattr(part, entry.name))
    return variables


def from_variables(kind: type[_Part], group: xr.Dataset, prefix: str, **others: Any) -> _Part:
    """`others` are the fields that are not stored under this prefix."""
    for entry in fields(kind):  # type: ignore[arg-type]
        if "dims" in entry.metadata:
            values = group[prefix + entry.name].values
            others[entry.name] = values if values.ndim else values.item()
    return kind(**others)
