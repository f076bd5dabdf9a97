"""How many modes local dynamics store: their fields are made of nothing else."""

import logging

import numpy as np
import xarray as xr
from dask.utils import format_bytes

from cnm_dask.data.snapshots import Snapshots

log = logging.getLogger(__name__)

# A larger share adds little energy, and on noisy data very many modes.
_DEFAULT_SHARE = 0.99
# The answer to an input may lie in weak modes, and a hundredth of the energy is a tenth of its
# amplitude. So a model with inputs also stores modes for this share, but no more than so many.
_SHARE_WITH_INPUTS = 0.9999
_MOST_FOR_INPUTS = 32
# A cumulative share that is short by rounding alone counts as reached.
_ROUNDING = 1e-12


def modes_to_resolve(pod: xr.Dataset, share: float | None, least: int, snapshots: Snapshots) -> int:
    """At least `least` modes, and enough for `share` of the energy.

    Without a `share` the default holds, as far as the modes take no more room than the source.
    """
    shares = pod["energy"].values.cumsum() / float(pod["total_energy"])
    wanted = int(np.searchsorted(shares, (share or _DEFAULT_SHARE) - _ROUNDING)) + 1
    wanted = min(wanted, len(shares))
    if snapshots.inputs is not None and not share:
        for_inputs = int(np.searchsorted(shares, _SHARE_WITH_INPUTS)) + 1
        least = max(least, min(for_inputs, _MOST_FOR_INPUTS))
    mode_bytes = 8 * snapshots.size
    affordable = wanted if share else min(wanted, snapshots.nbytes // mode_bytes)
    count = min(len(shares), max(least, 1, affordable))
    held = f"{min(1, shares[count - 1]):.1%}"
    size = format_bytes(count * mode_bytes)
    if count < wanted:
        log.warning(
            "Modes for %.0f %% of the energy would take more room than the source, so %d are "
            "stored, which hold %s and take %s. `resolve=%g` stores all %d.",
            100 * _DEFAULT_SHARE,
            count,
            held,
            size,
            _DEFAULT_SHARE,
            wanted,
        )
    else:
        log.info("Storing %d modes, which hold %s of the energy and take %s.", count, held, size)
    return count
