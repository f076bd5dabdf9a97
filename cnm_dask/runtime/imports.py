"""Sparing the commands imports that they have no use for."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from importlib import import_module


def import_for_dense_arrays() -> None:
    """Import dask.array and xarray, which would load sparse, numba and SciPy in case of need.

    Those can still be imported afterwards, but the two will not know their sparse arrays. So this
    is only for a process that runs nobody else's code.
    """
    # Should either come to need a hidden package, it is imported as usual when it is first used.
    with suppress(ImportError), _hidden("sparse"):
        with _hidden("scipy"):
            import_module("dask.array")
        # xarray looks for other kinds of array once, when it first converts one.
        import_module("xarray").Variable((), 0).to_numpy()


@contextmanager
def _hidden(package: str) -> Iterator[None]:
    """Importing the package fails within the block, unless it is loaded already."""
    if package in sys.modules:
        yield
        return
    sys.modules[package] = None  # type: ignore[assignment]
    try:
        yield
    finally:
        del sys.modules[package]
