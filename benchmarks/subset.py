"""A tenth of a chunked store against the whole. The tenth should take at most a fifth of the time.

python benchmarks/subset.py [GIGABYTES] [TURNS]

The store has 10 levels on a global grid. The tenth is one level, or a region across the meridian
whose edges lie inside chunks. Each POD is fitted in this process after a first small one, so that
start-up does not count. The medians of the wall time and of the CPU time are compared.
"""

import shutil
import sys
import tempfile
import time
from pathlib import Path

import dask.array as da
import numpy as np
import xarray as xr

import cnm_dask as cnm

SNAPSHOTS = 400
LEVELS = 10
# The chunks of each store, along time, level, latitude and longitude.
LAYOUTS = {"tiles": (100, 1, 25, 25), "columns": (SNAPSHOTS, 1, 25, 25), "maps": (1, 1, -1, -1)}
LEVEL = {"level": 500}
REGION = {"lat": (20, 74), "lon": (-80, 40)}


def write_store(path, gigabytes, chunks):
    rows = round((gigabytes * 1e9 / (4 * SNAPSHOTS * LEVELS * 2)) ** 0.5)
    coords = {
        "time": np.arange(SNAPSHOTS),
        "level": np.linspace(1000, 100, LEVELS),
        "lat": np.linspace(90, -90, rows),
        "lon": np.linspace(0, 360, 2 * rows, endpoint=False),
    }
    shape = tuple(map(len, coords.values()))
    values = da.random.default_rng(0).random(shape, dtype="f4", chunks=(100, 1, -1, -1))
    record = xr.Dataset({"z": (tuple(coords), values.rechunk(chunks))}, coords)
    record.to_zarr(path, zarr_format=2)


def seconds(path, subset):
    """The wall time and the CPU time of a fit."""
    start = np.array([time.perf_counter(), time.process_time()])
    cnm.POD(subset=subset).fit(path, store=path.with_name("pod.zarr"))
    elapsed = [time.perf_counter(), time.process_time()] - start
    shutil.rmtree(path.with_name("pod.zarr"))  # or the next fit would reuse it
    return elapsed


def compare(path, layout, turns):
    # A chunk that holds a whole map must be decoded for any region of it.
    subsets = {"whole": None, "level": LEVEL} | ({} if layout == "maps" else {"region": REGION})
    seconds(path, LEVEL | REGION)
    trials = [[seconds(path, subset) for subset in subsets.values()] for _ in range(turns)]
    whole, *parts = np.median(trials, axis=0)
    size = cnm.inspect(path).values_per_snapshot
    print(f"{layout}: the whole takes {whole[0]:.1f} s, and {whole[1]:.1f} s of CPU")
    for name, part in zip(list(subsets)[1:], parts, strict=True):
        share = cnm.inspect(path, subset=subsets[name]).values_per_snapshot / size
        wall, cpu = part / whole
        print(
            f"  a {name} with {share:.3f} of the values: {wall:.3f} of the time, {cpu:.3f} of CPU"
        )


if __name__ == "__main__":
    gigabytes = float(sys.argv[1]) if len(sys.argv) > 1 else 2.0
    turns = int(sys.argv[2]) if len(sys.argv) > 2 else 3
    for layout, chunks in LAYOUTS.items():
        with tempfile.TemporaryDirectory() as folder:
            write_store(Path(folder, "record.zarr"), gigabytes, chunks)
            compare(Path(folder, "record.zarr"), layout, turns)
