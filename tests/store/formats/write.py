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
    """With dates, a masked point and two trajectories."""
    dates = xr.date_range("2001-01-01", periods=70, freq="6h", calendar="noleap")
    found = waves(70, shape=(2, 3)).assign_coords(time=dates).drop_isel(time=[20, 21])
    found["u"][:, 0, 0] = np.nan
    return found


COMMANDS = """
run in.zarr -o local.zarr --weights grid --clusters 4 --dynamics local
simulate local.zarr --name long --duration 400 --members 2
forecast local.zarr in.zarr --horizon 24 --members 3
skill local.zarr in.zarr --start 2001-01-13 --horizon 12 --forecasts 3 --members 2
run in.zarr -o cycle.zarr --remove-cycle day --detrend --clusters 3 --dynamics markov
analyze cycle.zarr
composite cycle.zarr in.zarr --name again
"""


def write(archive):
    save(record(), "in.zarr")
    for line in COMMANDS.strip().splitlines():
        assert (result := invoke(line)).exit_code == 0, result.output
    for name in ("local", "cycle"):
        archive.writestr(f"{name}.json", invoke(f"info {name}.zarr --json").stdout)
        for file in sorted(path for path in Path(f"{name}.zarr").rglob("*") if path.is_file()):
            archive.write(file)
        assert not invoke(f"export {name}.zarr -o {name}-fields.zarr").exit_code
        with archive.open(f"{name}.npy", "w") as file:
            np.save(file, xr.open_zarr(f"{name}-fields.zarr").u.values)


if __name__ == "__main__":
    target = Path(__file__).resolve().with_name(f"format_{NEWEST_FORMAT}.zip")
    with (
        zipfile.ZipFile(target, "x", zipfile.ZIP_DEFLATED) as archive,
        tempfile.TemporaryDirectory() as folder,
    ):
        os.chdir(folder)
        write(archive)
