"""What the later stages know of a record. Nothing here holds the values in memory."""

import dataclasses
from dataclasses import dataclass
from math import prod
from typing import Any

import numpy as np
import xarray as xr
from dask.utils import format_bytes

from cnm_dask.data.roles.role import NOT_CHOSEN, STAMPS, Role
from cnm_dask.data.timeline import Timeline

_COSTLY = 50
_MOST_NAMED = 12  # of the variables that the user did not choose


@dataclass(frozen=True)
class Field:
    """One variable. `parts` follow each other in time, and keep the source's axis order."""

    name: str
    source_name: str  # differs where results cannot use the source's name
    dims: tuple[str, ...]  # without time
    parts: tuple[xr.Variable, ...]
    coords: dict[str, xr.Variable]
    weights: tuple[xr.Variable, ...]  # factors, each on some of `dims`

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.parts[0].sizes[dim] for dim in self.dims)

    @property
    def size(self) -> int:
        return prod(self.shape)

    @property
    def dtype(self) -> np.dtype:
        return np.result_type(*(part.dtype for part in self.parts))

    @property
    def is_costly(self) -> bool:
        """Whether each snapshot comes from a file of its own."""
        return any(part.encoding.get("costly") and not part._in_memory for part in self.parts)

    @property
    def attrs(self) -> dict[Any, Any]:
        attrs = self.parts[0].attrs
        if {"scale_factor", "add_offset"} & set(self.parts[0].encoding):
            # These limits are in packed units, and results are not packed.
            return {key: value for key, value in attrs.items() if not str(key).startswith("valid_")}
        return attrs


@dataclass(frozen=True)
class Snapshots:
    fields: tuple[Field, ...]
    timeline: Timeline
    time_dim: str
    ensemble_dim: str | None
    mesh: xr.Dataset | None
    record: np.ndarray  # which of several records each snapshot belongs to
    roles: dict[str, Role] = dataclasses.field(default_factory=dict)  # of all that the source holds

    @property
    def count(self) -> int:
        return len(self.timeline.stamps)

    @property
    def size(self) -> int:
        """Values per snapshot."""
        return sum(field.size for field in self.fields)

    @property
    def nbytes(self) -> int:
        return self.count * sum(field.size * field.dtype.itemsize for field in self.fields)

    @property
    def is_in_memory(self) -> bool:
        return all(part._in_memory for field in self.fields for part in field.parts)

    @property
    def effort(self) -> int:
        """The bytes of Zarr that would take as long to read."""
        return self.nbytes * (_COSTLY if any(field.is_costly for field in self.fields) else 1)

    @property
    def left_out(self) -> dict[str, Role]:
        """What the source holds beside the state, its grid, its members and its stamps."""
        used = {self.time_dim, self.ensemble_dim, *(n for f in self.fields for n in f.coords)}
        return {
            name: role
            for name, role in self.roles.items()
            if role.kind != "state" and role != STAMPS and name not in used
        }

    def _describe_left_out(self) -> str:
        """Empty if nothing is."""
        left = self.left_out
        unchosen = [name for name, role in left.items() if role == NOT_CHOSEN]
        named = [f"{name} ({role.kind})" for name, role in left.items() if role != NOT_CHOSEN]
        more = len(unchosen) - _MOST_NAMED
        return ", ".join([*named, *unchosen[:_MOST_NAMED], *[f"and {more} more"] * (more > 0)])

    def describe(self) -> str:
        names = ", ".join(field.name for field in self.fields)
        return (
            f"{self.count} snapshots along {self.time_dim!r} of {names}: "
            f"{self.size} values each, {format_bytes(self.nbytes)} in all"
            + (f"; each {self.ensemble_dim!r} is a trajectory" if self.ensemble_dim else "")
            + (f"; left out: {left}" if (left := self._describe_left_out()) else "")
        )
