"""Writes the stores of the current format: python -m tests.store.formats.write

Run it once, when a format or a group is new. It refuses to replace an archive. The commands that
wrote an older archive's stores are in this file's history.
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


def driven():
    """A level that saturates, which a pump drives, seen at three points."""
    rng = np.random.default_rng(0)
    pump = rng.uniform(-1, 1, 300)
    level = np.zeros(300)
    for row in range(1, 300):
        level[row] = np.tanh(0.9 * level[row - 1] + pump[row])
    field = np.column_stack([level, level**2, np.roll(level, 1)])
    field += 0.01 * rng.standard_normal(field.shape)
    return xr.Dataset({"u": (("time", "x"), field), "pump": ("time", pump)}, {"time": range(300)})


COMMANDS = """
run driven.zarr -o pump.zarr --clusters 3 --dynamics local --inputs pump
forecast pump.zarr driven.zarr --horizon 3 --members 3 --inputs 0.5
sensors pump.zarr --place 1 --noise 0.05
estimate pump.zarr driven.zarr --stop 30
"""


def write(archive):
    save(driven(), "driven.zarr")
    for line in COMMANDS.strip().splitlines():
        assert (result := invoke(line)).exit_code == 0, result.output
    # Where the source lay is no part of the format.
    for metadata in (Path("pump.zarr/.zattrs"), Path("pump.zarr/.zmetadata")):
        metadata.write_text(metadata.read_text().replace(os.getcwd(), ""))
    archive.writestr("pump.json", invoke("info pump.zarr --json").stdout)
    for file in sorted(path for path in Path("pump.zarr").rglob("*") if path.is_file()):
        archive.write(file)


if __name__ == "__main__":
    target = Path(__file__).resolve().with_name(f"format_{NEWEST_FORMAT}_inputs.zip")
    with (
        zipfile.ZipFile(target, "x", zipfile.ZIP_DEFLATED) as archive,
        tempfile.TemporaryDirectory() as folder,
    ):
        os.chdir(folder)
        write(archive)
