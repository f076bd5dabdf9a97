"""Cluster-based network modeling for fields too large for memory.

The names in `__all__` are public. Every module but `plots` and `systems` is internal.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from cnm_dask._version import __version__
from cnm_dask.errors import ClusterError, InputError

if TYPE_CHECKING:
    from cnm_dask import plots, systems
    from cnm_dask.compute import cluster
    from cnm_dask.embedding import delay_coordinates, derivative_coordinates
    from cnm_dask.model import CNM, POD, CNMc
    from cnm_dask.network import MarkovModel, Network
    from cnm_dask.sources.series import open_files
    from cnm_dask.workflows.conversion import convert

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
    "open_files",
    "plots",
    "systems",
]

# Imported on first use, so that `cnm-dask --help` and worker start-up stay quick.
_HOMES = {
    "CNM": "model",
    "CNMc": "model",
    "POD": "model",
    "MarkovModel": "network",
    "Network": "network",
    "cluster": "compute",
    "convert": "workflows.conversion",
    "open_files": "sources.series",
    "delay_coordinates": "embedding",
    "derivative_coordinates": "embedding",
}


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(import_module(f"cnm_dask.{_HOMES[name]}"), name)
    if name in __all__:
        return import_module(f"cnm_dask.{name}")
    raise AttributeError(f"module 'cnm_dask' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
