"""From daily sea-level pressure to winter weather regimes, their pictures and what leads to them.

python pipelines/weather_regimes.py                a generated record with four known regimes
python pipelines/weather_regimes.py PRESSURE.nc    a reanalysis file; see docs/regimes.md
"""

import sys

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr

import cnm_dask as cnm


def generated_pressure(years=10, seed=0):
    """Four patterns that take turns for about a week, under weather noise and an annual cycle."""
    rng, days = np.random.default_rng(seed), np.arange(round(365.25 * years))
    lat, lon = np.arange(30, 71, 2.5), np.arange(-70, 11, 2.5)

    def bump(north, east):
        return np.exp(-(((lat[:, None] - north) / 10) ** 2) - ((lon - east) / 22) ** 2)

    dipole = bump(63, -25) - 0.6 * bump(40, -25)
    patterns = np.array([2000 * dipole, -1600 * dipole, 1700 * bump(57, 0), 1500 * bump(50, -40)])
    regime = rng.integers(4, size=len(days))[np.cumsum(rng.random(len(days)) < 0.15) % len(days)]
    storms = np.array([bump(rng.uniform(30, 70), rng.uniform(-70, 10)) for _ in range(20)])
    weather = np.tensordot(rng.normal(0, 180, (len(days), len(storms))), storms, axes=1)
    cycle = np.cos(2 * np.pi * days / 365.25)[:, None, None] * -1800 * bump(60, -35)
    return xr.DataArray(
        101_300 + cycle + patterns[regime] + weather,
        {"time": xr.date_range("2001-01-01", periods=len(days)), "lat": lat, "lon": lon},
        name="slp",
        attrs={"units": "Pa"},
    )


def save(plot, path, size):
    figure, ax = plt.subplots(figsize=size, layout="constrained")
    plot(model, ax)
    figure.savefig(path, dpi=90)


if __name__ == "__main__":
    source = sys.argv[1] if sys.argv[1:] else generated_pressure()
    model = cnm.CNM(4, remove_cycle="year", months=[12, 1, 2, 3], weights="coslat", rank=14)
    model.fit(source)

    strongest = int((model.cluster_centers_**2).sum("mode").argmax("cluster"))
    analysis = model.analyze(target=strongest, lead=10)
    print(f"The target is the strongest regime, {strongest}, within 10 days.")
    print(analysis[["share", "residence_time", "hitting_probability"]].to_pandas().round(3))
    print(f"Against red noise p = {float(analysis['p_value']):.2f}.")

    model.composite(source, name="five-days-later", lag=5)
    save(cnm.plots.centroid_maps, "regimes.png", (7, 4))
    save(cnm.plots.regime_network, "regime-network.png", (5.5, 3.6))
    model.report("regimes.html", overwrite=True)
    print("Wrote regimes.png, regime-network.png and regimes.html.")
