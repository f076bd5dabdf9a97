"""One writer at a time: by a lock where the file system has them, and by a lease everywhere.

A lease is a small file that its holder keeps renewing. It is all that object storage can offer,
and it lets a machine without locks see a writer that has them, and the other way round.

The file holds the JSON list [host, process id, time of renewal], followed by "locked" if its holder
also has the lock.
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

# A lease outlasts several missed renewals, so that a busy writer keeps it. A longer lapse makes
# other machines wait longer after a writer was killed.
_RENEWAL_SECONDS = 15
_LAPSE_SECONDS = 120
# The time that a writer gets between creating the file and writing its name into it.
_SIGNING_SECONDS = 1
# 524 is the kernel's own ENOTSUPP, which Cray's DVS lets through.
_NO_LOCKS = (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP, errno.ENOTSUP, 524)


@contextmanager
def sole_writer(lock: Location) -> Iterator[Callable[[], bool]]:
    """Become the only writer, or raise BlockingIOError if there is another.

    It gives a function that tells whether this process is still the only one.
    """
    if is_remote(lock):
        with _lease(lock, has_lock=False) as is_held:
            yield is_held
    else:
        with open(lock, "ab") as file:
            has_lock = _try_lock(file)
            with _lease(lock.with_name("lease"), has_lock) as is_held:
                yield is_held


def _try_lock(file: Any) -> bool:
    """False if the system has no locks. Raises BlockingIOError if another process has this one."""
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
            os.path.dirname(file.name),
            _LAPSE_SECONDS,
        )
        return False
    return True


@contextmanager
def _lease(path: Location, has_lock: bool) -> Iterator[Callable[[], bool]]:
    """Take the lease, and renew it on a thread until the block ends."""
    holder = [socket.gethostname(), os.getpid()]
    released = threading.Event()

    def signature() -> bytes:
        record = [*holder, time.time()]
        if has_lock:
            record.append("locked")
        return json.dumps(record).encode()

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
    keeper = threading.Thread(target=renew, daemon=True)
    keeper.start()
    try:
        yield is_held
    finally:
        released.set()
        keeper.join()
        if is_held():
            remove_file(path)


def _is_in_force(path: Location, has_lock: bool) -> bool:
    """Whether the lease of another writer is recent, and that writer may still be alive."""
    if not _read(path):
        time.sleep(_SIGNING_SECONDS)  # its writer is about to sign, or died before that
    record = _read(path)
    if not record:
        return False
    host, pid, renewed, *had_lock = record
    lost_its_lock = has_lock and bool(had_lock)  # which this process could not have taken otherwise
    has_died = lost_its_lock or (host == socket.gethostname() and not psutil.pid_exists(pid))
    return not has_died and time.time() - renewed < _LAPSE_SECONDS


def _read(path: Location) -> list[Any]:
    """The lease's record, which is empty if the file is absent or not yet signed."""
    try:
        return json.loads(path.fs.cat_file(path.path) if is_remote(path) else path.read_bytes())
    except (FileNotFoundError, ValueError):
        return []


def _create(path: Location, content: bytes) -> None:
    """Create the file only if there is none, so that just one of two writers succeeds."""
    try:
        if is_remote(path):
            path.fs.pipe_file(path.path, content, mode="create")
        else:
            with open(path, "xb") as file:
                file.write(content)
    except FileExistsError:
        raise BlockingIOError from None
