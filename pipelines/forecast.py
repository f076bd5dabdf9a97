"""Fit on the first two thirds of a record, score forecasts on the rest, and make one.

python pipelines/forecast.py                   the Lorenz system
python pipelines/forecast.py KOLMOGOROV.npz    bursts of dissipation; see kolmogorov.py
"""

import sys

import numpy as np

import cnm_dask as cnm

if __name__ == "__main__":
    if sys.argv[1:]:
        with np.load(sys.argv[1]) as file:
            record, step = file["data"], file["dt"].item()
        model = cnm.CNM(dynamics="local", dt=step, component="data[0]", threshold=4)
        horizon, forecasts = 10.0, 2000
    else:
        record = cnm.systems.lorenz().to_dataarray().values.T
        model = cnm.CNM(dynamics="local", dt=0.015, component="data[2]", threshold=38)
        horizon, forecasts = 3.0, 500
    training, held_out = np.split(record, [2 * len(record) // 3])
    model.fit(training)
    skill = model.skill(held_out, horizon, forecasts=forecasts, members=10)
    for score in ("error", "brier_score"):
        print(
            score,
            skill[score].thin(lead=skill.sizes["lead"] // 10).to_pandas().T.round(4),
            sep="\n",
        )
    model.report("forecast.html", overwrite=True)

    forecast = model.forecast(held_out[:1000], horizon)
    chance = float(forecast["exceedance_so_far"][-1])
    print(
        f"The chance of the event within {horizon} time units is {chance:.0%}. Wrote forecast.html."
    )
