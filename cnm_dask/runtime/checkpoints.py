"""Finished pieces of work, kept in files so that an interrupted run can go on."""

import io
import zipfile
from dataclasses import dataclass
from typing import Any

import numpy as np

from cnm_dask.runtime.paths import Location, children, make_folder, remove_tree, write_whole

# What reading a file raises if it is missing or cut short.
_DAMAGED = (OSError, ValueError, EOFError, zipfile.BadZipFile)


@dataclass(frozen=True)
class Checkpoints:
    """Named sets of arrays in a folder. Without a folder nothing is kept or found.

    One that a crash has damaged counts as absent, and is simply computed again.
    """

    folder: Location | None = None

    def has(self, name: str) -> bool:
        if self.folder is None:
            return False
        try:
            with (self.folder / f"{name}.npz").open("rb") as file, zipfile.ZipFile(file) as archive:
                return archive.testzip() is None
        except _DAMAGED:
            return False

    def load(self, name: str) -> dict[str, np.ndarray] | None:
        if self.folder is None:
            return None
        try:
            with (self.folder / f"{name}.npz").open("rb") as file, np.load(file) as archive:
                return dict(archive)
        except _DAMAGED:
            return None

    def save(self, name: str, **arrays: Any) -> None:
        if self.folder is not None:
            content = io.BytesIO()
            np.savez(content, **arrays)
            write_whole(self.folder / f"{name}.npz", [content.getbuffer()])


def claim(parent: Location, identity: str) -> Location:
    """The folder for the work `identity`. What other work left in `parent` is stale, and goes."""
    for entry in children(parent):
        if entry.name != identity:
            remove_tree(entry)
    make_folder(parent / identity)
    return parent / identity
