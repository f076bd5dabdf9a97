"""Large and long records, each through the command line on two workers.

python benchmarks/sizes.py paper|local|growth|layouts|tiled|long|series

The data goes to the temporary folder ($TMPDIR). `paper` needs 60 GB there.
"""

import shutil
import sys
import tempfile
from pathlib import Path

import numpy as np
import xarray as xr
import zarr
from processes import cnm_dask, measure
from records import write_record
from scipy.signal import lfilter

import cnm_dask as cnm


def run(command, source, memory, options=""):
    output = source.with_name(f"run-{source.stem}.zarr")
    where = f"--time-dim 0 --workers 2 --memory-limit {memory} {options}"
    found = cnm_dask(command, source, "-o", output, *where.split())
    print(f"{source.stem}: {found.on_workers()}", flush=True)
    return output


def paper(folder):
    """420 snapshots of 5 million cells with 3 components, one snapshot per chunk."""
    source = write_record(folder / "paper.zarr", 420, 5_000_000, "snapshots", names="uvw")
    run("run", source, "1.5GB", "--clusters 50 --order 3")


def local(folder):
    """Local dynamics for 2 GB with one snapshot per chunk, on workers of 600 MB."""
    source = write_record(folder / "local.zarr", 420, 1_200_000, "snapshots")
    store = run("run", source, "600MB", "--dynamics local --resolve 0.999")
    print(f"{cnm.CNM.load(store).modes_.sizes['mode']} modes are stored")
    shutil.rmtree(source)
    for steps in (100_000, 1_000_000):
        found = cnm_dask("simulate", store, "--name", steps, "--duration", steps)
        print(f"simulate {steps} steps: {found}", flush=True)
    options = ["-o", folder / "fields.zarr", "--workers", 2, "--memory-limit", "600MB"]
    print(f"export: {cnm_dask('export', store, *options).on_workers()}")


def growth(folder):
    """Ten times N."""
    for layout in ("slabs", "snapshots"):
        for points in (240_000, 2_400_000):
            source = write_record(folder / f"{layout}-{points}.zarr", 420, points, layout)
            shutil.rmtree(run("pod", source, "1GB"))
            shutil.rmtree(source)


DERIVED = """
import sys, xarray as xr, cnm_dask as cnm
u = xr.open_zarr(sys.argv[1], consolidated=False).u
with cnm.cluster(workers=2, memory_limit="600MB"):
    cnm.POD().fit((u**2).diff("x"), store=sys.argv[2])
"""


def layouts(folder):
    """One record of 1 GB in several layouts, on workers of 600 MB."""
    plain = write_record(folder / "snapshots.zarr", 420, 600_000, "snapshots")
    record = xr.open_zarr(plain, consolidated=False).drop_encoding()
    for name, encoding in {
        "uneven": {"chunks": (37, 170, 330)},
        "sharded": {"chunks": (1, 100, 1000), "shards": (20, 600, 1000)},
        "tiny": {"chunks": (2, 30, 100)},
    }.items():
        source = folder / f"{name}.zarr"
        pieces = record.chunk(time=encoding.get("shards", encoding["chunks"])[0])
        pieces.to_zarr(source, encoding={"u": encoding}, consolidated=False)
        shutil.rmtree(run("pod", source, "600MB"))
        shutil.rmtree(source)
    found = measure([sys.executable, "-c", DERIVED, plain, folder / "derived.zarr"])
    print(f"derived: {found.on_workers()}")


def tiled(folder):
    """A Gram matrix of 290 MB, exactly, on workers of 1 GB."""
    known_spectrum(folder / "tiled.zarr", 6000, "1GB", "")


def long(folder):
    known_spectrum(folder / "long.zarr", 20_000, "2GB", "--rank 50")


def known_spectrum(path, count, memory, options):
    """`count` x 50,000, from orthonormal factors, so that the energies are known: 1 / k^2."""
    rng, rank = np.random.default_rng(0), 500
    energies = 1 / np.arange(1, rank + 1) ** 2
    left = rng.standard_normal((count, rank))
    left = np.linalg.qr(left - left.mean(axis=0))[0] * np.sqrt(count * energies)
    right = np.linalg.qr(rng.standard_normal((50_000, rank)))[0].T.astype("f4")
    array = zarr.create_array(path, shape=(count, 50_000), chunks=(100, 50_000), dtype="f4")
    for start in range(0, count, 1000):
        array[start : start + 1000] = left[start : start + 1000].astype("f4") @ right
    found = cnm.POD.load(run("pod", path, memory, options)).energy_.values
    print(f"leading 20 energies: worst off by {np.abs(found[:20] / energies[:20] - 1).max():.0e}")


def series(folder):
    """5 million x 3: three noise-driven oscillators."""
    noise = np.random.default_rng(0).standard_normal((3, 5_000_000))
    columns = [
        lfilter([1], [1, -2 * 0.995 * np.cos(angle), 0.995**2], row)
        for angle, row in zip((0.02, 0.031, 0.047), noise, strict=True)
    ]
    zarr.create_array(folder / "series.zarr", data=np.column_stack(columns), chunks=(250_000, 3))
    run("run", folder / "series.zarr", "2GB", "--clusters 100 --order 20")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        {case.__name__: case for case in (paper, local, growth, layouts, tiled, long, series)}[
            sys.argv[1]
        ](Path(name))
