"""Writes the stores of the current format: python -m tests.store.formats.write

Run it once, when a format is new. It refuses to replace an archive.
"""

import json
import os
import tempfile
import zipfile
from pathlib import Path

import numpy as np
import xarray as xr

from cnm_dask.store.runs import FORMAT
from tests.helpers import invoke, save, waves, write_vtk_series


def record():
    """With dates, a masked point and two trajectories."""
    dates = xr.date_range("2001-01-01", periods=70, freq="6h", calendar="noleap")
    found = waves(70, shape=(2, 3)).assign_coords(time=dates).drop_isel(time=[20, 21])
    found["u"][:, 0, 0] = np.nan
    return found


COMMANDS = """
pod in.zarr -o pod.zarr --modes 2
pod in.zarr -o run.zarr --stop 2001-01-12 --weights grid --scale variable --modes 3
select run.zarr --clusters 4,5 --order 1,2 --members 2
run in.zarr -o run.zarr --stop 2001-01-12 --weights grid --scale variable --clusters 5 --order 2
simulate run.zarr --name long --duration 400 --members 2 --interpolation linear
forecast run.zarr in.zarr --horizon 24 --members 3
skill run.zarr in.zarr --start 2001-01-13 --horizon 12 --forecasts 3 --members 2
control --case 1=1.zarr --case 2=2.zarr --case 4=4.zarr --at 3 --reference 3.zarr -o control.zarr \
    --clusters 4 --modes 2 --method paper --tune
run mesh.pvd -o mesh.zarr --weights volume --clusters 3 --rank 2 --modes 2
"""


def write(archive):
    save(record(), "in.zarr")
    write_vtk_series(Path("mesh.pvd"), 20)
    for parameter in (1, 2, 3, 4):
        save(waves(40, shape=(1, 3), seed=parameter) * (5 + parameter), f"{parameter}.zarr")
    for line in COMMANDS.strip().splitlines():
        assert (result := invoke(line)).exit_code == 0, result.output
    for name in ("pod", "run", "control", "mesh"):
        facts = json.loads(invoke(f"info {name}.zarr --json").stdout)
        archive.writestr(f"{name}.json", json.dumps(facts))
        for file in sorted(path for path in Path(f"{name}.zarr").rglob("*") if path.is_file()):
            archive.write(file)
    for name, fields in (("long", "simulation"), ("default", "forecast")):
        assert not invoke(f"export run.zarr --fields {fields} --name {name} -o {fields}").exit_code
        with archive.open(f"{fields}.npy", "w") as file:
            np.save(file, xr.open_zarr(fields).u.values)


if __name__ == "__main__":
    target = Path(__file__).resolve().with_name(f"format_{FORMAT}.zip")
    with (
        zipfile.ZipFile(target, "x", zipfile.ZIP_DEFLATED) as archive,
        tempfile.TemporaryDirectory() as folder,
    ):
        os.chdir(folder)
        write(archive)
