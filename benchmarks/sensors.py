"""Whole fields from a few sensors, beside a lagged ridge regression and a kernel regression.

    python benchmarks/sensors.py DATA_FOLDER [RECORD...] [fast|kalman|forecast|memory|points...]

Everything is learned from the first two thirds of a record. Errors are those of the whole field in
up to 3,000 further snapshots, less the first 100, over its fluctuation. Probes in the field carry
noise of a tenth of its RMS. The rivals are tuned on the last quarter of the learned part. Times are
processor times. The figures are those of docs/sensors.md.
"""

import logging
import sys
import time
import tracemalloc
from functools import cache
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from scipy.linalg import solve, solve_discrete_are, solve_discrete_lyapunov
from scipy.spatial.distance import cdist

import cnm_dask as cnm

SKIPPED = 100
LONGEST = 3000
NOISE = 0.1
LAGS = (1, 2, 4, 8, 16, 32, 64)
RIDGES = (1e-4, 1e-2, 0.1, 1)
KERNEL_CENTRES = 2500
MOST_LEARNING_SECONDS = 30
LEAST_RATE = 1000


def flat(values):
    values = np.asarray(values, float).reshape(len(values), -1)
    return values[:, ~np.isnan(values).any(axis=0)]


def wake(folder):
    """The record holds 25 coefficients, which are mixed into 200 values."""
    mixing = np.random.default_rng(1).standard_normal((25, 200))
    return np.load(folder / "wake_re900.npz")["data"] @ mixing, 3


def barometers(folder):
    readings = pd.read_csv(folder / "european_barometers.csv", index_col=0).interpolate().values
    return xr.load_dataset(folder / "north_atlantic_slp_daily.nc")["slp"][: len(readings)], readings


# Each gives a field, and the number of sensors to place, their places, or their readings.
RECORDS = {
    "Lorenz": lambda folder: (np.load(folder / "lorenz.npz")["data"][::3], [0]),
    "wake": wake,
    "truck": lambda folder: (np.load(folder / "truck_wake.npz")["p_chirp"], [39, 79, 80, 89]),
    "jet": lambda folder: (np.load(folder / "piv_jet_long.npz")["data"], 10),
    "sea-surface": lambda folder: (xr.load_dataset(folder / "pacific_sst_monthly.nc")["sst"], 3),
    "barometers": barometers,
}


class Case:
    """A record and its readings, both less their learned mean."""

    def __init__(self, folder, name):
        values, sensors = RECORDS[name](folder)
        self.cut = 2 * len(values) // 3
        values = flat(values)[: self.cut + LONGEST]
        self.values = values - values[: self.cut].mean(axis=0)
        self.model = cnm.CNM(20, dynamics="local").fit(self.values[: self.cut])
        noise = NOISE * self.values[: self.cut].std()
        if isinstance(sensors, int):
            names = self.model.place_sensors(sensors, noise)["sensor"].values
            sensors = [int(name.removeprefix("data[")[:-1]) for name in names]
        if isinstance(sensors, list):
            shape = (len(values), len(sensors))
            sensors = self.values[:, sensors] + np.random.default_rng(0).normal(0, noise, shape)
        self.readings = sensors - sensors[: self.cut].mean(axis=0)

    def error(self, fields):
        truth = self.values[self.cut :]
        return np.linalg.norm((fields - truth)[SKIPPED:]) / np.linalg.norm(truth[SKIPPED:])

    def scored(self, model, estimate):
        """The error, and the spread over it."""
        fields = model.inverse_transform(estimate["ensemble_mean"])["data"].values
        misses = (fields - self.values[self.cut :])[SKIPPED:]
        spread = np.linalg.norm(estimate["ensemble_spread"][SKIPPED:]) / np.linalg.norm(misses)
        return self.error(fields), spread

    def rivals(self, readings, stride=1, with_kernel=True):
        """The errors of the ridge and the kernel regression, learned from every so many fields."""
        rows = np.arange(0, self.cut, stride)
        early, late = np.split(rows, [3 * len(rows) // 4])
        # Both regress on the fields' principal components, which is the same and quicker.
        axes = np.linalg.svd(self.values[rows], full_matrices=False)[2][:200]
        states = self.values @ axes.T

        def best(choices):
            def miss(choice):
                return np.linalg.norm(
                    regress(readings, states, early, late, *choice) - states[late]
                )

            choice = min(choices, key=miss)
            unseen = np.arange(self.cut, len(states))
            return choice, self.error(regress(readings, states, rows, unseen, *choice) @ axes)

        (lags, ridge), linear = best(product(LAGS, RIDGES))
        if not with_kernel:
            return linear, None
        shapes = product({max(1, lags // 4), lags, 16}, [ridge], (0.1, 0.4, 1.5), (0.03, 0.3, 3))
        return linear, best(shapes)[1]


def regress(readings, states, known, asked, lags, ridge, width=None, smoothing=None):
    """A ridge regression on the latest readings, and Gaussian kernels on what that leaves."""
    padded = np.pad(readings, [(lags - 1, 0), (0, 0)])
    windows = np.hstack([padded[lag : lag + len(readings)] for lag in range(lags)])
    normal = windows[known].T @ windows[known]
    normal += ridge * normal.diagonal().mean() * np.eye(len(normal))
    linear = windows @ solve(normal, windows[known].T @ states[known], assume_a="pos")
    if width is None:
        return linear[asked]
    centres = known[np.linspace(0, len(known) - 1, min(len(known), KERNEL_CENTRES)).astype(int)]
    among = cdist(windows[centres], windows[centres], "sqeuclidean")
    scale = width * np.median(among)
    kernels = np.exp(-among / scale) + smoothing * np.eye(len(centres))
    weights = solve(kernels, (states - linear)[centres], assume_a="pos")
    distances = cdist(windows[asked], windows[centres], "sqeuclidean")
    return linear[asked] + np.exp(-distances / scale) @ weights


def timed(function, *arguments, **options):
    start = time.process_time()
    result = function(*arguments, **options)
    return result, time.process_time() - start


@cache
def learned(folder, name):
    """The case, what was learned of its sensors, and the seconds that took."""
    case = Case(folder, name)
    return case, *timed(case.model.learn_sensors, case.readings[: case.cut])


def row(folder, name):
    """Prints a row of the table, and tells whether it meets the targets of speed."""
    case, sensors, seconds = learned(folder, name)
    model = case.model
    unseen = case.readings[case.cut :]
    estimate, taken = timed(model.estimate, unseen)
    rate = len(unseen) / taken
    error, spread = case.scored(model, estimate)
    smooth, _ = case.scored(model, model.estimate(unseen, smooth=True))
    holed = np.where(np.random.default_rng(1).random(unseen.shape) < 0.2, np.nan, unseen)
    gaps, gaps_spread = case.scored(model, model.estimate(holed))
    linear, kernel = case.rivals(case.readings)
    print(
        f"{name} ({unseen.shape[1]}): ridge {linear:.3f}, kernel {kernel:.3f}, "
        f"estimate {error:.3f} (expected {sensors['error']:.3f}, spread/error {spread:.2f}), "
        f"smooth {smooth:.3f}, a fifth missing {gaps:.3f} (spread/error {gaps_spread:.2f}), "
        f"learning {seconds:.0f} s, {rate:.0f} readings/s\n    {sensors.attrs['method']}",
        flush=True,
    )
    return seconds <= MOST_LEARNING_SECONDS and rate >= LEAST_RATE


def fast(folder):
    """Every tenth snapshot of the wake, with all readings."""
    case, _, _ = learned(folder, "wake")
    pod = cnm.POD(stride=10).fit(case.values[: case.cut])
    pod.learn_sensors(case.readings[: case.cut])
    error, spread = case.scored(pod, pod.estimate(case.readings[case.cut :]))
    linear, _ = case.rivals(case.readings, stride=10, with_kernel=False)
    print(f"fast probes: ridge {linear:.3f}, estimate {error:.3f} (spread/error {spread:.2f})")
    return error <= linear


def kalman(folder, learned_steps=10_000, unseen_steps=5000):
    """A linear system of six states and two sensors, beside its exact filter and smoother."""
    rng = np.random.default_rng(0)
    dynamics = 0.95 * np.linalg.qr(rng.standard_normal((6, 6)))[0]
    sensors = rng.standard_normal((2, 6))
    noise = 4 * np.eye(2)
    states = rng.standard_normal((learned_steps + unseen_steps, 6))
    for step in range(1, len(states)):
        states[step] += dynamics @ states[step - 1]
    readings = states @ sensors.T + rng.multivariate_normal([0, 0], noise, len(states))

    ahead = solve_discrete_are(dynamics.T, sensors.T, np.eye(6), noise)
    filtered = ahead - ahead @ sensors.T @ solve(
        sensors @ ahead @ sensors.T + noise, sensors @ ahead
    )
    gain = filtered @ dynamics.T @ np.linalg.inv(ahead)
    smoothed = solve_discrete_lyapunov(gain, filtered - gain @ ahead @ gain.T)
    pod = cnm.POD().fit(states[:learned_steps])
    pod.learn_sensors(readings[:learned_steps])
    ratios = []
    for smooth, exact in ((False, filtered), (True, smoothed)):
        estimate = pod.estimate(readings[learned_steps:], smooth=smooth)
        fields = pod.inverse_transform(estimate["ensemble_mean"])["data"].values
        norms = (
            np.linalg.norm(fields - states[learned_steps:]),
            np.linalg.norm(estimate.ensemble_spread),
        )
        error, spread = np.array(norms) / np.sqrt(unseen_steps * np.trace(exact))
        print(
            f"linear, smooth={smooth}: over the exact one, error {error:.3f}, spread {spread:.3f}"
        )
        ratios += [error, spread]
    return np.allclose(ratios, 1, rtol=0, atol=0.05)


def forecast(folder, step=0.05, steps=80):
    """Forecasts of the Lorenz system from its one sensor, over the error of climatology."""
    case, _, _ = learned(folder, "Lorenz")
    estimate = case.model.estimate(case.readings[case.cut :])
    truth = case.values[case.cut :]
    misses = []
    spreads = []
    for now in range(SKIPPED, len(truth) - steps, 28):
        ahead = case.model.forecast(estimate.isel(time=slice(now + 1)), steps, members=50)
        fields = case.model.inverse_transform(ahead["ensemble_mean"])["data"].values
        misses.append(((fields - truth[now : now + steps + 1]) ** 2).sum(axis=1))
        spreads.append(ahead["ensemble_spread"].values ** 2)
    errors = np.sqrt(np.mean(misses, axis=0) / (truth**2).sum(axis=1).mean())
    ratios = np.sqrt(np.mean(spreads, axis=0) / np.mean(misses, axis=0))
    for lead in (1, 2, 4):
        index = round(lead / step)
        print(f"lead {lead}: error {errors[index]:.2f}, spread/error {ratios[index]:.2f}")
    return errors[: round(1 / step) + 1].max() < 1


def memory(folder):
    """The peak memory of an estimate beyond its result, at two lengths."""
    case, _, _ = learned(folder, "sea-surface")
    beyond = []
    for count in (2000, 20_000):
        readings = np.resize(case.readings, (count, case.readings.shape[1]))
        tracemalloc.start()
        estimate = case.model.estimate(readings)
        beyond.append(tracemalloc.get_traced_memory()[1] - estimate.nbytes)
        tracemalloc.stop()
        print(
            f"{count} readings: {estimate.nbytes / 1e6:.1f} MB, and {beyond[-1] / 1e6:.1f} MB more"
        )
    return beyond[1] - beyond[0] < 0.1 * estimate.nbytes


def points(folder):
    """How well the spread at each point fits the error there, with a default POD."""
    records = {name: RECORDS[name](folder) for name in ("wake", "jet", "sea-surface")}
    records["pressure"] = (barometers(folder)[0], 10)
    for name, (values, count) in records.items():
        cut = 2 * len(values) // 3
        values = flat(values)[: cut + LONGEST]
        noise = NOISE * (values[:cut] - values[:cut].mean(axis=0)).std()
        pod = cnm.POD().fit(values[:cut])
        pod.place_sensors(count, noise)
        pod.learn_sensors()
        noisy = values[cut:] + np.random.default_rng(0).normal(0, noise, values[cut:].shape)
        fields = pod.estimated_fields(pod.estimate(noisy)).compute()
        varies = values[:cut].std(axis=0) > 0
        errors = (fields["data"].values - values[cut:])[SKIPPED:, varies]
        spreads = fields["data_spread"].values[SKIPPED:, varies]
        ratios = np.linalg.norm(spreads, axis=0) / np.linalg.norm(errors, axis=0)
        low, high = np.quantile(ratios, [0.05, 0.95])
        print(
            f"{name}: spread over error {np.linalg.norm(spreads) / np.linalg.norm(errors):.2f}, at "
            f"points {low:.2f} to {high:.2f}, {np.mean(abs(errors) < 2 * spreads):.0%} within two"
        )
    return True


if __name__ == "__main__":
    logging.getLogger("cnm_dask").setLevel(logging.ERROR)
    data = Path(sys.argv[1])
    others = {each.__name__: each for each in (fast, kalman, forecast, memory, points)}
    names = sys.argv[2:] or [*RECORDS, *others]
    missed = [
        name for name in names if not (others[name](data) if name in others else row(data, name))
    ]
    sys.exit(f"Missed: {', '.join(missed)}" if missed else 0)
