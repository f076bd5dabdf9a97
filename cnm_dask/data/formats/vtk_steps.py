"""Formats in which one of VTK's readers steps through time: XDMF, OpenFOAM, EnSight and others."""

import uuid
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any

import xarray as xr

from cnm_dask.data.formats import nek5000
from cnm_dask.data.formats.mesh_blocks import as_one_grid
from cnm_dask.data.formats.meshes import as_decimal_times, checked_vtk, mesh_record, time_steps
from cnm_dask.data.formats.numbering import NUMBER, by_number
from cnm_dask.data.formats.source import Source
from cnm_dask.data.formats.vtk_parts import parts_of
from cnm_dask.data.roles.role import Role, declare_role
from cnm_dask.errors import InputError

# The names of PyVista's readers.
READERS = {
    "xdmf": "XdmfReader",
    "ensight": "EnSightReader",
    "exodus": "ExodusIIReader",
    "nek5000": "Nek5000Reader",
    "vtkhdf": "HDFReader",
}
_TIMES_IN_SINGLE_PRECISION = ("ensight", "exodus")


@dataclass(frozen=True)
class _Case:
    """What a reader is opened from. Unlike the reader, it can be sent to a worker."""

    path: Path
    kind: str  # one of READERS, or OpenFOAM's type of case
    token: str  # new each time a case is opened, so that no cached reader outlives a change on disk
    is_flat: bool = False  # VTK pads the vectors of a plane flow with zeros

    @property
    def is_openfoam(self) -> bool:
        return self.kind not in READERS


@dataclass(frozen=True)
class _Step:
    case: _Case
    time: float
    folder: Path | None = None  # OpenFOAM's for this time

    def __str__(self) -> str:
        # OpenFOAM's reader is given the case's system/controlDict.
        place = self.case.path.parents[1] if self.case.is_openfoam else self.case.path
        return f"{place} at time {self.time:g}"

    def grid(self, pyvista: Any) -> Any:
        reader = _reader_of(pyvista, self.case)
        if self.case.kind == "vtkhdf":
            reader.reader.UpdateTimeStep(self.time)
            mesh = pyvista.wrap(reader.reader.GetOutputDataObject(0)).copy()
        else:
            reader.set_active_time_value(self.time)
            mesh = reader.read()
        grid = as_one_grid(mesh["Element Blocks"] if self.case.kind == "exodus" else mesh)
        if self.case.is_flat and "Velocity" in grid.point_data:
            grid.point_data["Velocity"] = grid.point_data["Velocity"][:, :2]
        if self.folder:
            _drop_stale_fields(grid, self.folder)
        return grid


def open_steps(kind: str, path: Path) -> Source:
    """The record in a file of one of the kinds in `READERS`."""
    files = parts_of(path)
    is_flat = kind == "nek5000" and nek5000.checked_dimension(path) == 2
    record = _read_case(_Case(path, kind, uuid.uuid4().hex, is_flat))
    if kind == "nek5000" and "Velocity Magnitude" in record:
        derived = Role("clutter", "the reader derives it from the velocity")
        declare_role(record.variables["Velocity Magnitude"], derived)
    return Source(record, tuple(files), path.name)


def count_vtkhdf_steps(path: Path) -> int:
    with checked_vtk() as pyvista:
        return len(time_steps(pyvista.HDFReader(path)))


def is_openfoam_case(path: Path) -> bool:
    return (path / "system" / "controlDict").is_file()


def open_openfoam(path: Path) -> Source:
    """The whole case or the decomposed one, whichever has more times. Time 0 is left out."""
    root = path if path.is_dir() else path.parent
    if not is_openfoam_case(root):
        raise InputError(f"{root} is no OpenFOAM case: it has no system/controlDict.")
    reconstructed = _time_folders(root)
    decomposed = _time_folders(root / "processor0")
    if len(decomposed) > len(reconstructed):
        case_type = "decomposed"
        time_folders = decomposed
        read_folders = by_number(root.glob("processor*"))
    else:
        case_type = "reconstructed"
        time_folders = reconstructed
        read_folders = [root / "constant", *reconstructed]
    case = _Case(root / "system" / "controlDict", case_type, uuid.uuid4().hex)
    record = _read_case(case, {float(folder.name): folder for folder in time_folders})
    return Source(record, (*read_folders, case.path), root.name)


def _time_folders(folder: Path) -> list[Path]:
    return by_number(path for path in folder.glob("*") if NUMBER.fullmatch(path.name))


def _drop_stale_fields(grid: Any, time_folder: Path) -> None:
    """For a field that a time lacks, OpenFOAM's reader hands on that of an earlier time."""
    for name in list(grid.cell_data):
        if not (time_folder / name).exists() and not (time_folder / f"{name}.gz").exists():
            del grid.cell_data[name]


def _read_case(case: _Case, folder_at: dict[float, Path] | None = None) -> xr.Dataset:
    with checked_vtk() as pyvista:
        reader = _reader_of(pyvista, case)
        times: Any = time_steps(reader) if case.kind == "vtkhdf" else list(reader.time_values)
    if not times:
        raise InputError(f"{case.path} has no time steps. Run the solver, or check its output.")
    steps = [_Step(case, time, folder_at.get(time) if folder_at else None) for time in times]
    if case.kind in _TIMES_IN_SINGLE_PRECISION:
        times = as_decimal_times(times)
    return mesh_record(steps, times)


@lru_cache(maxsize=1)
def _reader_of(pyvista: Any, case: _Case) -> Any:
    """The last reader is cached, since it keeps the mesh between steps."""
    if not case.is_openfoam:
        reader = getattr(pyvista, READERS[case.kind])(case.path)
        if case.kind == "exodus":
            reader.disable_displacements()  # they are a field like any other, on a fixed mesh
        return reader
    reader = pyvista.POpenFOAMReader(case.path)
    reader.case_type = case.kind
    reader.skip_zero_time = True
    reader.cell_to_point_creation = False
    reader.disable_all_patch_arrays()
    reader.enable_patch_array("internalMesh")
    return reader
