"""What the later stages know of a record. Nothing here holds the values in memory."""

import dataclasses
from dataclasses import dataclass
from math import prod
from typing import Any, Self

import numpy as np
import xarray as xr
from dask.utils import format_bytes

from cnm_dask.data.roles.role import NOT_CHOSEN, STAMPS, Role
from cnm_dask.data.timeline import Timeline
from cnm_dask.runtime.internals import is_in_memory

# Roughly how much longer a byte takes to read from a file for each snapshot than from Zarr. A
# larger factor starts workers for smaller records.
_COSTLY_FACTOR = 50
# The variables that the user did not choose are named up to this number, to keep the line short.
_MOST_NAMED = 12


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
        return any(part.encoding.get("costly") and not is_in_memory(part) for part in self.parts)

    @property
    def attrs(self) -> dict[Any, Any]:
        """The source's attributes, as far as they hold for results."""
        attrs = self.parts[0].attrs
        if {"scale_factor", "add_offset"} & set(self.parts[0].encoding):
            # These limits are in packed units, and results are not packed.
            return {key: value for key, value in attrs.items() if not str(key).startswith("valid_")}
        return attrs


@dataclass(frozen=True)
class Snapshots:
    """The variables of the state and their times, with all trajectories one after the other."""

    fields: tuple[Field, ...]
    timeline: Timeline
    time_dim: str
    ensemble_dim: str | None
    mesh: xr.Dataset | None
    record: np.ndarray  # which of several records each snapshot belongs to
    roles: dict[str, Role] = dataclasses.field(default_factory=dict)  # of all that the source holds
    inputs: xr.DataArray | None = None  # (time, input), as `input_rows` gives them
    subset: str = ""  # the criteria by which the source was cut, for messages
    # The numbers that depend on neither time nor member, such as cell volumes and the mesh.
    constants: dict[str, xr.Variable] = dataclasses.field(default_factory=dict)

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
        return all(is_in_memory(part) for field in self.fields for part in field.parts)

    @property
    def effort(self) -> int:
        """The bytes of Zarr that would take as long to read."""
        is_costly = any(field.is_costly for field in self.fields)
        return self.nbytes * _COSTLY_FACTOR if is_costly else self.nbytes

    @property
    def left_out(self) -> dict[str, Role]:
        """What the source holds beside the state, its inputs, grid, members and stamps."""
        coordinates = {name for field in self.fields for name in field.coords}
        used = coordinates | {self.time_dim, self.ensemble_dim}
        return {
            name: role
            for name, role in self.roles.items()
            if role.kind not in ("state", "input") and role != STAMPS and name not in used
        }

    def with_rows(self, kept: np.ndarray, timeline: Timeline) -> Self:
        """With the times, records and inputs of the snapshots in a mask. The fields stay whole."""
        inputs = None if self.inputs is None else self.inputs[kept]
        return dataclasses.replace(self, timeline=timeline, record=self.record[kept], inputs=inputs)

    def describe(self) -> str:
        """One line for the log."""
        names = ", ".join(field.name for field in self.fields)
        text = (
            f"{self.count} snapshots along {self.time_dim!r} of {names}: "
            f"{self.size} values each, {format_bytes(self.nbytes)} in all"
        )
        if self.subset:
            text += f"; only {self.subset}"
        if self.ensemble_dim:
            text += f"; each {self.ensemble_dim!r} is a trajectory"
        if inputs := [name for name, role in self.roles.items() if role.kind == "input"]:
            text += f"; inputs: {', '.join(inputs)}"
        if self.left_out:
            text += f"; left out: {self._describe_left_out()}"
        return text

    def _describe_left_out(self) -> str:
        roles = self.left_out
        entries = [f"{name} ({role.kind})" for name, role in roles.items() if role != NOT_CHOSEN]
        unchosen = [name for name, role in roles.items() if role == NOT_CHOSEN]
        entries += unchosen[:_MOST_NAMED]
        if len(unchosen) > _MOST_NAMED:
            entries.append(f"and {len(unchosen) - _MOST_NAMED} more")
        return ", ".join(entries)
