"""Building the table and sampling it, beside a plain baseline; and memory against duration.

    python benchmarks/network.py DATA_FOLDER

The folder holds lorenz.npz and kolmogorov.npz.
"""

import logging
import sys
import tempfile
import timeit
from collections import defaultdict
from itertools import groupby
from pathlib import Path

import numpy as np
from processes import cnm_dask
from records import write_record

import cnm_dask as cnm


def plain_table(labels, order):
    visits = [(label, len(list(run))) for label, run in groupby(labels.tolist())]
    clusters = [label for label, _ in visits]
    seen = defaultdict(lambda: defaultdict(list))
    for i in range(order, len(visits) - 1):
        seen[tuple(clusters[i - order : i])][clusters[i]].append(
            (visits[i - 1][1] + visits[i][1]) / 2
        )
    table = {}
    for past, times_to in seen.items():
        counts = np.array([len(times) for times in times_to.values()])
        mean_times = [sum(times) / len(times) for times in times_to.values()]
        table[past] = list(times_to), counts / counts.sum(), mean_times
    return table


def plain_walk(table, duration):
    past = first = next(iter(table))
    now = 0.0
    path = []
    while now < duration:
        past = past if past in table else first
        destinations, probabilities, times = table[past]
        pick = np.random.choice(len(destinations), p=probabilities)
        past = (*past[1:], destinations[pick])
        now += times[pick]
        path.append((past[-1], now))
    return path


def compare(name, ours, plain):
    rounds = [[timeit.timeit(work, number=1) for work in (ours, plain)] for _ in range(9)]
    fast, slow = np.median(rounds, axis=0)
    print(f"  {name}: {1e3 * fast:.1f} ms against {1e3 * slow:.0f} ms, ratio {slow / fast:.0f}")


def speed(path, clusters, order):
    labels = cnm.CNM(clusters, order).fit(path).labels_.values
    network = cnm.Network.from_labels(labels, order)
    table = plain_table(labels, order)
    print(path.stem)
    compare(
        "table", lambda: cnm.Network.from_labels(labels, order), lambda: plain_table(labels, order)
    )
    first = timeit.timeit(lambda: network.walk(1), number=1)
    compare("sampling", lambda: network.walk(len(labels)), lambda: plain_walk(table, len(labels)))
    print(f"  successors and exits, once before the first walk: {1e3 * first:.0f} ms", flush=True)


def memory(folder):
    store = folder / "run.zarr"
    cnm.CNM(20, 2).fit(write_record(folder / "record.zarr", 420, 1000, "slabs"), store=store)
    for steps in (100_000, 1_000_000):
        simulating = cnm_dask("simulate", store, "--name", steps, "--duration", steps)
        exporting = cnm_dask("export", store, "--name", steps, "-o", folder / f"{steps}.zarr")
        print(f"{steps} steps: simulate {simulating}; export {exporting}", flush=True)


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    speed(Path(sys.argv[1]) / "lorenz.npz", 50, 22)
    speed(Path(sys.argv[1]) / "kolmogorov.npz", 200, 25)
    with tempfile.TemporaryDirectory() as name:
        memory(Path(name))
