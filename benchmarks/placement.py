"""Place 20 sensors in a field of 10 million values with 50 modes, on 2 workers of 600 MB.

python benchmarks/placement.py [FOLDER]

It needs 7 GB of disk in FOLDER, which defaults to the temporary one.
"""

import sys
import tempfile
from pathlib import Path

import dask.array as da
import numpy as np
import xarray as xr
from processes import cnm_dask, measure

SHAPE = (2500, 4000)
SNAPSHOTS = 60
MODES = 50
PLACE = """
import sys, cnm_dask as cnm
with cnm.cluster(workers=2, memory_limit="600MB"):
    places = cnm.POD.load(sys.argv[1]).place_sensors(20)
print(f"They explain {places['explained'].values[-1]:.1%}.", file=sys.stderr)
"""


def rows_of_record(rows):
    """Products of waves in x and y, with random amplitudes and a falling spectrum."""
    rng = np.random.default_rng(0)
    order = np.arange(1, 81)
    amplitudes = rng.standard_normal((SNAPSHOTS, 1, len(order))) / order
    along_y, along_x = (
        np.sin(np.outer(at / size, rng.uniform(1, 10 + order)) + rng.uniform(0, 7, len(order)))
        for at, size in zip((rows, np.arange(SHAPE[1])), SHAPE, strict=True)
    )
    return (amplitudes * along_y).astype("f4") @ along_x.T.astype("f4")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory(dir=sys.argv[1] if sys.argv[1:] else None) as name:
        source = Path(name) / "source.zarr"
        store = Path(name) / "pod.zarr"
        rows = da.arange(SHAPE[0], chunks=20)
        chunks = (SNAPSHOTS, rows.chunks[0], SHAPE[1])
        values = rows.map_blocks(rows_of_record, new_axis=(0, 2), chunks=chunks, dtype="f4")
        record = xr.Dataset({"u": (("time", "y", "x"), values)})
        record.to_zarr(source, zarr_format=2, encoding={"u": {"compressors": None}})
        print("POD:", cnm_dask("pod", source, "-o", store, "--modes", MODES), flush=True)
        placing = measure([sys.executable, "-c", PLACE, store])
        print("Placing:", placing.on_workers(), placing.log, sep="\n")
