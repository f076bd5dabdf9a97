"""CNMc on the Lorenz system from rho = 26 and 30, at the paper's K = 250 and L = 83.

    python benchmarks/control.py map|paper|bias

Each seed starts all records elsewhere, and sets the clustering and the paths.
"""

import logging
import sys

import numpy as np
from scipy.signal import find_peaks
from scipy.spatial import KDTree

import cnm_dask as cnm
from cnm_dask.clustering.kmeans import describe, nearest, quick_centres
from cnm_dask.dynamics.control.mapping import pace_ratio
from cnm_dask.dynamics.control.propagation import Guide, Steering, propagated_record
from cnm_dask.dynamics.trajectories import Trajectories

STEP = 0.015  # between the snapshots of cnm.systems.lorenz


def record(rho, seed):
    start = np.random.default_rng([rho, seed]).normal((0, 0, 25), 5)
    return cnm.systems.lorenz(58_000, rho=rho, start=start).isel(time=slice(1000, None))


def as_record(dataset):
    return Trajectories.of_paths([dataset.to_dataarray().values.T], STEP)


def scores(method, rho, seed):
    truth = record(rho, seed)
    cases = {case: record(case, seed) for case in (26, 30)}
    model = cnm.CNMc(250, 83, method=method, max_lag=10, random_state=seed)
    model.fit(cases, rho, reference=truth)
    validation = model.validation_
    control = model.control_
    simulated_z = model.reconstruct(model.simulate()).z.mean()
    return {
        "error": validation.autocorrelation_error,
        "error of the predicted record": control.prediction_error,
        "nearer neighbour": control.neighbor_error[0],
        "other neighbour": control.neighbor_error[1],
        "mean z, %": 100 * (simulated_z / truth.z.mean() - 1),
        "R(0), %": 100 * (validation.energy_model.median() / validation.energy_data - 1),
        "pace, %": 100 * (pace_ratio(as_record(truth), Trajectories.of_pod(model._fitted.pod)) - 1),
    }


def report(method, rho, seeds):
    rows = [scores(method, rho, seed) for seed in range(seeds)]
    print(f"{method} at {rho}, {seeds} seeds: median (range)")
    for name in rows[0]:
        values = [float(row[name]) for row in rows]
        print(
            f"  {name}: {np.median(values):.3f} ({min(values):.3f} to {max(values):.3f})",
            flush=True,
        )


def guide(dataset):
    case = as_record(dataset)
    clusters = describe(case.states, nearest(case.states, quick_centres(case.states, 250, seed=0)))
    networks = (case.network(clusters.labels, clusters.centroids, order, 1) for order in (83, 1))
    return Guide(*networks, case.states)


def loops(states):
    """The peak of z in each loop, and the time until the next."""
    peaks, _ = find_peaks(states[:, 2], prominence=5)
    return states[peaks[:-1], 2], np.diff(peaks) * STEP


def bias():
    """How long a loop takes in the paper's method, and how much of that its size explains."""
    same = guide(record(28, seed=0))
    twin = guide(record(28, seed=1))
    low = guide(record(26, seed=0))
    high = guide(record(30, seed=0))
    true_peaks, true_times = loops(same.snapshots)
    by_size = np.argsort(true_peaks)
    for title, guides, weights, steering in (
        ("one network at 28", [same, twin], (1, 0), Steering()),
        ("two networks at 28", [same, twin], (0.5, 0.5), Steering()),
        ("two networks at 28, corrected", [same, twin], (0.5, 0.5), Steering(correction=True)),
        ("26 and 30", [low, high], (0.5, 0.5), Steering()),
    ):
        states = propagated_record(guides, weights, steering, 30_000, STEP, seed=0).states
        peaks, times = loops(states)
        expected = np.interp(peaks, true_peaks[by_size], true_times[by_size])
        print(
            f"{title}: loops take {times.mean() / true_times.mean() - 1:+.1%}; true loops of their "
            f"size take {expected.mean() / true_times.mean() - 1:+.1%}; distance from the "
            f"attractor {KDTree(same.snapshots).query(states)[0].mean():.2f}",
            flush=True,
        )


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    if sys.argv[1] == "bias":
        bias()
    else:
        report(sys.argv[1], 28, seeds=7)
    if sys.argv[1] == "map":
        report("map", 27, seeds=3)
        report("map", 29, seeds=3)
