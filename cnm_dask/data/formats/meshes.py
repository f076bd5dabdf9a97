"""A PyVista mesh as a dataset, and back."""

import tempfile
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
import xxhash

from cnm_dask.data.formats.series import stack
from cnm_dask.data.formats.source import naming
from cnm_dask.data.roles.role import Role, state_role
from cnm_dask.errors import require_package

# The variable that carries the mesh: the bytes of a .vtu file without data.
MESH = "vtk_mesh"
_GHOSTS = "vtkGhostType"
# Its bits for a duplicate, a refined and a hidden cell, and for a hidden point.
_UNWANTED_CELL, _HIDDEN_POINT = 1 | 8 | 32, 2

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


def time_steps(reader: Any) -> list[float]:
    """Those that a reader announces before it has read any values."""
    from vtkmodules.vtkCommonExecutionModel import vtkStreamingDemandDrivenPipeline as Pipeline

    reader.reader.UpdateInformation()
    return list(reader.reader.GetOutputInformation(0).Get(Pipeline.TIME_STEPS()) or ())


def exact(times: Sequence[Any]) -> np.ndarray:
    """0.1 again, where the times have passed through single precision."""
    stamps = np.array(times, np.float64)
    is_single = (stamps.astype(np.float32) == stamps).all()
    return stamps.astype(np.float32).astype(str).astype(np.float64) if is_single else stamps


def mesh_record(snapshots: Sequence[Any], times: Any) -> xr.Dataset:
    """Each snapshot has a method `grid`, which takes PyVista and reads it."""
    record = stack(snapshots, _read, times)
    with naming(snapshots[0]), checked_vtk() as pyvista:
        return with_geometry(record, snapshots[0].grid(pyvista))


def _read(snapshot: Any) -> xr.Dataset:
    with checked_vtk() as pyvista:
        return snapshot_of(snapshot.grid(pyvista))


def as_one_grid(mesh: Any) -> Any:
    blocks = _with_values([block.cast_to_unstructured_grid() for block in _blocks(mesh)])
    if not blocks:
        raise OSError("it holds no mesh")
    if len(blocks) == 1:
        return _visible(blocks[0])
    library = require_package("pyvista", "vtk", "This format")
    return library.MultiBlock([_visible(block) for block in blocks]).combine()


def _blocks(mesh: Any) -> list[Any]:
    if mesh is None:
        return []
    if hasattr(mesh, "n_points") and not mesh.IsA("vtkCompositeDataSet"):
        return [mesh] if mesh.n_points else []
    return [block for inner in mesh for block in _blocks(inner)]


def _with_values(blocks: list[Any]) -> list[Any]:
    """Joining blocks keeps only the arrays that all of them have.

    So blocks that give one mesh again with other arrays, as FEniCSx writes them, become one. A
    bare mesh, or a patch without the fields of the volume, is left out.
    """
    if len(blocks) < 2:
        return blocks
    merged: list[Any] = []
    for block in [own for own in blocks if _fields(own)] or blocks:
        others = (own for own in merged if not _fields(own) & _fields(block))
        if (twin := next((own for own in others if _digest(own) == _digest(block)), None)) is None:
            merged.append(block.copy(deep=False))
        else:
            twin.point_data.update(block.point_data)
            twin.cell_data.update(block.cell_data)
    if len({frozenset(_fields(block)) for block in merged}) == 1:
        return merged
    dimensions = [block.GetMaxSpatialDimension() for block in merged]
    pairs = list(zip(merged, dimensions, strict=True))
    needed = set.intersection(*(_fields(block) for block, own in pairs if own == max(dimensions)))
    return [block for block in merged if needed <= _fields(block)]


def _fields(grid: Any) -> set[str]:
    both = (grid.point_data, grid.cell_data)
    return {name for arrays in both for name in arrays if arrays[name].dtype.kind == "f"}


def _visible(grid: Any) -> Any:
    """The parts of a parallel run repeat their neighbours' cells, and a body hides cells."""
    if _GHOSTS not in grid.cell_data and _GHOSTS not in grid.point_data:
        return grid
    unwanted = np.zeros(grid.n_cells, bool)
    if _GHOSTS in grid.cell_data:
        unwanted |= (np.asarray(grid.cell_data[_GHOSTS], np.uint8) & _UNWANTED_CELL) > 0
    if _GHOSTS in grid.point_data:
        hidden = np.asarray(grid.point_data[_GHOSTS], np.uint8) & _HIDDEN_POINT
        cells = np.repeat(np.arange(grid.n_cells), _corners(grid))
        unwanted[cells[hidden[grid.cell_connectivity] > 0]] = True
    is_whole = _GHOSTS not in grid.cell_data and not unwanted.any()
    return grid if is_whole else grid.extract_cells(np.flatnonzero(~unwanted))


def _corners(grid: Any) -> np.ndarray:
    return np.diff(grid.GetCells().GetOffsetsArray())


def _digest(grid: Any) -> int:
    state = xxhash.xxh3_64(np.ascontiguousarray(grid.points, np.float32).data)
    state.update(np.ascontiguousarray(grid.cell_connectivity, np.int64).data)
    return state.intdigest()


def snapshot_of(grid: Any) -> xr.Dataset:
    """The arrays on the points and the cells, with what tells this mesh from another."""
    fields = {}
    for dim, arrays in (("point", grid.point_data), ("cell", grid.cell_data)):
        for name in arrays:
            values = np.array(arrays[name])
            if not name.startswith("vtk") and values.dtype.kind in "fiu":
                width = values.shape[-1]
                dims = (dim, "component" if width == 3 else f"component_{width}")[: values.ndim]
                fields[name] = xr.Variable(dims, values)
                if values.dtype.kind in "iu":
                    state_role(fields[name], Role("flag", "whole numbers on a mesh are labels"))
    snapshot = xr.Dataset(fields)
    snapshot.encoding["cells"] = _digest(grid)
    return snapshot


def with_geometry(record: xr.Dataset, grid: Any) -> xr.Dataset:
    """Add the positions, `volume` for use as weights, and the mesh itself."""
    bare = grid.copy(deep=False)
    bare.clear_data()
    sizes = bare.compute_cell_sizes().cell_data
    # Only cells of the highest dimension count: the patches around a volume add none.
    measures = [np.abs(np.array(sizes[kind])) for kind in ("Volume", "Area", "Length")]
    volume = next((own for own in measures if own.any()), measures[0])
    statics: dict[str, Any] = {}
    if on_points := "point" in record.dims:
        # Each cell shares its volume among its points.
        corners = _corners(bare)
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
