"""Task graphs, and where they run."""

from cnm_dask.execution.graph import FAN_IN, Graph
from cnm_dask.execution.progress import report_progress
from cnm_dask.execution.schedulers import (
    active_client,
    cluster_is_larger,
    memory_per_task,
)

__all__ = [
    "FAN_IN",
    "Graph",
    "active_client",
    "cluster_is_larger",
    "memory_per_task",
    "report_progress",
]
