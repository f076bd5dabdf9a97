"""Importing this module imports what every worker needs. `head_start` has its server do so."""

import gc
import os
import signal
from importlib import import_module

from cnm_dask.runtime.head_start import KEEPS_MEMORY
from cnm_dask.runtime.imports import import_for_dense_arrays

_MODULES = ("distributed", "cnm_dask.pod", "cnm_dask.data.sources", "cnm_dask.store.writing")

# Ctrl-C reaches the server and the workers too. The command ends them, without their tracebacks.
signal.signal(signal.SIGINT, signal.SIG_IGN)
# These objects all stay, so no search for garbage, here or in a worker, need look at them.
gc.disable()
import_for_dense_arrays()
for _name in _MODULES:
    import_module(_name)
gc.freeze()
gc.enable()
if KEEPS_MEMORY in os.environ:
    import_module("cnm_dask.runtime.buffers").start_recycling()
