"""One writer at a time: by a lock where the file system has them, and by a lease everywhere.

A lease is a small file that its holder keeps renewing. It is all that object storage can offer,
and it lets a machine without locks see a writer that has them, and the other way round.

The file holds the JSON list [host, process id, time of renewal], followed by "locked" if its holder
also has the lock. Many cluster file systems grant a lock on each host separately, so a free lock
says nothing about a writer on another host. Nor need that host's clock agree with ours, so a lease
that looks old is taken over only once it has been seen to stand still.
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
from pathlib import Path
from typing import Any, NamedTuple

import psutil

from cnm_dask.runtime.paths import Location, is_remote, remove_file, write_whole

log = logging.getLogger(__name__)

# A lease outlasts many missed renewals, so that a busy writer keeps it. A longer lapse makes
# other machines wait longer after a writer was killed.
_RENEWAL_SECONDS = 5
_LAPSE_SECONDS = 120
# A lease that looks old is watched for over two renewals, which delays each takeover by as much.
_WATCH_SECONDS = 12
_LOOKS_PER_WATCH = 24
# The time that a writer gets between creating the file and writing its name into it.
_SIGNING_SECONDS = 1
# 524 is the kernel's own ENOTSUPP, which Cray's DVS lets through.
_NO_LOCKS = (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP, errno.ENOTSUP, 524)
# Linux draws this anew at each start, so it tells machines of one name apart.
_BOOT_ID = Path("/proc/sys/kernel/random/boot_id")


class _Lease(NamedTuple):
    host: str
    pid: int
    renewed: float  # by the clock of its host
    has_lock: bool


class LeasedError(BlockingIOError):
    """Another writer has the lease. The message says who, and until when."""


@contextmanager
def sole_writer(lock: Location) -> Iterator[Callable[[], bool]]:
    """Become the only writer, or raise BlockingIOError if there is another.

    It gives a function that tells whether this process is still the only one. The error is a
    `LeasedError` if the other writer is known only by its lease.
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
    holder = (_this_host(), os.getpid())
    released = threading.Event()

    def signature() -> bytes:
        record = [*holder, time.time()]
        if has_lock:
            record.append("locked")
        return json.dumps(record).encode()

    def is_held() -> bool:
        lease = _read(path)
        return lease is not None and (lease.host, lease.pid) == holder

    def renew() -> None:
        while not released.wait(_RENEWAL_SECONDS):
            with suppress(Exception):  # each fsspec package has errors of its own
                if is_held():
                    write_whole(path, [signature()])

    if path.exists():
        _require_abandoned(path, has_lock)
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


def _require_abandoned(path: Location, has_lock: bool) -> None:
    """Raise a LeasedError if the writer who has the lease may still be alive."""
    lease = _read(path)
    if lease is None:
        time.sleep(_SIGNING_SECONDS)  # its writer is about to sign, or died before that
        lease = _read(path)
    if lease is None or _has_died_here(lease, has_lock):
        return
    # A time in the future is no more to be trusted than one in the past.
    is_recent = abs(time.time() - lease.renewed) < _LAPSE_SECONDS
    if is_recent or _is_being_renewed(path, lease):
        raise LeasedError(
            f"It is process {lease.pid} on {lease.host.partition('/')[0]}. If that was killed, its "
            f"lease lapses after {_LAPSE_SECONDS} s."
        )


def _has_died_here(lease: _Lease, has_lock: bool) -> bool:
    """Whether the lease is that of a process on this machine which has ended."""
    # Earlier releases signed with the name alone.
    if lease.host not in (_this_host(), socket.gethostname()):
        return False
    if has_lock and lease.has_lock:
        return True  # this process could not have taken the lock otherwise
    try:
        return psutil.Process(lease.pid).status() == psutil.STATUS_ZOMBIE
    except psutil.Error as error:
        return isinstance(error, psutil.NoSuchProcess)


def _is_being_renewed(path: Location, lease: _Lease) -> bool:
    """Watch the file, which takes no agreement between clocks."""
    log.info("Watching for %d s whether the last writer is still at work.", _WATCH_SECONDS)
    for _ in range(_LOOKS_PER_WATCH):
        time.sleep(_WATCH_SECONDS / _LOOKS_PER_WATCH)
        if _read(path) != lease:
            return True
    return False


def _this_host() -> str:
    try:
        return f"{socket.gethostname()}/{_BOOT_ID.read_text().strip()}"
    except OSError:
        return socket.gethostname()


def _read(path: Location) -> _Lease | None:
    """None if the file is absent, damaged or not yet signed."""
    try:
        content = path.fs.cat_file(path.path) if is_remote(path) else path.read_bytes()
        host, pid, renewed, *locked = json.loads(content)
        return _Lease(str(host), int(pid), float(renewed), bool(locked))
    except (FileNotFoundError, TypeError, ValueError):
        return None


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
