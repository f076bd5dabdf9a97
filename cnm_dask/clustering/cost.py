"""What a number of clusters will cost, said before any data is read."""

import logging
from math import isqrt, log

from dask.utils import format_bytes, format_time

from cnm_dask.clustering.converging import distance_seconds
from cnm_dask.clustering.kmeans import FINALISTS, RESTARTS, rough_size, sample_size
from cnm_dask.errors import InputError
from cnm_dask.runtime.spooling import driver_memory

_log = logging.getLogger(__name__)

# Every model is compared with a Markov chain, whose K x K matrix is held four times over.
_BYTES_PER_PAIR = 32
_LONG_SECONDS = 300
# Measured on one core: a multiply-add in a product of matrices, and a value in an autocorrelation.
_PRODUCT_SECONDS, _LAG_SECONDS = 1.5e-10, 1e-7
_SQUARINGS = 12


def require_affordable(n_clusters: int, snapshots: int, modes: int) -> None:
    """Refuse clusters that the memory cannot hold, and warn of those that will take long."""
    size, memory = _BYTES_PER_PAIR * n_clusters**2, driver_memory()
    if size > memory:
        raise InputError(
            f"{n_clusters} clusters need {format_bytes(size)} for the transitions between them, "
            f"and this process can spare {format_bytes(memory)}. Set `n_clusters=` to at most "
            f"{isqrt(memory // _BYTES_PER_PAIR)}; tens to hundreds are usual."
        )
    if (seconds := core_seconds(n_clusters, snapshots, modes)) > _LONG_SECONDS:
        _log.warning(
            "Finding and validating %d clusters will take roughly %s of one core's time, and "
            "their transitions take %s. A lower `n_clusters=` or `rank=` is quicker.",
            *(n_clusters, format_time(float(f"{seconds:.1g}")), format_bytes(size)),
        )


def core_seconds(n_clusters: int, snapshots: int, modes: int) -> float:
    """Good to a factor of a few: how many steps k-means takes depends on the data."""
    sample = min(snapshots, sample_size(n_clusters, modes))
    part = min(sample, rough_size(n_clusters))
    # With few points in each cluster, k-means settles in few steps.
    rough = part * (2 + log(n_clusters) + min(50, part / n_clusters)) + 10 * sample
    finished = sample * min(150, sample / n_clusters)
    distances = n_clusters * (RESTARTS * rough + FINALISTS * finished + 3 * snapshots)
    # For each mode, the Markov chain is run from every cluster, by squaring its matrix.
    runs = min(snapshots, 2**_SQUARINGS) * n_clusters * _LAG_SECONDS
    chain = min(modes, n_clusters) * (_SQUARINGS * n_clusters**3 * _PRODUCT_SECONDS + runs)
    return distances * distance_seconds(modes) + chain
