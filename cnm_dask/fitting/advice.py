"""Warnings that other settings would serve a fit better."""

import logging
from dataclasses import asdict
from typing import Any

from cnm_dask.data.anomalies import Anomalies
from cnm_dask.data.cycles_left import cycle_shares, harmonics_left
from cnm_dask.data.snapshots import Snapshots
from cnm_dask.pod.decomposition import Decomposition
from cnm_dask.pod.plan import Plan
from cnm_dask.pod.routes import plan_pod
from cnm_dask.pod.timing import in_words
from cnm_dask.runtime.resources import Resources

log = logging.getLogger(__name__)

# A quicker POD is not worth a warning.
LONG_SECONDS = 30
# The rank that the advice names, and how much quicker it must be to be named.
_ADVISED_RANK = 50
_LEAST_SPEEDUP = 2
# At this ratio of standard deviations, the smaller variable has a thousandth of the variance.
_UNEQUAL_RATIO = 30


def advise_a_rank(snapshots: Snapshots, lossless: Plan, resources: Resources, single: bool) -> None:
    leading = plan_pod(snapshots, resources, _ADVISED_RANK, single)
    if _LEAST_SPEEDUP * leading.seconds < lossless.seconds:
        log.warning(
            "The lossless POD will take %s. With `rank=%d` the leading modes would take %s.",
            in_words(lossless.seconds),
            _ADVISED_RANK,
            in_words(leading.seconds),
        )


def cycle_findings(
    decomposition: Decomposition, snapshots: Snapshots, harmonics: int
) -> dict[str, Any]:
    """The attributes of `/pod` on removed and remaining cycles. Warns of too few harmonics."""
    coefficients = decomposition.coefficients
    energy = decomposition.total_energy
    attrs: dict[str, Any] = {"cycle_shares": cycle_shares(coefficients, energy, snapshots.timeline)}
    if not isinstance(snapshots, Anomalies) or not snapshots.cycle.period:
        return attrs
    attrs |= {"cycle_period": snapshots.cycle.period, **snapshots.cycle.shorter_attrs}
    if left := harmonics_left(coefficients, energy, snapshots, harmonics):
        log.warning("%s", left)
        attrs["harmonics_left"] = asdict(left)
    return attrs


def warn_of_unequal_sizes(variances: dict[str, float]) -> None:
    deviations = sorted(
        (variance**0.5, name) for name, variance in variances.items() if variance > 0
    )
    least, least_name = deviations[0]
    most, most_name = deviations[-1]
    if most > _UNEQUAL_RATIO * least:
        log.warning(
            "%r varies %.0f times as much as %r, which will hardly count. Leave one out with "
            "`variables=`, or use `scale='variable'`.",
            most_name,
            most / least,
            least_name,
        )
