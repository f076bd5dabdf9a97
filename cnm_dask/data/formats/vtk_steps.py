"""VTK series, XDMF and OpenFOAM cases, through PyVista."""

import re
import uuid
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any

import xarray as xr

from cnm_dask.errors import InputError
from cnm_dask.sources.meshes import as_one_grid, checked_vtk, snapshot_of, with_geometry
from cnm_dask.sources.numbering import NUMBER, by_number, times_in_names
from cnm_dask.sources.series import stack
from cnm_dask.sources.source import Source, naming


@dataclass(frozen=True)
class _Files:
    """The parts of one snapshot."""

    paths: tuple[Path, ...]

    def __str__(self) -> str:
        return " + ".join(map(str, self.paths))

    def grid(self, pyvista: Any) -> Any:
        return as_one_grid(pyvista.MultiBlock([pyvista.read(path) for path in self.paths]))


@dataclass(frozen=True)
class _Reader:
    """A reader keeps the mesh between steps. `token` keeps it from outliving a change on disk."""

    path: Path
    case_type: str | None  # for OpenFOAM
    token: str


@dataclass(frozen=True)
class _Step:
    reader: _Reader
    time: float

    def __str__(self) -> str:
        where = self.reader.path.parents[1] if self.reader.case_type else self.reader.path
        return f"{where} at time {self.time:g}"

    def grid(self, pyvista: Any) -> Any:
        reader = _opened(pyvista, self.reader)
        reader.set_active_time_value(self.time)
        return as_one_grid(reader.read())


def open_vtk_files(paths: list[Path]) -> Source:
    paths = by_number(paths)
    record = _record([_Files((path,)) for path in paths], times_in_names(list(map(str, paths))))
    return Source(record, tuple(paths), f"{paths[0].name} to {paths[-1].name}", per_file=True)


def open_collection(path: Path) -> Source:
    """A .pvd file. Entries that follow each other with one time are parts of one snapshot."""
    from xml.etree import ElementTree

    steps: list[tuple[float, dict[str, Path]]] = []
    for entry in ElementTree.parse(path).iter("DataSet"):
        time = float(entry.get("timestep", 0))
        part = f"{entry.get('group')}/{entry.get('part')}"
        if not steps or steps[-1][0] != time or part in steps[-1][1]:
            steps.append((time, {}))
        steps[-1][1][part] = path.parent / entry.attrib["file"]
    if not steps:
        raise InputError(f"{path} lists no files. Check that its writer finished.")
    files = [file for _, parts in steps for file in parts.values()]
    if absent := [file for file in files if not file.exists()]:
        raise InputError(f"{absent[0]}, which {path.name} lists, does not exist. Restore it.")
    record = _record([_Files(tuple(parts.values())) for _, parts in steps], [t for t, _ in steps])
    return Source(record, (path, *files), path.name)


def open_xdmf(path: Path) -> Source:
    heavy = set(re.findall(r"([^<>\s:\"]+\.(?:h5|hdf5?|bin))\b", path.read_text(errors="replace")))
    files = (path, *(path.parent / name for name in sorted(heavy)))
    return Source(_timed_record(_Reader(path, None, uuid.uuid4().hex)), files, path.name)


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
    folders = by_number(case.glob("processor*")) if is_split else [case / "constant", *whole]
    return Source(_timed_record(reader), tuple(folders), case.name)


def _time_folders(folder: Path) -> list[Path]:
    return by_number(path for path in folder.glob("*") if NUMBER.fullmatch(path.name))


def _timed_record(reader: _Reader) -> xr.Dataset:
    with checked_vtk() as pyvista:
        times = list(_opened(pyvista, reader).time_values)
    if not times:
        raise InputError(f"{reader.path} has no time steps. Run the solver, or check its output.")
    return _record([_Step(reader, time) for time in times], times)


@lru_cache(maxsize=1)
def _opened(pyvista: Any, wanted: _Reader) -> Any:
    if wanted.case_type is None:
        return pyvista.XdmfReader(wanted.path)
    reader = pyvista.POpenFOAMReader(wanted.path)
    reader.case_type = wanted.case_type
    reader.skip_zero_time, reader.cell_to_point_creation = True, False
    reader.disable_all_patch_arrays()
    reader.enable_patch_array("internalMesh")
    return reader


def _record(snapshots: Sequence[_Files | _Step], times: Any) -> xr.Dataset:
    record = stack(snapshots, _read, times)
    with naming(snapshots[0]), checked_vtk() as pyvista:
        return with_geometry(record, snapshots[0].grid(pyvista))


def _read(snapshot: _Files | _Step) -> xr.Dataset:
    with checked_vtk() as pyvista:
        return snapshot_of(snapshot.grid(pyvista))
