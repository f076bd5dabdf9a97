"""The network and local dynamics on seven public records, beside a linear and an analog forecast.

    python benchmarks/dynamics.py DATA_FOLDER [RECORD...]

Each model is fitted to the first two thirds of a record, with K and L on "auto". Its forecasts are
scored on the last third. The rows are those of the table in docs/dynamics.md.
"""

import logging
import sys
import time
from pathlib import Path

import numpy as np
import xarray as xr

import cnm_dask as cnm

# The file, the horizon in steps, and further settings.
RECORDS = {
    "Lorenz": ("lorenz.npz", 120, {}),
    "dissipation": ("kolmogorov.npz", 50, {"component": "data[0]", "threshold": 4}),
    "ECG": ("ecg.npz", 250, {"scale": "point"}),
    "wake": ("wake_re900.npz", 48, {}),
    "jet": ("piv_jet_long.npz", 20, {}),
    "pressure": ("north_atlantic_slp_daily.nc", 7, {"remove_cycle": "year", "weights": "coslat"}),
    "sea surface": ("pacific_sst_monthly.nc", 12, {"dt": 1}),
}
LENGTHS = 100


def parts(path):
    if path.suffix == ".npz":
        values = np.load(path)["data"].astype(float)
        return np.split(values, [2 * len(values) // 3])
    record = xr.load_dataset(path)
    cut = 2 * record.sizes["time"] // 3
    return record.isel(time=slice(cut)), record.isel(time=slice(cut, None))


def long_run(model):
    """The energy of each record length of one long run, over the record's; its distinct states."""
    length = model.labels_.size
    path = model.simulate(LENGTHS * length).coefficients.values[0, 1:].reshape(LENGTHS, length, -1)
    shares = path.var(axis=1).sum(axis=1) / model.energy_.sum().item()
    return shares, len(np.unique(path[-1], axis=0)) / length


def scored(path, horizon, settings, dynamics):
    seen, unseen = parts(path)
    start = time.perf_counter()
    model = cnm.CNM("auto", "auto", dynamics=dynamics, **settings).fit(seen)
    seconds = time.perf_counter() - start
    skill = model.skill(unseen, horizon, members=30, forecasts=200).isel(lead=slice(1, None))
    errors = (skill.error / skill.error.sel(predictor="climatology")).mean("lead")
    return model, seconds, errors.to_series(), skill


def bursts(model, unseen):
    checks = model.validation_
    print(f"  bursts: {checks.bursts_model.median():.0f}; record {int(checks.bursts_data)}")
    scores = model.skill(unseen, 20, members=30, forecasts=2000).brier_score.sel(lead=[10, 20])
    print(scores.to_pandas().round(4).to_string())


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    cnm.CNM(3, dynamics="local").fit(np.random.default_rng(0).random((40, 2)))  # compiles, once
    for name in sys.argv[2:] or RECORDS:
        file, *question = RECORDS[name]
        path = Path(sys.argv[1]) / file
        network, base, theirs, _ = scored(path, *question, "network")
        local, seconds, ours, skill = scored(path, *question, "local")
        before, now = network.validation_, local.validation_
        ratio, (shares, distinct) = skill.spread_over_error.sel(predictor="model"), long_run(local)
        print(
            f"| {name} | {before.energy_share:.2f} | {now.energy_share:.2f} "
            f"| {before.spectrum_gap:.1f} | {now.spectrum_gap:.1f} | {now.novelty:.2f} "
            f"| {theirs.model:.2f} | {ours.model:.2f} | {ours.linear:.2f} | {ours.analog:.2f} "
            f"| {ratio[1:].min():.2f} to {ratio[1:].max():.2f} | {shares.mean():.2f} "
            f"| {seconds / base:.1f} |\n  fits: {base:.0f} and {seconds:.0f} s; long run: energy "
            f"{shares.min():.2f} to {shares.max():.2f}, {distinct:.0%} of the last states distinct",
            flush=True,
        )
        if "threshold" in question[1]:
            bursts(local, parts(path)[1])
