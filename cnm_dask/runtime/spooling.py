"""Tables with a row for each snapshot, kept on the driver's disk if they outgrow its memory.

Such a table is a memory-mapped array, so code that takes it some rows or a column at a time works
on either kind.
"""

import shutil
import tempfile
from collections.abc import Iterator
from math import prod
from pathlib import Path
from typing import Any

import dask
import numpy as np
import xarray as xr
from dask.utils import format_bytes

from cnm_dask.errors import InputError
from cnm_dask.runtime.internals import is_in_memory
from cnm_dask.runtime.limits import usable_memory

# Rows are taken 16 MB at a time: little to hold, and much beside the overhead of a call.
_SPAN_VALUES = 2_000_000
# A fit holds a few such tables at once, beside everything else.
_TABLES_IN_MEMORY = 12
# The rest of the limit is left to the interpreter and to what is not counted.
_DRIVER_SHARE = 0.75


def driver_memory() -> int:
    """The bytes that this process may count on."""
    return int(_DRIVER_SHARE * usable_memory())


def temporary_folder() -> Path:
    folder = Path(dask.config.get("temporary-directory", None) or tempfile.gettempdir()).resolve()
    folder.mkdir(parents=True, exist_ok=True)
    return folder


def allocate(shape: tuple[int, ...]) -> np.ndarray:
    """An unfilled float64 table."""
    size = 8 * prod(shape)
    if size * _TABLES_IN_MEMORY <= driver_memory():
        return np.empty(shape)
    folder = temporary_folder()
    if size > shutil.disk_usage(folder).free:
        raise InputError(
            f"The coefficients take {format_bytes(size)}, too much for this machine's memory and "
            f"for {folder}. Lower `rank=`, or set TMPDIR to a folder on a larger disk."
        )
    # The file has no name, so it goes when the array does, even after a kill.
    with tempfile.TemporaryFile(dir=folder) as file:
        return np.memmap(file, np.float64, "w+", shape=shape, order="F").view(np.ndarray)


def is_spooled(table: Any) -> bool:
    """Whether this is a table on disk, or a view of one."""
    while isinstance(table, np.ndarray) and not isinstance(table, np.memmap):
        table = table.base
    return isinstance(table, np.memmap)


def row_spans(table: Any) -> Iterator[slice]:
    """Slices that take a table some rows at a time."""
    step = max(1, _SPAN_VALUES // table.shape[1])
    return (slice(start, min(start + step, len(table))) for start in range(0, len(table), step))


def gathered(variable: xr.Variable) -> np.ndarray:
    """The values of a table that may still be in a store."""
    if is_in_memory(variable):
        return variable.values
    table = allocate(variable.shape)
    for span in row_spans(table):
        table[span] = variable[span].values
    return table


def in_chunks(table: np.ndarray) -> Any:
    """A Dask array for this process's threads. Dask's `from_array` would copy the whole table."""
    import dask.array as da

    def rows(span: slice) -> np.ndarray:
        return np.ascontiguousarray(table[span])

    read = dask.delayed(rows, pure=False)
    chunks = [
        da.from_delayed(read(span), table[span].shape, table.dtype) for span in row_spans(table)
    ]
    return da.concatenate(chunks)
