"""Which reader takes a path, and whether several files are snapshots or records."""

from collections.abc import Callable
from functools import partial
from pathlib import Path

from cnm_dask.data.accounting import audited
from cnm_dask.data.earlier_reading import reads_as_earlier
from cnm_dask.data.formats import excel, file_series, vtk, vtk_steps
from cnm_dask.data.formats.file_series import Reader, datasets_in
from cnm_dask.data.formats.grib import read_grib
from cnm_dask.data.formats.hdf5 import holds_radar_scan, read_hdf5
from cnm_dask.data.formats.images import count_pages, read_image
from cnm_dask.data.formats.matlab import read_matlab
from cnm_dask.data.formats.netcdf import read_netcdf
from cnm_dask.data.formats.numbering import by_number
from cnm_dask.data.formats.numpy_files import read_npy, read_npz
from cnm_dask.data.formats.source import Source, naming
from cnm_dask.data.formats.tables import TextReader
from cnm_dask.data.formats.text_decoding import looks_like_text
from cnm_dask.data.formats.vtk_parts import HDF_SUFFIXES, index_at
from cnm_dask.data.formats.zarr_places import is_zarr
from cnm_dask.data.formats.zarr_store import read_zarr
from cnm_dask.data.time_axis import FILES, TimeDim
from cnm_dask.errors import InputError
from cnm_dask.runtime.paths import Location, is_remote

_SUFFIXES = {
    "zarr": ".zip",
    "netcdf": ".nc .nc3 .nc4 .cdf .netcdf",
    "grib": ".grib .grb .grib1 .grib2 .grb2",
    "hdf5": ".h5 .hdf5 .he5",
    "npy": ".npy",
    "npz": ".npz",
    "matlab": ".mat",
    "text": ".csv .tsv .txt .dat .asc .vec .tec .out .xy " + " ".join(excel.SUFFIXES),
    "image": ".tif .tiff .png .bmp .jpg .jpeg .pgm",
    "vtk": ".vtk .vtu .vtp .vti .vtr .vts .vtm .pvtu .pvti .pvtr .pvts .vtkhdf",
    "pvd": ".pvd",
    "series": ".series",
    "xdmf": ".xdmf .xmf",
    "ensight": ".case .encas",
    "exodus": ".e .exo .ex2 .exii",
    "nek5000": ".nek5000",
    "openfoam": ".foam .openfoam",
}
_KIND_OF_SUFFIX = {suffix: kind for kind, listed in _SUFFIXES.items() for suffix in listed.split()}
# How a file begins, for those without a known suffix.
_SIGNATURES = {
    **dict.fromkeys((b"CDF\x01", b"CDF\x02", b"CDF\x05"), "netcdf"),
    b"\x89HDF": "hdf5",
    b"\x93NUMPY": "npy",
    b"MATLAB": "matlab",
    b"GRIB": "grib",
}
_READERS: dict[str, Reader] = {
    "zarr": read_zarr,
    "netcdf": read_netcdf,
    "grib": read_grib,
    "hdf5": read_hdf5,
    "npy": read_npy,
    "npz": read_npz,
    "matlab": read_matlab,
    "text": TextReader(),
    "image": read_image,
}
# These read a file as the first release did, so that its stores find their variables.
_LITERAL_READERS: dict[str, Reader] = {
    "hdf5": partial(read_hdf5, literal=True),
    "exodus": read_netcdf,
}
# Formats of meshes in which one file stands for a whole record.
_MESH_RECORD_READERS: dict[str, Callable[[Path], Source]] = {
    "pvd": vtk.open_pvd,
    "series": vtk.open_series,
    "openfoam": vtk_steps.open_openfoam,
    **{kind: partial(vtk_steps.open_steps, kind) for kind in vtk_steps.READERS},
}
# The driver keeps every path, and opens most files once for their times.
_MOST_FILES = 1_000_000
# This much of a file is read to tell its format.
_SNIFFED_BYTES = 4096


def format_of(path: Location) -> str:
    """The kind of format, by the suffix or else by the first bytes."""
    if is_zarr(path):
        return "zarr"
    if is_remote(path):
        raise InputError(f"{path} is not a Zarr store. Download it, or convert it where it lies.")
    if path.is_dir():
        if vtk_steps.is_openfoam_case(path):
            return "openfoam"
        raise InputError(
            f"{path} is a folder, but neither a Zarr store nor an OpenFOAM case. Name the files "
            f"in it, as in '{path.name}/*.nc'."
        )
    # Of a link and its target, only one may have a suffix.
    kind = _KIND_OF_SUFFIX.get(path.suffix.lower())
    kind = kind or _KIND_OF_SUFFIX.get(path.resolve().suffix.lower())
    return kind or _format_by_content(path)


def _format_by_content(path: Path) -> str:
    with naming(path), open(path, "rb") as file:
        start = file.read(_SNIFFED_BYTES)
    if path.suffix.lower() == ".hdf":
        return "vtk" if b"VTKHDF" in start else "hdf5"
    for signature, kind in _SIGNATURES.items():
        if start.startswith(signature):
            return kind
    if looks_like_text(start):
        return "text"
    raise InputError(
        f"{path} is in no format that can be read. Known: Zarr, tables of text, "
        f"{' '.join(_KIND_OF_SUFFIX)}. For others, use cnm_dask.open_files in Python."
    )


def open_paths(kind: str, paths: list[Location], time_dim: TimeDim, literal: bool) -> list[Source]:
    """Open files of one kind, as series of snapshots or as a record each."""
    if len(paths) > _MOST_FILES:
        raise InputError(f"{len(paths)} files are more than the limit of {_MOST_FILES}. Use fewer.")
    readers = _READERS | _LITERAL_READERS if literal else _READERS
    if kind not in readers:
        sources = _open_meshes(kind, paths)
        for source in sources:
            audited(source.name, [source.dataset])
        return sources
    read = readers[kind]
    if kind == "hdf5" and reads_as_earlier():
        read = partial(read_hdf5, literal=literal, plain=True)
    if kind == "text":
        read = TextReader.of(paths, time_dim, literal)
    if kind == "image" and reads_as_earlier():
        read = partial(read_image, plain=True)
    is_series = time_dim == FILES
    if time_dim is None and len(paths) > 1:
        with naming(paths[0]):
            is_series = _are_snapshots(kind, read, paths)
    if is_series:
        stamp_of = read.stamp_of if isinstance(read, TextReader) else None
        families = file_series.families_of(read, by_number(paths))
        return [
            source
            for family in families
            for source in file_series.open_series(read, family, stamp_of)
        ]
    return [
        Source(dataset, (path, *dataset.encoding.get("files", ())), path.name)
        for path in paths
        for dataset in datasets_in(read, path, time_dim)
    ]


def _open_meshes(kind: str, paths: list[Path]) -> list[Source]:
    if kind == "vtk":
        with naming(paths[0]):
            is_hdf = paths[0].suffix.lower() in HDF_SUFFIXES
            has_steps = is_hdf and vtk_steps.count_steps("vtkhdf", paths[0]) > 0
            if not has_steps:
                return [vtk.open_vtk_files(paths)]
        kind = "vtkhdf"
    if kind == "xdmf":
        with naming(paths[0]):
            if not vtk_steps.count_steps(kind, index_at(paths[0])):
                return [vtk_steps.open_xdmf_snapshots(paths)]
    sources = []
    for path in paths:
        with naming(path):
            sources.append(_MESH_RECORD_READERS[kind](index_at(path)))
    return sources


def _are_snapshots(kind: str, read: Reader, paths: list[Path]) -> bool:
    """Whether each file holds one snapshot, for the formats whose files can show that."""
    if isinstance(read, TextReader):
        return read.hold_one_snapshot_each(paths)
    if kind == "hdf5":
        return not reads_as_earlier() and holds_radar_scan(paths[0])
    if kind == "image":
        return count_pages(paths[0]) == 1
    return kind in ("netcdf", "grib") and file_series.have_one_step_each(_READERS[kind], paths)
