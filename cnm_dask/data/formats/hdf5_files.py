"""Opening an HDF5 file, and finding its datasets and the other files that they lie in."""

import os
from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from cnm_dask.errors import InputError, require_package


def open_hdf5(path: Path, parts: Iterable[Path] = ()) -> Any:
    """Without a lock, which some file systems lack and which would stop a running solver.

    HDF5 refuses that if this process holds the file with a lock. If it holds one of the `parts`
    of a virtual dataset so, HDF5 would read that part as absent.
    """
    h5py = require_package("h5py", "hdf5", f"Reading {path.name}")
    for locking in (False, None, True):
        try:
            if h5py.h5f.get_obj_count(types=h5py.h5f.OBJ_FILE):
                for part in parts:
                    h5py.File(part, "r", locking=locking).close()
            return h5py.File(path, "r", locking=locking)
        except OSError as error:
            if locking or "locking" not in str(error) or "match" not in str(error):
                raise


def numeric_datasets(file: Any, opened: ExitStack, kinds: str = "fiubc") -> dict[str, Any]:
    """By path, also behind external links, whose files stay open as long as `opened`."""
    found = dict(_walk(file, "", opened, set()))
    return {name: dataset for name, dataset in found.items() if dataset.dtype.kind in kinds}


def file_of(node: Any) -> Path:
    return Path(node.file.filename)


def named_by(node: Any, name: str) -> Path:
    """The file that a link or a virtual dataset names, looked for where HDF5 looks."""
    own = file_of(node)
    if name == ".":
        return own
    folders = (own.parent, own.resolve().parent)
    places = [folder / part for part in (name, os.path.basename(name)) for folder in folders]
    return next((place for place in (*places, Path(name).absolute()) if place.exists()), places[0])


def files_behind(datasets: Iterable[Any]) -> list[Path]:
    """All that are read for them."""
    found: dict[Path, None] = {}
    for dataset in datasets:
        found[file_of(dataset)] = None
        found |= {named_by(dataset, name): None for name, _, _ in dataset.external or ()}
        for source in dataset.virtual_sources() if dataset.is_virtual else ():
            part = named_by(dataset, source.file_name)
            if "%b" in part.name:
                found |= dict.fromkeys(sorted(part.parent.glob(part.name.replace("%b", "*"))))
            elif part not in found and part.exists():
                with open_hdf5(part) as file:
                    inner = [file[source.dset_name]] if source.dset_name in file else []
                    found |= dict.fromkeys([part, *files_behind(inner)])
    return list(found)


def _walk(node: Any, path: str, opened: ExitStack, seen: set[Any]) -> Iterator[tuple[str, Any]]:
    """A second name for the same thing is passed over."""
    if node.id in seen:
        return
    seen.add(node.id)
    if not hasattr(node, "keys"):
        yield from [(path, node)] if hasattr(node, "shape") and node.shape is not None else []
        return
    for name in sorted(node):
        link = node.get(name, getlink=True)
        if hasattr(link, "filename"):
            if not (target := named_by(node, link.filename)).exists():
                raise InputError(
                    f"{target}, to which {name!r} in {file_of(node)} links, does not exist. "
                    "Restore it."
                )
            inner = opened.enter_context(open_hdf5(target))[link.path]
        elif hasattr(link, "path"):
            continue
        else:
            inner = node[name]
        yield from _walk(inner, f"{path}/{name}".lstrip("/"), opened, seen)
