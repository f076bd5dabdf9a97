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

from cnm_dask.data.earlier_reading import reads_as_earlier
from cnm_dask.data.formats.arrays import Unreadable, from_named_arrays
from cnm_dask.data.formats.hdf5_arrays import COMPLEX_FIELDS, lazy_dataset
from cnm_dask.data.formats.hdf5_files import (
    all_datasets,
    base_name,
    holds_numbers,
    open_hdf5,
    short_names,
)
from cnm_dask.data.formats.lazy import Key, LazyArray
from cnm_dask.data.formats.source import require_loadable
from cnm_dask.data.roles import names
from cnm_dask.data.roles.role import DERIVED_FROM_VELOCITY, WORDS, Role, declare_role
from cnm_dask.data.time_axis import FILES, TimeDim
from cnm_dask.runtime.isolation import call_isolated

# SciPy's major version for files of MATLAB's version 7.3, which are HDF5 files.
_HDF5_VERSION = 2
_BYTES_PER_DOUBLE = 8
# In earlier versions the first variable follows the header, and begins with the code of its type.
_HEADER_BYTES = 128
_COMPRESSED_TYPE = (15).to_bytes(4, "little")
_SPARSE = "it is a sparse matrix"
_OBJECT = "it is an object that only MATLAB can read, such as a table or a datetime"
_CELL_MATRIX = "its cells lie along several axes"
_PIVLAB_STAGES = ("original", "filtered", "smoothed")


def read_matlab(path: Path, time_dim: TimeDim) -> xr.Dataset:
    arrays = {}
    cell_arrays = {}
    unreadable = {}
    for name, value in _contents(path).items():
        if isinstance(value, list):
            cell_arrays[name] = value
        elif isinstance(value, Unreadable):
            unreadable[name] = value
        else:
            arrays[name] = value
    stackable = {name: cells for name, cells in cell_arrays.items() if _are_alike(cells)}
    if time_dim != FILES and _are_the_snapshots(stackable, arrays):
        arrays |= {name: _stacked(name, cells) for name, cells in stackable.items()}
    for name, cells in cell_arrays.items():
        if name not in arrays:
            unreadable[name] = _unstacked(cells)

    is_pivlab = {"u_original", "v_original"} <= set(stackable) and time_dim != FILES
    if is_pivlab and time_dim is None:
        time_dim = 0
    short = short_names(list(arrays))
    arrays = {short[name]: array for name, array in arrays.items()}
    record = from_named_arrays(path, unreadable | arrays, time_dim)
    if is_pivlab:
        _declare_pivlab_roles(path, record)
    return record


def _contents(path: Path) -> dict[str, Any]:
    """The arrays by their paths, such as flow/u for a struct's field. A cell array is a list."""
    from scipy.io import matlab

    major_version, _ = matlab.matfile_version(path)
    if major_version == _HDF5_VERSION:
        return dict(_contents_of_hdf5(path))
    n_values = sum(prod(shape) for _, shape, _ in matlab.whosmat(path))
    require_loadable(path, _BYTES_PER_DOUBLE * n_values)
    # A damaged type code crashes SciPy. In a compressed file, zlib meets the damage first.
    load = partial(matlab.loadmat, path.absolute(), simplify_cells=True)
    return dict(_contents_of_struct(load() if _is_compressed(path) else call_isolated(load)))


def _is_compressed(path: Path) -> bool:
    with open(path, "rb") as file:
        file.seek(_HEADER_BYTES)
        return file.read(len(_COMPRESSED_TYPE)) == _COMPRESSED_TYPE


def _contents_of_hdf5(path: Path) -> Iterator[tuple[str, Any]]:
    with ExitStack() as open_files:
        file = open_files.enter_context(open_hdf5(path))
        for name, dataset in all_datasets(file, open_files).items():
            if name.startswith("#"):
                continue  # the contents of cells, which their references lead to
            if "MATLAB_sparse" in dataset.parent.attrs:
                if base_name(name) == "jc":  # where each column begins
                    shape = (int(dataset.parent.attrs["MATLAB_sparse"]), dataset.size - 1)
                    yield name.rpartition("/")[0], Unreadable(shape, _SPARSE)
            elif "MATLAB_object_decode" in dataset.attrs:
                yield name, Unreadable((), _OBJECT)
            elif dataset.dtype.kind == "O":
                cells = [_numeric_array(file[reference]) for reference in dataset[()].ravel()]
                is_vector = dataset.size == max(dataset.shape) or reads_as_earlier()
                yield name, cells if is_vector else _unstacked(cells, _CELL_MATRIX)
            else:
                array = _numeric_array(dataset)
                yield name, Unreadable((), WORDS.reason) if array is None else array


def _numeric_array(dataset: Any) -> Any:
    """None unless it holds numbers."""
    is_text = dataset.attrs.get("MATLAB_class") in (b"char", "char")
    if is_text or dataset.attrs.get("MATLAB_empty") or not hasattr(dataset, "dtype"):
        return None
    if not holds_numbers(dataset) and dataset.dtype.names != COMPLEX_FIELDS:
        return None
    array = lazy_dataset(dataset, from_matlab=True)
    # MATLAB has no vectors, only matrices with one row or one column.
    is_vector = array.ndim == 2 and 1 in array.shape
    return array.whole().squeeze() if is_vector else array


def _contents_of_struct(struct: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    from scipy import sparse
    from scipy.io import matlab

    for name, value in struct.items():
        path = prefix + name
        is_file_header = name.startswith("__")
        cells = _cells_of(value)
        if isinstance(value, dict):
            yield from _contents_of_struct(value, f"{path}/")
        elif cells and all(isinstance(cell, dict) for cell in cells):  # an array of structs
            for field in cells[0]:
                yield f"{path}/{field}", [np.asarray(cell[field]) for cell in cells]
        elif is_file_header:
            continue
        elif isinstance(value, matlab.MatlabOpaque | matlab.MatlabObject | matlab.MatlabFunction):
            yield path, Unreadable((), _OBJECT)
        elif cells is not None:
            arrays = [None if isinstance(cell, list) else np.asarray(cell) for cell in cells]
            is_vector = isinstance(value, list) or value.ndim == 1
            yield path, arrays if is_vector else _unstacked(arrays, _CELL_MATRIX)
        elif sparse.issparse(value):
            yield path, Unreadable(value.shape, _SPARSE)
        else:
            is_text = isinstance(value, str)
            yield path, Unreadable((), WORDS.reason) if is_text else np.asarray(value)


def _cells_of(value: Any) -> list[Any] | None:
    """None unless it is a cell array."""
    if isinstance(value, list):
        return value
    if isinstance(value, np.ndarray) and value.dtype == object:
        return list(value.ravel())
    return None


def _are_alike(cells: list[Any]) -> bool:
    """Whether there are several, and all hold numbers in one shape."""
    for cell in cells:
        if cell is None or cell.dtype.kind not in "fiubc" or not prod(cell.shape):
            return False
    return len(cells) > 1 and len({cell.shape for cell in cells}) == 1


def _unstacked(cells: list[Any], reason: str | None = None) -> Unreadable:
    """Cells that do not become an array, with the shape that their largest would give it."""
    shapes = [cell.shape for cell in cells if cell is not None and cell.dtype.kind in "fiubc"]
    if not shapes:
        return Unreadable((), WORDS.reason)
    if reason is None and len(cells) > 1 and not _are_alike(cells):
        reason = "its cells differ in shape, or some are empty"
    shape = (len(cells), *max(shapes, key=prod))
    return Unreadable(shape, reason or "its cells are not the record's snapshots")


def _are_the_snapshots(cell_arrays: dict[str, list[Any]], arrays: dict[str, Any]) -> bool:
    """Whether some cell has several values, and as many as any plain array beside the clock."""
    sizes = [prod(array.shape) for name, array in arrays.items() if not names.is_clock(name)]
    least_size = max([2, *sizes])
    return any(prod(cells[0].shape) >= least_size for cells in cell_arrays.values())


def _stacked(name: str, cells: list[Any]) -> Any:
    """The cells as one array. Positions that stay the same come only once."""
    shape = cells[0].shape
    if names.is_axis(base_name(name)) and shape:
        everything = (slice(None),) * len(shape)
        first = _read_cell(cells[0], everything)
        if np.array_equal(first, _read_cell(cells[-1], everything)):
            return first
    if isinstance(cells[0], np.ndarray):
        return np.stack(cells)
    dtype = np.result_type(*{cell.dtype for cell in cells})
    return LazyArray(partial(_read_cells, cells), (len(cells), *shape), dtype, chunks=(1, *shape))


def _read_cells(cells: Sequence[Any], key: Key) -> np.ndarray:
    if not isinstance(key[0], slice):
        return _read_cell(cells[key[0]], key[1:])
    return np.array([_read_cell(cell, key[1:]) for cell in cells[key[0]]])


def _read_cell(cell: Any, key: Key) -> np.ndarray:
    return cell.read(key) if isinstance(cell, LazyArray) else cell[key]


def _declare_pivlab_roles(path: Path, record: xr.Dataset) -> None:
    """PIVlab saves the velocity at each stage of its work, with all that it has derived from it."""
    pairs = [[f"u_{stage}", f"v_{stage}"] for stage in _PIVLAB_STAGES if f"u_{stage}" in record]
    choices = " or ".join(f"`variables={pair}`" for pair in pairs)
    question = f"{path} holds the velocity at several stages. Choose one: {choices}."
    for name in record.data_vars:
        is_velocity = any(name in pair for pair in pairs)
        if is_velocity and len(pairs) > 1:
            declare_role(record.variables[name], Role("unclear", question))
        elif not is_velocity and not names.is_flag(str(name)):
            declare_role(record.variables[name], DERIVED_FROM_VELOCITY)
