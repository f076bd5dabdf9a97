"""Fields on a mesh as a series that ParaView opens: NAME.pvd, and its files in the folder NAME."""

import re
from pathlib import Path
from xml.sax.saxutils import quoteattr

import numpy as np
import xarray as xr

from cnm_dask.data.formats.meshes import checked_vtk, grid_of
from cnm_dask.errors import InputError
from cnm_dask.runtime.paths import children, make_folder, write_whole
from cnm_dask.runtime.progress import report_progress
from cnm_dask.runtime.scratch import require_disk
from cnm_dask.store.output import is_taken, workspace
from cnm_dask.store.run_io import exists_error

_BATCH_BYTES = 100_000_000
_OWN_FILE = re.compile(r"cnm_\d{6,}\.vtu")


def export_series(path: Path, fields: xr.Dataset, mesh: xr.Variable, overwrite: bool) -> None:
    """One file for each time, cluster or mode."""
    fields = fields.squeeze([dim for dim in ("member",) if fields.sizes.get(dim) == 1])
    leads = [dim for dim in fields.dims if not re.fullmatch(r"point|cell|component.*", str(dim))]
    if len(leads) > 1:
        raise InputError(
            f"A VTK series runs along one dimension, but these fields have {leads}. Select one "
            "member."
        )
    lead = leads[0] if leads else "step"
    fields = fields if leads else fields.expand_dims(lead)
    folder, grid, count = path.with_suffix(""), grid_of(mesh), fields.sizes[lead]
    with workspace(folder) as work:
        if folder.is_file() or not all(_OWN_FILE.fullmatch(file.name) for file in children(folder)):
            raise InputError(
                f"{folder} is needed for the files of {path.name}. Choose another name."
            )
        if (path.exists() or is_taken(folder)) and not overwrite:
            raise exists_error(path)
        if path.exists() and not is_taken(folder):
            raise InputError(f"{path} is not an earlier export. Choose another name.")
        require_disk(work.folder, fields.nbytes + count * mesh.nbytes)
        make_folder(work.draft)
        batch = max(1, _BATCH_BYTES * count // fields.nbytes)
        for start in range(0, count, batch):
            report_progress("Export", start / count)
            loaded = (
                fields.isel({lead: slice(start, start + batch)}).reset_coords(drop=True).compute()
            )
            for offset in range(loaded.sizes[lead]):
                with checked_vtk():
                    for name, field in loaded.isel({lead: offset}).items():
                        arrays = grid.point_data if "point" in field.dims else grid.cell_data
                        arrays[name] = np.ascontiguousarray(field.values)
                    grid.save(work.draft / f"cnm_{start + offset:06d}.vtu")
        work.publish()
        write_whole(path, [_collection(folder.name, fields[lead].values).encode()])
    report_progress("Export", 1.0)


def _collection(folder: str, steps: np.ndarray) -> str:
    entries = "".join(
        f'<DataSet timestep="{step}" file={quoteattr(f"{folder}/cnm_{number:06d}.vtu")}/>\n'
        for number, step in enumerate(steps.tolist())
    )
    return (
        '<?xml version="1.0"?>\n<VTKFile type="Collection" version="0.1">\n'
        f"<Collection>\n{entries}</Collection>\n</VTKFile>\n"
    )
