"""Sparing the commands imports that they have no use for, and the wait for the others."""

import sys
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from importlib import import_module

# An import keeps Python's lock this long at a time, and each call of NumPy may wait for that.
_SWITCH_SECONDS = 0.0002

_owns_process = False


def own_the_process() -> None:
    """Say that this process runs nobody else's code, as a command's does."""
    global _owns_process
    _owns_process = True


def owns_process() -> bool:
    return _owns_process


@contextmanager
def imported_meanwhile(modules: Sequence[str]) -> Iterator[None]:
    """Import these in another thread during the block, which must not import them itself.

    Two threads that import one package can get half of it, so only a command's process does this.
    """
    if not (_owns_process and modules):
        yield
        return
    from cnm_dask.runtime.blas import without_new_searches

    usual_seconds = sys.getswitchinterval()

    def import_all() -> None:
        with suppress(Exception):  # the import that needs the module will raise it again
            for name in modules:
                import_module(name)
        sys.setswitchinterval(usual_seconds)

    thread = threading.Thread(target=import_all, name="imports")
    sys.setswitchinterval(_SWITCH_SECONDS)
    with without_new_searches():
        thread.start()
        try:
            yield
        finally:
            thread.join()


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
