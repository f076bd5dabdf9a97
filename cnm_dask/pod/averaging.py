"""The matrix that averages over each cluster. It stands apart, as a POD alone needs no SciPy."""

from typing import Any

import numpy as np

# Not within a task: a worker that unpickles such a matrix meanwhile can deadlock on the import.
from scipy.sparse import csc_array


def averaging_matrix(labels: np.ndarray, sizes: np.ndarray) -> Any:
    """Sparse, as (cluster, snapshot). `sizes` counts each cluster in the whole record."""
    entries = (1 / sizes[labels], labels, np.arange(len(labels) + 1))
    return csc_array(entries, shape=(len(sizes), len(labels)))
