"""Work that reading must not repeat. Whole processes, in turns, and the median of each.

python benchmarks/reading.py [zarr] [netcdf] [csv] [vtp] [TURNS]

zarr, netcdf: a fit of a dataset that xarray has opened, against a fit of its path.
csv, vtp: a fit and a conversion of four variables from a file for each step, against one variable.
"""

import sys
import tempfile
from pathlib import Path
from statistics import median

import numpy as np
import xarray as xr
from processes import measure

# The shape of each record, and that of its chunks.
STORES = {
    "6,000 chunks of 2 kB": ((6000, 20, 25), (1, 20, 25)),
    "4,000 chunks of 40 kB": ((400, 200, 500), (10, 20, 50)),
    "8 chunks of 20 MB": ((400, 200, 500), (400, 25, 500)),
}
FILES, POINTS = 100, 20_000
rng = np.random.default_rng(0)


def record(shape):
    values = rng.random(shape, dtype="f4")
    return xr.Dataset({"u": (("time", "y", "x"), values)}, {"time": np.arange(shape[0])})


def fit(data, settings=""):
    return f"cnm.POD(rank=20, {settings}).fit({data})"


def compare(title, base, others):
    """`base` and the values of `others` are Python statements."""
    seconds = {code: [] for code in (base, *others.values())}
    for _ in range(turns):
        for code, own in seconds.items():
            found = measure([sys.executable, "-c", f"import xarray as xr, cnm_dask as cnm; {code}"])
            if found.failure:
                sys.exit(f"{code} {found.failure}")
            own.append(found.seconds)
    unit = median(seconds[base])
    ratios = (f"{name} {median(seconds[code]) / unit:.2f} times" for name, code in others.items())
    print(f"{title} {unit:.1f} s; {', '.join(ratios)}", flush=True)


def zarr(folder):
    for number, (title, (shape, chunks)) in enumerate(STORES.items()):
        path = folder / f"{number}.zarr"
        record(shape).to_zarr(path, zarr_format=2, encoding={"u": {"chunks": chunks}})
        whole = f"xr.open_zarr('{path}')"
        sliced = f"{whole}[['u']].isel(time=slice(3, None), y=slice(2, None))"
        others = {"open_zarr": fit(whole), "sliced": fit(sliced)}
        compare(f"Zarr, {title}: the path", fit(f"'{path}'"), others)


def netcdf(folder):
    whole = record((6000, 20, 25))
    for start in range(0, 6000, 1000):
        part, chunks = whole.isel(time=slice(start, start + 1000)), {"chunksizes": (1, 20, 25)}
        part.to_netcdf(folder / f"{start:04}.nc", encoding={"u": chunks})
    files = f"'{folder}/*.nc'"
    others = {"open_mfdataset": fit(f"xr.open_mfdataset({files})")}
    compare("6 NetCDF files, 6,000 chunks of 2 kB: the paths", fit(files), others)


def csv(folder):
    points = rng.random((POINTS, 3))
    for step in range(FILES):
        table = np.column_stack([points, rng.random((POINTS, 4))])
        np.savetxt(folder / f"step{step}.csv", table, "%.6f", ",", header="x,y,z,p,u,v,w")
    four_against_one(folder, "csv")


def vtp(folder):
    import pyvista

    mesh = pyvista.PolyData(rng.random((POINTS, 3)))
    for step in range(FILES):
        mesh.point_data.update({name: rng.random(POINTS) for name in "puvw"})
        mesh.save(folder / f"step{step}.vtp")
    four_against_one(folder, "vtp")


def four_against_one(folder, suffix):
    files, title = f"'{folder}/*.{suffix}'", f"{FILES} .{suffix} files of {POINTS} points"
    compare(f"{title}: a fit of one", fit(files, "variables='u'"), {"of four": fit(files)})
    convert = f"cnm.convert({files}, '{folder}/a.zarr', overwrite=True"
    compare(f"{title}: converting one", f"{convert}, variables='u')", {"four": f"{convert})"})


parts = (zarr, netcdf, csv, vtp)
turns = next((int(word) for word in sys.argv[1:] if word.isdigit()), 3)
for part in [own for own in parts if own.__name__ in sys.argv] or parts:
    with tempfile.TemporaryDirectory() as name:
        part(Path(name))
