"""Warnings after the POD that something other than the flow may lead it."""

import logging

import dask
import numpy as np

from cnm_dask.pod.projection import as_chunked
from cnm_dask.runtime.schedulers import active_client, local_scheduler
from cnm_dask.store.run import Run

log = logging.getLogger(__name__)

# A first mode or a single value dominates if it holds more than this share of the energy.
_DOMINANT_SHARE = 0.5
# Among a few values one may well hold half of the energy, so it must hold more to stand out.
# Among fewer still, no share is suspect.
_MANY_VALUES = 10
_DOMINANT_AMONG_FEW = 0.9
_FEW_VALUES = 4
# A coefficient runs one way if this share of its steps does. Fewer steps might by chance.
_STEADY_SHARE = 0.95
_LEAST_STEPS = 10


def warn_of_dominance(run: Run) -> None:
    mode_share = float(run.pod["energy"][0]) / float(run.pod["total_energy"])
    if mode_share <= _DOMINANT_SHARE:
        return
    name, share_of_mode = _largest_value(run) if run.settings["scale"] == "none" else ("", 0.0)
    size = sum(field.size for field in run.mean.values())
    limit = _DOMINANT_SHARE if size >= _MANY_VALUES else _DOMINANT_AMONG_FEW
    if size >= _FEW_VALUES and share_of_mode * mode_share > limit:
        log.warning(
            "One value, %s, holds %.0f%% of the energy or more. If it is a clock, a counter or a "
            "faulty sensor, leave it out with `variables=` or make it NaN. If its unit is the "
            "cause, use `scale='point'`.",
            name,
            np.floor(100 * share_of_mode * mode_share),
        )
    elif size > 1 and _runs_one_way(run):
        log.warning(
            "The first mode holds %.0f%% of the energy, and rises or falls steadily. If that is a "
            "clock or a counter, leave it out with `variables=`. If it is a drift or the start-up "
            "of the flow, remove it, or begin later with `start=`.",
            100 * mode_share,
        )


def _runs_one_way(run: Run) -> bool:
    within = np.diff(run.pod["trajectory"].values) == 0
    steps = np.diff(run.pod["coefficients"][:, 0].values)[within]
    if len(steps) < _LEAST_STEPS:
        return False
    return max(np.mean(steps > 0), np.mean(steps < 0)) >= _STEADY_SHARE


def _largest_value(run: Run) -> tuple[str, float]:
    """The name of the value with the largest share of the first mode, and that share."""
    if not run.stored_modes:
        return "", 0.0
    peaks = {}
    for name, modes in run.modes.items():
        shares = as_chunked(modes.variable[:1], "mode")[0] ** 2
        if run.weights:
            shares = shares * as_chunked(run.weights[name].variable)
        shares = np.nan_to_num(shares)
        peaks[str(name)] = (shares.max(), shares.argmax() if shares.ndim else 0)
    with local_scheduler() as here:  # left to choose, Dask would import distributed
        (peaks,) = dask.compute(peaks, scheduler=active_client() or here)
    name = max(peaks, key=lambda variable: peaks[variable][0])
    share, position = peaks[name]
    shape = run.mean[name].shape
    if run.mean[name].dims == ("column",) and "column" in run.mean.coords:
        name = str(run.mean["column"].values[position])  # as `variables=` takes it
    elif shape:
        name += f"[{','.join(map(str, np.unravel_index(position, shape)))}]"
    return name, float(share)
