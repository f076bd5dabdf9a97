"""The peak memory of `cnm-dask convert` for 300 and for 3,000 files of 1 MB.

python benchmarks/conversion.py
"""

import tempfile
from pathlib import Path

import numpy as np
from processes import cnm_dask

for count in (300, 3000):
    with tempfile.TemporaryDirectory() as name:
        folder, rng = Path(name), np.random.default_rng(0)
        for number in range(count):
            np.save(folder / f"step{number}.npy", rng.random((500, 500), dtype="f4"))
        found = cnm_dask(
            "convert", folder / "*.npy", "--time-dim", "files", "-o", folder / "a.zarr"
        )
        print(f"{count} snapshots: {found.on_workers()}", flush=True)
