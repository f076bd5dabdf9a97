"""How well local fields keep the range of synthetic rain, a concentration and an ice fraction.

    python benchmarks/bounds.py

It prints the table of docs/bounds.md: each record beside 16 simulations of the same length.
"""

import logging
from dataclasses import replace

import numpy as np
import xarray as xr
from scipy.ndimage import gaussian_filter1d
from scipy.signal import lfilter

import cnm_dask as cnm

SNAPSHOTS = 3000
POINTS = 60
MEMBERS = 16
PERIOD = 100


def red_noise(memory: float) -> np.ndarray:
    """With unit variance, and smooth along the points."""
    noise = np.random.default_rng(0).standard_normal((SNAPSHOTS, POINTS))
    noise = lfilter([1], [1, -memory], gaussian_filter1d(noise, 3, axis=1, mode="wrap"), axis=0)
    return noise / noise.std()


def rain(wetness: np.ndarray) -> np.ndarray:
    return 5 * (wetness + np.linspace(-1.2, 0.6, POINTS)).clip(min=0) ** 1.6


def print_row(title: str, fields: np.ndarray, record: np.ndarray, upper: float) -> None:
    fields = fields.reshape(-1, POINTS)
    outside = np.mean((fields < 0) | (fields > upper))
    at_bound = np.mean((fields == 0) | (fields == upper))
    mean = fields.mean() / record.mean()
    point_error = np.sqrt(np.mean((fields.mean(axis=0) / record.mean(axis=0) - 1) ** 2))
    variance = fields.var(axis=0).sum() / record.var(axis=0).sum()
    area_variance = fields.mean(axis=1).var() / record.mean(axis=1).var()
    print(
        f"| {title} | {outside:.0%} | {at_bound:.1%} | {mean:.2f} | {point_error:.0%} "
        f"| {variance:.2f} | {area_variance:.2f} |".replace("%", " %"),
        flush=True,
    )


def compare(title: str, record: np.ndarray, upper: float = np.inf, **settings: int) -> None:
    model = cnm.CNM(dynamics="local", **settings).fit(record)
    simulation = model.simulate(members=MEMBERS)
    mapped = model.reconstruct(simulation)
    linear = replace(model._fitted, bounds=xr.Dataset()).fields_of(simulation)
    if "remove_cycle" in settings:
        mapped = model.add_cycle(mapped)
        linear = model.add_cycle(linear)
    sums = linear["data"].values
    print_row(f"**{title}**, {model.modes_.sizes['mode']} modes", record, record, upper)
    print_row("sum of modes", sums, record, upper)
    print_row("cut at the bounds", sums.clip(0, upper), record, upper)
    print_row("mapped", mapped["data"].values, record, upper)


if __name__ == "__main__":
    logging.getLogger("cnm_dask").setLevel(logging.ERROR)
    season = 1.5 * np.cos(2 * np.pi * np.arange(SNAPSHOTS) / PERIOD)[:, None]
    ice = 0.5 + 0.5 * red_noise(0.9) + np.linspace(-0.7, 0.7, POINTS)
    compare("Rain", rain(red_noise(0.7)))
    compare("Rain", rain(red_noise(0.7)), rank=6)
    compare("Monsoon rain", rain(red_noise(0.7) + season), remove_cycle=PERIOD)
    compare("Concentration", np.exp(0.8 * red_noise(0.7)))
    compare("Ice fraction", ice.clip(0, 1), upper=1)
