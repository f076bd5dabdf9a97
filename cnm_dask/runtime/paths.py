"""Places on a file system or in object storage, and the few operations that differ between them."""

import os
import shutil
import uuid
from collections.abc import Iterable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

from cnm_dask.errors import InputError

PathLike = str | os.PathLike[str]
# A `Path`, or for a URL the `upath.UPath` that mirrors its methods.
Location = Any


def locate(place: Any, storage_options: Mapping[str, Any] | None = None) -> Location:
    """Paths become absolute, because workers may have been started in another folder."""
    if getattr(place, "protocol", "file") not in ("", "file", "local"):
        return place
    text = str(place).removeprefix("file://")
    if "://" not in text:
        return Path(text).expanduser().resolve()
    url = urlsplit(text)
    if url.password or "=" in url.query or "::" in text:
        raise InputError(
            f"The {url.scheme} URL is chained, or holds a password or a query, which would end up "
            "in logs. Give the plain URL, and the rest with --storage-option (storage_options)."
        )
    from upath import UPath

    # Workers write behind the driver's back, so a cached listing would be stale.
    options: dict[str, Any] = {"use_listings_cache": False, **(storage_options or {})}
    try:
        path = UPath(text.rstrip("/"), **options)
        _ = path.fs
    except (ImportError, ValueError) as error:
        cure = "pip install 'cnm-dask[s3]'" if url.scheme == "s3" else "Install its fsspec package"
        raise InputError(f"{url.scheme}:// URLs cannot be opened ({error}). {cure}.") from None
    try:
        path.exists()
    except Exception as error:  # each fsspec package has errors of its own
        raise InputError(
            f"{path} cannot be reached ({type(error).__name__}). Check the credentials, the "
            "endpoint and the names of the storage options."
        ) from None
    return path


def locate_locally(place: Any, what: str) -> Path:
    if "://" in str(place).removeprefix("file://"):
        raise InputError(f"{what} must be on a file system. Give a path, not a URL.")
    return locate(place)


def is_remote(path: Location) -> bool:
    return not isinstance(path, Path)


def make_folder(path: Location) -> None:
    """Object storage has no folders, and would take this as an order to make a bucket."""
    if not is_remote(path):
        path.mkdir(parents=True, exist_ok=True)


def children(path: Location) -> list[Location]:
    return list(path.iterdir()) if path.is_dir() else []


def files_in(path: Location) -> dict[str, tuple[Any, ...]]:
    """Each file at or below `path`, by its relative name, with what changes if it is rewritten."""
    if is_remote(path):
        marks = ("size", "ETag", "etag", "LastModified", "mtime", "created")
        return {
            name.removeprefix(path.path).lstrip("/"): tuple(str(info.get(mark)) for mark in marks)
            for name, info in sorted(path.fs.find(path.path, detail=True).items())
        }
    walk, root = os.walk(path, followlinks=True), str(path)
    names = sorted(os.path.join(folder, name) for folder, _, names in walk for name in names)
    return {
        name.removeprefix(root).lstrip(os.sep).replace(os.sep, "/"): (
            status.st_size,
            status.st_mtime_ns,
            status.st_ctime_ns,
        )
        for name in ([root] if path.is_file() else filter(os.path.exists, names))
        for status in [os.stat(name)]
    }


def write_whole(path: Location, pieces: Iterable[Any]) -> None:
    """Write buffers to a file that is either whole or absent."""
    if is_remote(path):
        path.fs.pipe_file(path.path, b"".join(pieces))
        return
    unfinished = path.with_name(f"{path.name}.{uuid.uuid4().hex}")
    with open(unfinished, "wb") as file:
        file.writelines(pieces)
    os.replace(unfinished, path)


def remove_tree(path: Location) -> None:
    if not is_remote(path):
        shutil.rmtree(path, ignore_errors=True)
    elif names := path.fs.find(path.path):
        with suppress(FileNotFoundError):
            path.fs.rm(names)


def zarr_store(path: Location, read_only: bool = False) -> Any:
    if not is_remote(path):
        return path
    from zarr.storage import FsspecStore

    return FsspecStore.from_url(str(path), dict(path.storage_options), read_only=read_only)
