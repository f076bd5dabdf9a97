"""Anomalies and composites in little memory, and the analysis of records with known answers.

python benchmarks/regimes.py memory FOLDER    a 2 GB record on 2 workers of 600 MB
python benchmarks/regimes.py intervals        how often the 90 % intervals hold the truth
python benchmarks/regimes.py noise            how often Gaussian noise is called clustered
python benchmarks/regimes.py wells            how often three wells are
python benchmarks/regimes.py seasons          both again, in 30 modes after `remove_cycle`
python benchmarks/regimes.py composites       how much of a composite of noise is significant
"""

import shutil
import sys
from functools import partial
from pathlib import Path

import numpy as np
import xarray as xr
from processes import cnm_dask
from records import write_record
from scipy import special
from scipy.signal import lfilter

from cnm_dask import CNM, POD
from cnm_dask.analysis.cluster_statistics import cluster_statistics
from cnm_dask.analysis.precursors import precursors
from cnm_dask.analysis.record import LabelledRecord, leading_modes
from cnm_dask.analysis.significance import RegimeTest
from cnm_dask.data.splits import Chronology
from cnm_dask.dynamics.trajectories import Trajectories

TRIALS = 200
STEPS = 1200
MODES = 6
# Steps that a filter runs before a record begins, so that it forgets its start.
SPIN_UP = 1000
SEASONAL_MODES = 30
SEASONAL_TRIALS = 40
# Each has its stamps, its lag-1 correlation, and the months that are kept.
CALENDARS = {
    "5 years of days": (xr.date_range("2001", "2005-12-31"), 0.95, None),
    "10 winters of days": (xr.date_range("2001", "2010-12-31"), 0.9, [12, 1, 2, 3]),
    "20 years of months": (xr.date_range("2001", "2020-12", freq="MS"), 0.6, None),
}
WELLS = np.array([[0.0, 0.0], [2.0, 0.0], [1.0, 1.7]])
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
    source = Path(folder) / "record.zarr"
    run = Path(folder) / "run.zarr"
    for layout in ("slabs", "snapshots"):
        write_record(source, 500, 1_000_000, layout)
        fit = ("run", source, "-o", run, "--remove-cycle", 60, "--detrend", "--clusters", 6)
        print(f"{layout}, anomalies:", cnm_dask(*fit, *workers).on_workers())
        composite = cnm_dask("composite", run, source, "--name", "u", *workers)
        print(f"{layout}, composite:", composite.on_workers())
        print(f"{layout}, largest gaps to NumPy along one line:", *_gaps(source, run), flush=True)
        for path in (source, run):
            shutil.rmtree(path)


def _gaps(source, run, line=700):
    values = xr.open_zarr(source, consolidated=False)["u"][:, line].values.astype(float)
    tree = xr.open_datatree(run, engine="zarr")
    labels = tree["clusters/label"].values
    time = np.arange(len(values))
    angles = 2 * np.pi * np.outer(time, [1, 2, 3]) / 60
    design = np.column_stack([np.ones(len(time)), time, np.cos(angles), np.sin(angles)])
    anomalies = values - design @ np.linalg.lstsq(design, values)[0]
    for group, rows in (("centroids", anomalies), ("composites/u", values)):
        means = [rows[labels == cluster].mean(axis=0) for cluster in range(6)]
        yield f"{np.abs(tree[group]['u'][:, line].values - means).max():.1e}"


def intervals(seasons=30, days=120, lead=5):
    truths = _truths(lead)
    trajectory = np.repeat(np.arange(seasons), days)
    chronology = Chronology.of(np.arange(len(trajectory), dtype=float), trajectory, 1.0)
    covered = {name: [] for name in truths}
    for seed in range(TRIALS):
        labels = _walks(np.random.default_rng(seed), seasons, days).ravel()
        record = LabelledRecord(labels, trajectory, chronology, 1.0)
        variables = cluster_statistics(record, seed) | precursors(record, labels == 3, lead, seed)
        for name, (truth, entries) in truths.items():
            _, interval = variables[f"{name}_interval"]
            lower, upper = np.moveaxis(interval[entries], -1, 0)
            covered[name].append((lower <= truth[entries]) & (truth[entries] <= upper))
    for name, trials in covered.items():
        rates = np.mean(trials, axis=0)
        print(f"{name}: {rates.mean():.1%} (its entries {rates.min():.1%} to {rates.max():.1%})")


def _truths(lead):
    """Each quantity of the chain MATRIX, and the index of its entries that can vary."""
    leaving = MATRIX - np.diag(np.diag(MATRIX))
    passage = np.zeros((4, 4))
    for target in range(4):
        rest = np.arange(4) != target
        passage[target, rest] = np.linalg.solve(np.eye(3) - MATRIX[rest][:, rest], np.ones(3))
    missing = np.linalg.matrix_power(MATRIX[:3, :3], lead).sum(axis=1)
    off_diagonal = ~np.eye(4, dtype=bool)
    return {
        "share": (_stationary(), ...),
        "residence_time": (1 / leaving.sum(axis=1), ...),
        "step_probability": (MATRIX.T, ...),
        "transition_probability": (leaving.T / leaving.sum(axis=1), off_diagonal),
        "passage_time": (passage, off_diagonal),
        "hitting_probability": (1 - missing, slice(3)),
    }


def _stationary():
    return np.linalg.matrix_power(MATRIX, 1000)[0]


def _walks(rng, count, steps):
    """Paths (count, steps) of the chain MATRIX."""
    states = [rng.choice(4, count, p=_stationary())]
    for _ in range(steps - 1):
        thresholds = MATRIX.cumsum(axis=1)[states[-1], :3]
        states.append((rng.random((count, 1)) > thresholds).sum(axis=1))
    return np.transpose(states)


def red(rng, correlation=0.9, width=MODES, steps=STEPS):
    """Series of unit variance. A complex `correlation` makes them turn."""
    shocks = rng.standard_normal((SPIN_UP + steps, width))
    if np.iscomplex(correlation):
        shocks = shocks + 1j * rng.standard_normal(shocks.shape)
    gain = np.sqrt(1 - abs(correlation) ** 2)
    return lfilter([gain], [1, -correlation], shocks, axis=0)[SPIN_UP:]


def red_plus_white(rng):
    return red(rng, 0.95) + 0.5 * rng.standard_normal((STEPS, MODES))


def oscillating(rng):
    """Travelling waves, each a pair of modes, that lose their phase over fifty steps."""
    waves = [red(rng, 0.98 * np.exp(2j * np.pi / period), 1) for period in (40, 17, 9)]
    return np.hstack([*np.real(waves), *np.imag(waves)])


def long_memory(rng):
    """A spectrum of f^-0.9. The record is a small part of the Fourier series, so not periodic."""
    shocks = np.fft.rfft(rng.standard_normal((16 * STEPS, MODES)), axis=0)
    frequency = np.arange(len(shocks)).clip(min=1)
    return np.fft.irfft(shocks * frequency[:, None] ** -0.45, axis=0)[:STEPS]


def three_wells(rng, mean_visit, width=MODES, steps=STEPS):
    """Jumps between three wells in two of the modes, under red noise in all."""
    jumps = (rng.random(steps) < 1 / mean_visit) * rng.integers(1, 3, steps)
    states = 0.35 * red(rng, 0.5, width, steps)
    states[:, :2] += WELLS[np.cumsum(jumps) % 3]
    return states


def _count_clustered(draw_record, n_clusters, trials):
    """The decision of `analyze`, which is settled by the first surrogate that is not beaten."""
    count = 0
    for seed in range(trials):
        record = Trajectories.of_paths([draw_record(np.random.default_rng(seed))], 1.0)
        test = RegimeTest(record, n_clusters, cycle_period=0.0, seed=trials + seed)
        count += all(test.beats(score) for score in test.surrogate_scores())
    return count


def noise():
    for process in (red, red_plus_white, oscillating, long_memory):
        count = _count_clustered(process, 4, TRIALS)
        print(f"{process.__name__}: {count} of {TRIALS} called clustered", flush=True)


def wells():
    trials = TRIALS // 2
    for mean_visit in (20, 100):
        count = _count_clustered(partial(three_wells, mean_visit=mean_visit), 3, trials)
        print(f"visits of {mean_visit} steps: {count} of {trials} called clustered", flush=True)


def stationary(rng, angle, correlation):
    amplitudes = np.arange(1, SEASONAL_MODES + 1) ** -0.25
    return amplitudes * red(rng, correlation, SEASONAL_MODES, len(angle))


def seasonal_variance(rng, angle, correlation):
    """All modes are four times as strong in January as in July."""
    return stationary(rng, angle, correlation) * (1 + 0.6 * np.cos(angle))[:, None]


def seasonal_covariance(rng, angle, correlation):
    """Each of six modes is strong in its own season, and the POD mixes them."""
    states = stationary(rng, angle, correlation)
    states[:, :6] *= np.exp(1.2 * np.cos(angle[:, None] - np.arange(6) * np.pi / 3))
    return states


def seasonal_wells(rng, angle, correlation):
    """Visits last as long as the noise of the other processes remembers."""
    states = three_wells(rng, 1 / (1 - correlation), SEASONAL_MODES, len(angle))
    return states * (1 + 0.3 * np.cos(angle))[:, None]


def _is_clustered_without_cycle(states, time, months, n_clusters, seed):
    data = xr.DataArray(states, {"time": time}, ("time", "x"))
    pod = POD(n_modes=0, remove_cycle="year", months=months).fit(data)._fitted.pod
    test = RegimeTest(leading_modes(pod), n_clusters, pod.attrs["cycle_period"], seed)
    return all(test.beats(score) for score in test.surrogate_scores())


def seasons():
    processes = (stationary, seasonal_variance, seasonal_covariance, seasonal_wells)
    for name, (time, correlation, months) in CALENDARS.items():
        angle = 2 * np.pi * time.day_of_year.values / 365.25
        for process in processes:
            has_wells = process is seasonal_wells
            n_clusters = 3 if has_wells else 4
            # A clustered record takes all surrogates, and so much longer.
            trials = SEASONAL_TRIALS // 4 if has_wells else SEASONAL_TRIALS
            count = 0
            for seed in range(trials):
                states = process(np.random.default_rng(seed), angle, correlation)
                count += _is_clustered_without_cycle(
                    states, time, months, n_clusters, trials + seed
                )
            print(f"{name}, {process.__name__}: {count} of {trials} called clustered", flush=True)


def composites(records=5, points=2000):
    """By Student's t with the composite's own number of blocks, and by 1.96 standard errors."""
    time = {"time": np.arange(STEPS)}
    for n_members in (1, 10):
        rates = {correlation: [] for correlation in (0.0, 0.8, 0.9, 0.97)}
        for seed in range(records):
            rng = np.random.default_rng(seed)
            members = red(rng, 0.8) + 0.05 * rng.standard_normal((n_members, STEPS, MODES))
            record = xr.DataArray(members, time, ("member", "time", "x"))
            model = CNM(4).fit(record.assign_coords(member=range(n_members)))
            for correlation, trials in rates.items():
                source = xr.DataArray(red(rng, correlation, points), time, ("time", "x"), name="u")
                composite = model.composite(source)
                ratio = np.abs(composite["u"] / composite["u_standard_error"]).values
                limit = special.stdtrit(np.array(composite.attrs["blocks"]) - 1, 0.975)
                trials.append([np.mean(ratio > limit[:, None]), np.mean(ratio > 1.96)])
        for correlation, trials in rates.items():
            by_student, by_normal = np.mean(trials, axis=0)
            print(
                f"{n_members} member(s), lag-1 correlation {correlation}: {by_student:.1%} "
                f"significant by Student's t, {by_normal:.1%} by 1.96 errors",
                flush=True,
            )


if __name__ == "__main__":
    checks = (memory, intervals, noise, wells, seasons, composites)
    by_name = {check.__name__: check for check in checks}
    by_name[sys.argv[1]](*sys.argv[2:])
