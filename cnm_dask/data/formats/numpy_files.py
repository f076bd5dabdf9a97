"""`.npy` and `.npz` files. Nothing is ever unpickled."""

import struct
import zipfile
from functools import partial
from math import prod
from pathlib import Path
from typing import IO, Any

import numpy as np
import xarray as xr
from numpy.lib import format as npy

from cnm_dask.data.formats.arrays import from_named_arrays, is_time_array
from cnm_dask.data.formats.lazy import Key, LazyArray
from cnm_dask.data.formats.source import require_loadable
from cnm_dask.data.time_axis import FILES, TimeDim
from cnm_dask.errors import InputError

# Smaller members are read through the archive, which checks their checksum.
_MAPPED_BYTES = 50_000_000
_SMALL_BYTES = 20_000
_LOCAL_HEADER = struct.Struct("<26xHH")


def read_npy(path: Path, time_dim: TimeDim) -> xr.Dataset:
    with open(path, "rb") as file:
        array = _mapped(path, file, path.stat().st_size)
    return from_named_arrays(path, {"data": array}, time_dim)


def read_npz(path: Path, time_dim: TimeDim) -> xr.Dataset:
    arrays: dict[str, Any] = {}
    with zipfile.ZipFile(path) as archive, open(path, "rb") as file:
        members = [member for member in archive.infolist() if member.filename.endswith(".npy")]
        require_loadable(path, sum(member.file_size for member in members if member.compress_type))
        for member in members:
            name = member.filename.removesuffix(".npy")
            if member.compress_type or member.file_size < _MAPPED_BYTES:
                with archive.open(member) as content:
                    shape, _, dtype = _header(content)
                # Settings and the like are often saved beside the data, and are not needed.
                if dtype.hasobject or prod(shape) * dtype.itemsize > member.file_size:
                    continue
                # A snapshot's file is also opened for its time alone.
                if time_dim == FILES and member.file_size > _SMALL_BYTES:
                    arrays[name] = LazyArray(partial(_unpack, path, member.filename), shape, dtype)
                else:
                    arrays[name] = _member(archive, member.filename)
                continue
            file.seek(member.header_offset)
            file.seek(sum(_LOCAL_HEADER.unpack(file.read(_LOCAL_HEADER.size))), 1)
            arrays[name] = _mapped(path, file, file.tell() + member.file_size)
    if time_dim is None and {"data", "dt"} <= set(arrays) and not any(map(is_time_array, arrays)):
        time_dim = 0  # the form in which the paper's records are published
    return from_named_arrays(path, arrays, time_dim)


def _member(archive: zipfile.ZipFile, name: str) -> np.ndarray:
    with archive.open(name) as content:
        return npy.read_array(content, allow_pickle=False)


def _unpack(path: Path, name: str, key: Key) -> np.ndarray:
    with zipfile.ZipFile(path) as archive:
        return _member(archive, name)[key]


def _header(file: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype]:
    is_first = npy.read_magic(file) == (1, 0)
    return (npy.read_array_header_1_0 if is_first else npy.read_array_header_2_0)(file)


def _mapped(path: Path, file: IO[bytes], end: int) -> LazyArray:
    shape, is_fortran, dtype = _header(file)
    if dtype.hasobject:
        raise InputError(f"{path} holds pickled objects, which are never read. Save plain numbers.")
    if file.tell() + prod(shape) * dtype.itemsize > end:
        raise InputError(f"{path} is cut short. Write it again, or leave it out.")
    layout = (dtype, "r", file.tell(), shape, "F" if is_fortran else "C")
    return LazyArray(partial(_read, path, layout), shape, dtype)


def _read(path: Path, layout: tuple[Any, ...], key: Key) -> np.ndarray:
    # Mapped anew each time, or the pages that were touched would count as the worker's memory.
    return np.array(np.memmap(path, *layout)[key])
