"""One unstructured grid from the blocks that a VTK reader gives, with each cell once."""

from dataclasses import dataclass, field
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
# Arrays in which VTK's readers and writers describe a block. They are no variables of the file.
_DESCRIPTIONS = {
    *("TimeValue", "CasePath", "Title", "Info_Records", "QA_Records", "QA Records"),
    *("ElementBlockIds", "mode_shape", "mode_shape_range"),
}

# A block with its name, which may be empty.
Block = tuple[str, Any]


@dataclass
class Listing:
    """The names of the arrays that a file lists, and the reasons for leaving out any part of it."""

    names: set[str] = field(default_factory=set)
    beside: dict[str, str] = field(default_factory=dict)  # what could not be part of the state
    omitted: dict[str, str] = field(default_factory=dict)  # what could have been


def as_one_grid(mesh: Any, listing: Listing) -> Any:
    """Join the blocks of a mesh of any type, which may be nested, and add to the listing."""
    leaves = _leaf_blocks(mesh, "")
    if not leaves:
        raise OSError("it holds no mesh")
    for _, block in leaves:
        beside = (name for name in block.field_data if name not in _DESCRIPTIONS)
        listing.names.update(block.point_data, block.cell_data)
        listing.beside.update(dict.fromkeys(beside, "it lies on neither the points nor the cells"))
    blocks = [(name, _as_checked_grid(block)) for name, block in leaves]
    if len(blocks) > 1:
        blocks = _without_lesser_patches(_merge_twins(blocks, listing), listing)
    grids = [_without_ghosts(grid) for _, grid in blocks]
    if len(grids) == 1:
        return grids[0]
    _pad_partial_fields(grids, listing)
    pyvista = require_package("pyvista", "vtk", "This format")
    joined = pyvista.MultiBlock(grids).combine()
    for name in set.union(*map(_field_names, grids)) - _field_names(joined):
        listing.omitted[name] = "its type or number of components differs between the blocks"
    return joined


def mesh_digest(grid: Any) -> int:
    """A hash of the points, in single precision, and of the cells."""
    digest = xxhash.xxh3_64(np.ascontiguousarray(grid.points, np.float32).data)
    digest.update(np.ascontiguousarray(grid.cell_connectivity, np.int64).data)
    return digest.intdigest()


def points_per_cell(grid: Any) -> np.ndarray:
    return np.diff(grid.GetCells().GetOffsetsArray())


def _leaf_blocks(mesh: Any, name: str) -> list[Block]:
    """The blocks that have points, however deeply they are nested."""
    if mesh is None:
        return []
    if not mesh.IsA("vtkCompositeDataSet"):
        return [(name, mesh)] if mesh.n_points else []
    child_names = mesh.keys() if mesh.IsA("vtkMultiBlockDataSet") else [name] * len(mesh)
    return [
        block
        for child, child_name in zip(mesh, child_names, strict=True)
        for block in _leaf_blocks(child, child_name or name)
    ]


def _as_checked_grid(block: Any) -> Any:
    """VTK's filters follow a cell to its points without asking whether they exist."""
    grid = block.cast_to_unstructured_grid()
    corners = grid.cell_connectivity
    if corners.size and (corners.min() < 0 or corners.max() >= grid.n_points):
        raise OSError("its cells name points that it does not have")
    return grid


def _field_names(grid: Any) -> set[str]:
    return {
        name
        for arrays in (grid.point_data, grid.cell_data)
        for name in arrays
        if arrays[name].dtype.kind == "f"
    }


def _merge_twins(blocks: list[Block], listing: Listing) -> list[Block]:
    """Make one of the blocks that give one mesh with different arrays, as FEniCSx writes them.

    A block without fields is left out, unless all are like that.
    """
    with_fields = [(name, grid) for name, grid in blocks if _field_names(grid)]
    merged: list[Block] = []
    for name, grid in with_fields or blocks:
        twin = next((earlier for _, earlier in merged if _are_twins(earlier, grid)), None)
        if twin is None:
            merged.append((name, grid.copy(deep=False)))
        else:
            twin.point_data.update(grid.point_data)
            twin.cell_data.update(grid.cell_data)
    for name, grid in blocks if with_fields else ():
        if _field_names(grid):
            continue
        labels = (*grid.point_data, *grid.cell_data)
        listing.beside.update(dict.fromkeys(labels, "it labels a block without fields"))
        if not any(_are_twins(kept, grid) for _, kept in merged):
            listing.beside[f"block {name}"] = "it holds no fields"
    return merged


def _are_twins(first: Any, second: Any) -> bool:
    share_fields = _field_names(first) & _field_names(second)
    return not share_fields and mesh_digest(first) == mesh_digest(second)


def _without_lesser_patches(blocks: list[Block], listing: Listing) -> list[Block]:
    """Leave out the patches that lack a field of the blocks with the highest dimension."""
    if len({frozenset(_field_names(grid)) for _, grid in blocks}) == 1:
        return blocks
    highest = max(grid.GetMaxSpatialDimension() for _, grid in blocks)
    volumes = [grid for _, grid in blocks if grid.GetMaxSpatialDimension() == highest]
    needed = set.intersection(*map(_field_names, volumes))
    kept = [(name, grid) for name, grid in blocks if needed <= _field_names(grid)]
    kept_fields = set.union(*(_field_names(grid) for _, grid in kept))
    for name, grid in blocks:
        if lacking := needed - _field_names(grid):
            listing.beside[f"block {name}"] = f"it is a patch that lacks {min(lacking)!r}"
            only_here = _field_names(grid) - kept_fields
            listing.beside.update(
                dict.fromkeys(only_here, "it lies only on patches that are left out")
            )
    return kept


def _pad_partial_fields(grids: list[Any], listing: Listing) -> None:
    """Fill a field with NaN on the blocks that lack it, since joining keeps only what all have."""
    common = set.intersection(*map(_field_names, grids))
    for place, count in (("point_data", "n_points"), ("cell_data", "n_cells")):
        arrays_by_block = [getattr(grid, place) for grid in grids]
        examples = {name: arrays[name] for arrays in arrays_by_block for name in arrays}
        for name, example in examples.items():
            lacking = [grid for grid in grids if name not in getattr(grid, place)]
            if not lacking:
                continue
            if example.dtype.kind != "f" or name in common:
                listing.beside[name] = "only some blocks of the mesh have it in the same place"
                continue
            listing.omitted[name] = "only some blocks of the mesh have it"
            for grid in lacking:
                shape = (getattr(grid, count), *example.shape[1:])
                getattr(grid, place)[name] = np.full(shape, np.nan, example.dtype)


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
