"""Changes that must not matter, through fit, forecast, skill, analyze and composite.

Each seed draws a record and a combination of settings. The record is a smooth path between three
wells, so that it can be sampled at any times, and so that its clusters are not in doubt.
"""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.interpolate import CubicSpline
from scipy.ndimage import gaussian_filter1d

import cnm_dask as cnm

FITTED_DAYS, ALL_DAYS = 1100, 1830
HORIZON = np.timedelta64(4, "D")
LATITUDES = [20.0, 40.0, 60.0]
OPTIONS = {
    "remove_cycle": "year",
    "months": [10, 11, 12, 1, 2, 3, 4],
    "rank": 3,
    "weights": "coslat",
    "mask": True,
}
# Whatever the first seed draws, the second has the opposite, so each option is both on and off.
CASES = [("network", 0), ("network", 1), ("local", 0), ("local", 1)]


@dataclass(frozen=True)
class World:
    seed: int
    scale: float = 1.0
    offset: float = 0.0
    first_date: str = "1981-01-01"
    copies: int = 1
    is_uneven: bool = False

    @property
    def options(self):
        is_drawn = np.random.default_rng(self.seed // 2).random(len(OPTIONS)) < 0.5
        is_drawn ^= self.seed % 2 == 1
        return {name: OPTIONS[name] for name, on in zip(OPTIONS, is_drawn, strict=True) if on}

    def path(self, days):
        """The field as (time, lat, lon), and a noisy signal that depends on its wells."""
        rng = np.random.default_rng(self.seed)
        wells = np.cumsum(rng.integers(1, 3, ALL_DAYS)) % 3
        angle = 2 * np.pi / 3 * np.repeat(wells, rng.integers(6, 18, ALL_DAYS))[: ALL_DAYS + 1]
        plane = gaussian_filter1d(np.column_stack([np.cos(angle), np.sin(angle)]), 1, axis=0)
        noise = gaussian_filter1d(rng.standard_normal((ALL_DAYS + 1, 13)), 2, axis=0)
        patterns = np.linalg.qr(rng.standard_normal((12, 2)))[0].T
        daily = np.column_stack(
            [3 * plane @ patterns + 0.4 * noise[:, 1:], plane[:, 0] + noise[:, 0]]
        )
        values = CubicSpline(np.arange(ALL_DAYS + 1), daily)(days)
        field = values[:, :-1].reshape(-1, 3, 4)
        if "remove_cycle" in self.options:
            field += 5 * np.cos(2 * np.pi * days / 365.2425)[:, None, None]
        if "mask" in self.options:
            field[:, 0, 0] = np.nan
        return self.scale * field + self.offset, values[:, -1]

    def records(self, first, last, is_uneven):
        days = np.arange(first, last, dtype=float)
        if is_uneven:  # steps from 0.6 to 1.4 days, as an adaptive solver might take them
            days += 0.4 * 8 * np.sin((days - first) / 8)
        field, signal = self.path(days)
        time = pd.Timestamp(self.first_date) + pd.to_timedelta(days, "D").round("s")
        coords = {"time": time, "lat": LATITUDES, "lon": 10.0 * np.arange(4)}
        return xr.DataArray(field, coords, name="p"), xr.DataArray(signal, {"time": time}, name="q")

    def fit(self, dynamics):
        record, _ = self.records(0, FITTED_DAYS, self.is_uneven)
        settings = {name: value for name, value in self.options.items() if name != "mask"}
        members = record if self.copies == 1 else [record] * self.copies
        return cnm.CNM(3, dynamics=dynamics, **settings).fit(members)

    def results(self, model):
        """In the units of the first world."""
        held_out, _ = self.records(FITTED_DAYS, ALL_DAYS - 5, self.is_uneven)
        recent, _ = self.records(FITTED_DAYS, FITTED_DAYS + 40, False)
        _, signal = self.records(0, FITTED_DAYS, self.is_uneven)
        fields = model.reconstruct(model.forecast(recent, HORIZON, members=200))
        if "remove_cycle" in self.options:
            fields = model.add_cycle(fields)
        expected = (fields.p.mean("member") - self.offset) / self.scale
        skill = model.skill(held_out, HORIZON, members=4, forecasts=240)
        errors = skill.error / skill.error.sel(predictor="climatology")
        analysis = model.analyze(target=1, lead=np.timedelta64(10, "D"))
        composite = model.composite(signal)
        return {
            "halves_overlap": model.validation_.halves_overlap,
            "energy_share": model.validation_.energy_share,
            "next_day": expected.isel(time=1),
            "forecast": expected.isel(time=3),
            "errors": errors.isel(lead=3),
            "share": analysis.share,
            "residence_time": analysis.residence_time,
            "share_interval": analysis.share_interval,
            "hitting_probability": analysis.hitting_probability,
            "explained_variance": analysis.explained_variance,
            "composite": composite.q,
            "composite_error": composite.q_standard_error,
        }


@pytest.fixture(autouse=True)
def few_surrogates(monkeypatch):
    monkeypatch.setattr("cnm_dask.analysis.significance.N_SURROGATES", 3)


@cache
def baseline(dynamics, seed):
    model = World(seed).fit(dynamics)
    return model, World(seed).results(model)


# Other sample times give other snapshots and analogs, so every estimate moves a little. Whether one
# forecast foresees a jump days ahead depends on those analogs, so only the scores of many compare.
RESAMPLING = {
    "energy_share": 0.1,
    "next_day": 0.3,
    "forecast": None,
    "errors": 0.1,
    "halves_overlap": 0.05,
    "share": 0.01,
    "residence_time": 0.5,
    "share_interval": 0.02,
    "hitting_probability": 0.03,
    "explained_variance": 0.02,
    "composite": 0.03,
    "composite_error": 0.01,
}
# A network picks from a list of visits that is twice as long, so the same seed draws others.
OTHER_DRAWS = {"next_day": 0.2, "forecast": 0.2, "errors": 0.1}
CHANGES = {
    "other units": ({"scale": 1e-3, "offset": 101.325}, {}),
    # Dates repeat their leap years every 28 years.
    "another origin of time": ({"first_date": "2009-01-01"}, {}),
    "members given twice": ({"copies": 2}, {}),
    "uneven sampling": ({"is_uneven": True}, RESAMPLING),
}


def assert_same(results, expected, tolerances):
    for name, values in results.items():
        tolerance = tolerances.get(name, 1e-5)
        if tolerance is not None:
            np.testing.assert_allclose(values, expected[name], atol=tolerance, rtol=0, err_msg=name)


@pytest.mark.parametrize("change", CHANGES)
@pytest.mark.parametrize(("dynamics", "seed"), CASES)
def test_a_change_that_must_not_matter(dynamics, seed, change):
    differences, tolerances = CHANGES[change]
    if dynamics == "network" and "copies" in differences:
        tolerances = OTHER_DRAWS
    world = replace(World(seed), **differences)
    _, expected = baseline(dynamics, seed)
    assert_same(world.results(world.fit(dynamics)), expected, tolerances)


@pytest.mark.parametrize(("dynamics", "seed"), CASES)
def test_saving_and_loading_does_not_matter(dynamics, seed, tmp_path):
    model, expected = baseline(dynamics, seed)
    model.save(tmp_path / "run.zarr")
    loaded = cnm.CNM.load(tmp_path / "run.zarr")
    assert loaded.verdict_ == model.verdict_
    assert_same(World(seed).results(loaded), expected, {})
