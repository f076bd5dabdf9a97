"""Cluster-based network modeling for fields too large for memory.

`CNM` learns a model from snapshots, and simulates and forecasts with it. `POD` is its first stage
alone, and `CNMc` predicts a model for another operating condition. `inspect` shows how your files
are read, `cluster` starts Dask workers, and `plots` draws the results.

The names in `__all__` are public. Every module but `plots` and `systems` is internal.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from cnm_dask.__about__ import __version__
from cnm_dask.errors import ClusterError, InputError

if TYPE_CHECKING:
    from cnm_dask import plots, systems
    from cnm_dask.data.embedding import delay_coordinates, derivative_coordinates
    from cnm_dask.data.formats.series import open_files
    from cnm_dask.dynamics.markov import MarkovModel
    from cnm_dask.dynamics.network.table import Network
    from cnm_dask.estimators.cnm import CNM
    from cnm_dask.estimators.cnmc import CNMc
    from cnm_dask.estimators.pod import POD
    from cnm_dask.preparation.conversion import convert
    from cnm_dask.preparation.inspection import inspect
    from cnm_dask.runtime.cluster import cluster
    from cnm_dask.runtime.progress import show_progress

__all__ = [
    "CNM",
    "POD",
    "CNMc",
    "ClusterError",
    "InputError",
    "MarkovModel",
    "Network",
    "__version__",
    "cluster",
    "convert",
    "delay_coordinates",
    "derivative_coordinates",
    "inspect",
    "open_files",
    "plots",
    "show_progress",
    "systems",
]

# Imported on first use, so that `cnm-dask --help` and worker start-up stay quick.
_HOMES = {
    "CNM": "estimators.cnm",
    "CNMc": "estimators.cnmc",
    "POD": "estimators.pod",
    "MarkovModel": "dynamics.markov",
    "Network": "dynamics.network.table",
    "cluster": "runtime.cluster",
    "show_progress": "runtime.progress",
    "convert": "preparation.conversion",
    "inspect": "preparation.inspection",
    "open_files": "data.formats.series",
    "delay_coordinates": "data.embedding",
    "derivative_coordinates": "data.embedding",
}


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(import_module(f"cnm_dask.{_HOMES[name]}"), name)
    if name in __all__:
        return import_module(f"cnm_dask.{name}")
    raise AttributeError(f"module 'cnm_dask' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
