"""One peer's leading 20 POD energies, saved as text. Runs in the peers' own environment.

python benchmarks/peer.py NAME RECORD.zarr ENERGIES.txt
"""

import sys

import numpy as np
import scripts

MODES = 20


def lazy_rows(path):
    import dask.array as da

    values = da.from_zarr(path, component="u")
    rows = values.reshape(len(values), -1)
    return rows - rows.mean(axis=0)


def xeofs(path, load=False):
    import xarray as xr
    from xeofs.single import EOF

    field = xr.open_zarr(path, consolidated=False)["u"]
    field = field.assign_coords({dim: np.arange(size) for dim, size in field.sizes.items()})
    model = EOF(n_modes=MODES, check_nans=False, random_state=0)
    model.fit(field.load() if load else field, dim="time")
    model.components().compute()
    return model.singular_values().values ** 2 / len(field)


def dask_svd(path, compressed=False):
    import dask
    import dask.array as da

    columns = lazy_rows(path).T
    if compressed:
        modes, values, _ = da.linalg.svd_compressed(columns, MODES, n_power_iter=1, seed=0)
    else:
        modes, values, _ = da.linalg.svd(columns)
    return dask.compute(modes[:, :MODES], values)[1] ** 2 / columns.shape[1]


def dask_gram(path):
    rows = lazy_rows(path)
    return np.linalg.eigvalsh((rows @ rows.T).compute())[::-1] / len(rows)


def flowtorch(path):
    import torch
    import zarr
    from flowtorch.analysis import SVD

    values = zarr.open_group(path, mode="r")["u"][...]
    rows = torch.from_numpy(values.reshape(len(values), -1))
    rows -= rows.mean(dim=0)
    svd = SVD(rows.T, rank=MODES, mode="evd")
    assert svd.U.shape[1] == MODES
    return svd.s.numpy() ** 2 / len(rows)


def pylom(path):
    import pyLOM
    import zarr

    values = zarr.open_group(path, mode="r")["u"][...]
    columns = np.ascontiguousarray(values.reshape(len(values), -1).T)
    _, singular, _ = pyLOM.POD.run(columns, remove_mean=True, randomized=True, r=MODES, seed=0)
    return singular**2 / len(values)


def script(path, method):
    rows = scripts.centred_rows(path)
    return method(rows, MODES)[0] / len(rows)


def exact(path):
    """The reference: plain NumPy in float64."""
    import zarr

    array = zarr.open_group(path, mode="r")["u"]
    gram = np.zeros((array.shape[0],) * 2)
    for start in range(0, array.shape[1], array.chunks[1]):
        rows = array[:, start : start + array.chunks[1]].reshape(len(gram), -1).astype(float)
        rows -= rows.mean(axis=0)
        gram += rows @ rows.T
    return np.linalg.eigvalsh(gram)[::-1] / len(gram)


PEERS = {
    "NumPy script": lambda path: script(path, scripts.by_gram),
    "scikit-learn script": lambda path: script(path, scripts.by_randomized_svd),
    "pyLOM randomized": pylom,
    "xeofs on Dask": xeofs,
    "xeofs in memory": lambda path: xeofs(path, load=True),
    "dask svd": dask_svd,
    "dask svd_compressed": lambda path: dask_svd(path, compressed=True),
    "dask X @ X.T (no modes)": dask_gram,
    "flowTorch in memory": flowtorch,
}

if __name__ == "__main__":
    name, record, output = sys.argv[1:]
    np.savetxt(output, PEERS[name](record)[:MODES])
