"""An opened source, and the checks that all readers share."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import xarray as xr
from dask.utils import format_bytes

from cnm_dask.errors import InputError
from cnm_dask.runtime.paths import Location, is_remote, locate
from cnm_dask.runtime.spooling import driver_memory

# Parsing or decompressing takes a few times the size of the result.
_COPIES_WHILE_LOADING = 4


@dataclass(frozen=True)
class Source:
    dataset: xr.Dataset
    paths: tuple[Location, ...] = ()  # all that it is read from, if it was given by path
    name: str = ""
    per_file: bool = False  # whether each file is a snapshot

    @property
    def files(self) -> list[Location]:
        """The paths that the data is known to be read from."""
        if self.paths:
            targets = (path.resolve() for path in self.paths if _is_link(path))
            return [*self.paths, *targets]
        encodings = [self.dataset.encoding, *(v.encoding for v in self.dataset.variables.values())]
        return [locate(e["source"]) for e in encodings if "://" not in e.get("source", "://")]


def as_named(place: Any, storage_options: dict[str, Any] | None = None) -> Location:
    """Like `locate`, but a link to a file keeps its own name, which gives its order and format."""
    target = locate(place, storage_options)
    if is_remote(target) or not target.is_file():
        return target
    named = Path(str(place).removeprefix("file://")).expanduser()
    return named.parent.resolve() / named.name


def _is_link(path: Location) -> bool:
    return not is_remote(path) and path.is_symlink()


@contextmanager
def naming(file: object) -> Iterator[None]:
    """Whatever goes wrong in a library's reader, the user needs to know with which file."""
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception as error:
        reason = " ".join(str(error).split())[:300] or type(error).__name__
        raise InputError(
            f"{file} cannot be read ({reason}). If it is cut short or damaged, write it again or "
            "leave it out."
        ) from error


def require_loadable(file: object, size: int) -> None:
    """For formats that can only be read whole."""
    if size > (limit := driver_memory() // _COPIES_WHILE_LOADING):
        raise InputError(
            f"{file} holds {format_bytes(size)} that can only be read at once, and the limit on "
            f"this machine is {format_bytes(limit)}. Split it, or save it as Zarr, NetCDF, HDF5, "
            ".npy or MATLAB v7.3."
        )
