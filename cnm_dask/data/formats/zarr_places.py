"""Where a Zarr group or array lies, and which of its chunks are there."""

import zipfile
from collections.abc import Callable, Container
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import product
from math import ceil
from typing import Any

import numpy as np
import zarr

from cnm_dask.data.notices import logger
from cnm_dask.errors import InputError
from cnm_dask.runtime.grid import Index
from cnm_dask.runtime.paths import Location, can_be_listed, files_in, is_remote, zarr_store

log = logger(__name__)

_METADATA_FILES = ("zarr.json", ".zgroup", ".zarray")
# The namings of chunks in format 3, as in c/0/1 and 0.1: the prefix and the usual separator.
_NAMINGS = {"default": (("c",), "/"), "v2": ((), ".")}


def is_zarr(path: Location) -> bool:
    return any((path / name).is_file() for name in _METADATA_FILES)


@dataclass(frozen=True)
class Place:
    """A group or an array. If `path` is a zip file, `in_zip` is the path within it."""

    path: Location
    in_zip: str | None = None

    @classmethod
    def of_store(cls, path: Location) -> "Place":
        """In a zip file, the store is the archive itself or a folder in it."""
        if is_remote(path) or not path.is_file():
            return cls(path)
        with zipfile.ZipFile(path) as archive:
            names = archive.namelist()
        metadata_files = [name for name in names if name.rpartition("/")[2] in _METADATA_FILES]
        if not metadata_files:
            raise InputError(f"{path} holds no Zarr store. Unpack it, and give the files in it.")
        topmost = min(metadata_files, key=lambda name: name.count("/"))
        return cls(path, topmost.rpartition("/")[0])

    def __str__(self) -> str:
        return f"{self.path}/{self.in_zip}" if self.in_zip else str(self.path)

    def __truediv__(self, name: str) -> "Place":
        if self.in_zip is None:
            return Place(self.path / name)
        return Place(self.path, f"{self.in_zip}/{name}".lstrip("/"))

    @property
    def is_local_folder(self) -> bool:
        return self.in_zip is None and not is_remote(self.path)

    @cached_property
    def store(self) -> Any:
        if self.in_zip is None:
            return zarr_store(self.path, read_only=True)
        return zarr.storage.ZipStore(self.path, mode="r")

    def open(self) -> Any:
        """The `zarr.Group` or `zarr.Array`."""
        # Consolidated metadata goes stale when a solver appends without rewriting it.
        options: dict[str, Any] = {"use_consolidated": False} if can_be_listed(self.path) else {}
        try:
            return zarr.open_group(self.store, mode="r", path=self.in_zip, **options)
        except (zarr.errors.ContainsArrayError, zarr.errors.GroupNotFoundError):
            return zarr.open_array(self.store, mode="r", path=self.in_zip or "")

    def files(self) -> Container[str]:
        """The files beneath it, by their paths from here."""
        if self.in_zip is None:
            return files_in(self.path)
        prefix = f"{self.in_zip}/".lstrip("/")
        with zipfile.ZipFile(self.path) as archive:
            names = archive.namelist()
        return {name.removeprefix(prefix).lstrip("/") for name in names if name.startswith(prefix)}


def shape_of_files(array: zarr.Array) -> tuple[int, ...]:
    """The shape of what one file holds, which is a shard or else a chunk."""
    return array.shards or array.chunks


def chunk_naming(array: zarr.Array) -> Callable[[Index], str]:
    """The function that gives the file of a chunk, by its path from the array.

    Zarr's own also knows the namings that extensions add, but is internal. Without it, we follow
    the specification.
    """
    if hasattr(array.metadata, "encode_chunk_key"):
        return array.metadata.encode_chunk_key
    return _specified_naming(array.metadata.to_dict())


def _specified_naming(metadata: dict[str, Any]) -> Callable[[Index], str]:
    if metadata["zarr_format"] == 2:
        return partial(_chunk_file, (), metadata.get("dimension_separator") or ".")
    naming = metadata["chunk_key_encoding"]
    prefix, default_separator = _NAMINGS[naming["name"]]
    separator = naming.get("configuration", {}).get("separator", default_separator)
    return partial(_chunk_file, prefix, separator)


def _chunk_file(prefix: tuple[str, ...], separator: str, index: Index) -> str:
    return separator.join([*prefix, *map(str, index)]) or "0"


def find_absent_chunks(place: Place, array: zarr.Array) -> np.ndarray:
    """Whether each chunk lacks its file, with a warning if any does.

    Zarr leaves out a chunk that holds only the fill value, so this is a doubt and no proof.
    """
    pairs = zip(array.shape, shape_of_files(array), strict=True)
    n_chunks = [ceil(length / chunk_length) for length, chunk_length in pairs]
    if not can_be_listed(place.path):
        return np.zeros(n_chunks, bool)
    files = place.files()
    file_of_chunk = chunk_naming(array)
    indices = product(*map(range, n_chunks))
    is_absent = np.fromiter((file_of_chunk(index) not in files for index in indices), bool)
    is_absent = is_absent.reshape(n_chunks)
    if is_absent.any() and array.ndim:
        first_absent = tuple(np.argwhere(is_absent)[0].tolist())
        log.warning(
            "%s lacks %d of its %d chunks, first %s. Either they hold only the fill value (%s), or "
            "the writer crashed.",
            place,
            is_absent.sum(),
            is_absent.size,
            file_of_chunk(first_absent),
            array.fill_value,
        )
    return is_absent
