"""Whether local simulations have each season's energy and persistence, and invent no seasons.

python benchmarks/seasons.py DATA_FOLDER
"""

import logging
import sys
from pathlib import Path

import numpy as np
import xarray as xr
from scipy.signal import lfilter

import cnm_dask as cnm
from cnm_dask.dynamics.catalog import Catalog
from cnm_dask.dynamics.local.design import Design
from cnm_dask.dynamics.local.search import shows_seasons
from cnm_dask.dynamics.local.seasons import Seasons
from cnm_dask.dynamics.trajectories import Trajectories

RECORDS = {"north_atlantic_slp_daily.nc": "time.season", "pacific_sst_monthly.nc": "time.month"}
NOISE_RECORDS = 200
DAYS_PER_YEAR = 365


def by_season(coefficients: xr.DataArray, season: str) -> tuple[xr.DataArray, xr.DataArray]:
    """The energy, and the correlation from one step to the next."""
    following = coefficients.shift(time=-1)

    def mean_product(first: xr.DataArray, second: xr.DataArray) -> xr.DataArray:
        return (first * second).isel(time=slice(-1)).sum("mode").groupby(season).mean(...)

    energy = mean_product(coefficients, coefficients)
    scale = np.sqrt(energy * mean_product(following, following))
    return energy, mean_product(coefficients, following) / scale


def compare(path: Path, season: str) -> None:
    model = cnm.CNM(8, dynamics="local", remove_cycle="year").fit(path)
    simulated = model.simulate(members=8)["coefficients"]
    energy, correlation = by_season(simulated, season)
    recorded = model.coefficients_.sel(mode=simulated["mode"])
    true_energy, true_correlation = by_season(recorded, season)
    ratio = energy / true_energy
    print(
        f"{path.name}: the record's energy varies by a factor of "
        f"{true_energy.max() / true_energy.min():.1f}, and the model's is {ratio.min():.2f} to "
        f"{ratio.max():.2f} of it. Its correlation runs from {true_correlation.min():.2f} to "
        f"{true_correlation.max():.2f}, and the model's is off by at most "
        f"{abs(correlation - true_correlation).max():.3f}."
    )


def is_given_seasons(seed: int) -> bool:
    """Of ten years of daily red noise."""
    noise = np.random.default_rng(seed).standard_normal((10 * DAYS_PER_YEAR, 6))
    record = lfilter([1], [1, -0.8], noise, axis=0)
    catalog = Catalog.of_record(Trajectories.of_paths([record - record.mean(axis=0)], 1.0), 6)
    seasons = Seasons.of_moments(catalog, DAYS_PER_YEAR, DAYS_PER_YEAR)
    return shows_seasons(seasons.standardised_catalog(catalog), Design(6, 1, 1e-3), seasons)


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    for name, season in RECORDS.items():
        compare(Path(sys.argv[1]) / name, season)
    false_alarms = sum(map(is_given_seasons, range(NOISE_RECORDS)))
    print(f"{false_alarms} of {NOISE_RECORDS} records of red noise were given seasons.")
