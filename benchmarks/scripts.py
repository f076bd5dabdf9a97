"""What a capable user would write in place of cnm-dask. Each loads the whole record.

python benchmarks/scripts.py numpy|scikit-learn RECORD.zarr MODES ENERGIES.txt
"""

import sys

import numpy as np
import zarr


def centred_rows(path):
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


if __name__ == "__main__":
    name, record, count, output = sys.argv[1:]
    rows = centred_rows(record)
    values, modes = {"numpy": by_gram, "scikit-learn": by_randomized_svd}[name](rows, int(count))
    np.savetxt(output, values / len(rows))
