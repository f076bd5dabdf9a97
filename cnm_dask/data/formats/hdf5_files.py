"""Opening an HDF5 file, and finding its datasets and the other files that they lie in."""

import os
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

import numpy as np

from cnm_dask.errors import InputError, require_package

# In the names of a virtual dataset's parts, this stands for a running number.
STEP_IN_NAME = "%b"
# The attributes that tie dimension scales and datasets to each other.
_REFERENCE_LISTS = ("DIMENSION_LIST", "REFERENCE_LIST")


def open_hdf5(path: Path, parts: Iterable[Path] = ()) -> Any:
    """Open without a lock, which some file systems lack and which would stop a running solver.

    HDF5 refuses that if this process holds the file with a lock, and then we lock it likewise. If
    it holds one of the `parts` of a virtual dataset so, HDF5 would read that part as absent.
    """
    h5py = require_package("h5py", "hdf5", f"Reading {path.name}")
    for locking in (False, None, True):
        try:
            any_file_is_open = h5py.h5f.get_obj_count(types=h5py.h5f.OBJ_FILE) > 0
            if any_file_is_open:
                for part in parts:
                    h5py.File(part, "r", locking=locking).close()
            return h5py.File(path, "r", locking=locking)
        except OSError as error:
            is_lock_mismatch = "locking" in str(error) and "match" in str(error)
            if locking is True or not is_lock_mismatch:
                raise


def all_datasets(file: Any, open_files: ExitStack) -> dict[str, Any]:
    """The datasets by path, also those behind external links, whose files join `open_files`."""
    return dict(_walk(file, "", open_files, seen=set()))


def numeric_datasets(file: Any, open_files: ExitStack) -> dict[str, Any]:
    datasets = all_datasets(file, open_files)
    return {path: dataset for path, dataset in datasets.items() if holds_numbers(dataset)}


def holds_numbers(dataset: Any) -> bool:
    return dataset.dtype.kind in "fiubc"


def attributes_of(node: Any) -> dict[str, Any]:
    """The attributes that hold one number or one text, which many writers store as an array."""
    attrs: dict[str, Any] = {}
    for key in node.attrs:
        if key in _REFERENCE_LISTS:
            continue
        with suppress(OSError, TypeError):  # a type that NumPy lacks
            values = np.ravel(node.attrs[key])
            value = values.tolist()[0] if values.size == 1 else None
            if isinstance(value, bytes):
                attrs[key] = value.decode(errors="replace")
            elif isinstance(value, str | int | float):
                attrs[key] = value
    return attrs


def base_name(path: str) -> str:
    """The last part of a path within a file."""
    return path.rpartition("/")[2]


def short_names(paths: list[str]) -> dict[str, str]:
    """For each path its last part, or all of it where that would be ambiguous."""
    counts = Counter(map(base_name, paths))
    return {
        path: base_name(path) if counts[base_name(path)] == 1 else path.replace("/", "_")
        for path in paths
    }


def file_of(node: Any) -> Path:
    return Path(node.file.filename)


def find_linked_file(node: Any, name: str) -> Path:
    """The file that a link or a virtual dataset names, looked for where HDF5 looks.

    If it is nowhere, this is the first place where it should be.
    """
    parent_file = file_of(node)
    if name == ".":
        return parent_file
    folders = (parent_file.parent, parent_file.resolve().parent)
    candidates = [folder / part for part in (name, os.path.basename(name)) for folder in folders]
    candidates.append(Path(name).absolute())
    return next((path for path in candidates if path.exists()), candidates[0])


def files_behind(datasets: Iterable[Any]) -> list[Path]:
    """All files that are read for these datasets."""
    files: dict[Path, None] = {}  # a set that keeps its order
    for dataset in datasets:
        files[file_of(dataset)] = None
        for name, _, _ in dataset.external or ():
            files[find_linked_file(dataset, name)] = None
        if not dataset.is_virtual:
            continue
        for source in dataset.virtual_sources():
            part = find_linked_file(dataset, source.file_name)
            if STEP_IN_NAME in part.name:
                numbered_parts = part.parent.glob(part.name.replace(STEP_IN_NAME, "*"))
                files |= dict.fromkeys(sorted(numbered_parts))
            elif part not in files and part.exists():
                files[part] = None
                with open_hdf5(part) as file:
                    if source.dset_name in file:
                        files |= dict.fromkeys(files_behind([file[source.dset_name]]))
    return list(files)


def _walk(node: Any, path: str, open_files: ExitStack, seen: set[Any]) -> Iterator[tuple[str, Any]]:
    """The datasets at and below a node, with their paths. A second name for one is passed over."""
    import h5py

    if node.id in seen:
        return
    seen.add(node.id)
    if isinstance(node, h5py.Dataset) and node.shape is not None:
        yield path, node
    if not isinstance(node, h5py.Group):
        return
    for name in sorted(node):
        link = node.get(name, getlink=True)
        if isinstance(link, h5py.SoftLink):
            continue
        if isinstance(link, h5py.ExternalLink):
            target = find_linked_file(node, link.filename)
            if not target.exists():
                raise InputError(
                    f"{target}, to which {name!r} in {file_of(node)} links, does not exist. "
                    "Restore it."
                )
            child = open_files.enter_context(open_hdf5(target))[link.path]
        else:
            child = node[name]
        yield from _walk(child, f"{path}/{name}".lstrip("/"), open_files, seen)
