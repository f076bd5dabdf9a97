"""Place three probes in a chaotic flow, and estimate its unseen fields from them.

python pipelines/sensors.py
"""

import matplotlib.pyplot as plt
import numpy as np

import cnm_dask as cnm

NOISE = 0.05


def main(snapshots: int = 3000) -> None:
    flow = cnm.systems.kolmogorov_flow(snapshots, dt=1.0, points=32)
    cut = 2 * snapshots // 3
    unseen = flow.isel(time=slice(cut, None))
    pod = cnm.POD(n_modes=60).fit(flow.isel(time=slice(cut)))
    places = pod.place_sensors(3, noise=NOISE)
    sensors = pod.learn_sensors()

    # Of these noisy snapshots, only the three places are read.
    rng = np.random.default_rng(1)
    measured = unseen.map(lambda field: field + rng.normal(0, NOISE, field.shape))
    fields = pod.estimated_fields(pod.estimate(measured))

    print("Places:", ", ".join(places["sensor"].values))
    print(f"Error to expect: {float(sensors['error']):.2f} of the fluctuation")
    for name, truth in unseen.items():
        fluctuation = float(truth.var("time").mean()) ** 0.5
        error = float(((fields[name] - truth) ** 2).mean()) ** 0.5 / fluctuation
        spread = float((fields[f"{name}_spread"] ** 2).mean()) ** 0.5 / fluctuation
        print(f"{name}: error {error:.2f}, spread {spread:.2f}")

    figure, axes = plt.subplots(1, 3, figsize=(14, 3.8), layout="constrained")
    cnm.plots.sensor_places(pod, axes[0])
    cnm.plots.sensor_count(pod, axes[1])
    cnm.plots.sensor_estimate(pod, axes[2])
    figure.savefig("sensors.png")
    print("Wrote sensors.png.")


if __name__ == "__main__":
    main()
