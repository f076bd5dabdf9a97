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
# A user will wait this long without wanting to be warned.
_LONG_SECONDS = 300
# Measured on one core.
_PRODUCT_SECONDS = 1.5e-10  # a multiply-add in a product of matrices
_LAG_SECONDS = 1e-7  # a value in an autocorrelation
# The chain's matrix is taken to be squared so often, which reaches a lag of 4,096 steps.
_SQUARINGS = 12
# The passes over its points that each part of k-means is taken to need.
_ROUGH_STEPS = 50
_COMPARING_STEPS = 10
_FINISHING_STEPS = 150
_STEPS_ON_ALL = 3


def require_affordable(n_clusters: int, snapshots: int, modes: int) -> None:
    """Refuse clusters that the memory cannot hold, and warn of those that will take long."""
    size = _BYTES_PER_PAIR * n_clusters**2
    memory = driver_memory()
    if size > memory:
        raise InputError(
            f"{n_clusters} clusters need {format_bytes(size)} for the transitions between them, "
            f"and this process can spare {format_bytes(memory)}. Set `n_clusters=` to at most "
            f"{isqrt(memory // _BYTES_PER_PAIR)}; tens to hundreds are usual."
        )
    seconds = core_seconds(n_clusters, snapshots, modes)
    if seconds > _LONG_SECONDS:
        rounded_seconds = float(f"{seconds:.1g}")
        _log.warning(
            "Finding and validating %d clusters will take roughly %s of one core's time, and "
            "their transitions take %s. A lower `n_clusters=` or `rank=` is quicker.",
            n_clusters,
            format_time(rounded_seconds),
            format_bytes(size),
        )


def core_seconds(n_clusters: int, snapshots: int, modes: int) -> float:
    """Good to a factor of a few: how many steps k-means takes depends on the data."""
    sample = min(snapshots, sample_size(n_clusters, modes))
    part = min(sample, rough_size(n_clusters))
    seeding = 2 + log(n_clusters)  # the candidates that k-means++ tries for each centre
    # With few points in each cluster, k-means settles in few steps.
    rough = part * (seeding + min(_ROUGH_STEPS, part / n_clusters)) + _COMPARING_STEPS * sample
    finished = sample * min(_FINISHING_STEPS, sample / n_clusters)
    distances = n_clusters * (RESTARTS * rough + FINALISTS * finished + _STEPS_ON_ALL * snapshots)
    # For each mode, the Markov chain is run from every cluster, by squaring its matrix.
    runs = min(snapshots, 2**_SQUARINGS) * n_clusters * _LAG_SECONDS
    chain = min(modes, n_clusters) * (_SQUARINGS * n_clusters**3 * _PRODUCT_SECONDS + runs)
    return distances * distance_seconds(modes) + chain
