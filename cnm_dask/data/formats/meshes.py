"""A PyVista mesh as a dataset, and back.

The arrays lie along the dimensions `point` and `cell`. The mesh itself travels with them as a
variable of bytes, so that results can be written onto it again.
"""

import tempfile
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from cnm_dask.data.formats.mesh_blocks import mesh_digest, points_per_cell
from cnm_dask.data.formats.series import stack
from cnm_dask.data.formats.source import component_dim, naming
from cnm_dask.data.roles.role import Role, declare_role
from cnm_dask.errors import require_package

# The variable that carries the mesh: the bytes of a .vtu file without data.
MESH = "vtk_mesh"

# VTK reports errors to one window per process, and otherwise carries on with what it has.
_LOCK = threading.RLock()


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


def time_steps(reader: Any) -> list[float]:
    """The times that a reader announces before it has read any values."""
    from vtkmodules.vtkCommonExecutionModel import vtkStreamingDemandDrivenPipeline as Pipeline

    reader.reader.UpdateInformation()
    return list(reader.reader.GetOutputInformation(0).Get(Pipeline.TIME_STEPS()) or ())


def as_decimal_times(times: Sequence[Any]) -> np.ndarray:
    """Make 0.1 of 0.10000000149 again, if all the times have passed through single precision."""
    doubles = np.array(times, np.float64)
    singles = doubles.astype(np.float32)
    if (singles == doubles).all():
        return singles.astype(str).astype(np.float64)
    return doubles


def mesh_record(snapshots: Sequence[Any], times: Any) -> xr.Dataset:
    """The lazy record of snapshots that each have a method `grid`, which takes PyVista."""
    record = stack(snapshots, _read_snapshot, times)
    with naming(snapshots[0]), checked_vtk() as pyvista:
        return _with_geometry(record, snapshots[0].grid(pyvista))


def grid_of(mesh: xr.Variable) -> Any:
    """The grid whose bytes the variable `MESH` holds."""
    with tempfile.TemporaryDirectory() as folder, checked_vtk() as pyvista:
        path = Path(folder, "mesh.vtu")
        mesh.values.tofile(path)
        return pyvista.read(path)


def _bytes_of(grid: Any) -> np.ndarray:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "mesh.vtu")
        grid.save(path)
        return np.fromfile(path, np.uint8)


def _read_snapshot(snapshot: Any) -> xr.Dataset:
    with checked_vtk() as pyvista:
        return _arrays_of(snapshot.grid(pyvista))


def _arrays_of(grid: Any) -> xr.Dataset:
    """The arrays on the points and the cells, with what tells this mesh from another."""
    fields = {}
    for dim, arrays in (("point", grid.point_data), ("cell", grid.cell_data)):
        for name in arrays:
            values = np.array(arrays[name])
            if name.startswith("vtk") or values.dtype.kind not in "fiu":
                continue
            dims = [dim] if values.ndim == 1 else [dim, component_dim(values.shape[-1])]
            fields[name] = xr.Variable(dims, values)
            if values.dtype.kind in "iu":
                declare_role(fields[name], Role("flag", "whole numbers on a mesh are labels"))
    snapshot = xr.Dataset(fields)
    snapshot.encoding["cells"] = mesh_digest(grid)
    return snapshot


def _with_geometry(record: xr.Dataset, grid: Any) -> xr.Dataset:
    """Add the positions, `volume` for use as weights, and the mesh itself."""
    mesh = grid.copy(deep=False)
    mesh.clear_data()
    cell_volumes = _cell_volumes(mesh)
    on_points = "point" in record.dims
    on_cells = "cell" in record.dims
    geometry: dict[str, Any] = {}
    # With values in both places, the points get the plain x, y and z, and the cells `volume`.
    if on_points:
        name = "point_volume" if on_cells else "volume"
        geometry[name] = ("point", _point_volumes(mesh, cell_volumes))
        record = record.assign_coords(_positions("", "point", mesh.points))
    if on_cells:
        geometry["volume"] = ("cell", cell_volumes)
        prefix = "cell_" if on_points else ""
        record = record.assign_coords(_positions(prefix, "cell", mesh.cell_centers().points))
    geometry[MESH] = (f"{MESH}_byte", _bytes_of(mesh))
    return record.assign({name: value for name, value in geometry.items() if name not in record})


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


def _positions(prefix: str, dim: str, points: Any) -> dict[str, Any]:
    return {prefix + name: (dim, np.array(points[:, axis])) for axis, name in enumerate("xyz")}
