"""How the choice of `select` does on a third of the record that it never saw.

    python benchmarks/selection.py DATA_FOLDER [SEED...]

The folder holds lorenz.npz and kolmogorov.npz. Both models are fitted to the first two thirds.
An error is the median over 32 paths of that length, against the last third.
"""

import logging
import sys
from pathlib import Path

import numpy as np

import cnm_dask as cnm
from cnm_dask.dynamics.statistics import autocorrelation, autocorrelation_error

CASES = {"lorenz": (50, 22, 10), "kolmogorov": (200, 25, 200)}  # the paper's K and L; largest lag


def error_on(withheld, model):
    lags = model.validation_.sizes["lag"]
    curves = [
        autocorrelation([path], lags) for path in model.simulate(members=32).coefficients.values
    ]
    return np.median(autocorrelation_error(autocorrelation([withheld], lags), np.array(curves)))


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    for case, (clusters, order, max_lag) in CASES.items():
        record = np.load(Path(sys.argv[1]) / f"{case}.npz")
        seen, withheld = np.split(record["data"], [2 * len(record["data"]) // 3])
        for seed in map(int, sys.argv[2:] or "012"):
            options = {"dt": float(record["dt"]), "max_lag": max_lag, "random_state": seed}
            chosen = cnm.CNM("auto", "auto", **options).fit(seen)
            ours = error_on(withheld, chosen)
            papers = error_on(withheld, cnm.CNM(clusters, order, **options).fit(seen))
            print(
                f"{case}, seed {seed}: K = {len(chosen.cluster_centers_)}, "
                f"L = {chosen.network_.order}, error {ours:.3f}; paper's settings {papers:.3f}; "
                f"ratio {ours / papers:.2f}; replays: {bool(chosen.validation_['replays'])}",
                flush=True,
            )
