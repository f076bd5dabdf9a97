"""Anomalies and composites in little memory, and the analysis on chains with known answers.

python benchmarks/regimes.py memory FOLDER    a 2 GB record on 2 workers of 600 MB
python benchmarks/regimes.py intervals        how often the 90 % intervals hold the truth
python benchmarks/regimes.py noise            how often red noise is called clustered
"""

import shutil
import sys
from pathlib import Path

import numpy as np
import xarray as xr
from processes import cnm_dask
from records import write_record
from scipy.signal import lfilter

from cnm_dask.analysis import answers
from cnm_dask.analysis.reality import reality_checks

TRIALS = 200
MATRIX = np.array(
    [
        [0.8, 0.1, 0.06, 0.04],
        [0.1, 0.7, 0.15, 0.05],
        [0.05, 0.05, 0.85, 0.05],
        [0.1, 0.05, 0.1, 0.75],
    ]
)


def memory(folder):
    workers = ("--workers", 2, "--memory-limit", "600MB")
    source, run = Path(folder) / "record.zarr", Path(folder) / "run.zarr"
    for layout in ("slabs", "snapshots"):
        write_record(source, 500, 1_000_000, layout)
        fit = ("run", source, "-o", run, "--remove-cycle", 60, "--detrend", "--clusters", 6)
        print(f"{layout}, anomalies:", cnm_dask(*fit, *workers).on_workers())
        composite = cnm_dask("composite", run, source, "--name", "u", *workers)
        print(f"{layout}, composite:", composite.on_workers())
        print(f"{layout}, largest gaps to NumPy along one line:", *_gaps(source, run), flush=True)
        for path in (source, run):
            shutil.rmtree(path)


def _gaps(source, run):
    values = xr.open_zarr(source, consolidated=False)["u"][:, 700].values.astype(float)
    tree, time = xr.open_datatree(run, engine="zarr"), np.arange(len(values))
    waves = [f(2 * np.pi * k * time / 60) for k in (1, 2, 3) for f in (np.cos, np.sin)]
    design = np.column_stack([time**0, time, *waves])
    anomalies = values - design @ np.linalg.lstsq(design, values)[0]
    for group, rows in (("centroids", anomalies), ("composites/u", values)):
        means = [rows[tree["clusters/label"].values == k].mean(axis=0) for k in range(6)]
        yield f"{np.abs(tree[group]['u'][:, 700].values - means).max():.1e}"


def intervals(seasons=30, days=120, lead=5):
    share = np.linalg.matrix_power(MATRIX, 1000)[0]
    leaving, passage = MATRIX - np.diag(np.diag(MATRIX)), np.zeros((4, 4))
    for to in range(4):
        rest = np.arange(4) != to
        passage[to, rest] = np.linalg.solve(np.eye(3) - MATRIX[rest][:, rest], np.ones(3))
    others = ~np.eye(4, dtype=bool)
    truths = {
        "share": (share, ...),
        "residence_time": (1 / leaving.sum(axis=1), ...),
        "step_probability": (MATRIX.T, ...),
        "transition_probability": (leaving.T / leaving.sum(axis=1), others),
        "passage_time": (passage, others),
        "hitting_probability": (1 - np.linalg.matrix_power(MATRIX[:3, :3], lead).sum(1), slice(3)),
    }
    held = {name: [] for name in truths}
    for seed in range(TRIALS):
        rng = np.random.default_rng(seed)
        states = [rng.choice(4, seasons, p=share)]
        for _ in range(days - 1):
            states.append((rng.random((seasons, 1)) > MATRIX.cumsum(1)[states[-1], :3]).sum(1))
        labels = np.transpose(states).ravel()
        record = answers.Labels(labels, np.arange(len(labels)) // days, 1.0, seed)
        found = answers.cluster_statistics(record) | answers.precursors(record, labels == 3, lead)
        for name, (truth, part) in truths.items():
            low, high = np.moveaxis(found[f"{name}_interval"][1][part], -1, 0)
            held[name].append((low <= truth[part]) & (truth[part] <= high))
    for name, own in held.items():
        each = np.mean(own, axis=0)
        print(f"{name}: {each.mean():.1%} (its entries {each.min():.1%} to {each.max():.1%})")


def noise(trials=100, count=1200):
    values = []
    for seed in range(trials):
        shocks = np.random.default_rng(seed).standard_normal((6, count + 200))
        series = [lfilter([1], [1, -0.9 + 0.08 * k], own)[200:] for k, own in enumerate(shocks)]
        axes, sizes, _ = np.linalg.svd(np.transpose(series) - np.mean(series, 1), False)
        found = reality_checks(axes * sizes, np.arange(count) % 4, np.zeros(count), seed)
        values.append((found["is_clustered"], found["p_value"] <= 0.05))
    called, at_five = np.sum(values, axis=0)
    print(f"Of {trials} red-noise records {called} were called clustered; {at_five} had p <= 0.05.")


if __name__ == "__main__":
    {"memory": memory, "intervals": intervals, "noise": noise}[sys.argv[1]](*sys.argv[2:])
