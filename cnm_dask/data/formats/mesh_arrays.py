"""What VTK has read, as plain arrays.

This runs in the helper of `runtime/isolation.py`, as do the modules that it imports and
`vtk_readers.py`. They do without xarray, so that the helper starts quickly and stays small.
"""

import tempfile
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Protocol

import numpy as np

from cnm_dask.data.formats.mesh_blocks import Listing, as_one_grid, mesh_digest, points_per_cell
from cnm_dask.errors import require_package

# VTK reports errors to one window per process, and otherwise carries on with what it has.
_LOCK = threading.RLock()


class Snapshot(Protocol):
    """Where one snapshot lies. Its `str` names it in messages."""

    def mesh(self, pyvista: Any, listing: Listing) -> Any:
        """Read it, and add to the listing what the file holds."""


@dataclass(frozen=True)
class Geometry:
    """Positions and volumes for "point" and "cell", and the mesh as the bytes of a .vtu file."""

    positions: dict[str, np.ndarray]
    volumes: dict[str, np.ndarray]
    vtu_bytes: np.ndarray


@dataclass(frozen=True)
class MeshArrays:
    fields: dict[str, tuple[str, np.ndarray]]  # with the dimension "point" or "cell"
    listing: Listing
    digest: int  # tells this mesh from another
    geometry: Geometry | None


@contextmanager
def checked_vtk() -> Iterator[Any]:
    """Give PyVista, and raise at the end of the block what VTK has complained of."""
    pyvista = require_package("pyvista", "vtk", "This format")
    with (
        _LOCK,
        pyvista.vtk_verbosity("off"),
        pyvista.VtkErrorCatcher(send_to_logging=False) as errors,
    ):
        yield pyvista
    if errors.events:
        raise OSError(errors.events[0].alert)


def read_arrays(snapshot: Snapshot, with_geometry: bool) -> MeshArrays:
    listing = Listing()
    with checked_vtk() as pyvista:
        # Checked on its own, since a filter may crash on what a reader has given up on.
        with checked_vtk():
            mesh = snapshot.mesh(pyvista, listing)
        grid = as_one_grid(mesh, listing)
        fields = _fields_of(grid, listing)
        geometry = (
            _geometry_of(grid, {dim for dim, _ in fields.values()}) if with_geometry else None
        )
    return MeshArrays(fields, listing, mesh_digest(grid), geometry)


def _fields_of(grid: Any, listing: Listing) -> dict[str, tuple[str, np.ndarray]]:
    fields: dict[str, tuple[str, np.ndarray]] = {}
    for dim, arrays in (("point", grid.point_data), ("cell", grid.cell_data)):
        for name in arrays:
            if name.startswith("vtk"):
                continue
            values = np.array(arrays[name])
            if values.dtype.kind not in "fiu":
                listing.beside[name] = "it holds no real numbers"
                continue
            if len(values) != (grid.n_points if dim == "point" else grid.n_cells):
                raise OSError(f"{name!r} does not have a value for each {dim}")
            if name in fields:
                listing.beside[f"{name} on the points"] = "it is taken from the cells"
            fields[name] = (dim, values)
    return fields


def _geometry_of(grid: Any, dims: set[str]) -> Geometry:
    mesh = grid.copy(deep=False)
    mesh.clear_data()
    cell_volumes = _cell_volumes(mesh)
    positions = {}
    volumes = {}
    if "point" in dims:
        positions["point"] = np.array(mesh.points)
        volumes["point"] = _point_volumes(mesh, cell_volumes)
    if "cell" in dims:
        positions["cell"] = np.array(mesh.cell_centers().points)
        volumes["cell"] = cell_volumes
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "mesh.vtu")
        mesh.save(path)
        return Geometry(positions, volumes, np.fromfile(path, np.uint8))


def _cell_volumes(mesh: Any) -> np.ndarray:
    """Only cells of the highest dimension count: the patches around a volume add none."""
    sizes = mesh.compute_cell_sizes().cell_data
    measures = [np.abs(np.array(sizes[kind])) for kind in ("Volume", "Area", "Length")]
    return next((measure for measure in measures if measure.any()), measures[0])


def _point_volumes(mesh: Any, cell_volumes: np.ndarray) -> np.ndarray:
    """Each cell shares its volume equally among its points."""
    n_points = points_per_cell(mesh)
    shares = np.repeat(cell_volumes / n_points, n_points)
    return np.bincount(mesh.cell_connectivity, weights=shares, minlength=mesh.n_points)
