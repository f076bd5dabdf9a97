"""A crash in a native library ends in a message."""

import os
import subprocess
import sys

import pytest

from cnm_dask.runtime.isolation import call_isolated
from cnm_dask.runtime.last_words import last_words

SCRIPT = """
import ctypes, os, resource
from cnm_dask.runtime.last_words import reading, speak_after_a_crash
resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
speak_after_a_crash()
with reading("whole.nc"):
    pass
with reading("damaged.nc"):
    {}
"""


@pytest.mark.parametrize(
    ("action", "message"),
    [
        ("ctypes.string_at(0)", "(Segmentation fault) while reading damaged.nc. If it is cut"),
        ("os.abort()", "(Aborted) while reading damaged.nc"),
        ("os._exit(1)", "ended while reading damaged.nc"),
        ("pass", ""),
    ],
)
def test_a_command_names_what_it_was_reading(action, message):
    script = SCRIPT.format(action)
    printed = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stderr
    assert message in printed if message else not printed
    assert "whole.nc" not in printed


def test_only_the_thread_that_crashed_is_blamed():
    readings = ["+1 a.nc\n", "+26 b.nc\n"]
    report = ["Fatal Python error: Bus error\n", "Current thread 0x001a (most recent call first):"]
    assert "while reading b.nc." in last_words(readings + report, is_command=False)
    assert not last_words(readings, is_command=False)


def test_the_helper_is_replaced_after_a_crash_and_prints_nothing(capfd):
    first = call_isolated(os.getpid)
    assert call_isolated(os.write, 1, b"chatter") == 7
    with pytest.raises(OSError, match="invalid literal"):
        call_isolated(int, "x")
    with pytest.warns(UserWarning, match="odd file"):
        call_isolated(exec, "import warnings; warnings.warn('odd file')")
    assert call_isolated(os.getpid) == first != os.getpid()
    with pytest.raises(ChildProcessError, match="crashed: exit code 3"):
        call_isolated(os._exit, 3)
    assert call_isolated(os.getpid) != first
    assert capfd.readouterr() == ("", "")


def test_a_busy_helper_leaves_nothing_if_its_caller_is_killed(tmp_path):
    # The helper inherits the pipe, which therefore closes only once both have ended.
    script = """
import os, subprocess, functools
from cnm_dask.runtime.isolation import call_isolated
subprocess.Popen = functools.partial(subprocess.Popen, pass_fds=[os.dup(1)])
call_isolated(exec, "import os, time; os.kill(os.getppid(), 9); time.sleep(99)")
"""
    environment = os.environ | {"TMPDIR": str(tmp_path)}
    subprocess.run([sys.executable, "-c", script], capture_output=True, env=environment, timeout=60)
    assert not list(tmp_path.iterdir())
