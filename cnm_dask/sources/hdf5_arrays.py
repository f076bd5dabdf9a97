"""The datasets of an HDF5 file as lazy arrays, unpacked and masked."""

from dataclasses import dataclass
from math import ceil, prod
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from cnm_dask.errors import require_package
from cnm_dask.sources.lazy import Key, LazyArray
from cnm_dask.sources.netcdf import PACKING


def open_hdf5(path: Path) -> Any:
    return require_package("h5py", "hdf5", f"Reading {path.name}").File(path, "r", locking=False)


def numeric_datasets(file: Any) -> dict[str, Any]:
    found: dict[str, Any] = {}
    file.visititems(lambda name, node: found.update({name: node}))
    return {n: d for n, d in found.items() if hasattr(d, "dtype") and d.dtype.kind in "fiubc"}


def short_names(paths: list[str]) -> dict[str, str]:
    """Each path's last part, or all of it where that would be ambiguous."""
    last = [path.rpartition("/")[2] for path in paths]
    return {
        p: n if last.count(n) == 1 else p.replace("/", "_")
        for p, n in zip(paths, last, strict=True)
    }


def lazy_dataset(path: Path, dataset: Any, reverse: bool = False) -> LazyArray:
    order = slice(None, None, -1 if reverse else 1)
    packing = {key: np.ravel(dataset.attrs[key])[0] for key in PACKING & set(dataset.attrs)}
    # MATLAB leaves out the chunks of an array that it has only made room for, and means zeros.
    read = _Read(path, dataset.name, reverse, packing, None if reverse else _written(dataset))
    is_plain = not packing and read.written is None
    dtype = dataset.dtype if is_plain else np.result_type(dataset.dtype, "f4", *packing.values())
    return LazyArray(read, dataset.shape[order], dtype, dataset.chunks and dataset.chunks[order])


@dataclass(frozen=True)
class _Read:
    path: Path
    name: str
    reverse: bool
    packing: dict[str, Any]
    written: np.ndarray | None  # for each chunk; None if all are

    def __call__(self, key: Key) -> np.ndarray:
        key = key[::-1] if self.reverse else key
        with open_hdf5(self.path) as file:
            dataset = file[self.name]
            values, shape, chunks = np.asarray(dataset[key]), dataset.shape, dataset.chunks
        if self.packing:
            packed = xr.Dataset({"values": ("value", values.ravel(), self.packing)})
            values = xr.decode_cf(packed)["values"].values.reshape(values.shape)
        if self.written is not None:
            axes = zip(shape, key, chunks, strict=True)
            places = np.ix_(*(np.atleast_1d(np.arange(n)[k]) // size for n, k, size in axes))
            values = np.where(self.written[places].reshape(values.shape), values, np.nan)
        return values.T if self.reverse else values


def _written(dataset: Any) -> np.ndarray | None:
    """A chunk that was never written, as after a crash, would read as zeros."""
    if not dataset.chunks:
        return None
    counts = [ceil(n / size) for n, size in zip(dataset.shape, dataset.chunks, strict=True)]
    if dataset.id.get_num_chunks() >= prod(counts):
        return None
    written, corners = np.zeros(counts, bool), []
    dataset.id.chunk_iter(lambda chunk: corners.append(chunk.chunk_offset))
    written[tuple((np.reshape(corners, (-1, len(counts))) // dataset.chunks).astype(int).T)] = True
    return written
