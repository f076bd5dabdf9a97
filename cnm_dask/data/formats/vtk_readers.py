"""VTK's readers, each made to give the step with a certain index, and only if that is whole.

Most of them look a step up by its time, which is ambiguous after a solver's restart. This runs in
the helper of `runtime/isolation.py`.
"""

import os
import tempfile
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from cnm_dask.data.formats import nek5000
from cnm_dask.data.formats.ensight import EnSightCase
from cnm_dask.data.formats.mesh_arrays import checked_vtk
from cnm_dask.data.formats.mesh_blocks import Listing
from cnm_dask.data.formats.mesh_text import require_whole_legacy
from cnm_dask.data.formats.xdmf import XdmfIndex
from cnm_dask.errors import InputError


@dataclass(frozen=True)
class Files:
    """The files that together hold one snapshot."""

    paths: tuple[Path, ...]

    def __str__(self) -> str:
        return " + ".join(map(str, self.paths))

    def mesh(self, pyvista: Any, listing: Listing) -> Any:
        parts = [_file_reader(pyvista, path).read() for path in self.paths]
        for path, part in zip(self.paths, parts, strict=True):
            if path.suffix.lower() == ".vtk":
                require_whole_legacy(path, part)
        return pyvista.MultiBlock(parts)


@dataclass(frozen=True)
class Case:
    """What a reader of many steps is opened from. Unlike the reader, it can be pickled."""

    path: Path
    kind: str  # of format, or OpenFOAM's type of case
    token: str  # new each time a case is opened, so that no cached reader outlives a change on disk


@dataclass(frozen=True)
class Step:
    case: Case
    index: int
    time: float | None  # None in a file of one snapshot that states none

    def __str__(self) -> str:
        return f"{self.case.path}" + ("" if self.time is None else f" at time {self.time:g}")

    def mesh(self, pyvista: Any, listing: Listing) -> Any:
        try:
            with checked_vtk():
                stepper = _stepper_of(pyvista, self.case)
                mesh = stepper.mesh(self.index)
                listing.names |= stepper.listing.names
                listing.beside |= stepper.listing.beside
                listing.omitted |= stepper.listing.omitted
                return mesh
        except Exception:
            # Asked again, VTK would give what it has read in part, and not complain.
            _stepper_of.cache_clear()
            raise


def times_of(case: Case) -> tuple[list[float], int]:
    """The time of each step in the order of writing, and how many steps the file lists."""
    with checked_vtk() as pyvista:
        stepper = _stepper_of(pyvista, case)
    return stepper.times, max(stepper.n_listed, len(stepper.times))


def single_numbers(path: Path) -> tuple[float | None, dict[str, float]]:
    """The time that a file's reader announces, or else the single numbers beside its fields."""
    with checked_vtk() as pyvista:
        reader = _file_reader(pyvista, path)
        # The reader of the legacy format announces time 0 for every file.
        announced = [] if path.suffix.lower() == ".vtk" else _announced_times(reader.reader)
        if len(announced) == 1:
            return announced[0], {}
        fields = reader.read().field_data
        arrays = {name: np.ravel(fields[name]) for name in fields}
    return None, {
        name: float(values[0])
        for name, values in arrays.items()
        if values.size == 1 and values.dtype.kind == "f"
    }


class _Stepper:
    """Reads the steps of a case. `listing` and `n_listed` come from its index."""

    def __init__(self, pyvista: Any, case: Case) -> None:
        self._pyvista = pyvista
        self._case = case
        self.listing = Listing()
        self.n_listed = 0
        self.times = self._open(case.path)

    def _open(self, path: Path) -> list[float]:
        raise NotImplementedError

    def mesh(self, index: int) -> Any:
        raise NotImplementedError


class _Xdmf(_Stepper):
    def _open(self, path: Path) -> list[float]:
        from vtkmodules.vtkIOXdmf2 import vtkXdmfReader

        self._index = XdmfIndex(path)
        self.listing = Listing(
            self._index.names, beside=self._index.constants, omitted=self._index.left_out
        )
        self.n_listed = self._index.n_steps
        self._reader = vtkXdmfReader()
        if self._index.text is None:
            self._reader.SetFileName(str(path))
        else:
            self._reader.ReadFromInputStringOn()
            self._reader.SetInputString(self._index.text)
        os.chdir(path.parent)  # a text's heavy data is looked for from here
        self._keys = _announced_times(self._reader)
        return self._index.times or self._keys

    def mesh(self, index: int) -> Any:
        os.chdir(self._case.path.parent)
        time = self._keys[index] if self._keys else 0
        self._index.require_whole(time)
        self._reader.UpdateTimeStep(time)
        mesh = self._pyvista.wrap(self._reader.GetOutputDataObject(0)).copy()
        if isinstance(mesh, self._pyvista.MultiBlock):
            for grid_name, grid in zip(mesh.keys(), mesh, strict=True):
                if isinstance(grid, self._pyvista.DataSet):
                    self._drop_foreign_arrays(grid_name, grid)
        return mesh

    def _drop_foreign_arrays(self, grid_name: str, grid: Any) -> None:
        """Behind a grid of mesh tags, VTK's cache hands a grid the old arrays of others."""
        for arrays in (grid.point_data, grid.cell_data):
            for name in list(arrays):
                if self._index.is_foreign(name, grid_name):
                    del arrays[name]


class _EnSight(_Stepper):
    def _open(self, path: Path) -> list[float]:
        self._index = EnSightCase(path)
        times_by_entry = {entry: self._index.times_of(entry) for entry in self._index.entries}
        times = max(times_by_entry.values(), key=len, default=[])
        self._entries = [entry for entry, listed in times_by_entry.items() if listed == times]
        self._index.require_whole_geometry(0)
        self.listing.names = {entry.name for entry in self._index.entries if entry.name}
        self.listing.beside = dict.fromkeys(self._index.unsupported, "it is no real field")
        for entry, listed in times_by_entry.items():
            # VTK would repeat its values until the next of its own times.
            if entry.name and len(listed) > 1 and listed != times:
                self.listing.omitted[entry.name] = "it was written at other times than the rest"

        self._keys = times if _rises(times) else list(map(float, range(len(times))))
        if self._keys != times or self.listing.omitted:
            self._links = _folder_of_links({file.name: file for file in path.parent.iterdir()})
            path = Path(self._links.name, f"{self._case.token}.case")
            path.write_text(self._index.altered(times, self._keys, self.listing.omitted))
        self._reader = self._pyvista.EnSightReader(path)
        return times

    def mesh(self, index: int) -> Any:
        for entry in self._entries:
            self._index.require_whole(entry, index)
        self._reader.reader.SetTimeValue(self._keys[index])
        return self._reader.read()


class _Exodus(_Stepper):
    def _open(self, path: Path) -> list[float]:
        self._reader = self._pyvista.ExodusIIReader(path)
        self._reader.disable_displacements()  # they are a field like any other, on a fixed mesh
        native = self._reader.reader
        for place, kind in (
            ("the whole model", native.GLOBAL),
            ("node sets", native.NODE_SET),
            ("side sets", native.SIDE_SET),
            ("edges", native.EDGE_BLOCK),
            ("faces", native.FACE_BLOCK),
        ):
            for number in range(native.GetNumberOfObjectArrays(kind)):
                name = native.GetObjectArrayName(kind, number)
                self.listing.beside[name] = f"it belongs to {place}"
        self.listing.names = {*self._reader.point_array_names, *self._reader.cell_array_names}
        return _announced_times(native)

    def mesh(self, index: int) -> Any:
        self._reader.reader.SetTimeStep(index)
        return self._reader.read()["Element Blocks"]


class _Nek5000(_Stepper):
    def _open(self, path: Path) -> list[float]:
        self._files = nek5000.field_files(path)
        self._first = nek5000.read_header(self._files[0])
        if self._first.n_files > 1:
            raise InputError(
                f"{path} shares each step among {self._first.n_files} files, of which VTK reads "
                "one. Let Nek5000 write a single file for each step."
            )
        nek5000.require_whole(self._files[0], self._first)
        times = [nek5000.read_header(file).time for file in self._files]
        self._reader = self._pyvista.Nek5000Reader(path) if _rises(times) else None
        return times

    def mesh(self, index: int) -> Any:
        nek5000.require_whole(self._files[index], self._first)
        if self._reader:
            self._reader.set_active_time_point(index)
            grid = self._reader.read()
        else:
            grid = self._read_apart(index)
        if self._first.dimension == 2 and "Velocity" in grid.point_data:
            # VTK pads the vectors of a plane flow with zeros.
            grid.point_data["Velocity"] = grid.point_data["Velocity"][:, :2]
        return grid

    def _read_apart(self, index: int) -> Any:
        """Read a step from a run of its own, behind the first file if it needs that one's mesh."""
        is_at_start = self.times[index] <= self.times[0]
        files = [self._files[index]] if is_at_start else [self._files[0], self._files[index]]
        with _folder_of_links({f"run0.f{step}": file for step, file in enumerate(files)}) as folder:
            path = Path(folder, "run.nek5000")
            path.write_text(
                f"filetemplate: run%01d.f%01d\nfirsttimestep: 0\nnumtimesteps: {len(files)}\n"
            )
            reader = self._pyvista.Nek5000Reader(path)
            reader.set_active_time_point(len(files) - 1)
            return reader.read()


class _VtkHdf(_Stepper):
    def _open(self, path: Path) -> list[float]:
        self._reader = self._pyvista.HDFReader(path).reader
        return _announced_times(self._reader)

    def mesh(self, index: int) -> Any:
        self._reader.SetStep(index)
        self._reader.Update()
        return self._pyvista.wrap(self._reader.GetOutputDataObject(0)).copy()


class _OpenFoam(_Stepper):
    def _open(self, path: Path) -> list[float]:
        self._reader = self._pyvista.POpenFOAMReader(path / "system" / "controlDict")
        self._reader.case_type = self._case.kind
        self._reader.skip_zero_time = True
        self._reader.cell_to_point_creation = False
        self._reader.disable_all_patch_arrays()
        self._reader.enable_patch_array("internalMesh")
        root = path / "processor0" if self._case.kind == "decomposed" else path
        self._folder_at = {_as_time(folder.name): folder for folder in root.iterdir()}
        times = list(self._reader.time_values)
        for time, folder in self._folder_at.items():
            if time == 0:
                self.listing.beside["time 0"] = "it holds the initial conditions"
            elif time is not None and time not in times:
                self.listing.omitted[f"time {folder.name}"] = "its folder could not be read"
        return times

    def mesh(self, index: int) -> Any:
        self._reader.set_active_time_value(self.times[index])
        grid = self._reader.read()["internalMesh"].copy(deep=False)
        # For a field that a time lacks, the reader hands on that of an earlier time.
        if folder := self._folder_at.get(self.times[index]):
            for name in list(grid.cell_data):
                if not (folder / name).exists() and not (folder / f"{name}.gz").exists():
                    del grid.cell_data[name]
            stored = {file.name.removesuffix(".gz") for file in folder.iterdir() if file.is_file()}
            for name in stored - {*grid.cell_data, *grid.point_data}:
                self.listing.beside[name] = "it is no field on the cells of the internal mesh"
        return grid


_STEPPERS = {
    "xdmf": _Xdmf,
    "ensight": _EnSight,
    "exodus": _Exodus,
    "nek5000": _Nek5000,
    "vtkhdf": _VtkHdf,
    "reconstructed": _OpenFoam,
    "decomposed": _OpenFoam,
}


@lru_cache(maxsize=1)
def _stepper_of(pyvista: Any, case: Case) -> _Stepper:
    """The last one is cached, since its reader keeps the mesh between steps."""
    return _STEPPERS[case.kind](pyvista, case)


def _file_reader(pyvista: Any, path: Path) -> Any:
    """PyVista's own `read` follows links, and the target of one may have no suffix."""
    return pyvista.get_reader(str(path))


def _announced_times(reader: Any) -> list[float]:
    """The times that one of VTK's readers knows before it has read any values."""
    from vtkmodules.vtkCommonExecutionModel import vtkStreamingDemandDrivenPipeline as Pipeline

    reader.UpdateInformation()
    return list(reader.GetOutputInformation(0).Get(Pipeline.TIME_STEPS()) or ())


def _rises(times: list[float]) -> bool:
    """Whether each is later than the last, in the single precision that some readers use."""
    return bool((np.diff(np.array(times, np.float32)) > 0).all())


def _as_time(name: str) -> float | None:
    try:
        return float(name)
    except ValueError:
        return None


def _folder_of_links(targets: dict[str, Path]) -> tempfile.TemporaryDirectory[str]:
    """A place for an altered index, from which VTK still finds the files."""
    folder = tempfile.TemporaryDirectory()
    for name, target in targets.items():
        Path(folder.name, name).symlink_to(target)
    return folder
