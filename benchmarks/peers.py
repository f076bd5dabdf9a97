"""`cnm-dask pod --modes 20` beside other tools, each as a whole process. Run `make benchmark`.

python benchmarks/peers.py PYTHON_OF_THE_PEERS
"""

import shutil
import sys
import tempfile
from pathlib import Path

import numpy as np
import peer
from processes import cnm_dask, measure
from records import write_record

import cnm_dask as cnm

LIMIT_SECONDS = 170
ROUNDS = 3
REPEATED_BELOW_SECONDS = 25
OURS = "cnm-dask"


def run(tool, record, folder):
    """What the process took, and the energies that it found."""
    if tool == OURS:
        store = folder / "run.zarr"
        shutil.rmtree(store, ignore_errors=True)
        found = cnm_dask("pod", record, "-o", store, "--modes", peer.MODES)
        return found, cnm.POD.load(store).energy_.values[: peer.MODES]
    energies = folder / "energies.txt"
    found = measure([sys.argv[1], peer.__file__, tool, record, energies], LIMIT_SECONDS)
    return found, None if found.failure else np.loadtxt(energies)


with tempfile.TemporaryDirectory() as name:
    folder = Path(name)
    record = write_record(folder / "record.zarr", 420, 1_200_000, "slabs")
    exact = peer.exact(record)[: peer.MODES]
    runs = {tool: [] for tool in (OURS, *peer.PEERS)}
    # The quick tools take turns, so that a slow spell of the machine meets them all.
    for _ in range(ROUNDS):
        for tool, earlier in runs.items():
            if not earlier or earlier[0][0].seconds < REPEATED_BELOW_SECONDS:
                earlier.append(run(tool, record, folder))
    ours = np.median([found.seconds for found, _ in runs[OURS]])
    for tool, results in runs.items():
        found, energies = sorted(results, key=lambda result: result[0].seconds)[len(results) // 2]
        detail = ""
        if not found.failure:
            error = np.abs(energies / exact - 1).max()
            each = ", ".join(f"{result[0].seconds:.1f}" for result in results)
            detail = f", error {error:.0e}, {found.seconds / ours:.1f} times ours (runs: {each})"
        print(f"{tool}: {found}{detail}")
