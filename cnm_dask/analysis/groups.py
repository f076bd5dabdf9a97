"""Long-lived groups of clusters, by PCCA+ (Roeblitz and Weber, 2013)."""

import warnings

import numpy as np

from cnm_dask.analysis import chain
from cnm_dask.errors import InputError

# The gap is sought among this many time scales. Among quicker ones, a gap is soon mere chance.
_MOST_GROUPS = 8
# Red noise and cycles have time scales as 1, 1/2, 1/3, ..., and three like wells in a row as
# 1, 1/3. So smaller gaps than this mean nothing.
_GAP = 3.5


def find_groups(counts: np.ndarray, wanted: int | None) -> np.ndarray:
    """Each cluster's group, in order of first cluster; -1 for a cluster that does not recur."""
    recurrent = chain.recurrent_states(counts)
    if wanted is not None and wanted > len(recurrent):
        raise InputError(
            f"Only {len(recurrent)} cluster(s) recur, too few for {wanted} groups. Lower `groups=`."
        )
    n_groups = wanted or _count_by_gap(chain.time_scales(counts))
    if 1 < n_groups < len(recurrent):
        assignments = _pcca(counts[np.ix_(recurrent, recurrent)], n_groups)
    else:
        # All are in one group, or each is a group.
        assignments = np.arange(len(recurrent)) % n_groups
    _, first_cluster, assignments = np.unique(assignments, return_index=True, return_inverse=True)
    rank = np.argsort(np.argsort(first_cluster))
    groups = np.full(len(counts), -1)
    groups[recurrent] = rank[assignments]
    return groups


def _pcca(counts: np.ndarray, n_groups: int) -> np.ndarray:
    from deeptime.markov import pcca

    counts, _ = chain.in_substeps(counts)
    # PCCA+ needs a reversible chain. Each step also counts backwards, which keeps the fluxes.
    symmetric = counts + counts.T
    stationary = symmetric.sum(axis=1) / symmetric.sum()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return pcca(chain.normalise_rows(symmetric), n_groups, stationary).assignments


def _count_by_gap(scales: np.ndarray) -> int:
    """n groups show as n - 1 slow time scales, well apart from the rest."""
    scales = scales[:_MOST_GROUPS].clip(min=1.0)  # the record shows nothing quicker than a step
    gaps = scales[:-1] / scales[1:]
    if gaps.max(initial=0) >= _GAP:
        n_slow = int(gaps.argmax()) + 1
        return n_slow + 1
    each_is_long_lived = 0 < len(scales) < _MOST_GROUPS and scales[-1] >= _GAP
    return len(scales) + 1 if each_is_long_lived else 1
