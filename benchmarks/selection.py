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


def error_on(withheld: np.ndarray, model: cnm.CNM) -> float:
    """The median autocorrelation error of the model's paths against the withheld snapshots."""
    lags = model.validation_.sizes["lag"]
    paths = model.simulate(members=32).coefficients.values
    curves = np.array([autocorrelation([path], lags) for path in paths])
    return float(np.median(autocorrelation_error(autocorrelation([withheld], lags), curves)))


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    for case, (clusters, order, max_lag) in CASES.items():
        record = np.load(Path(sys.argv[1]) / f"{case}.npz")
        seen, withheld = np.split(record["data"], [2 * len(record["data"]) // 3])
        for seed in [int(argument) for argument in sys.argv[2:]] or [0, 1, 2]:
            options = {"dt": float(record["dt"]), "max_lag": max_lag, "random_state": seed}
            chosen = cnm.CNM("auto", "auto", **options).fit(seen)
            chosen_error = error_on(withheld, chosen)
            paper_error = error_on(withheld, cnm.CNM(clusters, order, **options).fit(seen))
            print(
                f"{case}, seed {seed}: K = {len(chosen.cluster_centers_)}, "
                f"L = {chosen.network_.order}, error {chosen_error:.3f}; "
                f"paper's settings {paper_error:.3f}; ratio {chosen_error / paper_error:.2f}; "
                f"replays: {bool(chosen.validation_['replays'])}",
                flush=True,
            )
