"""The `cnm-dask` command: argument parsing and printing only."""

import gc
import sys

from cnm_dask.runtime.cluster import unwinding_on_signals
from cnm_dask.runtime.imports import own_the_process

# Python collects garbage after so many new objects. A larger number lets cycles hold memory longer.
_OBJECTS_PER_COLLECTION = 100_000


def main() -> None:
    # Imports make a million objects that all stay. Searching them for garbage, again and again
    # and once more at exit, takes a second.
    gc.set_threshold(_OBJECTS_PER_COLLECTION)
    own_the_process()
    from cnm_dask.cli.commands import app
    from cnm_dask.cli.groups import narrow
    from cnm_dask.runtime.last_words import speak_after_a_crash

    speak_after_a_crash()
    narrow(app, sys.argv[1:])
    try:
        with unwinding_on_signals():
            app(prog_name="cnm-dask")
    finally:
        gc.freeze()
