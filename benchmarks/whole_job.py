"""From yearly compressed NetCDF files to clusters of anomalies, beside a careful script.

python benchmarks/whole_job.py [YEARS LATITUDES LONGITUDES RANK]
"""

import shutil
import sys
import tempfile
from pathlib import Path

import numpy as np
import scripts
import xarray as xr
from processes import cnm_dask, measure
from scipy.ndimage import gaussian_filter
from scipy.signal import lfilter
from scipy.sparse.linalg import LinearOperator, eigsh

import cnm_dask as cnm

ROUNDS = 3
CLUSTERS = 8
PATTERNS = 300


def write_years(folder, years, latitudes, longitudes, cycle_over_anomaly):
    """Daily maps like geopotential: smooth patterns with red noise for amplitudes, and a cycle."""
    rng = np.random.default_rng(1)
    patterns = gaussian_filter(rng.standard_normal((PATTERNS, latitudes, longitudes)), (0, 3, 3))
    patterns *= (np.arange(1, PATTERNS + 1) ** -0.7)[:, None, None]
    dates = xr.date_range("1991", f"{1991 + years}", inclusive="left")
    amplitudes = lfilter([1], [1, -0.85], rng.standard_normal((len(dates), PATTERNS)), axis=0)
    amplitudes *= 500 / np.sqrt(amplitudes.var() * (patterns**2).mean(axis=(1, 2)).sum())
    seasons = np.sqrt(2) * np.cos(2 * np.pi * np.arange(len(dates)) / scripts.YEAR_DAYS)
    means = 55_000 + 500 * cycle_over_anomaly * seasons
    grid = {"lat": np.linspace(90, -90, latitudes), "lon": np.linspace(0, 360, longitudes, False)}
    encoding = {"zlib": True, "complevel": 1, "chunksizes": (1, latitudes, longitudes)}
    for year in np.unique(dates.year):
        days = dates.year == year
        maps = np.tensordot(amplitudes[days], patterns, 1) + means[days, None, None]
        field = xr.DataArray(maps.astype("float32"), {"time": dates[days]} | grid, name="z")
        field.to_netcdf(folder / f"z{year}.nc", encoding={"z": encoding})


def exact_energies(folder, rank):
    """In float64, by ARPACK."""
    rows = scripts.weighted_anomalies(folder, np.float64)
    gram = LinearOperator((len(rows),) * 2, lambda v: rows @ (rows.T @ v), dtype=float)
    return eigsh(gram, rank, return_eigenvectors=False)[::-1] / len(rows)


def ours(folder, command, *flags):
    store = folder / "run.zarr"
    shutil.rmtree(store, ignore_errors=True)
    found = cnm_dask(command, folder / "z*.nc", "-o", store, "--weights", "coslat", *flags)
    return found, cnm.POD.load(store).energy_.values


def script(folder, rank):
    energies = folder / "energies.txt"
    found = measure([sys.executable, scripts.__file__, "regimes", folder, rank, energies])
    return found, np.loadtxt(energies)


def compare(jobs, exact):
    """The jobs take turns, so that a slow spell of the machine meets them all."""
    runs = {name: [] for name in jobs}
    for _ in range(ROUNDS):
        for name, job in jobs.items():
            runs[name].append(job())
    medians = {
        name: sorted(results, key=lambda result: result[0].seconds)[ROUNDS // 2]
        for name, results in runs.items()
    }
    first, _ = next(iter(medians.values()))
    for name, (found, energies) in medians.items():
        error = "" if "left in" in name else f", error {np.abs(energies / exact - 1).max():.0e}"
        ratio = found.seconds / first.seconds
        described = found.on_workers() if found.children else found
        print(f"  {name}: {described}{error}, {ratio:.2f} times the first", flush=True)


def main(years=20, latitudes=121, longitudes=240, rank=20):
    pod = ["--rank", rank, "--remove-cycle", "year"]
    run = [*pod, "--clusters", CLUSTERS]
    for cycle_over_anomaly in (1, 100):
        with tempfile.TemporaryDirectory() as name:
            folder = Path(name)
            write_years(folder, years, latitudes, longitudes, cycle_over_anomaly)
            exact = exact_energies(folder, rank)
            print(f"The whole job, with a cycle {cycle_over_anomaly} times the anomalies' size")
            jobs = {
                "script": lambda folder=folder: script(folder, rank),
                "cnm-dask": lambda folder=folder: ours(folder, "run", *run),
                "on 2 workers": lambda folder=folder: ours(folder, "run", *run, "--workers", 2),
            }
            compare(jobs, exact)
            print("The POD alone")
            jobs = {
                "cycle left in": lambda folder=folder: ours(folder, "pod", "--rank", rank),
                "cycle removed": lambda folder=folder: ours(folder, "pod", *pod),
            }
            compare(jobs, exact)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
