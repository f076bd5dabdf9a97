"""Formats in which one of VTK's readers steps through time: XDMF, OpenFOAM, EnSight and others."""

import uuid
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any

import xarray as xr

from cnm_dask.data.formats.meshes import as_one_grid, checked_vtk, exact, mesh_record, time_steps
from cnm_dask.data.formats.numbering import NUMBER, by_number
from cnm_dask.data.formats.source import Source
from cnm_dask.data.formats.vtk_parts import nek_dimensions, parts_of
from cnm_dask.data.roles.role import Role, state_role
from cnm_dask.errors import InputError

READERS = {
    "xdmf": "XdmfReader",
    "ensight": "EnSightReader",
    "exodus": "ExodusIIReader",
    "nek5000": "Nek5000Reader",
    "vtkhdf": "HDFReader",
}


@dataclass(frozen=True)
class _Reader:
    """A reader keeps the mesh between steps. `token` keeps it from outliving a change on disk."""

    path: Path
    kind: str  # one of READERS, or OpenFOAM's type of case
    token: str
    is_flat: bool = False  # VTK pads the vectors of a plane flow with zeros


@dataclass(frozen=True)
class _Step:
    reader: _Reader
    time: float
    folder: Path | None = None  # OpenFOAM's for this time

    def __str__(self) -> str:
        where = self.reader.path if self.reader.kind in READERS else self.reader.path.parents[1]
        return f"{where} at time {self.time:g}"

    def grid(self, pyvista: Any) -> Any:
        reader = _opened(pyvista, self.reader)
        if self.reader.kind == "vtkhdf":
            reader.reader.UpdateTimeStep(self.time)
            mesh = pyvista.wrap(reader.reader.GetOutputDataObject(0)).copy()
        else:
            reader.set_active_time_value(self.time)
            mesh = reader.read()
        grid = as_one_grid(mesh["Element Blocks"] if self.reader.kind == "exodus" else mesh)
        if self.reader.is_flat and "Velocity" in grid.point_data:
            grid.point_data["Velocity"] = grid.point_data["Velocity"][:, :2]
        # For a field that this time lacks, the reader would hand on that of an earlier time.
        for name in list(grid.cell_data) if self.folder else ():
            if self.folder and not any((self.folder / f"{name}{z}").exists() for z in ("", ".gz")):
                del grid.cell_data[name]
        return grid


def open_steps(kind: str, path: Path) -> Source:
    files = parts_of(path)
    is_flat = kind == "nek5000" and nek_dimensions(path) == 2
    record = _timed_record(_Reader(path, kind, uuid.uuid4().hex, is_flat))
    if kind == "nek5000" and "Velocity Magnitude" in record:
        derived = Role("clutter", "the reader derives it from the velocity")
        state_role(record.variables["Velocity Magnitude"], derived)
    return Source(record, tuple(files), path.name)


def count_vtkhdf_steps(path: Path) -> int:
    with checked_vtk() as pyvista:
        return len(time_steps(pyvista.HDFReader(path)))


def is_openfoam_case(path: Path) -> bool:
    return (path / "system" / "controlDict").is_file()


def open_openfoam(path: Path) -> Source:
    """The whole case or the decomposed one, whichever has more times. Time 0 is left out."""
    case = path if path.is_dir() else path.parent
    if not is_openfoam_case(case):
        raise InputError(f"{case} is no OpenFOAM case: it has no system/controlDict.")
    whole, first_part = _time_folders(case), _time_folders(case / "processor0")
    is_split = len(first_part) > len(whole)
    case_type = "decomposed" if is_split else "reconstructed"
    reader = _Reader(case / "system" / "controlDict", case_type, uuid.uuid4().hex)
    times = {float(folder.name): folder for folder in (first_part if is_split else whole)}
    folders = by_number(case.glob("processor*")) if is_split else [case / "constant", *whole]
    return Source(_timed_record(reader, times), (*folders, reader.path), case.name)


def _time_folders(folder: Path) -> list[Path]:
    return by_number(path for path in folder.glob("*") if NUMBER.fullmatch(path.name))


def _timed_record(reader: _Reader, folders: dict[float, Path] | None = None) -> xr.Dataset:
    with checked_vtk() as pyvista:
        opened = _opened(pyvista, reader)
        times = time_steps(opened) if reader.kind == "vtkhdf" else list(opened.time_values)
    if not times:
        raise InputError(f"{reader.path} has no time steps. Run the solver, or check its output.")
    steps = [_Step(reader, time, (folders or {}).get(time)) for time in times]
    return mesh_record(steps, exact(times) if reader.kind in ("ensight", "exodus") else times)


@lru_cache(maxsize=1)
def _opened(pyvista: Any, wanted: _Reader) -> Any:
    if wanted.kind in READERS:
        reader = getattr(pyvista, READERS[wanted.kind])(wanted.path)
        if wanted.kind == "exodus":
            reader.disable_displacements()  # they are a field like any other, on a fixed mesh
        return reader
    reader = pyvista.POpenFOAMReader(wanted.path)
    reader.case_type = wanted.kind
    reader.skip_zero_time, reader.cell_to_point_creation = True, False
    reader.disable_all_patch_arrays()
    reader.enable_patch_array("internalMesh")
    return reader
