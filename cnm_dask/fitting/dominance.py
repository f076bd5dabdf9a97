"""Warnings after the POD that something other than the flow may lead it."""

import logging

import dask
import numpy as np

from cnm_dask.pod.projection import as_chunked
from cnm_dask.runtime.schedulers import active_client, local_scheduler
from cnm_dask.store.run import Run

log = logging.getLogger(__name__)

# Among a few values, one may well hold half of the energy.
_FEW_VALUES, _MANY_VALUES = 4, 10
_LEAST_STEPS, _STEADY = 10, 0.95


def warn_of_dominance(run: Run) -> None:
    total, energy = float(run.pod["total_energy"]), float(run.pod["energy"][0])
    if (share := energy / total) <= 0.5:
        return
    name, own = _largest_value(run) if run.settings["scale"] == "none" else ("", 0.0)
    size = sum(field.size for field in run.mean.values())
    if size >= _FEW_VALUES and own * share > (0.5 if size >= _MANY_VALUES else 0.9):
        log.warning(
            "One value, %s, holds %.0f%% of the energy or more. If it is a clock, a counter or a "
            "faulty sensor, leave it out with `variables=` or make it NaN. If its unit is the "
            "cause, use `scale='point'`.",
            *(name, np.floor(100 * own * share)),
        )
    elif size > 1 and _runs_one_way(run):
        log.warning(
            "The first mode holds %.0f%% of the energy, and rises or falls steadily. If that is a "
            "clock or a counter, leave it out with `variables=`. If it is a drift or the start-up "
            "of the flow, remove it, or begin later with `start=`.",
            100 * share,
        )


def _runs_one_way(run: Run) -> bool:
    within = np.diff(run.pod["trajectory"].values) == 0
    steps = np.diff(run.pod["coefficients"][:, 0].values)[within]
    return len(steps) >= _LEAST_STEPS and max(np.mean(steps > 0), np.mean(steps < 0)) >= _STEADY


def _largest_value(run: Run) -> tuple[str, float]:
    """Its name, and its share of the first mode."""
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
        (found,) = dask.compute(peaks, scheduler=active_client() or here)
    name = max(found, key=lambda own: found[own][0])
    index = ",".join(map(str, np.unravel_index(found[name][1], run.mean[name].shape or 1)))
    return f"{name}[{index}]" if run.mean[name].ndim else name, float(found[name][0])
