"""Calls into a native library that may crash, made in a helper process.

Each process starts at most one helper, at its first such call, and keeps it. The helper is a fresh
interpreter that imports only what the calls need. Unlike one of `multiprocessing`, it does not
import the user's script again, and a daemonic Dask worker may start it. What the library prints
goes to a temporary file, and not to the user's terminal.
"""

import atexit
import os
import pickle
import shutil
import signal
import subprocess
import sys
import tempfile
import threading
import time
import warnings
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from typing import Any, BinaryIO, TypeVar

from cnm_dask.errors import InputError

Result = TypeVar("Result")
# The result, the error, and the text, file and line of each warning.
Answer = tuple[Any, Exception | None, list[tuple[str, str, int]]]

_PROGRAM = (
    f"import sys; sys.path[:] = sys.argv[2:]; from {__name__} import serve; serve(sys.argv[1])"
)
# A library's last words are looked for in this much of the end of what it has printed.
_TAIL_BYTES = 200
# A helper that has closed its pipe is ending. It is killed if that takes longer than this.
_SECONDS_TO_END = 10
# A busy helper outlives a caller that was killed by at most this long.
_SECONDS_BETWEEN_LOOKS = 0.5

_ONE_AT_A_TIME = threading.Lock()
# Where `warnings` notes which it has shown, so that each is shown once.
_SHOWN_WARNINGS: dict[Any, Any] = {}


class _Helper:
    def __init__(self) -> None:
        self._owner = os.getpid()
        self._printed = tempfile.TemporaryFile()  # noqa: SIM115
        self._scratch = tempfile.TemporaryDirectory()  # so that a crash leaves no files behind
        self._process: Any = subprocess.Popen(
            [sys.executable, "-c", _PROGRAM, self._scratch.name, *map(os.path.abspath, sys.path)],
            env=os.environ | {"TMPDIR": self._scratch.name},
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=self._printed,
        )
        atexit.register(self.stop)

    @property
    def has_ended(self) -> bool:
        return self._process.poll() is not None

    def exchange(self, request: bytes) -> Answer:
        """Send a pickled call, and wait for its result or its error."""
        self._printed.seek(0)
        self._printed.truncate()
        try:
            self._process.stdin.write(request)
            self._process.stdin.flush()
            return pickle.load(self._process.stdout)
        except (EOFError, OSError, pickle.UnpicklingError):
            raise ChildProcessError(self._cause_of_end()) from None

    def stop(self) -> None:
        if os.getpid() != self._owner:  # a forked process inherits what is to run at exit
            return
        atexit.unregister(self.stop)
        self._process.kill()
        self._process.wait()
        for file in (self._process.stdin, self._process.stdout, self._printed):
            with suppress(OSError):
                file.close()
        self._scratch.cleanup()

    def _cause_of_end(self) -> str:
        code = self._process.wait(_SECONDS_TO_END)
        cause = signal.strsignal(-code) if code < 0 else f"exit code {code}"
        if cause == "Killed":
            return "its reader was killed, perhaps for lack of memory"
        size = self._printed.seek(0, os.SEEK_END)
        self._printed.seek(max(0, size - _TAIL_BYTES))
        last_lines = self._printed.read().decode(errors="replace").strip().splitlines()[-1:]
        return ": ".join(["the library that reads it crashed", str(cause), *last_lines])


def call_isolated(function: Callable[..., Result], *arguments: Any) -> Result:
    """Call a module's function in the helper. If that dies of it, raise `ChildProcessError`."""
    request = pickle.dumps((function, arguments))
    with _ONE_AT_A_TIME:
        helper = _helper_of(os.getpid())
        if helper.has_ended:
            _discard(helper)
            helper = _helper_of(os.getpid())
        try:
            result, error, warned = helper.exchange(request)
        except BaseException:
            # Also after an interrupt, since the next call would get this one's answer.
            _discard(helper)
            raise
    for text, file, line in warned:
        warnings.warn_explicit(text, UserWarning, file, line, registry=_SHOWN_WARNINGS)
    if error:
        raise error
    return result


def serve(scratch: str) -> None:
    """The helper's program: answer calls until the other process closes the pipe or ends."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    threading.Thread(target=_end_with, args=(os.getppid(), scratch), daemon=True).start()
    # A caller that is killed, as workers are, cannot remove the folder itself.
    atexit.register(shutil.rmtree, scratch, ignore_errors=True)
    with (
        os.fdopen(sys.stdin.fileno(), "rb") as requests,
        os.fdopen(os.dup(sys.stdout.fileno()), "wb") as answers,
    ):
        os.dup2(sys.stderr.fileno(), sys.stdout.fileno())
        while requests.peek(1):
            pickle.dump(_answer(requests), answers, pickle.HIGHEST_PROTOCOL)
            answers.flush()


def _end_with(caller: int, scratch: str) -> None:
    """A call that hangs would never see that the pipe has closed."""
    while os.getppid() == caller:
        time.sleep(_SECONDS_BETWEEN_LOOKS)
    shutil.rmtree(scratch, ignore_errors=True)
    os._exit(1)


def _answer(requests: BinaryIO) -> Answer:
    try:
        function, arguments = pickle.load(requests)
        with warnings.catch_warnings(record=True) as caught:
            result = function(*arguments)
        return result, None, [(str(each.message), each.filename, each.lineno) for each in caught]
    except (InputError, MemoryError) as error:
        return None, error, []
    except Exception as error:
        # A library's own class of error might not survive pickling.
        return None, OSError(str(error) or type(error).__name__), []


@cache
def _helper_of(process_id: int) -> _Helper:
    """By the id of the calling process, since a forked one must not share its parent's pipes."""
    return _Helper()


def _discard(helper: _Helper) -> None:
    helper.stop()
    _helper_of.cache_clear()
