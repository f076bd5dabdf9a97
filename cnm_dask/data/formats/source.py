"""An opened source, and the checks and names that all readers share."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from numbers import Real
from pathlib import Path
from typing import Any

import xarray as xr
from dask.utils import format_bytes

from cnm_dask.errors import InputError
from cnm_dask.runtime.last_words import reading
from cnm_dask.runtime.paths import Location, is_remote, locate
from cnm_dask.runtime.spooling import driver_memory

# Parsing or decompressing takes a few times the size of the result.
_COPIES_WHILE_LOADING = 4
# A message quotes this much of a library's error, which may run to pages.
_QUOTED_CHARACTERS = 300


@dataclass(frozen=True)
class Source:
    """A dataset with where it came from."""

    dataset: xr.Dataset
    paths: tuple[Location, ...] = ()  # all that it is read from, if it was given by path
    name: str = ""
    per_file: bool = False  # whether each file is a snapshot
    only_inputs: bool = False  # whether it holds inputs, and nothing of the state
    # Reads a number from each file, which `dataset` has only as the first file's, without time.
    read_each: Callable[[str], list[Any]] | None = None

    @property
    def files(self) -> list[Location]:
        """The paths that the data is known to be read from."""
        if self.paths:
            targets = (path.resolve() for path in self.paths if _is_link(path))
            return [*self.paths, *targets]
        # xarray notes the source of what it opens.
        encodings = [self.dataset.encoding]
        encodings += [variable.encoding for variable in self.dataset.variables.values()]
        sources = [encoding["source"] for encoding in encodings if "source" in encoding]
        return [locate(source) for source in sources if "://" not in source]


def stated_numbers(dataset: xr.Dataset) -> dict[str, Real]:
    """The single numbers among its attributes, and those that a file has beside its arrays."""
    stated = dataset.attrs | dataset.encoding.get("scalars", {})
    return {name: value for name, value in stated.items() if isinstance(value, Real)}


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
        with reading(file):
            yield
    except (InputError, MemoryError):
        raise
    except Exception as error:
        reason = " ".join(str(error).split())[:_QUOTED_CHARACTERS] or type(error).__name__
        raise InputError(
            f"{file} cannot be read ({reason}). If it is cut short or damaged, write it again or "
            "leave it out."
        ) from error


def cut_short(file: object) -> InputError:
    """The error for a file that ends before its header says it does."""
    return InputError(f"{file} is cut short. Write it again, or leave it out.")


def component_dim(n_components: int) -> str:
    """The dimension of a field's components. Fields can share it only if they have as many."""
    return "component" if n_components == 3 else f"component_{n_components}"


def require_loadable(file: object, size: int) -> None:
    """Refuse a file that can only be read whole, if its `size` bytes would not fit into memory."""
    limit = driver_memory() // _COPIES_WHILE_LOADING
    if size > limit:
        raise InputError(
            f"{file} holds {format_bytes(size)} that can only be read at once, and the limit on "
            f"this machine is {format_bytes(limit)}. Split it, or save it as Zarr, NetCDF, HDF5, "
            ".npy or MATLAB v7.3."
        )
