"""Places on a file system or in object storage, and the few operations that differ between them."""

import glob
import os
import shutil
import uuid
from collections.abc import Iterable, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

from cnm_dask.errors import InputError, require_package

PathLike = str | os.PathLike[str]
# A `Path`, or for a URL the `upath.UPath` that mirrors its methods.
Location = Any

UNFINISHED = ".partial"  # ends the name of what is still being written
# Requests mostly wait, so more at once are quicker, at a thread and a connection each.
_REQUESTS_AT_ONCE = 16
_WEB_PROTOCOLS = ("http", "https")


def locate(place: Any, storage_options: Mapping[str, Any] | None = None) -> Location:
    """Paths become absolute, because workers may have been started in another folder."""
    if getattr(place, "protocol", "") in _WEB_PROTOCOLS:
        return _on_the_web(str(place), place.storage_options)
    if getattr(place, "protocol", "file") not in ("", "file", "local"):
        return place
    text = str(place).removeprefix("file://")
    if "://" not in text:
        return Path(text).expanduser().resolve()
    url = urlsplit(text)
    if url.password or "=" in url.query or "::" in text:
        raise InputError(
            f"The {url.scheme} URL is chained, or holds a password or a query, which would end up "
            "in logs. Give the plain URL, and the rest with `storage_options=`."
        )
    if url.scheme in _WEB_PROTOCOLS:
        return _on_the_web(text, storage_options or {})
    from upath import UPath

    # Workers write behind the driver's back, so a cached listing would be stale.
    options: dict[str, Any] = {"use_listings_cache": False, **(storage_options or {})}
    try:
        path = UPath(text.rstrip("/"), **options)
        _ = path.fs  # imports the package for this kind of URL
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


def _on_the_web(url: str, storage_options: Mapping[str, Any]) -> Location:
    for package in ("aiohttp", "requests"):
        require_package(package, "http", "Reading from a web server")
    from cnm_dask.runtime.web import WebPath

    path = WebPath(url.rstrip("/"), **storage_options)
    path.require_access()
    return path


def locate_locally(place: Any, what: str) -> Path:
    if "://" in str(place).removeprefix("file://"):
        raise InputError(f"{what} must be on a file system. Give a path, not a URL.")
    return locate(place)


def is_remote(path: Location) -> bool:
    return not isinstance(path, Path)


def can_be_listed(path: Location) -> bool:
    """A web server need not say which files it has, or when they were changed."""
    return getattr(path, "protocol", "") not in _WEB_PROTOCOLS


def make_folder(path: Location) -> None:
    """Object storage has no folders, and would take this as an order to make a bucket."""
    if not is_remote(path):
        path.mkdir(parents=True, exist_ok=True)


def children(path: Location) -> list[Location]:
    """What a folder holds, or nothing if it is no folder."""
    if not path.is_dir():
        return []
    if not is_remote(path):
        return list(path.iterdir())
    # An object that marks a folder is listed inside that folder, under the folder's name.
    names = {name.rstrip("/") for name in path.fs.ls(path.path, detail=False)}
    return [path / name.rpartition("/")[2] for name in sorted(names - {path.path.rstrip("/")})]


def files_in(path: Location) -> dict[str, tuple[Any, ...]]:
    """Each file at or below `path`, by its relative name, with what changes if it is rewritten.

    The first of those marks is its size.
    """
    if is_remote(path):
        return _objects_in(path)
    root = str(path)
    if path.is_file():
        names = [root]
    else:
        walk = os.walk(path, followlinks=True)
        names = sorted(os.path.join(folder, name) for folder, _, files in walk for name in files)
    marks = {}
    for name in filter(os.path.exists, names):  # a link may lead nowhere
        status = os.stat(name)
        relative_name = name.removeprefix(root).lstrip(os.sep).replace(os.sep, "/")
        marks[relative_name] = (status.st_size, status.st_mtime_ns, status.st_ctime_ns)
    return marks


def _objects_in(path: Location) -> dict[str, tuple[Any, ...]]:
    # Each kind of storage has only some of these.
    keys = ("size", "ETag", "etag", "LastModified", "mtime", "created")
    return {
        name.removeprefix(path.path).lstrip("/"): tuple(str(info.get(key)) for key in keys)
        for name, info in sorted(path.fs.find(path.path, detail=True).items())
        if not name.endswith("/")  # consoles and mounts mark folders with such objects
    }


def write_whole(path: Location, pieces: Iterable[Any]) -> None:
    """Write buffers to a file that is either whole or absent."""
    if is_remote(path):
        path.fs.pipe_file(path.path, b"".join(pieces))
        return
    unfinished = path.with_name(f"{path.name}.{uuid.uuid4().hex}{UNFINISHED}")
    with open(unfinished, "wb") as file:
        file.writelines(pieces)
    os.replace(unfinished, path)


def write_files(folder: Location, files: Mapping[str, Any]) -> None:
    """Write buffers by their relative names; to object storage, all at once."""
    if not is_remote(folder):
        for name, content in files.items():
            write_whole(folder / name, [content])
    elif files:
        folder.fs.pipe({f"{folder.path}/{name}": bytes(data) for name, data in files.items()})


def remove_file(path: Location) -> None:
    """It need not exist. A URL's `unlink` would take a name such as run[1] for a pattern."""
    with suppress(FileNotFoundError):
        if is_remote(path):
            path.fs.rm_file(path.path)
        else:
            path.unlink()


def remove_tree(path: Location) -> None:
    if not is_remote(path):
        shutil.rmtree(path, ignore_errors=True)
        return
    # fsspec's removal of many names at once takes u[0] for a pattern, and skips folder markers.
    names = set(path.fs.find(path.path))
    singly = {name for name in names if glob.has_magic(name) or name.endswith("/")}
    with suppress(FileNotFoundError), ThreadPoolExecutor(_REQUESTS_AT_ONCE) as pool:
        removals = pool.map(path.fs.rm_file, singly)
        if names - singly:
            path.fs.rm(sorted(names - singly))
        list(removals)  # raises their errors


def zarr_store(path: Location, read_only: bool = False, has_all_chunks: bool = False) -> Any:
    """What Zarr and xarray take as the store at this place.

    With `has_all_chunks`, a chunk that a web server lacks is an error, and not the fill value.
    """
    if not is_remote(path):
        return path
    from zarr.storage import FsspecStore

    if not can_be_listed(path):
        return FsspecStore(path.asynchronous_fs(has_all_chunks), read_only, path.path)
    # To fetch an object in several parts at once, s3fs would first ask for the size of every chunk.
    options = {"max_concurrency": 1} if path.protocol in ("s3", "s3a") else {}
    return FsspecStore.from_url(str(path), options | dict(path.storage_options), read_only)
