"""The folder in which the driver and the workers exchange files, and the room on disks."""

import io
import os
import shutil
import uuid
import weakref
from collections.abc import Iterator
from contextlib import contextmanager
from math import inf

import numpy as np
import xxhash
from dask.task_spec import Task
from dask.utils import format_bytes

from cnm_dask.errors import InputError
from cnm_dask.runtime.paths import Location, is_remote, make_folder, remove_tree, write_whole
from cnm_dask.runtime.preflight import require_access
from cnm_dask.runtime.spooling import temporary_folder


class Scratch:
    """`reserved` bytes of its disk are needed for the output."""

    def __init__(self, path: Location, reserved: int = 0) -> None:
        self.path = path
        self.reserved = reserved

    @classmethod
    def temporary(cls, parent: Location | None) -> "Scratch":
        """One that lasts as long as a graph or a `Blocks` on the driver refers to it."""
        scratch = cls((parent or temporary_folder()) / f"cnm-dask-staged-{uuid.uuid4().hex}")
        make_folder(scratch.path)
        weakref.finalize(scratch, remove_tree, scratch.path)
        require_access([], [scratch.path])
        return scratch

    def park(self, values: np.ndarray) -> Task:
        """Save an array, and give the graph argument that loads it."""
        content = io.BytesIO()
        np.save(content, values)
        path = self.path / f"{xxhash.xxh3_128_hexdigest(content.getbuffer())}.npy"
        if not path.exists():
            write_whole(path, [content.getbuffer()])
        return Task(None, _unpark, path)


@contextmanager
def shared_folder(folder: Location) -> Iterator[None]:
    """Explain a missing file as a folder that the workers do not share."""
    try:
        yield
    except FileNotFoundError:
        raise InputError(
            f"A worker cannot find the scratch folder {folder} or a file in it. Set `scratch=` "
            "to a folder that the driver and all workers share."
        ) from None


def free_bytes(folder: Location) -> float:
    return inf if is_remote(folder) else shutil.disk_usage(_existing(folder)).free


def on_one_disk(first: Location, second: Location) -> bool:
    if is_remote(first) or is_remote(second):
        return False
    return os.stat(_existing(first)).st_dev == os.stat(_existing(second)).st_dev


def require_disk(folder: Location, size: float) -> None:
    """The folder need not exist yet."""
    free = free_bytes(folder)
    if size > free:
        raise InputError(
            f"This needs {format_bytes(int(size))} on the disk of {_existing(folder)}, which has "
            f"{format_bytes(int(free))} free. Make room, or put the output or `scratch=` on a "
            "larger disk."
        )


def _existing(folder: Location) -> Location:
    """The folder, or its nearest parent that exists."""
    return next(path for path in (folder, *folder.parents) if path.exists())


def _unpark(path: Location) -> np.ndarray:
    with shared_folder(path.parent):
        return np.load(io.BytesIO(path.read_bytes()))
