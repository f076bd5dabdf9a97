"""What a capable user would write in place of cnm-dask. Each loads the whole record.

python benchmarks/scripts.py numpy|scikit-learn RECORD.zarr MODES ENERGIES.txt
python benchmarks/scripts.py regimes FOLDER MODES ENERGIES.txt
"""

import sys
from pathlib import Path

import numpy as np

YEAR_DAYS = 365.2425


def centred_rows(path):
    import zarr

    values = zarr.open_group(path, mode="r")["u"][...]
    rows = values.reshape(len(values), -1)
    rows -= rows.mean(axis=0)
    return rows


def by_gram(rows, count):
    values, vectors = np.linalg.eigh(rows @ rows.T)
    values, vectors = values[::-1][:count], vectors[:, ::-1][:, :count]
    return values, (vectors / np.sqrt(values)).T @ rows


def by_randomized_svd(rows, count):
    from sklearn.utils.extmath import randomized_svd

    _, values, modes = randomized_svd(rows, count, random_state=0)
    return values**2, modes


def weighted_anomalies(folder, dtype):
    """Of the daily maps in yearly NetCDF files, from three harmonics of the annual cycle."""
    import netCDF4

    years = []
    for path in sorted(Path(folder).glob("z*.nc")):
        with netCDF4.Dataset(path) as file:
            file.set_auto_mask(False)
            years.append(file["z"][:])
            areas = np.cos(np.radians(file["lat"][:])).clip(min=0)
    maps = np.concatenate(years, dtype=dtype)
    years.clear()
    maps -= maps.mean(axis=0, dtype=np.float64).astype(dtype)
    maps *= np.sqrt(areas).astype(dtype)[:, None]
    rows = maps.reshape(len(maps), -1)
    angles = np.outer(np.arange(len(rows)), [1, 2, 3]) * 2 * np.pi / YEAR_DAYS
    terms = np.column_stack([np.ones(len(rows)), np.cos(angles), np.sin(angles)])
    axes = np.linalg.qr(terms).Q.astype(dtype)
    rows -= axes @ (axes.T @ rows)
    return rows


def regimes(folder, count):
    """Modes and eight centroid fields of the anomalies. Gives the energies."""
    from sklearn.cluster import KMeans
    from sklearn.utils.extmath import randomized_svd

    rows = weighted_anomalies(folder, np.float32)
    left, values, modes = randomized_svd(rows, count, random_state=0)
    labels = KMeans(8, n_init=10, random_state=0).fit_predict(left * values)
    averaging = np.equal.outer(np.arange(8), labels) / np.bincount(labels)[:, None]
    np.savez(Path(folder) / "regimes.npz", modes, averaging.astype(np.float32) @ rows)
    return values.astype(np.float64) ** 2 / len(rows)


if __name__ == "__main__":
    name, record, count, output = sys.argv[1:]
    if name == "regimes":
        energies = regimes(record, int(count))
    else:
        rows = centred_rows(record)
        values, _ = {"numpy": by_gram, "scikit-learn": by_randomized_svd}[name](rows, int(count))
        energies = values / len(rows)
    np.savetxt(output, energies)
