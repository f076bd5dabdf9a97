"""The Gram pass beside its two ingredients, and a whole run in little memory.

    python benchmarks/gram_pass.py [--points 1200000] [--repeats 3] [--folder DIR]

All timings use the same two workers of 600 MB, and take turns.
"""

import argparse
import shutil
import tempfile
import time
from contextlib import closing
from pathlib import Path

import numpy as np
import psutil
import zarr
from records import write_record

import cnm_dask as cnm
from cnm_dask.data.prepare import Excerpt, prepare
from cnm_dask.data.sources import open_sources
from cnm_dask.pod.blocks import Blocks
from cnm_dask.pod.gram import gram_sums
from cnm_dask.pod.routes import plan_pod
from cnm_dask.runtime.checkpoints import Checkpoints
from cnm_dask.runtime.resources import present_resources

SNAPSHOTS = 420
WORKERS = 2


def read_chunks(boxes, path, reader):
    if reader == "zarr":
        array = zarr.open_array(path / "u", mode="r")
    else:
        array = open_sources(path)[0].dataset["u"].variable
    for box in boxes:
        np.asarray(array[box])


def reading_alone(client, path, reader):
    array = zarr.open_array(path / "u", mode="r")
    span, rows, _ = array.chunks
    boxes = [
        np.s_[t : t + span, y : y + rows]
        for t in range(0, SNAPSHOTS, span)
        for y in range(0, array.shape[1], rows)
    ]
    shares = [boxes[worker::WORKERS] for worker in range(WORKERS)]
    options = {"path": path, "reader": reader, "pure": False}
    return timed(lambda: client.gather(client.map(read_chunks, shares, **options)))


def syrk_seconds(points, width=10_000):
    panel = np.random.default_rng(0).random((SNAPSHOTS, width))
    return timed(lambda: [(panel @ panel.T).shape for _ in range(points // width)])


def syrk_alone(client, points):
    return max(client.run(syrk_seconds, points // WORKERS).values())


def gram_pass(path):
    """Planning, staging and checkpoints are part of it."""
    snapshots = prepare(open_sources(path), Excerpt())
    plan = plan_pod(snapshots, present_resources(), rank=None)
    (path.parent / "kept").mkdir()
    with closing(Blocks(snapshots, plan, path.parent)) as blocks:
        gram_sums(blocks, "none", Checkpoints(path.parent / "kept"))
    shutil.rmtree(path.parent / "kept")


def with_workers(client, count, path):
    client.cluster.scale(count)
    while len(client.nthreads()) != count:
        time.sleep(0.1)
    client.run(syrk_seconds, 10_000)
    # A new worker's imports are no part of the pass.
    client.run(exec, "import cnm_dask.fitting.fit")
    return timed(lambda: gram_pass(path))


def timed(work):
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def peak_megabytes():
    status = Path("/proc/self/status").read_text()
    return int(status.split("VmHWM:")[1].split()[0]) * 1024 / 1e6


def measure(layout, points, repeats, folder):
    path = write_record(folder / "record.zarr", SNAPSHOTS, points, layout)
    with cnm.cluster(workers=WORKERS, memory_limit="600MB") as client:
        pids = client.run(lambda: psutil.Process().pid)
        whole = timed(lambda: cnm.CNM(20, 2).fit(path, store=folder / "run.zarr"))
        peak = max(client.run(peak_megabytes).values())
        rounds = [
            [
                reading_alone(client, path, "zarr"),
                reading_alone(client, path, "ours"),
                syrk_alone(client, points),
                timed(lambda: gram_pass(path)),
            ]
            for _ in range(repeats)
        ]
        restarted = client.run(lambda: psutil.Process().pid) != pids
        pairs = [
            [with_workers(client, count, path) for count in (1, WORKERS)] for _ in range(repeats)
        ]
    one, two = np.transpose(pairs)
    by_zarr, by_us, syrk, gram = np.transpose(rounds)
    print(f"{layout}: whole fit {whole:.1f} s, worker peak {peak:.0f} MB, restarted: {restarted}")
    for name, values in {
        "reading with Zarr, s": by_zarr,
        "reading with our reader, s": by_us,
        "syrk, s": syrk,
        "Gram pass, s": gram,
        "pass / (Zarr + syrk)": gram / (by_zarr + syrk),
        "pass / (our reader + syrk)": gram / (by_us + syrk),
        "one worker / two": one / two,
    }.items():
        print(
            f"  {name:28}{np.median(values):6.2f}  ({min(values):.2f} to {max(values):.2f})",
            flush=True,
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--points", type=int, default=1_200_000)
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--folder", help="where the data goes for the length of the run")
    arguments = parser.parse_args()
    for layout in ("slabs", "snapshots"):
        with tempfile.TemporaryDirectory(dir=arguments.folder) as folder:
            measure(layout, arguments.points, arguments.repeats, Path(folder))
