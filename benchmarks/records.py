"""A synthetic flow to time things on: waves with a decaying spectrum, plus small-scale noise.

Like a solver's float32 output, it compresses by only about a tenth.
"""

import os
import shutil
from pathlib import Path

import numpy as np
import zarr

WIDTH = 1000
SLAB_BYTES = 40_000_000
_WAVES = 48


def write_record(
    path: Path, snapshots: int, points: int, layout: str, names: str = "u", mean: float = 1.0
) -> Path:
    """`layout` is "slabs" (chunks span all times) or "snapshots" (one snapshot per chunk)."""
    shape = (snapshots, points // WIDTH, WIDTH)
    rows = max(1, SLAB_BYTES // (4 * snapshots * WIDTH))
    chunks = (snapshots, rows, WIDTH) if layout == "slabs" else (1, *shape[1:])
    group, dims = zarr.open_group(path, mode="w"), ("time", "y", "x")
    first = group.create_array(
        names[0], shape=shape, chunks=chunks, dtype="f4", dimension_names=dims
    )
    _fill(first, np.random.default_rng(0), mean)
    for name in names[1:]:  # a copy takes as long to read, and is much quicker to make
        shutil.copytree(path / names[0], path / name)
    os.sync()  # or writing it out would slow whatever is timed first
    return path


def _fill(array: zarr.Array, rng: np.random.Generator, mean: float) -> None:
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
            array[times, band] = mean + (values + 0.02 * rng.random(values.shape, dtype="f4"))


def write_power_law(path: Path, snapshots: int, points: int, slope: float = 1.4) -> Path:
    """Random maps whose energies fall as k^-slope, in chunks of about 100 times (4 to 28 MB).

    Up to 2,000 modes follow that law, and white noise at the last one's level fills all others.
    """
    rng, rank = np.random.default_rng(0), min(2000, snapshots - 1, points)
    energies = np.arange(1, rank + 1) ** -slope
    left = rng.standard_normal((snapshots, rank))
    left = (np.linalg.qr(left - left.mean(axis=0))[0] * np.sqrt(energies)).astype("f4")
    right = rng.standard_normal((rank, points), dtype="f4")
    noise = np.float32(np.sqrt(energies[-1] / snapshots) / 2)
    array = zarr.open_group(path, mode="w").create_array(
        "u",
        shape=(snapshots, points),
        chunks=(min(max(100, 1_000_000 // points), 7_000_000 // points), points),
        dtype="f4",
        dimension_names=("time", "x"),
    )
    for start in range(0, snapshots, step := 4 * array.chunks[0]):
        rows = left[start : start + step] @ right
        array[start : start + step] = 1 + rows + noise * rng.standard_normal(rows.shape, "f4")
    os.sync()
    return path
