"""A synthetic flow to time things on: waves with a decaying spectrum, plus small-scale noise.

Like a solver's float32 output, it compresses by only about a tenth.
"""

import os
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import zarr

WIDTH = 1000
SLAB_BYTES = 40_000_000
_WAVES = 48


def write_record(path: Path, snapshots: int, points: int, layout: str, names: str = "u") -> Path:
    """`layout` is "slabs" (chunks span all times) or "snapshots" (one snapshot per chunk)."""
    shape = (snapshots, points // WIDTH, WIDTH)
    rows = max(1, SLAB_BYTES // (4 * snapshots * WIDTH))
    chunks = (snapshots, rows, WIDTH) if layout == "slabs" else (1, *shape[1:])
    group, rng = zarr.open_group(path, mode="w"), np.random.default_rng(0)
    dims = ("time", "y", "x")
    arrays = [
        group.create_array(name, shape=shape, chunks=chunks, dtype="f4", dimension_names=dims)
        for name in names
    ]
    with ThreadPoolExecutor() as pool:
        list(pool.map(_fill, arrays, rng.spawn(len(names))))
    os.sync()  # or writing it out would slow whatever is timed first
    return path


def _fill(array: zarr.Array, rng: np.random.Generator) -> None:
    shape, chunks, snapshots = array.shape, array.chunks, array.shape[0]
    number = np.arange(1, _WAVES + 1)
    phases = rng.uniform(0, 2 * np.pi, (3, _WAVES))

    def waves(length: int, cycles: np.ndarray, phase: np.ndarray) -> np.ndarray:
        return np.sin(np.linspace(0, 2 * np.pi, length)[:, None] * cycles + phase).astype("f4")

    in_time = waves(snapshots, 3.3 * number, phases[0]) / number.astype("f4")
    in_y, in_x = waves(shape[1], number, phases[1]), waves(WIDTH, number[::-1], phases[2])
    for t in range(0, snapshots, chunks[0]):
        for y in range(0, shape[1], chunks[1]):
            times, band = slice(t, t + chunks[0]), slice(y, y + chunks[1])
            values = (in_time[times, None] * in_y[band]) @ in_x.T
            array[times, band] = 1 + values + 0.02 * rng.random(values.shape, dtype="f4")
