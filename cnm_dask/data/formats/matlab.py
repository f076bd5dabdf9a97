"""MATLAB files. Axes keep MATLAB's order, and the fields of a struct count as variables.

A cell array of equal arrays, or a field of a struct array, becomes one array with the cells along
its first axis.
"""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from functools import partial
from math import prod
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from cnm_dask.data.formats.arrays import from_named_arrays
from cnm_dask.data.formats.hdf5_arrays import lazy_dataset, short_names
from cnm_dask.data.formats.hdf5_files import numeric_datasets, open_hdf5
from cnm_dask.data.formats.lazy import Key, LazyArray
from cnm_dask.data.formats.source import require_loadable
from cnm_dask.data.roles import names
from cnm_dask.data.roles.role import Role, state_role, with_unread
from cnm_dask.data.time_axis import FILES, TimeDim
from cnm_dask.errors import InputError

_PIVLAB_STAGES = ("original", "filtered", "smoothed")


def read_matlab(path: Path, time_dim: TimeDim) -> xr.Dataset:
    from scipy.io import matlab

    if matlab.matfile_version(path)[0] == 2:
        found = dict(_version_7_3(path))
    else:
        require_loadable(path, sum(8 * prod(shape) for _, shape, _ in matlab.whosmat(path)))
        found = dict(_flattened(matlab.loadmat(path, simplify_cells=True)))
    plain = {name: _real(own) for name, own in found.items() if not isinstance(own, list)}
    cells = {n: own for n, own in found.items() if isinstance(own, list) and _are_alike(own)}
    unread = {
        name: Role("clutter", "its cells are not the record's snapshots")
        for name in found.keys() - plain
    }
    sizes = [prod(own.shape) for name, own in plain.items() if not names.is_clock(name)]
    if time_dim != FILES and any(prod(own[0].shape) >= max([2, *sizes]) for own in cells.values()):
        unread = {name: role for name, role in unread.items() if name not in cells}
        plain |= {name: _stacked(name, own) for name, own in cells.items()}
    short = short_names(list(plain))
    arrays = {short[name]: own for name, own in plain.items()}
    is_pivlab = {"u_original", "v_original"} <= set(cells) and time_dim != FILES
    record = from_named_arrays(path, arrays, 0 if is_pivlab and time_dim is None else time_dim)
    return with_unread(_as_pivlab(path, record) if is_pivlab else record, unread)


def _as_pivlab(path: Path, record: xr.Dataset) -> xr.Dataset:
    """It saves the velocity at each stage of its work, with all that it has derived from it."""
    stages = [[f"u_{own}", f"v_{own}"] for own in _PIVLAB_STAGES if f"u_{own}" in record]
    question = (
        f"{path} holds the velocity at several stages. Choose one: "
        f"{' or '.join(f'`variables={pair}`' for pair in stages)}."
    )
    for name in record.data_vars:
        if any(name in pair for pair in stages):
            if len(stages) > 1:
                state_role(record.variables[name], Role("unclear", question))
        elif not names.is_flag(str(name)):
            state_role(record.variables[name], Role("clutter", "it is derived from the velocity"))
    return record


def _version_7_3(path: Path) -> Iterator[tuple[str, Any]]:
    with ExitStack() as opened:
        file = opened.enter_context(open_hdf5(path))
        if complex_names := [
            n for n, d in file.items() if getattr(d, "dtype", np.dtype(int)).names
        ]:
            raise InputError(
                f"{complex_names[0]!r} in {path} is complex. Save its real and imaginary parts."
            )
        for name, dataset in numeric_datasets(file, opened, kinds="fiubcO").items():
            if name.startswith("#"):
                continue
            if dataset.dtype.kind == "O":
                yield name, [_array(file[reference]) for reference in dataset[()].ravel()]
            elif (array := _array(dataset)) is not None:
                yield name, array


def _array(dataset: Any) -> Any:
    """None unless it holds numbers."""
    is_text = dataset.attrs.get("MATLAB_class") in (b"char", "char")
    if is_text or dataset.attrs.get("MATLAB_empty") or not hasattr(dataset, "dtype"):
        return None
    array = lazy_dataset(dataset, reverse=True)
    # MATLAB has no vectors, only matrices with one row or one column.
    return array.whole().squeeze() if 1 in array.shape and array.ndim == 2 else array


def _flattened(struct: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Cells come as a list."""
    for name, value in struct.items():
        if isinstance(value, list) or (isinstance(value, np.ndarray) and value.dtype == object):
            items = list(value) if isinstance(value, list) or value.ndim == 1 else []
            if items and all(isinstance(item, dict) for item in items):
                fields = {key: [np.asarray(item[key]) for item in items] for key in items[0]}
                yield from ((f"{prefix}{name}/{key}", own) for key, own in fields.items())
            elif not name.startswith("__"):
                yield prefix + name, [None if isinstance(c, list) else np.asarray(c) for c in items]
        elif isinstance(value, dict):
            yield from _flattened(value, f"{prefix}{name}/")
        elif isinstance(value, np.ndarray | int | float) and not name.startswith("__"):
            yield prefix + name, np.asarray(value)


def _are_alike(cells: list[Any]) -> bool:
    return (
        len(cells) > 1
        and all(
            cell is not None and cell.dtype.kind in "fiub" and prod(cell.shape) for cell in cells
        )
        and len({cell.shape for cell in cells}) == 1
    )


def _stacked(name: str, cells: list[Any]) -> Any:
    if names.is_axis(name.rpartition("/")[2]) and cells[0].shape:
        first, last = (_part(cell, (slice(None),) * cell.ndim) for cell in (cells[0], cells[-1]))
        if np.array_equal(first, last):
            return first
    if isinstance(cells[0], np.ndarray):
        return np.stack(cells)
    dtype = np.result_type(*{cell.dtype for cell in cells})
    shape = cells[0].shape
    return LazyArray(partial(_read_cells, cells), (len(cells), *shape), dtype, (1, *shape))


def _read_cells(cells: Sequence[Any], key: Key) -> np.ndarray:
    if not isinstance(key[0], slice):
        return _part(cells[key[0]], key[1:])
    return np.array([_part(cell, key[1:]) for cell in cells[key[0]]])


def _part(cell: Any, key: Key) -> np.ndarray:
    return cell.read(key) if isinstance(cell, LazyArray) else cell[key]


def _real(array: Any) -> Any:
    """Spectral solvers leave an imaginary part of the size of their rounding error."""
    if array.dtype.kind != "c" or np.abs(array.imag).max() > 1e-10 * np.abs(array.real).max():
        return array
    return array.real
