"""What the scheduler has to take in for 1.14e8 points x 1,808 snapshots. No data is needed.

    python benchmarks/planning.py

Each of a run's three graphs is built and handed to a scheduler that has no workers. The opens of
staged files are counted by reading a block from a stand-in for the files.
"""

import logging
import tempfile
import time
import warnings
from pathlib import Path
from unittest.mock import patch

import cloudpickle
import numpy as np
import zarr
from distributed import Client, LocalCluster

from cnm_dask.data.prepare import Excerpt, prepare
from cnm_dask.data.sources import open_sources
from cnm_dask.pod.blocks import Blocks
from cnm_dask.pod.cost import whole_round
from cnm_dask.pod.decomposition import Decomposition
from cnm_dask.pod.gram import gram_sums
from cnm_dask.pod.routes import plan_pod
from cnm_dask.pod.spatial import Recipe, spatial_fields
from cnm_dask.pod.staging import Staged
from cnm_dask.pod.tiles import batches_of
from cnm_dask.runtime.checkpoints import Checkpoints
from cnm_dask.runtime.resources import Resources
from cnm_dask.runtime.scratch import Scratch
from cnm_dask.store.writing import write_groups

MEMORY_PER_THREAD = 4_000_000_000
CLUSTERS, MODES = 50, 16


def planned(folder, count, points, names="u"):
    """An empty record with one snapshot per chunk, and its plan."""
    group = zarr.open_group(folder / "empty.zarr", mode="w")
    for name in names:
        shape = (count, points)
        group.create_array(
            name, shape=shape, chunks=(1, points), dtype="f4", dimension_names=("time", "x")
        )
    logging.disable(logging.WARNING)
    snapshots = prepare(open_sources(folder / "empty.zarr"), Excerpt())
    return snapshots, plan_pod(
        snapshots, Resources(MEMORY_PER_THREAD, 100, is_cluster=True), rank=None
    )


def build_graphs(folder, snapshots, plan, run_tasks):
    """`run_tasks` gets each graph in place of Dask."""
    blocks, count = Blocks(snapshots, plan, folder), snapshots.count
    coefficients = np.random.default_rng(0).standard_normal((count, MODES))
    found = Decomposition(coefficients, 1.0, {field.name: 1.0 for field in snapshots.fields}, 0)
    recipe = Recipe.of_record(coefficients, MODES, np.arange(count) % CLUSTERS)
    with (
        patch("cnm_dask.runtime.graph.run_tasks", run_tasks),
        patch("cnm_dask.pod.blocks.require_disk"),
        patch("cnm_dask.runtime.scratch.require_access"),
    ):
        gram_sums(blocks, "none", Checkpoints(folder))
        write_groups(folder / "run.zarr", spatial_fields(blocks, found, "none", recipe), "Fields")


def staged_opens(folder, snapshots, plan):
    """Each file is written once, and each block, which spans all times, is read in two passes."""
    windows, dtypes = whole_round(snapshots, plan), [field.dtype for field in snapshots.fields]
    batches = batches_of(snapshots, plan, windows, few=True)
    copy, opens = Staged(Scratch(folder), plan, dtypes, windows, batches), []
    with patch.object(Staged, "_read_files", lambda _, requests: opens.append(len(requests))):
        for number, field in enumerate(plan.fields):
            copy.read(number, next(field.blocks.indices()))
    blocks = [len(field.blocks) for field in plan.fields]
    return len(copy.files) + 2 * int(np.dot(blocks, opens))


def main(folder, client):
    rows, clock = [], [time.perf_counter()]

    def submit(stage, tasks, keys, local):
        built = time.perf_counter()
        futures = client.get(tasks, keys, sync=False)
        while not client.run_on_scheduler(lambda dask_scheduler: keys[-1] in dask_scheduler.tasks):
            time.sleep(0.05)
        seconds = built - clock[0], time.perf_counter() - built
        rows.append((stage, len(tasks), len(cloudpickle.dumps(tasks)) / 1e6, *seconds))
        client.cancel(futures)
        clock[0] = time.perf_counter()

    snapshots, plan = planned(folder, 1808, 114_000_000)
    build_graphs(folder, snapshots, plan, submit)
    print(f"{plan.describe()}; {staged_opens(folder, snapshots, plan)} opens of staged files")
    for row in (*rows, ("All", *np.sum([row[1:] for row in rows], axis=0))):
        print(
            "{:12} {:7.0f} tasks {:6.1f} MB, built in {:.1f} s, taken in in {:.1f} s".format(*row)
        )


if __name__ == "__main__":
    warnings.filterwarnings("ignore", "Sending large graph")
    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with tempfile.TemporaryDirectory() as name, LocalCluster(n_workers=0, **loopback) as idle:
        main(Path(name), Client(idle))
