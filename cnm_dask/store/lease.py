"""A lock for object storage, which has none: an object that its holder keeps renewing."""

import json
import os
import socket
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import psutil

from cnm_dask.base.paths import Location

_RENEWAL_SECONDS = 15
_LAPSE_SECONDS = 120


@contextmanager
def lease(path: Location) -> Iterator[None]:
    """Raises BlockingIOError if another writer holds it."""
    if path.exists():
        host, pid, renewed = json.loads(path.read_bytes())
        has_died = host == socket.gethostname() and not psutil.pid_exists(pid)
        if not has_died and time.time() - renewed < _LAPSE_SECONDS:
            raise BlockingIOError
        path.unlink(missing_ok=True)
    try:
        _sign(path, "create")
    except FileExistsError:
        raise BlockingIOError from None

    def renew() -> None:
        while not released.wait(_RENEWAL_SECONDS):
            with suppress(OSError):
                _sign(path, "overwrite")

    released, keeper = threading.Event(), threading.Thread(target=renew, daemon=True)
    keeper.start()
    try:
        yield
    finally:
        released.set()
        keeper.join()
        path.unlink(missing_ok=True)


def _sign(path: Location, mode: str) -> None:
    holder = [socket.gethostname(), os.getpid(), time.time()]
    path.fs.pipe_file(path.path, json.dumps(holder).encode(), mode=mode)
