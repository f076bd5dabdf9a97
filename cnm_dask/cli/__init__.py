"""The `cnm-dask` command: argument parsing and printing only."""

import gc
import sys

from cnm_dask.runtime.cluster import unwinding_on_signals


def main() -> None:
    # Imports make a million objects that all stay. Searching them for garbage, again and again
    # and once more at exit, takes a second.
    gc.set_threshold(100_000)
    from cnm_dask.cli.commands import app
    from cnm_dask.cli.groups import narrow

    narrow(app, sys.argv[1:])
    try:
        with unwinding_on_signals():
            app(prog_name="cnm-dask")
    finally:
        gc.freeze()
