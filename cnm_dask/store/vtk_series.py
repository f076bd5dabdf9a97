"""Fields on a mesh as a series that ParaView opens: NAME.pvd, and its files in the folder NAME."""

import logging
import re
from collections.abc import Hashable
from pathlib import Path
from typing import Any
from xml.sax.saxutils import quoteattr

import numpy as np
import xarray as xr

from cnm_dask.data.formats.mesh_arrays import checked_vtk
from cnm_dask.data.formats.meshes import MESH, grid_of
from cnm_dask.data.subset_grid import MESH_INDICES
from cnm_dask.errors import InputError
from cnm_dask.runtime.paths import Location, children, make_folder, write_whole
from cnm_dask.runtime.progress import report_progress
from cnm_dask.runtime.scratch import require_disk
from cnm_dask.store.output import is_taken, workspace
from cnm_dask.store.run_io import exists_error

log = logging.getLogger(__name__)

# The fields that are computed at once. More would need fewer passes, and more memory.
_BATCH_BYTES = 100_000_000
# The names that `_file_name` gives. A folder with any other file is never replaced.
_EXPORTED_FILE = re.compile(r"cnm_\d{6,}\.vtu")
_MESH_DIM = re.compile(r"point|cell|component.*")


def export_series(path: Path, fields: xr.Dataset, mesh: xr.Dataset, overwrite: bool) -> None:
    """Write one file for each time, cluster or mode, and then the .pvd file that lists them."""
    fields, dim = _as_series(fields)
    count = fields.sizes[dim]
    folder = path.with_suffix("")
    grid, fields = _around_subset(grid_of(mesh[MESH].variable), fields, mesh)
    with workspace(folder) as work:
        _require_replaceable(path, folder, overwrite)
        require_disk(work.folder, fields.nbytes + count * mesh.nbytes)
        make_folder(work.draft)
        batch_size = max(1, _BATCH_BYTES * count // fields.nbytes)
        for start in range(0, count, batch_size):
            report_progress("Export", start / count)
            batch = fields.isel({dim: slice(start, start + batch_size)})
            batch = batch.reset_coords(drop=True).compute()
            for offset in range(batch.sizes[dim]):
                _save(grid, batch.isel({dim: offset}), work.draft / _file_name(start + offset))
        work.publish()
        write_whole(path, [_collection(folder.name, fields[dim].values).encode()])
    report_progress("Export", 1.0)


def _as_series(fields: xr.Dataset) -> tuple[xr.Dataset, Hashable]:
    """The fields with exactly one dimension beside those of the mesh, and its name."""
    if "inputs" in fields.coords:
        log.warning("A VTK series leaves out the inputs. Export to Zarr to keep them.")
        fields = fields.drop_dims("input", errors="ignore")
    if fields.sizes.get("member") == 1:
        fields = fields.squeeze("member")
    dims = [dim for dim in fields.dims if not _MESH_DIM.fullmatch(str(dim))]
    if len(dims) > 1:
        raise InputError(
            f"A VTK series runs along one dimension, but these fields have {dims}. Select one "
            "member."
        )
    if not dims:
        return fields.expand_dims("step"), "step"
    return fields, dims[0]


def _around_subset(grid: Any, fields: xr.Dataset, mesh: xr.Dataset) -> tuple[Any, xr.Dataset]:
    """The cells that hold any of a subset's values, and the fields with NaN in the rest of them."""
    indices = {dim: mesh[name].values for dim, name in MESH_INDICES.items() if name in mesh}
    if not indices:
        return grid, fields
    with checked_vtk():
        grid.point_data["point"] = np.arange(grid.n_points)
        grid.cell_data["cell"] = np.arange(grid.n_cells)
        cells = indices.get("cell", np.array([], int))
        if "point" in indices:
            cells = np.union1d(cells, grid.extract_points(indices["point"]).cell_data["cell"])
        part = grid.extract_cells(cells)
        held = {
            "point": np.array(part.point_data["point"]),
            "cell": np.array(part.cell_data["cell"]),
        }
        part.clear_data()
    fields = fields.reset_coords(drop=True)
    for dim in held.keys() & fields.dims:
        numbered = fields.assign_coords({dim: indices.get(dim, np.arange(fields.sizes[dim]))})
        fields = numbered.reindex({dim: held[dim]})
    return part, fields


def _require_replaceable(path: Path, folder: Path, overwrite: bool) -> None:
    """Only an earlier export may be replaced, and only with `overwrite`."""
    if folder.is_file() or not all(
        _EXPORTED_FILE.fullmatch(file.name) for file in children(folder)
    ):
        raise InputError(f"{folder} is needed for the files of {path.name}. Choose another name.")
    if (path.exists() or is_taken(folder)) and not overwrite:
        raise exists_error(path)
    if path.exists() and not is_taken(folder):
        raise InputError(f"{path} is not an earlier export. Choose another name.")


def _save(grid: Any, snapshot: xr.Dataset, path: Location) -> None:
    """VTK does not escape names in XML. So one such as `k&eps` is put in after it has written."""
    replacements = {}
    with checked_vtk():
        for number, (name, field) in enumerate(snapshot.items()):
            written_name = str(name)
            if quoteattr(written_name) != f'"{written_name}"':
                written_name = f"cnm_placeholder_{number}"
                replacements[f'"{written_name}"'.encode()] = quoteattr(str(name)).encode()
            arrays = grid.point_data if "point" in field.dims else grid.cell_data
            arrays[written_name] = np.ascontiguousarray(field.values)
        grid.save(path)
    for placeholder, escaped in replacements.items():
        path.write_bytes(path.read_bytes().replace(placeholder, escaped))


def _file_name(number: int) -> str:
    return f"cnm_{number:06d}.vtu"


def _collection(folder: str, steps: np.ndarray) -> str:
    """The text of the .pvd file."""
    entries = "".join(
        f'<DataSet timestep="{step}" file={quoteattr(f"{folder}/{_file_name(number)}")}/>\n'
        for number, step in enumerate(steps.tolist())
    )
    return (
        '<?xml version="1.0"?>\n<VTKFile type="Collection" version="0.1">\n'
        f"<Collection>\n{entries}</Collection>\n</VTKFile>\n"
    )
