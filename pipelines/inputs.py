"""A wake under random jets: learn its response, score it, and try a new way to drive it.

python pipelines/inputs.py
"""

import numpy as np

import cnm_dask as cnm

if __name__ == "__main__":
    plant = cnm.systems.Wake()
    model = cnm.CNM(n_clusters=20, dynamics="local", inputs="b")
    model.fit(plant.record(6000), store="wake.zarr")
    print(*model.verdict_, sep="\n")

    error = model.skill(plant.record(1500), horizon=30)["error"].isel(lead=-1).to_series()
    print(f"Error after 30 steps: {error['model']:.2f}; of a linear model: {error['linear']:.2f}")

    recent = plant.record(100)
    pulsing = np.outer(np.sin(0.3 * np.arange(100)), [0.5, 0])
    forecast = model.forecast(recent, horizon=100, inputs=pulsing)
    expected = model.inverse_transform(forecast["ensemble_mean"])["v"].values[1:]
    truth = plant.record(100, pulsing)["v"].values
    miss = np.linalg.norm(expected - truth) / np.linalg.norm(truth)
    print(f"Error under a pulsing jet that the record never had: {miss:.2f}")

    model.report("wake.html")
    print("Wrote wake.zarr and wake.html.")
