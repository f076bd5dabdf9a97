"""How many modes local dynamics store: their fields are made of nothing else."""

import logging

import numpy as np
import xarray as xr
from dask.utils import format_bytes

from cnm_dask.data.snapshots import Snapshots

log = logging.getLogger(__name__)

_DEFAULT_SHARE = 0.99


def modes_to_resolve(pod: xr.Dataset, share: float | None, least: int, snapshots: Snapshots) -> int:
    shares = pod["energy"].values.cumsum() / float(pod["total_energy"])
    wanted = int(np.searchsorted(shares, (share or _DEFAULT_SHARE) - 1e-12)) + 1
    room = wanted if share else snapshots.nbytes // (8 * snapshots.size)
    count = min(len(shares), max(least, 1, min(wanted, room)))
    held, size = f"{min(1, shares[count - 1]):.1%}", format_bytes(8 * count * snapshots.size)
    if count < min(wanted, len(shares)):
        log.warning(
            "Modes for %.0f %% of the energy would take more room than the source, so %d are "
            "stored, which hold %s and take %s. `resolve=%g` stores all %d.",
            *(100 * _DEFAULT_SHARE, count, held, size, _DEFAULT_SHARE, min(wanted, len(shares))),
        )
    else:
        log.info("Storing %d modes, which hold %s of the energy and take %s.", count, held, size)
    return count
