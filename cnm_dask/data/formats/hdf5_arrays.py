"""The datasets of an HDF5 file as lazy arrays: unpacked, and NaN where nothing was written."""

import threading
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from cnm_dask.data.formats.calibration import ZERO_MARK, stated_calibration
from cnm_dask.data.formats.hdf5_files import file_of, open_hdf5
from cnm_dask.data.formats.hdf5_unwritten import (
    Hyperslab,
    is_in_hyperslabs,
    virtual_parts,
    written_chunks,
)
from cnm_dask.data.formats.lazy import Key, LazyArray
from cnm_dask.data.formats.masking import PACKING, RANGES, mark_invalid
from cnm_dask.data.formats.source import naming

# Two threads could open one file with different locking. h5py lets only one read anyway.
_ONE_AT_A_TIME = threading.RLock()
# MATLAB stores a complex number as a record with these fields.
COMPLEX_FIELDS = ("real", "imag")


def lazy_dataset(dataset: Any, from_matlab: bool = False, calibrate: bool = False) -> LazyArray:
    """An array that opens the file anew for each read. MATLAB stores the axes in reverse order.

    With `calibrate`, other conventions than CF's are applied too.
    """
    attrs = decoding_attributes(dataset, calibrate)
    parts, hyperslabs = virtual_parts(dataset) if dataset.is_virtual else ((), None)
    # MATLAB leaves out the chunks of an array that it has only made room for, and means zeros.
    written = None if from_matlab else written_chunks(dataset)
    read = _DatasetReader(
        file_of(dataset), dataset.name, from_matlab, attrs, written, parts, hyperslabs
    )
    dtype = dataset.dtype
    if dtype.names == COMPLEX_FIELDS:
        dtype = np.result_type(dtype["real"], np.complex64)
    if attrs or written is not None or hyperslabs is not None:
        # The type must hold NaN and the unpacked values.
        packing = [value for key, value in attrs.items() if key in PACKING and not np.ndim(value)]
        dtype = np.result_type(dtype, np.float32, *packing)
    order = slice(None, None, -1 if from_matlab else 1)
    chunks = dataset.chunks[order] if dataset.chunks else None
    return LazyArray(read, dataset.shape[order], dtype, chunks)


def decoding_attributes(dataset: Any, calibrate: bool) -> dict[str, Any]:
    """What the dataset states about packing, fill values and the valid range, as NetCDF would."""
    attrs = {}
    for key in (PACKING | RANGES) & set(dataset.attrs):
        values = np.ravel(dataset.attrs[key])
        if values.dtype.kind in "fiu":
            attrs[key] = values if key == "valid_range" else values[0]
    # A fill value of 0 is only HDF5's default.
    if dataset.dtype.kind in "fiu" and dataset.fillvalue and not np.isnan(dataset.fillvalue):
        attrs.setdefault("_FillValue", dataset.fillvalue)
    stated = stated_calibration(dataset) if calibrate else {}
    if "missing_value" in stated:
        marks = [attrs.pop(key) for key in ("_FillValue", "missing_value") if key in attrs]
        stated["missing_value"] = np.union1d(stated["missing_value"], marks)
    return attrs | stated


@dataclass(frozen=True)
class _DatasetReader:
    path: Path
    name: str
    is_transposed: bool
    attrs: dict[str, Any]
    written: np.ndarray | None  # whether each chunk was written; None if all were
    parts: tuple[Path, ...]  # the files of a virtual dataset
    hyperslabs: tuple[Hyperslab, ...] | None  # what those files fill; None if they fill all

    def __call__(self, key: Key) -> np.ndarray:
        if self.is_transposed:
            key = key[::-1]
        with _ONE_AT_A_TIME, naming(self.path), open_hdf5(self.path, self.parts) as file:
            dataset = file[self.name]
            values = np.asarray(dataset[key])
            shape = dataset.shape
            chunks = dataset.chunks or shape
        if values.dtype.names == COMPLEX_FIELDS:
            values = values["real"] + 1j * values["imag"]
        if self.attrs:
            values = self._decoded(values)
        if self.written is not None or self.hyperslabs is not None:
            has_value = self._has_value(key, shape, chunks).reshape(values.shape)
            values = np.where(has_value, values, np.nan)
        return values.T if self.is_transposed else values

    def _decoded(self, values: np.ndarray) -> np.ndarray:
        packed = xr.Variable("value", values.ravel(), self.attrs)
        mark_invalid(packed)
        # xarray would warn of a second mark at each read.
        marks = np.ravel(packed.attrs.get("missing_value", []))
        if len(marks) > 1:
            packed.attrs["missing_value"] = marks[0]
        unpacked = xr.decode_cf(xr.Dataset({"v": packed}))["v"].values.reshape(values.shape)
        if len(marks) > 1:
            unpacked = np.where(np.isin(values, marks), np.nan, unpacked)
        if ZERO_MARK in self.attrs:
            unpacked = np.where(values == self.attrs[ZERO_MARK], 0, unpacked)
        return unpacked

    def _has_value(self, key: Key, shape: tuple[int, ...], chunks: tuple[int, ...]) -> np.ndarray:
        """For each element that `key` selects, whether the file holds a value for it."""
        selected = [np.arange(length)[pick] for length, pick in zip(shape, key, strict=True)]
        mesh = np.ix_(*map(np.atleast_1d, selected))
        if self.written is None:
            return is_in_hyperslabs(mesh, self.hyperslabs or ())
        chunk_indices = [indices // length for indices, length in zip(mesh, chunks, strict=True)]
        return self.written[tuple(chunk_indices)]
