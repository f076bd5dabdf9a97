"""Lloyd's steps by dask-ml, on a scheduler of our choice.

dask-ml always computes with Dask's default scheduler, and changing that default would divert the
work of all other threads too. So we run a private copy of its k-means module, in which two names
are replaced. If that module is not as we know it, the public estimator gives the same labels on
the default scheduler, after compiling for a second and with two more passes.
"""

import inspect
import logging
from collections.abc import Callable
from functools import partial
from importlib.util import find_spec, module_from_spec
from typing import Any

import dask
import numpy as np

log = logging.getLogger(__name__)

_MODULE = "dask_ml.cluster.k_means"
# The steps end when the centres' squared shifts add up to less. The points have a size of 1.
_TOLERANCE = 1e-6


def lloyd_labels(
    points: Any, centres: np.ndarray, steps: int, scheduler: Callable[..., Any]
) -> np.ndarray:
    """The labels of `points`, a Dask array, after at most `steps` steps from `centres`."""
    options = {"init": centres, "tol": _TOLERANCE, "max_iter": steps}
    module = _private_copy()
    if not _is_as_known(module):
        from dask_ml.cluster import KMeans

        log.info("k-means: this version of dask-ml converges on Dask's default scheduler")
        return np.asarray(KMeans(len(centres), **options).fit(points).labels_)
    module.compute = partial(dask.compute, scheduler=scheduler)
    # Its own function adds in the same order, but takes over a second to compile.
    module._centers_dense = _cluster_sums
    labels, *_ = module.k_means(points, len(centres), **options)
    return labels.compute(scheduler=scheduler)


def _private_copy() -> Any:
    spec = find_spec(_MODULE)
    if spec is None or spec.loader is None:
        return None
    module = module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


def _is_as_known(module: Any) -> bool:
    """Whether the module has what we call and replace, with the arguments that we expect."""
    try:
        fit_arguments = inspect.signature(module.k_means).parameters
        sum_arguments = inspect.signature(module._centers_dense).parameters
        return (
            module.compute is dask.compute
            and {"init", "tol", "max_iter"} <= set(fit_arguments)
            and list(sum_arguments) == ["X", "labels", "n_clusters"]
        )
    except (AttributeError, TypeError, ValueError):
        return False


def _cluster_sums(chunk: np.ndarray, labels: np.ndarray, n_clusters: int) -> np.ndarray:
    """The sum of each cluster's points."""
    from scipy.sparse import csc_array

    entries = (np.ones(len(labels)), labels, np.arange(len(labels) + 1))
    membership = csc_array(entries, shape=(n_clusters, len(labels)))
    return membership @ chunk
