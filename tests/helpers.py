"""Small records, and the answers that plain NumPy gives for them."""

import hashlib
import os
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from typer.testing import CliRunner

from cnm_dask.cli.commands import app

DATA = Path(__file__).resolve().parents[2] / "shared" / "data"


def invoke(line):
    return CliRunner().invoke(app, line.split(), catch_exceptions=False)


def public_data(name):
    """The path of a public data file. Those are not part of the repository."""
    path = DATA / name
    if not path.exists():
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)(f"{path} is missing")
    return path


def waves(snapshots=60, shape=(7, 11), seed=0):
    """Two noisy travelling waves, with units and coordinates."""
    rng = np.random.default_rng(seed)
    time, y, x = np.arange(snapshots) * 0.5, np.linspace(0, 1, shape[0]), np.arange(shape[1]) * 0.3
    phase = x - 0.9 * time[:, None, None] + 0 * y[:, None]
    noise = 0.05 * rng.standard_normal((2, snapshots, *shape))
    dims = ("time", "y", "x")
    return xr.Dataset(
        {
            "u": (dims, 3 + np.sin(phase) * (1 + y[:, None]) + noise[0], {"units": "m/s"}),
            "v": (dims, 0.5 * np.cos(2 * phase) + noise[1], {"units": "m/s"}),
        },
        coords={"time": ("time", time, {"units": "s"}), "y": y, "x": ("x", x, {"units": "m"})},
    )


def era5(count=24):
    """Noise, laid out as the Climate Data Store writes ERA5."""
    coords = {
        "valid_time": xr.date_range("2001", periods=count),
        "pressure_level": ("pressure_level", [850.0, 500, 250], {"units": "hPa"}),
        "latitude": np.arange(90, -91, -20.0),
        "longitude": np.arange(0, 360, 20.0),
    }
    values = np.random.default_rng(0).standard_normal((count, 3, 10, 18), "f4")
    dataset = xr.Dataset({"z": (tuple(coords), values)}, coords)
    return dataset.assign_coords(number=0, expver=("valid_time", ["0001"] * count))


def table(dataset, lead="time"):
    """All variables side by side, with a row for each entry of `lead`."""
    fields = [dataset[name].transpose(lead, ...).values for name in sorted(dataset.data_vars)]
    return np.hstack([field.reshape(len(field), -1) for field in fields]).astype(np.float64)


def svd_energies(rows):
    return np.linalg.svd(rows - rows.mean(axis=0), compute_uv=False) ** 2 / len(rows)


def file_hashes(folder):
    files = (path for path in sorted(Path(folder).rglob("*")) if path.is_file())
    return {str(path): hashlib.sha256(path.read_bytes()).hexdigest() for path in files}


def save(dataset, path, **chunks):
    dataset.chunk(chunks).to_zarr(path, zarr_format=2)
    return path


def write_vtk_series(path, snapshots):
    """The velocity U of `waves` on a mesh, as a .pvd file with its .vtu files beside it."""
    import pyvista as pv

    record, rows = waves(snapshots, shape=(3, 4)), ""
    for step, time in enumerate(record.time.values):
        grid = pv.ImageData(dimensions=(4, 3, 1)).cast_to_unstructured_grid()
        u, v = (record[name].values[step].ravel() for name in "uv")
        grid["U"] = np.column_stack([u, v, 0 * u])
        grid.save(path.with_name(f"{path.stem}{step}.vtu"))
        rows += f'<DataSet timestep="{time}" file="{path.stem}{step}.vtu"/>'
    path.write_text(f'<VTKFile type="Collection"><Collection>{rows}</Collection></VTKFile>')
    return path


def declared(public_class):
    """Its members by name. Those of its internal base count as POD's."""
    from cnm_dask.estimators.pod import POD, Sensing

    return {**vars(public_class), **(vars(Sensing) if public_class is POD else {})}
