"""The network and local dynamics on seven public records, beside a linear and an analog forecast.

    python benchmarks/dynamics.py DATA_FOLDER [RECORD...]

Each model is fitted to the first two thirds of a record, with K and L on "auto". Its forecasts are
scored on the last third. The rows are those of the table in docs/dynamics.md. Below each, a
95 % interval says whether local dynamics win, lose or tie against each rival.
"""

import logging
import sys
import time
from pathlib import Path

import numpy as np
import xarray as xr

import cnm_dask as cnm
from cnm_dask.cli.tables import outcome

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
# The long run lasts so many times as long as the record.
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
    """A model, the seconds that its fit took, and its skill at the leads after 0."""
    seen, unseen = parts(path)
    start = time.perf_counter()
    model = cnm.CNM("auto", "auto", dynamics=dynamics, **settings).fit(seen)
    seconds = time.perf_counter() - start
    skill = model.skill(unseen, horizon, members=30, forecasts=200).isel(lead=slice(1, None))
    return model, seconds, skill


def relative_errors(skill):
    """Each predictor's error over climatology's, averaged over the leads."""
    return (skill.error / skill.error.sel(predictor="climatology")).mean("lead").to_series()


def print_outcomes(skill):
    """The model's mean error less each rival's, over climatology's, with its interval."""
    unit = skill.error.sel(predictor="climatology").mean().item()
    for rival in skill.rival.values:
        difference = skill.mean_error_difference.sel(rival=rival).item() / unit
        lower, upper = skill.mean_error_difference_interval.sel(rival=rival).values / unit
        print(
            f"  local against {rival}: {outcome([lower, upper])}, {difference:+.3f} "
            f"({lower:+.3f} to {upper:+.3f}, from {skill.attrs['blocks']} blocks)"
        )


def print_bursts(model, unseen):
    measures = model.validation_
    print(f"  bursts: {measures.bursts_model.median():.0f}; record {int(measures.bursts_data)}")
    skill = model.skill(unseen, 20, members=30, forecasts=2000).sel(lead=[10, 20])
    print(skill.brier_score.to_pandas().round(4).to_string())
    for lead in skill.lead.values:
        for rival in skill.rival.values:
            lower, upper = skill.brier_score_difference_interval.sel(rival=rival, lead=lead).values
            print(
                f"  Brier score at {lead:g} against {rival}: {outcome([lower, upper])} "
                f"({lower:+.4f} to {upper:+.4f})"
            )


def print_record(name, folder):
    file, horizon, settings = RECORDS[name]
    path = folder / file
    network, network_seconds, network_skill = scored(path, horizon, settings, "network")
    local, local_seconds, local_skill = scored(path, horizon, settings, "local")
    errors = relative_errors(local_skill)
    spread = local_skill.spread_over_error.sel(predictor="model")[1:]
    shares, distinct = long_run(local)
    cells = [
        name,
        f"{network.validation_.energy_share:.2f}",
        f"{local.validation_.energy_share:.2f}",
        f"{network.validation_.spectrum_gap:.1f}",
        f"{local.validation_.spectrum_gap:.1f}",
        f"{local.validation_.novelty:.2f}",
        f"{relative_errors(network_skill).model:.2f}",
        f"{errors.model:.2f}",
        f"{errors.linear:.2f}",
        f"{errors.analog:.2f}",
        f"{spread.min():.2f} to {spread.max():.2f}",
        f"{shares.mean():.2f}",
        f"{local_seconds / network_seconds:.1f}",
    ]
    print(f"| {' | '.join(cells)} |")
    print(
        f"  fits: {network_seconds:.0f} and {local_seconds:.0f} s; long run: energy "
        f"{shares.min():.2f} to {shares.max():.2f}, {distinct:.0%} of the last states distinct"
    )
    print_outcomes(local_skill)
    if "threshold" in settings:
        print_bursts(local, parts(path)[1])
    sys.stdout.flush()


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    cnm.CNM(3, dynamics="local").fit(np.random.default_rng(0).random((40, 2)))  # compiles, once
    for record_name in sys.argv[2:] or RECORDS:
        print_record(record_name, Path(sys.argv[1]))
