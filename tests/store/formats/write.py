"""Writes the stores of the current format: python -m tests.store.formats.write

Run it once, when a format is new. It refuses to replace an archive. The commands that wrote an
older format's stores are in this file's history.
"""

import os
import tempfile
import zipfile
from pathlib import Path

import numpy as np
import xarray as xr

from cnm_dask.store.run import NEWEST_FORMAT
from tests.helpers import invoke, save, waves


def record():
    """That of formats 1 and 2, with dates, a masked point and two trajectories."""
    dates = xr.date_range("2001-01-01", periods=70, freq="6h", calendar="noleap")
    found = waves(70, shape=(2, 3)).assign_coords(time=dates).drop_isel(time=[20, 21])
    found["u"][:, 0, 0] = np.nan
    return found


def monsoon():
    """Two alike members of rain that is often zero, and stronger in one part of its cycle."""
    rng = np.random.default_rng(0)
    time = 105 + np.arange(240.0)
    strength = np.exp(np.cos(2 * np.pi * time / 6))[:, None]
    weather = rng.standard_normal((240, 3)) + 0.05 * rng.standard_normal((2, 240, 3))
    rain = (("member", "time", "x"), strength * weather.clip(min=0))
    return xr.Dataset({"u": rain}, {"time": time, "member": [0, 1]})


COMMANDS = """
run in.zarr -o rain.zarr --remove-cycle 6 --harmonics 1 --clusters 3 --dynamics local
forecast rain.zarr recent.zarr --horizon 3 --members 3
skill rain.zarr recent.zarr --horizon 2 --forecasts 20 --members 2
"""


def write(archive):
    save(monsoon(), "in.zarr")
    save(monsoon().isel(member=0, drop=True), "recent.zarr")
    for line in COMMANDS.strip().splitlines():
        assert (result := invoke(line)).exit_code == 0, result.output
    archive.writestr("rain.json", invoke("info rain.zarr --json").stdout)
    for file in sorted(path for path in Path("rain.zarr").rglob("*") if path.is_file()):
        archive.write(file)
    assert not invoke("export rain.zarr --add-cycle -o fields.zarr").exit_code
    with archive.open("rain.npy", "w") as file:
        np.save(file, xr.open_zarr("fields.zarr").u.values)


if __name__ == "__main__":
    target = Path(__file__).resolve().with_name(f"format_{NEWEST_FORMAT}.zip")
    with (
        zipfile.ZipFile(target, "x", zipfile.ZIP_DEFLATED) as archive,
        tempfile.TemporaryDirectory() as folder,
    ):
        os.chdir(folder)
        write(archive)
