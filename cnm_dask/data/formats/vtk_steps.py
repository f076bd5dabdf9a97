"""Formats in which one of VTK's readers steps through time: XDMF, OpenFOAM, EnSight and others."""

import uuid
from pathlib import Path

import xarray as xr

from cnm_dask.data.accounting import Count, with_inventory
from cnm_dask.data.formats.meshes import as_decimal_times, in_helper, mesh_record
from cnm_dask.data.formats.netcdf_classic import require_whole
from cnm_dask.data.formats.numbering import NUMBER, by_number, times_in_paths
from cnm_dask.data.formats.source import Source
from cnm_dask.data.formats.vtk_parts import index_at, parts_of
from cnm_dask.data.formats.vtk_readers import Case, Step, times_of
from cnm_dask.data.roles.role import Role, declare_role
from cnm_dask.errors import InputError

# The kinds of format that `open_steps` takes.
READERS = ("xdmf", "ensight", "exodus", "nek5000", "vtkhdf")
_TIMES_IN_SINGLE_PRECISION = ("ensight", "exodus")


def open_steps(kind: str, path: Path) -> Source:
    """The record in a file of one of the kinds in `READERS`."""
    files = parts_of(path)
    if kind == "exodus":
        require_whole(path)
    record = _read_case(Case(path, kind, uuid.uuid4().hex))
    if kind == "nek5000" and "Velocity Magnitude" in record:
        derived = Role("clutter", "the reader derives it from the velocity")
        declare_role(record.variables["Velocity Magnitude"], derived)
    return Source(record, tuple(files), path.name)


def count_steps(kind: str, path: Path) -> int:
    """0 if the file states no time."""
    _, n_steps = in_helper(times_of, Case(path, kind, uuid.uuid4().hex))
    return n_steps


def open_xdmf_snapshots(paths: list[Path]) -> Source:
    """XDMF files that each hold one snapshot without a time, as meshio writes them."""
    paths = by_number(paths)
    indexes = [index_at(path) for path in paths]
    snapshots = [Step(Case(index, "xdmf", uuid.uuid4().hex), 0, None) for index in indexes]
    record = mesh_record(snapshots, times_in_paths(paths) if len(paths) > 1 else None)
    files = tuple(dict.fromkeys(file for index in indexes for file in parts_of(index)))
    return Source(record, files, f"{paths[0].name} to {paths[-1].name}", per_file=True)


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
        read_folders = by_number(root.glob("processor*"))
    else:
        case_type = "reconstructed"
        read_folders = [root / "constant", *reconstructed]
    record = _read_case(Case(root, case_type, uuid.uuid4().hex))
    return Source(record, (*read_folders, root / "system" / "controlDict"), root.name)


def _time_folders(folder: Path) -> list[Path]:
    return by_number(path for path in folder.glob("*") if NUMBER.fullmatch(path.name))


def _read_case(case: Case) -> xr.Dataset:
    stated_times, n_listed = in_helper(times_of, case)
    if not stated_times:
        raise InputError(f"{case.path} has no time steps. Run the solver, or check its output.")
    steps = [Step(case, index, time) for index, time in enumerate(stated_times)]
    is_single = case.kind in _TIMES_IN_SINGLE_PRECISION
    record = mesh_record(steps, as_decimal_times(stated_times) if is_single else stated_times)
    return with_inventory(record, steps=Count(n_listed))
