"""A message from a command that a library has crashed, which names what it was reading.

No Python code runs after a segmentation fault. So a small second process listens on a pipe, to
which the command writes what it is reading, and `faulthandler` its report of a crash. If the pipe
closes after such a report, or in the middle of a reading, the listener speaks for the command.
Each of the command's workers has a listener too.

This file is also the listener's program, and so imports only the standard library.
"""

import atexit
import faulthandler
import os
import sys
import threading
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from typing import Any

# What follows these at the start of a line: a thread, and for the first what it begins to read.
_BEGINS = "+"
_ENDS = "-"
_GOODBYE = "."
_CRASH = "Fatal Python error: "
_CRASHED_THREAD = "Current thread 0x"

# The variable of the environment that holds the command's process id. Its workers inherit it.
_COMMAND = "CNM_DASK_COMMAND_PID"

_ONE_AT_A_TIME = threading.Lock()


def speak_after_a_crash() -> None:
    """From here on, this process and those that it starts get a listener once they read."""
    os.environ[_COMMAND] = str(os.getpid())


@contextmanager
def reading(what: object) -> Iterator[None]:
    """Name `what`, should the process die within the block."""
    if _COMMAND not in os.environ:
        yield
        return
    thread = threading.get_ident()
    _tell(f"{_BEGINS}{thread} {' '.join(str(what).splitlines())}")
    try:
        yield
    finally:
        _tell(f"{_ENDS}{thread}")


def last_words(lines: Iterable[str], is_command: bool) -> str:
    """What to say once the pipe has closed after these lines. Workers are killed routinely."""
    open_readings: dict[int, list[str]] = {}
    report: list[str] = []
    last_read = ""
    for line in lines:
        thread, _, what = line[1:].rstrip("\n").partition(" ")
        if line.startswith(_GOODBYE):
            return ""
        if line.startswith(_BEGINS):
            open_readings.setdefault(int(thread), []).append(what)
            last_read = what
        elif line.startswith(_ENDS):
            open_readings[int(thread)].pop()
        else:
            report.append(line)

    causes = [line.removeprefix(_CRASH).strip() for line in report if line.startswith(_CRASH)]
    for line in report:
        if line.startswith(_CRASHED_THREAD):
            crashed = int(line.removeprefix(_CRASHED_THREAD).split()[0], 16)
            open_readings = {crashed: open_readings.get(crashed, [])}
    files = " and ".join(sorted({nested[-1] for nested in open_readings.values() if nested}))
    cure = "If it is cut short or damaged, write it again or leave it out."
    if causes and files:
        return f"Error: A library crashed ({causes[0]}) while reading {files}. {cure}\n"
    if causes:
        after = f" The last thing read was {last_read}. {cure}" if last_read else ""
        return f"{''.join(report)}Error: A library crashed ({causes[0]}).{after}\n"
    if files and is_command:
        return f"Error: The command was ended while reading {files}. Check its memory. {cure}\n"
    return ""


def _tell(line: str) -> None:
    # The command can do without a listener that cannot start, was killed or is dismissed.
    with _ONE_AT_A_TIME, suppress(OSError, ValueError):
        os.write(_listener_of(os.getpid()).stdin.fileno(), f"{line}\n".encode(errors="replace"))


@cache
def _listener_of(process_id: int) -> Any:
    import subprocess

    role = "command" if os.environ[_COMMAND] == str(process_id) else "worker"
    # A session of its own keeps from it the signals that are meant for the command.
    listener: Any = subprocess.Popen(
        [sys.executable, "-I", "-S", __file__, role],
        stdin=subprocess.PIPE,
        stdout=subprocess.DEVNULL,
        start_new_session=True,
    )
    faulthandler.enable(listener.stdin)
    atexit.register(_dismiss, listener)
    return listener


def _dismiss(listener: Any) -> None:
    faulthandler.disable()
    listener.communicate(f"{_GOODBYE}\n".encode())


if __name__ == "__main__":
    heard = (line.decode(errors="replace") for line in sys.stdin.buffer)
    sys.stderr.write(last_words(heard, is_command=sys.argv[1] == "command"))
