"""`cnm-dask pod` beside the scripts of scripts.py, each as a whole process.

python benchmarks/rivals.py [wide] [pressure] [maps]
"""

import shutil
import sys
import tempfile
from pathlib import Path

import numpy as np
import scripts
import zarr
from processes import cnm_dask, measure
from records import write_power_law, write_record
from scipy.sparse.linalg import LinearOperator, eigsh

import cnm_dask as cnm

ROUNDS = 3


def run(tool, record, count):
    """What the process took, and the energies that it found."""
    if tool.startswith("--"):
        shutil.rmtree(store := record.with_name("run.zarr"), ignore_errors=True)
        found = cnm_dask("pod", record, "-o", store, *tool.split())
        return found, cnm.POD.load(store).energy_.values[:count]
    energies = record.with_name("energies.txt")
    found = measure([sys.executable, scripts.__file__, tool, record, count, energies])
    return found, np.loadtxt(energies)


def reference(record, count):
    """The energies in float64, by LAPACK, or by ARPACK to full precision."""
    values = zarr.open_group(record, mode="r")["u"][...]
    rows = values.reshape(len(values), -1).astype(float)
    rows -= rows.mean(axis=0)
    if len(rows) < 1000:
        return np.linalg.eigvalsh(rows @ rows.T)[::-1][:count] / len(rows)
    gram = LinearOperator((len(rows),) * 2, lambda v: rows @ (rows.T @ v), dtype=float)
    return eigsh(gram, count, return_eigenvectors=False)[::-1] / len(rows)


def compare(record, count, tools):
    """The tools take turns, so that a slow spell of the machine meets them all."""
    exact, runs = reference(record, count), {tool: [] for tool in tools}
    for _ in range(ROUNDS):
        for tool in tools:
            runs[tool].append(run(tool, record, count))
    first = np.median([found.seconds for found, _ in runs[tools[0]]])
    for tool, results in runs.items():
        found, energies = sorted(results, key=lambda result: result[0].seconds)[ROUNDS // 2]
        each = ", ".join(f"{result[0].seconds:.1f}" for result in results)
        print(
            f"  {tool}: {found.on_workers() if found.children else found}, error "
            f"{np.abs(energies / exact - 1).max():.0e}, {found.seconds / first:.2f} times the "
            f"first (runs: {each})",
            flush=True,
        )


def wide(record, mean=1.0):
    """420 x 1.2 million, 20 modes"""
    write_record(record, 420, 1_200_000, "slabs", mean=mean)
    compare(record, 20, ["numpy", "--modes 20", "--modes 20 --precision single"])


def pressure(record):
    """The same about a mean of 101325"""
    wide(record, mean=101325.0)


def maps(record):
    """7,300 x 65,160 with energies that fall as k^-1.4, 30 modes"""
    write_power_law(record, 7300, 65_160)
    ours = "--rank 30 --modes 30"
    others = [f"{ours} --precision single", f"{ours} --workers 2 --memory-limit 600MB"]
    compare(record, 30, ["scikit-learn", ours, *others])


if __name__ == "__main__":
    for case in (wide, pressure, maps):
        if case.__name__ in sys.argv[1:] or not sys.argv[1:]:
            print(case.__doc__)
            with tempfile.TemporaryDirectory() as name:
                case(Path(name) / "record.zarr")
