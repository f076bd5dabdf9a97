"""A wake is recorded under random jets, and then calmed: from its field, and from four sensors.

python pipelines/feedback.py
"""

import matplotlib.pyplot as plt
import numpy as np

import cnm_dask as cnm

SENSORS = [26, 30, 34, 38]  # points of the grid
NOISE = 0.02


def closed_loop(controller, seen):
    """The snapshots of a new plant in 60 free steps and 200 controlled ones."""
    plant = cnm.systems.Wake(random_state=1)
    snapshots = list(plant.record(60, inputs=0)["v"].values)
    for _ in range(200):
        snapshots.append(plant.step(controller(seen(snapshots[-1]))))
    return np.array(snapshots)


if __name__ == "__main__":
    rng = np.random.default_rng(0)

    def readings(field):
        return rng.normal(field[..., SENSORS], NOISE)

    record = cnm.systems.Wake().record(4000)
    model = cnm.CNM(n_clusters=12, dynamics="local", inputs="b").fit(record, store="feedback.zarr")
    model.learn_sensors(readings(record["v"].values), name="probes")

    figure, axes = plt.subplots(1, 3, figsize=(13, 3.5), layout="constrained")
    views = {"the field": (None, np.asarray), "four sensors": ("probes", readings)}
    for ax, (title, (sensors, seen)) in zip(axes, views.items(), strict=False):
        controller = model.controller(0, penalty=0.05, bounds=(-1, 1), sensors=sensors)
        print(controller)
        snapshots = closed_loop(controller, seen)
        energy = (snapshots**2).sum(axis=1)
        print(f"From {title}, the energy falls from {energy[:60].mean():.3g} ", end="")
        print(f"to {energy[-100:].mean():.3g}.\n")
        ax.pcolormesh(np.arange(-59, 201), record["x"], snapshots.T, cmap="RdBu_r", clim=(-1, 1))
        ax.set(title=f"control from {title}", xlabel="time", ylabel="x")

    print(controller.law.round(2))
    cnm.plots.feedback_law(model, controller, axes[2])
    figure.savefig("feedback.png")
    print("Wrote feedback.zarr and feedback.png.")
