"""Questions to Dask and xarray that only their internals answer, each with a safe fallback."""

import sys
from contextlib import suppress
from typing import Any

import dask
from dask.callbacks import Callback


def is_in_memory(variable: Any) -> bool:
    """Whether an xarray variable is loaded. If xarray does not tell, it counts as unread.

    That costs a copy at worst, whereas the public `data` would load the variable to find out.
    """
    return bool(getattr(variable, "_in_memory", False))


def registered_callbacks() -> list[Any]:
    """The host's own Dask callbacks, such as a profiler. Unfound, they only miss our tasks."""
    return list(getattr(Callback, "active", ()))


def default_scheduler() -> Any:
    """The function with which Dask would compute, or None if nothing was chosen.

    The fallback knows the current client only. Other work then runs on threads.
    """
    if hasattr(dask.base, "get_scheduler"):
        return dask.base.get_scheduler()
    if "distributed" in sys.modules:
        with suppress(ValueError):  # there is no client
            return sys.modules["distributed"].get_client().get
    return None
