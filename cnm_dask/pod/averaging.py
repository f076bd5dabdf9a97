"""The matrix that averages over each cluster. It stands apart, as a POD alone needs no SciPy."""

from typing import Any

import numpy as np

# Not within a task: a worker that unpickles such a matrix meanwhile can deadlock on the import.
from scipy.sparse import csc_array


def averaging_matrix(labels: np.ndarray, sizes: np.ndarray) -> Any:
    """Sparse, as (cluster, snapshot). `sizes` counts each cluster in the whole record.

    A snapshot with a negative label belongs to no cluster.
    """
    is_member = labels >= 0
    members = labels[is_member]
    entries = (1 / sizes[members], members, np.r_[0, np.cumsum(is_member)])
    return csc_array(entries, shape=(len(sizes), len(labels)))
