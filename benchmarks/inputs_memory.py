"""A record of 2 GB with inputs, fitted and exported on two workers of 600 MB.

python benchmarks/inputs_memory.py

The record has one snapshot per chunk, and its two inputs lie in a table that is sampled four times
as fast. The data goes to the temporary folder ($TMPDIR), which needs 7 GB.
"""

import shutil
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
import zarr
from processes import cnm_dask
from scipy.signal import lfilter

SNAPSHOTS = 1000
SHAPE = (500, 1000)
PATTERNS = 12
SAMPLES_PER_STEP = 4
WHERE = ("--workers", 2, "--memory-limit", "600MB")


def write_driven_record(folder):
    """Patterns that each lag behind a mixture of the inputs, plus small-scale noise."""
    rng = np.random.default_rng(0)
    samples = rng.uniform(-1, 1, (SNAPSHOTS * SAMPLES_PER_STEP, 2))
    times = (np.arange(len(samples)) + 1) / SAMPLES_PER_STEP - 1
    table = pd.DataFrame(samples, pd.Index(times, name="time"), ["jet", "speed"])
    table.to_csv(folder / "jets.csv")

    forces = samples.reshape(SNAPSHOTS, -1, 2).mean(axis=1) @ rng.normal(size=(2, PATTERNS))
    decays = np.linspace(-0.9, 0.9, PATTERNS)
    lags = [lfilter([1], [1, -decay], force) for decay, force in zip(decays, forces.T, strict=True)]
    numbers = np.arange(1, PATTERNS + 1)
    in_y, in_x = (np.sin(np.linspace(0, np.pi, size)[:, None] * numbers) for size in SHAPE)

    group = zarr.open_group(folder / "flow.zarr", mode="w")
    group.create_array("time", data=np.arange(SNAPSHOTS, dtype=float), dimension_names=["time"])
    field = group.create_array(
        "u",
        shape=(SNAPSHOTS, *SHAPE),
        chunks=(1, *SHAPE),
        dtype="f4",
        dimension_names=("time", "y", "x"),
    )
    for row, amplitudes in enumerate(np.column_stack(lags)):
        field[row] = (amplitudes * in_y) @ in_x.T + 0.02 * rng.random(SHAPE, dtype="f4")


def main(folder):
    write_driven_record(folder)
    source, jets, store, fields = (
        folder / name for name in ("flow.zarr", "jets.csv", "run.zarr", "fields.zarr")
    )
    fit = cnm_dask("run", source, "-o", store, "--dynamics", "local", "--inputs", jets, *WHERE)
    print(f"fit: {fit.on_workers()}", flush=True)
    shutil.rmtree(source)
    print(f"simulate: {cnm_dask('simulate', store, '--name', 'driven', '--inputs', jets)}")
    export = cnm_dask("export", store, "--name", "driven", "-o", fields, *WHERE)
    print(f"export: {export.on_workers()}")
    exported = xr.open_zarr(fields)
    print(f"{exported['u'].nbytes / 1e9:.1f} GB of fields, with inputs {exported['inputs'].shape}")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        main(Path(temporary))
