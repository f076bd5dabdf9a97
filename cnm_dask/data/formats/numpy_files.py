"""`.npy` and `.npz` files. Nothing is ever unpickled."""

import os
import struct
import zipfile
from functools import partial
from math import prod
from pathlib import Path
from typing import IO, Any

import numpy as np
import xarray as xr
from numpy.lib import format as npy

from cnm_dask.data.formats.arrays import Unreadable, from_named_arrays, is_time_array
from cnm_dask.data.formats.lazy import Key, LazyArray
from cnm_dask.data.formats.source import cut_short, require_loadable
from cnm_dask.data.time_axis import FILES, TimeDim
from cnm_dask.errors import InputError

# An uncompressed member of this size or more is mapped, and so need not fit into memory. Smaller
# ones are read through the archive, which checks their checksum.
_MAPPED_BYTES = 50_000_000
# A snapshot's file is also opened for its time alone, so members above this size wait until they
# are needed. That costs opening the archive again, which does not pay for small ones.
_DEFERRED_BYTES = 20_000
# A zip file's local header ends in the lengths of the member's name and of its extra field.
_LOCAL_HEADER = struct.Struct("<26xHH")


def read_npy(path: Path, time_dim: TimeDim) -> xr.Dataset:
    with open(path, "rb") as file:
        array = _map_array(path, file, end=path.stat().st_size)
    return from_named_arrays(path, {"data": array}, time_dim)


def read_npz(path: Path, time_dim: TimeDim) -> xr.Dataset:
    arrays = {}
    with zipfile.ZipFile(path) as archive:
        members = [member for member in archive.infolist() if member.filename.endswith(".npy")]
        require_loadable(path, sum(member.file_size for member in members if member.compress_type))
        for member in archive.infolist():
            name = member.filename.removesuffix(".npy")
            arrays[name] = _open_member(path, archive, member, is_snapshot=time_dim == FILES)
    if time_dim is None and {"data", "dt"} <= set(arrays) and not any(map(is_time_array, arrays)):
        time_dim = 0  # the form in which the paper's records are published
    return from_named_arrays(path, arrays, time_dim)


def _open_member(
    path: Path, archive: zipfile.ZipFile, member: zipfile.ZipInfo, is_snapshot: bool
) -> LazyArray | np.ndarray | Unreadable:
    if not member.filename.endswith(".npy"):
        return Unreadable((), "it is no NumPy array")
    with archive.open(member) as content:
        shape, _, dtype = _read_header(content)
    if dtype.hasobject:
        return Unreadable(shape, "it holds pickled objects, which are never read")
    if prod(shape) * dtype.itemsize > member.file_size:
        raise cut_short(f"{member.filename} in {path}")
    if not member.compress_type and member.file_size >= _MAPPED_BYTES:
        return _map_member(path, member)
    if is_snapshot and member.file_size > _DEFERRED_BYTES:
        return LazyArray(partial(_read_deferred, path, member.filename), shape, dtype)
    return _load_member(archive, member.filename)


def _load_member(archive: zipfile.ZipFile, name: str) -> np.ndarray:
    with archive.open(name) as content:
        return npy.read_array(content, allow_pickle=False)


def _read_deferred(path: Path, name: str, key: Key) -> np.ndarray:
    with zipfile.ZipFile(path) as archive:
        return _load_member(archive, name)[key]


def _map_member(path: Path, member: zipfile.ZipInfo) -> LazyArray:
    with open(path, "rb") as file:
        file.seek(member.header_offset)
        name_length, extra_length = _LOCAL_HEADER.unpack(file.read(_LOCAL_HEADER.size))
        file.seek(name_length + extra_length, os.SEEK_CUR)
        return _map_array(path, file, end=file.tell() + member.file_size)


def _read_header(file: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype]:
    """The shape, whether the order is Fortran's, and the type."""
    if npy.read_magic(file) == (1, 0):
        return npy.read_array_header_1_0(file)
    return npy.read_array_header_2_0(file)


def _map_array(path: Path, file: IO[bytes], end: int) -> LazyArray:
    """The array whose header `file` stands at, and whose bytes must not go beyond `end`."""
    shape, is_fortran, dtype = _read_header(file)
    offset = file.tell()
    if dtype.hasobject:
        raise InputError(f"{path} holds pickled objects, which are never read. Save plain numbers.")
    if offset + prod(shape) * dtype.itemsize > end:
        raise cut_short(path)
    layout = {"dtype": dtype, "offset": offset, "shape": shape, "order": "F" if is_fortran else "C"}
    return LazyArray(partial(_read_mapped, path, layout), shape, dtype)


def _read_mapped(path: Path, layout: dict[str, Any], key: Key) -> np.ndarray:
    # Mapped anew each time, or the pages that were touched would count as the worker's memory.
    return np.array(np.memmap(path, mode="r", **layout)[key])
