"""One writer at a time: by a lock where the file system has them, and by a lease everywhere.

A lease is a small file that its holder keeps renewing. It is all that object storage can offer,
and it lets a machine without locks see a writer that has them, and the other way round.
"""

import errno
import json
import logging
import os
import socket
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

import psutil

from cnm_dask.runtime.paths import Location, is_remote, remove_file, write_whole

log = logging.getLogger(__name__)

_RENEWAL_SECONDS = 15
_LAPSE_SECONDS = 120
_SIGNING_SECONDS = 1
# 524 is the kernel's own ENOTSUPP, which Cray's DVS lets through.
_NO_LOCKS = (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP, errno.ENOTSUP, 524)


@contextmanager
def sole_writer(lock: Location) -> Iterator[Callable[[], bool]]:
    """Raises BlockingIOError if there is another. Gives a test of whether that is still so."""
    if is_remote(lock):
        with _lease(lock, has_lock=False) as is_held:
            yield is_held
    else:
        with open(lock, "ab") as file, _lease(lock.with_name("lease"), _try_lock(file)) as is_held:
            yield is_held


def _try_lock(file: Any) -> bool:
    if sys.platform == "win32":
        return False
    import fcntl

    try:
        fcntl.flock(file.fileno(), fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        if error.errno not in _NO_LOCKS:
            raise
        log.warning(
            "The file system of %s has no locks, so a lease file keeps other writers out. If this "
            "run is killed, other machines must wait %d s before they write there.",
            *(os.path.dirname(file.name), _LAPSE_SECONDS),
        )
        return False
    return True


@contextmanager
def _lease(path: Location, has_lock: bool) -> Iterator[Callable[[], bool]]:
    holder = [socket.gethostname(), os.getpid()]

    def signature() -> bytes:
        return json.dumps([*holder, time.time()] + ["locked"] * has_lock).encode()

    def is_held() -> bool:
        return _read(path)[:2] == holder

    def renew() -> None:
        while not released.wait(_RENEWAL_SECONDS):
            with suppress(OSError):
                if is_held():
                    write_whole(path, [signature()])

    if path.exists():
        if _is_in_force(path, has_lock):
            raise BlockingIOError
        remove_file(path)
    _create(path, signature())
    released, keeper = threading.Event(), threading.Thread(target=renew, daemon=True)
    keeper.start()
    try:
        yield is_held
    finally:
        released.set()
        keeper.join()
        if is_held():
            remove_file(path)


def _is_in_force(path: Location, has_lock: bool) -> bool:
    if not _read(path):
        time.sleep(_SIGNING_SECONDS)  # its writer is about to sign, or died before that
    if not (record := _read(path)):
        return False
    host, pid, renewed, *had_lock = record
    has_died = (has_lock and had_lock) or (
        host == socket.gethostname() and not psutil.pid_exists(pid)
    )
    return not has_died and time.time() - renewed < _LAPSE_SECONDS


def _read(path: Location) -> list[Any]:
    try:
        return json.loads(path.fs.cat_file(path.path) if is_remote(path) else path.read_bytes())
    except (FileNotFoundError, ValueError):
        return []


def _create(path: Location, content: bytes) -> None:
    try:
        if is_remote(path):
            path.fs.pipe_file(path.path, content, mode="create")
        else:
            with open(path, "xb") as file:
                file.write(content)
    except FileExistsError:
        raise BlockingIOError from None
