"""One unstructured grid from the blocks that a VTK reader gives, with each cell once."""

from typing import Any

import numpy as np
import xxhash

from cnm_dask.errors import require_package

# VTK's array of flags for cells and points that do not count, and its bits.
_GHOSTS = "vtkGhostType"
_DUPLICATE_CELL = 1
_REFINED_CELL = 8
_HIDDEN_CELL = 32
_HIDDEN_POINT = 2


def as_one_grid(mesh: Any) -> Any:
    """Join the blocks of a mesh of any type, which may be nested."""
    blocks = [block.cast_to_unstructured_grid() for block in _leaf_blocks(mesh)]
    if not blocks:
        raise OSError("it holds no mesh")
    if len(blocks) > 1:
        # Joining keeps only the arrays that all blocks have.
        blocks = _without_lesser_patches(_merge_twins(blocks))
    blocks = [_without_ghosts(block) for block in blocks]
    if len(blocks) == 1:
        return blocks[0]
    pyvista = require_package("pyvista", "vtk", "This format")
    return pyvista.MultiBlock(blocks).combine()


def mesh_digest(grid: Any) -> int:
    """A hash of the points, in single precision, and of the cells."""
    digest = xxhash.xxh3_64(np.ascontiguousarray(grid.points, np.float32).data)
    digest.update(np.ascontiguousarray(grid.cell_connectivity, np.int64).data)
    return digest.intdigest()


def points_per_cell(grid: Any) -> np.ndarray:
    return np.diff(grid.GetCells().GetOffsetsArray())


def _leaf_blocks(mesh: Any) -> list[Any]:
    """The blocks that have points, however deeply they are nested."""
    if mesh is None:
        return []
    if hasattr(mesh, "n_points") and not mesh.IsA("vtkCompositeDataSet"):
        return [mesh] if mesh.n_points else []
    return [block for child in mesh for block in _leaf_blocks(child)]


def _field_names(grid: Any) -> set[str]:
    return {
        name
        for arrays in (grid.point_data, grid.cell_data)
        for name in arrays
        if arrays[name].dtype.kind == "f"
    }


def _merge_twins(blocks: list[Any]) -> list[Any]:
    """Make one of the blocks that give one mesh with different arrays, as FEniCSx writes them.

    A block without fields is left out, unless all are like that.
    """
    blocks_with_fields = [block for block in blocks if _field_names(block)]
    merged: list[Any] = []
    for block in blocks_with_fields or blocks:
        twin = next((earlier for earlier in merged if _are_twins(earlier, block)), None)
        if twin is None:
            merged.append(block.copy(deep=False))
        else:
            twin.point_data.update(block.point_data)
            twin.cell_data.update(block.cell_data)
    return merged


def _are_twins(first: Any, second: Any) -> bool:
    share_fields = _field_names(first) & _field_names(second)
    return not share_fields and mesh_digest(first) == mesh_digest(second)


def _without_lesser_patches(blocks: list[Any]) -> list[Any]:
    """Leave out the patches that lack a field of the blocks with the highest dimension."""
    if len({frozenset(_field_names(block)) for block in blocks}) == 1:
        return blocks
    dimensions = [block.GetMaxSpatialDimension() for block in blocks]
    highest = max(dimensions)
    volumes = [block for block, ndim in zip(blocks, dimensions, strict=True) if ndim == highest]
    needed = set.intersection(*map(_field_names, volumes))
    return [block for block in blocks if needed <= _field_names(block)]


def _without_ghosts(grid: Any) -> Any:
    """The parts of a parallel run repeat their neighbours' cells, and a body hides cells."""
    if _GHOSTS not in grid.cell_data and _GHOSTS not in grid.point_data:
        return grid
    is_ghost = np.zeros(grid.n_cells, bool)
    if _GHOSTS in grid.cell_data:
        flags = np.asarray(grid.cell_data[_GHOSTS], np.uint8)
        is_ghost |= (flags & (_DUPLICATE_CELL | _REFINED_CELL | _HIDDEN_CELL)) > 0
    if _GHOSTS in grid.point_data:
        is_hidden = (np.asarray(grid.point_data[_GHOSTS], np.uint8) & _HIDDEN_POINT) > 0
        cell_of_corner = np.repeat(np.arange(grid.n_cells), points_per_cell(grid))
        is_ghost[cell_of_corner[is_hidden[grid.cell_connectivity]]] = True
    if _GHOSTS not in grid.cell_data and not is_ghost.any():
        return grid
    return grid.extract_cells(np.flatnonzero(~is_ghost))
