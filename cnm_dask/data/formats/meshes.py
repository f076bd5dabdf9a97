"""A PyVista mesh as a dataset, and back."""

import tempfile
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
import xxhash

from cnm_dask.errors import require_package

# The variable that carries the mesh: the bytes of a .vtu file without data.
MESH = "vtk_mesh"

# VTK reports errors to one window per process, and otherwise carries on with what it has.
_LOCK = threading.RLock()


@contextmanager
def checked_vtk() -> Iterator[Any]:
    """Gives PyVista, and raises what VTK complains of."""
    pyvista = require_package("pyvista", "vtk", "This format")
    with (
        _LOCK,
        pyvista.vtk_verbosity("off"),
        pyvista.VtkErrorCatcher(send_to_logging=False) as seen,
    ):
        yield pyvista
    if seen.events:
        raise OSError(seen.events[0].alert)


def as_one_grid(mesh: Any) -> Any:
    if hasattr(mesh, "combine"):
        blocks = list(mesh.recursive_iterator(skip_none=True, skip_empty=True))
        mesh = blocks[0] if len(blocks) == 1 else mesh.combine()
    if not mesh.n_points:
        raise OSError("it holds no mesh")
    grid = mesh.cast_to_unstructured_grid()
    if "vtkGhostType" in grid.cell_data:
        # The parts of a parallel run repeat their neighbours' cells, and set this bit on them.
        return grid.extract_cells(np.flatnonzero(grid.cell_data["vtkGhostType"] % 2 == 0))
    return grid


def snapshot_of(grid: Any) -> xr.Dataset:
    """The arrays on the points and the cells, with what tells this mesh from another."""
    fields = {}
    for dim, arrays in (("point", grid.point_data), ("cell", grid.cell_data)):
        for name in arrays:
            values = np.array(arrays[name])
            if not name.startswith("vtk") and values.dtype.kind in "fiu":
                width = values.shape[-1]
                dims = (dim, "component" if width == 3 else f"component_{width}")[: values.ndim]
                # Whole numbers on a mesh label regions and processes.
                attrs = {"flag_meanings": name} if values.dtype.kind in "iu" else {}
                fields[name] = xr.Variable(dims, values, attrs)
    snapshot = xr.Dataset(fields)
    state = xxhash.xxh3_64(np.ascontiguousarray(grid.points, np.float32).data)
    state.update(np.ascontiguousarray(grid.cell_connectivity, np.int64).data)
    snapshot.encoding["cells"] = state.intdigest()
    return snapshot


def with_geometry(record: xr.Dataset, grid: Any) -> xr.Dataset:
    """Add the positions, `volume` for use as weights, and the mesh itself."""
    bare = grid.copy(deep=False)
    bare.clear_data()
    sizes = bare.compute_cell_sizes().cell_data
    volume = sum(np.abs(np.array(sizes[kind])) for kind in ("Length", "Area", "Volume"))
    statics: dict[str, Any] = {}
    if on_points := "point" in record.dims:
        # Each cell shares its volume among its points.
        corners = np.diff(bare.GetCells().GetOffsetsArray())
        shares = np.repeat(volume / corners, corners)
        lumped = np.bincount(bare.cell_connectivity, shares, bare.n_points)
        statics["point_volume" if "cell" in record.dims else "volume"] = ("point", lumped)
        record = record.assign_coords(_positions("", "point", bare.points))
    if "cell" in record.dims:
        statics["volume"] = ("cell", volume)
        centres = bare.cell_centers().points
        record = record.assign_coords(_positions("cell_" * on_points, "cell", centres))
    with tempfile.TemporaryDirectory() as folder:
        bare.save(path := Path(folder, "mesh.vtu"))
        statics[MESH] = (f"{MESH}_byte", np.fromfile(path, np.uint8))
    return record.assign({name: value for name, value in statics.items() if name not in record})


def grid_of(mesh: xr.Variable) -> Any:
    with tempfile.TemporaryDirectory() as folder, checked_vtk() as pyvista:
        mesh.values.tofile(path := Path(folder, "mesh.vtu"))
        return pyvista.read(path)


def _positions(prefix: str, dim: str, points: Any) -> dict[str, Any]:
    return {prefix + name: (dim, np.array(points[:, i])) for i, name in enumerate("xyz")}
