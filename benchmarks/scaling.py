"""A cost model with rates measured here, and its projection to 1,000 workers of one thread.

python benchmarks/scaling.py
"""

import os
import tempfile
import timeit
from math import ceil, log
from pathlib import Path

import numpy as np
from planning import CLUSTERS, MODES, build_graphs, planned, staged_opens
from records import write_record
from threadpoolctl import threadpool_limits

import cnm_dask as cnm
from cnm_dask.data.sources import open_sources
from cnm_dask.pod import kernels
from cnm_dask.pod.bad_values import Place
from cnm_dask.pod.panels import Slab
from cnm_dask.runtime.graph import FAN_IN, Graph
from cnm_dask.runtime.paths import write_whole

WORKERS = (1, 2, 10, 100, 1000)
# One machine cannot measure these two.
FILE_SYSTEM, NETWORK = 10e9, 1e9  # bytes per second: for all workers; for each
CASES = {"420 x 5 million x 3": (420, 5_000_000, "uvw"), "1,808 x 1.14e8": (1808, 114_000_000, "u")}


def seconds(work):
    return np.median(timeit.repeat(work, number=1, repeat=5))


def rates(folder, count):
    """Seconds of one core for one unit of each kind of work."""
    source = write_record(folder / "sample.zarr", 10, 1_000_000, "snapshots")
    field = open_sources(source)[0].dataset["u"].variable
    slab = np.random.default_rng(0).random((count, 10_000), dtype="f4")
    whole = Slab(Place("u", ("x",), np.s_[:count, :10_000]), slab, None, False)
    matrix = np.cov(slab)
    return {
        "decode": seconds(lambda: field[...].values) / field.nbytes,
        "write": seconds(lambda: write_whole(folder / "tile", [slab.data])) / slab.nbytes,
        "read": seconds(lambda: np.fromfile(folder / "tile")) / slab.nbytes,
        "open": seconds(lambda: [open(folder / "tile").close() for _ in range(1000)]) / 1000,
        "syrk": seconds(lambda: kernels.gram_of_slab(whole, False)) / slab.size,
        "combine": seconds(lambda: kernels.combine_snapshots(slab, False, matrix[: MODES + 2]))
        / slab.size,
        "add": seconds(lambda: matrix + matrix),
        "eigenproblem": seconds(lambda: np.linalg.eigh(matrix)),
    }


def disk_rates(path, size=2_000_000_000):
    """Seconds for a byte that the page cache cannot hold: to write it, and to read it."""
    piece = np.random.default_rng(0).bytes(size // 50)
    with open(path, "wb+", buffering=0) as file:
        writing = timeit.timeit(
            lambda: ([file.write(piece) for _ in range(50)], os.fsync(file.fileno())), number=1
        )
        os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
        file.seek(0)
        reading = timeit.timeit(lambda: file.read(len(piece)), number=50)
    return writing / size, reading / size


def seconds_per_task():
    def idle_tasks():
        graph = Graph()
        graph.run("Idling", [graph.add("idle", abs, number) for number in range(1000)])

    with cnm.cluster(workers=1):
        return seconds(idle_tasks) / 1000


def project(folder, per_task, count, points, names):
    (snapshots, plan), sizes = planned(folder, count, points, names), []
    build_graphs(folder, snapshots, plan, lambda _, tasks, *rest: sizes.append(len(tasks)))
    rate, values, data = rates(folder, count), count * snapshots.size, snapshots.nbytes
    blocks, tiles = (
        sum(len(getattr(f, grid)) for f in plan.fields) for grid in ("blocks", "tiles")
    )
    output, opened = (
        8 * (1 + MODES + CLUSTERS) * snapshots.size,
        staged_opens(folder, snapshots, plan),
    )
    print(f"{blocks} blocks, {tiles} tiles, {opened:.1e} file opens, {sum(sizes)} tasks")
    print("  " + ", ".join(f"{name} {value:.2g}" for name, value in rate.items()))
    merge = rate["add"] + 8 * count**2 / NETWORK
    for workers in WORKERS:
        share, tile_share = ceil(blocks / workers) / blocks, ceil(tiles / workers) / tiles
        moving = tile_share * data * (rate["decode"] + rate["write"])
        moving += share * (2 * data * rate["read"] + opened * rate["open"] + output * rate["write"])
        terms = {
            "reading and writing": max(moving, (4 * data + output) / FILE_SYSTEM),
            "syrk and fields": share * values * (rate["syrk"] + rate["combine"]),
            "reduction": merge * (share * blocks + (FAN_IN - 1) * ceil(log(workers, FAN_IN))),
            "eigenproblem": rate["eigenproblem"],
            "scheduler": sum(sizes) * per_task,
        }
        listed = ", ".join(f"{name} {value:.1f}" for name, value in terms.items())
        print(f"  {workers:4} workers: {sum(terms.values()):7.0f} s ({listed})")
        if workers == 2:
            write, read = disk_rates(folder / "disk")
            waiting = (data + output) * write + 3 * data * read
            print(
                f"     on this disk ({1e-9 / write:.2f} GB/s to write, {1e-9 / read:.2f} to read): "
                f"{sum(terms.values()) + waiting:.0f} s"
            )


if __name__ == "__main__":
    per_task = seconds_per_task()
    print(f"scheduler: {1e3 * per_task:.2f} ms a task")
    for title, case in CASES.items():
        with tempfile.TemporaryDirectory() as name, threadpool_limits(1):
            print(title, end=": ")
            project(Path(name), per_task, *case)
