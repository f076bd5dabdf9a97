"""Models with inputs on four plants, beside a linear model that gets the same inputs.

    python benchmarks/inputs.py DATA_FOLDER

Each model is scored by `skill` on another record of its plant. The rows are those of the table in
docs/dynamics.md.
"""

import logging
import sys
import time
from pathlib import Path

import numpy as np
import xarray as xr

import cnm_dask as cnm

# The snapshots from which the run through the whole of Silverbox's test record starts.
KNOWN = 50


def runs(path: Path, state: str, *names: str) -> list[xr.Dataset]:
    data = np.load(path)
    records = []
    for name in names:
        values = data[f"{state}_{name}"].astype(float)
        variables = {
            "state": (("time", "value"), values.reshape(len(values), -1)),
            "b": ("time", data[f"u_{name}"].astype(float)),
        }
        records.append(xr.Dataset(variables))
    return records


def lorenz(rho: float, snapshots: int) -> xr.Dataset:
    record = cnm.systems.lorenz(snapshots + 400, 0.04, rho=rho).isel(time=slice(400, None))
    return record.drop_vars("time").assign(b=float(rho))


def plants(folder: Path) -> dict[str, tuple[list[xr.Dataset], int]]:
    """The records of each, of which the last is not fitted, and the horizon in steps."""
    wake = cnm.systems.Wake()
    conditions = [lorenz(rho, 5000) for rho in (26, 30, 36, 42, 33)]
    return {
        "truck": (runs(folder / "truck_wake.npz", "p", "wide", "free", "chirp"), 25),
        "Silverbox": (runs(folder / "silverbox.npz", "y", "train", "test"), 200),
        "wake": ([wake.record(4000), wake.record(2000)], 30),
        "Lorenz": (conditions, 40),
    }


def whole_run_error(model: cnm.CNM, record: xr.Dataset) -> float:
    """The RMS error of one forecast through the whole record."""
    inputs = record["b"].values[KNOWN:]
    forecast = model.forecast(
        record.isel(time=slice(KNOWN)), len(inputs), inputs=inputs, members=50
    )
    mean = model.inverse_transform(forecast["ensemble_mean"])["state"].values[1:]
    return float(np.sqrt(np.mean((mean - record["state"].values[KNOWN:]) ** 2)))


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    cnm.CNM(3, dynamics="local", inputs="b").fit(cnm.systems.Wake().record(60))  # compiles, once
    print("| Plant (horizon) | Model | Linear | Spread over error | Energy | Seconds |")
    for name, ((*fitted, unseen), horizon) in plants(Path(sys.argv[1])).items():
        began = time.perf_counter()
        model = cnm.CNM(20, dynamics="local", inputs="b").fit(fitted)
        seconds = time.perf_counter() - began
        skill = model.skill(unseen, horizon, members=50, forecasts=100).isel(lead=slice(1, None))
        errors = np.sqrt((skill["error"] ** 2).mean("lead")).to_series()
        spread = skill["spread_over_error"].sel(predictor="model")
        print(
            f"| {name} ({horizon}) | {errors['model']:.3f} | {errors['linear']:.3f} "
            f"| {spread.min():.2f} to {spread.max():.2f} "
            f"| {model.validation_['energy_share'].mean():.2f} | {seconds:.0f} |",
            flush=True,
        )
        if name == "Silverbox":
            print(f"  through the whole record: {1e3 * whole_run_error(model, unseen):.2f} mV")
