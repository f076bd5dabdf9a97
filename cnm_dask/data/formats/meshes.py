"""Snapshots on a mesh as a dataset, and its mesh back as a PyVista grid.

The arrays lie along the dimensions `point` and `cell`. The mesh itself travels with them as a
variable of bytes, so that results can be written onto it again. VTK reads in a helper process,
since a damaged file can crash it.
"""

import tempfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from cnm_dask.data.accounting import Count, with_inventory
from cnm_dask.data.formats.mesh_arrays import (
    Geometry,
    MeshArrays,
    Snapshot,
    checked_vtk,
    read_arrays,
)
from cnm_dask.data.formats.mesh_blocks import Listing
from cnm_dask.data.formats.series import stack
from cnm_dask.data.formats.source import component_dim, naming
from cnm_dask.data.roles.names import is_clock
from cnm_dask.data.roles.role import Role, declare_role, with_unread
from cnm_dask.errors import InputError, require_package
from cnm_dask.runtime.isolation import Result, call_isolated

# The variable that carries the mesh: the bytes of a .vtu file without data.
MESH = "vtk_mesh"

_LABELS = Role("flag", "whole numbers on a mesh are labels")
# VTK's and PyVista's readers and filters add arrays whose names begin like this.
_ADDED_PREFIXES = ("vtk", "_PYVISTA")


@dataclass(frozen=True)
class _Step:
    """A snapshot, and how to do without it."""

    snapshot: Snapshot
    time_before: float | None  # if the record can be stopped there

    def __str__(self) -> str:
        return str(self.snapshot)

    def read(self) -> xr.Dataset:
        with self._advising():
            return _as_dataset(in_helper(read_arrays, self.snapshot, False))

    @contextmanager
    def _advising(self) -> Iterator[None]:
        """A step that an index lists cannot simply be left out of the paths."""
        try:
            yield
        except OSError as error:
            if self.time_before is None:
                raise
            raise InputError(
                f"{self} cannot be read ({' '.join(str(error).split())}). If it is cut short or "
                f"damaged, write it again, or end the record with `stop={self.time_before!r}`."
            ) from error


def in_helper(function: Callable[..., Result], *arguments: Any) -> Result:
    """Call a function that lets VTK read a file."""
    if not find_spec("pyvista"):
        require_package("pyvista", "vtk", "This format")
    return call_isolated(function, *arguments)


def as_decimal_times(times: Sequence[Any]) -> np.ndarray:
    """Make 0.1 of 0.10000000149 again, if all the times have passed through single precision."""
    doubles = np.array(times, np.float64)
    singles = doubles.astype(np.float32)
    if (singles == doubles).all():
        return singles.astype(str).astype(np.float64)
    return doubles


def mesh_record(snapshots: Sequence[Snapshot], times: Any) -> xr.Dataset:
    """The lazy record of these snapshots. The first gives the mesh and the variables."""
    with naming(snapshots[0]):
        first = in_helper(read_arrays, snapshots[0], True)
    listing = first.listing
    listing.omitted |= _gained_fields(snapshots, first)
    roles = _roles_of(listing)
    if not first.fields:
        beside = "".join(f" {name!r} is left out, as {why}." for name, (_, why) in roles.items())
        raise InputError(
            f"{snapshots[0]} holds no values on its points or cells.{beside} Give the files with "
            "the solver's results, and only those."
        )
    geometry = first.geometry
    assert geometry
    del first  # so that two snapshots are never in memory
    times_before = [None] * len(snapshots) if times is None else [None, *map(float, times[:-1])]
    record = stack(list(map(_Step, snapshots, times_before)), _Step.read, times)
    record = _with_geometry(record, geometry)
    record = with_unread(record, {name: roles[name] for name in roles if name not in record})
    names = sorted(name for name in listing.names if not name.startswith(_ADDED_PREFIXES))
    return with_inventory(record, names, snapshots=Count(len(snapshots)))


def grid_of(mesh: xr.Variable) -> Any:
    """The grid whose bytes the variable `MESH` holds."""
    with tempfile.TemporaryDirectory() as folder, checked_vtk() as pyvista:
        path = Path(folder, "mesh.vtu")
        mesh.values.tofile(path)
        return pyvista.read(path)


def _gained_fields(snapshots: Sequence[Snapshot], first: MeshArrays) -> dict[str, str]:
    """The fields that a solver began to write later, as the last snapshot shows them."""
    if len(snapshots) == 1:
        return {}
    gained = []
    # If it is damaged, that is said when its values are needed. The record may stop before it.
    with suppress(OSError):
        last = in_helper(read_arrays, snapshots[-1], False)
        gained = [name for name in last.fields if name not in first.fields]
    if unreadable := [name for name in gained if name in first.listing.beside]:
        raise InputError(
            f"{snapshots[0]} holds {unreadable[0]!r}, but it cannot be read. If it is cut short "
            "or damaged, write it again, or remove that step."
        )
    return dict.fromkeys(gained, "the first snapshot lacks it")


def _roles_of(listing: Listing) -> dict[str, Role]:
    roles = {name: Role("clutter", reason) for name, reason in listing.beside.items()}
    roles |= {name: Role("omitted", reason) for name, reason in listing.omitted.items()}
    return {
        name: role
        for name, role in roles.items()
        if not name.startswith(_ADDED_PREFIXES) and not is_clock(name)
    }


def _as_dataset(arrays: MeshArrays) -> xr.Dataset:
    fields = {}
    for name, (dim, values) in arrays.fields.items():
        dims = [dim] if values.ndim == 1 else [dim, component_dim(values.shape[-1])]
        fields[name] = xr.Variable(dims, values)
        if values.dtype.kind in "iu":
            declare_role(fields[name], _LABELS)
        elif name in arrays.listing.omitted:
            declare_role(fields[name], Role("omitted", arrays.listing.omitted[name]))
    snapshot = xr.Dataset(fields)
    snapshot.encoding["cells"] = arrays.digest
    return snapshot


def _with_geometry(record: xr.Dataset, geometry: Geometry) -> xr.Dataset:
    """Add the positions, `volume` for use as weights, and the mesh itself."""
    # With values in both places, the points get the plain x, y and z, and the cells `volume`.
    in_both = len(geometry.positions) == 2
    added: dict[str, Any] = {}
    for dim, positions in geometry.positions.items():
        volume = "point_volume" if in_both and dim == "point" else "volume"
        added[volume] = (dim, geometry.volumes[dim])
        prefix = "cell_" if in_both and dim == "cell" else ""
        record = record.assign_coords(
            {prefix + name: (dim, positions[:, axis].copy()) for axis, name in enumerate("xyz")}
        )
    added[MESH] = (f"{MESH}_byte", geometry.vtu_bytes)
    return record.assign({name: value for name, value in added.items() if name not in record})
