"""Long-lived groups of clusters, by PCCA+ (Roeblitz and Weber, 2013)."""

import warnings

import numpy as np

from cnm_dask.analysis import chain
from cnm_dask.errors import InputError

_MOST_GROUPS = 8
# Red noise and cycles have time scales as 1, 1/2, 1/3, ..., and three like wells in a row as
# 1, 1/3. So smaller gaps than this mean nothing.
_GAP = 3.5


def find_groups(counts: np.ndarray, wanted: int | None) -> np.ndarray:
    """Each cluster's group, in order of first cluster; -1 for a cluster that does not recur."""
    kept = chain.recurrent(counts)
    if wanted is not None and wanted > len(kept):
        raise InputError(
            f"Only {len(kept)} cluster(s) recur, too few for {wanted} groups. Lower `groups=`."
        )
    number = wanted or _count_by_gap(chain.time_scales(counts))
    found = np.arange(len(kept)) % number
    if 1 < number < len(kept):
        from deeptime.markov import pcca

        # PCCA+ needs a reversible chain. Each step also counts backwards, which keeps the fluxes.
        both = (counts + counts.T)[np.ix_(kept, kept)]
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            found = pcca(chain.shares_of_rows(both), number, both.sum(1) / both.sum()).assignments
    _, first, found = np.unique(found, return_index=True, return_inverse=True)
    groups = np.full(len(counts), -1)
    groups[kept] = np.argsort(np.argsort(first))[found]
    return groups


def _count_by_gap(scales: np.ndarray) -> int:
    """n groups show as n - 1 slow time scales, well apart from the rest."""
    scales = scales[:_MOST_GROUPS].clip(min=1.0)  # the record shows nothing quicker than a step
    gaps = scales[:-1] / scales[1:]
    if gaps.max(initial=0) >= _GAP:
        return int(gaps.argmax()) + 2
    # A few clusters may each be long-lived on their own.
    return len(scales) + 1 if 0 < len(scales) < _MOST_GROUPS and scales[-1] >= _GAP else 1
