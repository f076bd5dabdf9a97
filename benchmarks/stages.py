"""The driver's stages in this process alone, beside the same on two new workers.

python benchmarks/stages.py [SNAPSHOTS]
"""

import logging
import sys
import time

import numpy as np
import xarray as xr
from scipy.signal import lfilter

import cnm_dask as cnm
from cnm_dask.systems import lorenz

ROUNDS = 3


def record(snapshots):
    """The Lorenz system seen at 60 points, under red noise."""
    rng = np.random.default_rng(0)
    states = lorenz(snapshots, dt=0.05).to_dataarray("state").transpose("time", ...).values
    noise = lfilter([1], [1, -0.8], rng.standard_normal((snapshots, 60)), axis=0)
    values = states @ rng.standard_normal((3, 60)) + noise
    return xr.DataArray(values, {"time": np.arange(snapshots, dtype=float)}, ("time", "x"))


def timed(stage):
    started = time.perf_counter()
    result = stage()
    return time.perf_counter() - started, result


def main(snapshots=60_000):
    logging.disable(logging.WARNING)
    fitted, held_out = record(snapshots + 5000).pipe(lambda x: (x[:snapshots], x[snapshots:]))
    network = cnm.CNM(40, rank=30).fit(fitted)
    stages = {
        "surrogates of analyze": network.analyze,
        "forecasts of skill": lambda: network.skill(held_out, horizon=40, members=100),
        "trials of local dynamics": lambda: (
            cnm.CNM(10, dynamics="local", rank=30).fit(fitted).simulate(duration=100.0)
        ),
    }
    for name, stage in stages.items():
        alone = []
        shared = []
        for _ in range(ROUNDS):
            seconds, expected = timed(stage)
            alone.append(seconds)
            with cnm.cluster(workers=2):
                seconds, result = timed(stage)
            shared.append(seconds)
            xr.testing.assert_identical(result, expected)
        ratio = np.median(shared) / np.median(alone)
        print(f"{name}: {np.median(alone):.1f} s alone, {ratio:.2f} times that on 2 workers")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
