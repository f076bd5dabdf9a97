"""CNMc on the Lorenz system from rho = 26 and 30, at the paper's K = 250 and L = 83.

    python benchmarks/control.py map|paper|bias

Each seed starts all records elsewhere, and sets the clustering and the paths.
"""

import logging
import sys

import numpy as np

import cnm_dask as cnm
from cnm_dask.control.mapping import pace_ratio
from cnm_dask.control.propagation import Guide, Steering, propagated_record
from cnm_dask.learning import record_of
from cnm_dask.validation.record import Record


def record(rho, seed):
    start = np.random.default_rng([rho, seed]).normal((0, 0, 25), 5)
    return cnm.systems.lorenz(58_000, rho=rho, start=start).isel(time=slice(1000, None))


def as_record(dataset):
    return Record.of_paths([dataset.to_array().values.T], 0.015)


def scores(method, rho, seed):
    truth, cases = record(rho, seed), {case: record(case, seed) for case in (26, 30)}
    model = cnm.CNMc(250, 83, method=method, max_lag=10, random_state=seed)
    v, control = model.fit(cases, rho, reference=truth).validation_, model.control_
    simulated_z = model.reconstruct(model.simulate()).z.mean()
    return {
        "error": v.autocorrelation_error,
        "error of the predicted record": control.prediction_error,
        "nearer neighbour": control.neighbor_error[0],
        "other neighbour": control.neighbor_error[1],
        "mean z, %": 100 * (simulated_z / truth.z.mean() - 1),
        "R(0), %": 100 * (v.energy_model.median() / v.energy_data - 1),
        "pace, %": 100 * (pace_ratio(as_record(truth), record_of(model._fitted.groups["pod"])) - 1),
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
    states = as_record(dataset)
    labels = cnm.CNM(250, 1, max_lag=1).fit(dataset).labels_.values
    centroids = np.array([states.states[labels == k].mean(axis=0) for k in range(250)])
    return Guide(*(states.network(labels, centroids, order, 1) for order in (83, 1)), states.states)


def bias():
    """The pace of the paper's method with one ingredient after the other."""
    truth = record(28, 0)
    same, twin, low, high = map(guide, (truth, record(28, 1), record(26, 0), record(30, 0)))
    for title, guides, steering in (
        ("one network at 28 alone", [same, same], Steering()),
        ("two networks at 28", [same, twin], Steering()),
        ("26 and 30", [low, high], Steering()),
        ("26 and 30, three neighbours", [low, high], Steering(3)),
        ("26 and 30, corrected", [low, high], Steering(correction=True)),
    ):
        weights = (1, 0) if guides[0] is guides[1] else (0.5, 0.5)
        path = propagated_record(guides, weights, steering, 20_000, 0.015, seed=0)
        print(f"{title}: pace {pace_ratio(as_record(truth), path) - 1:+.1%}", flush=True)


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    if sys.argv[1] == "bias":
        bias()
    else:
        report(sys.argv[1], 28, seeds=7)
    for rho in (27, 29) if sys.argv[1] == "map" else ():
        report("map", rho, seeds=3)
