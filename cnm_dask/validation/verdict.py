"""What the measures mean, in plain sentences."""

from dataclasses import dataclass

import xarray as xr

from cnm_dask.dynamics.novelty import LEAST_NOVELTY

_ENERGY, _DECIBELS, _CLOSE_ENOUGH = 0.1, 2.0, 0.05
_MOST_NOVELTY = 2.0
_UNCONVERGED = 0.1
_TRY_LOCAL = "`dynamics='local'` keeps what the centroids leave out"


@dataclass(frozen=True)
class Check:
    name: str
    figure: str
    excess: float  # the fault over what is tolerated
    complaint: str
    voids_the_rest: bool = False

    @property
    def is_good(self) -> bool:
        return not self.excess > 1


def checks(
    validation: xr.Dataset, is_continuous: bool, order: int, kept: float, stored: float
) -> list[Check]:
    """`kept` is the share of the energy within the POD's rank, and `stored` in its stored modes."""
    overlap, gap = float(validation["halves_overlap"]), float(validation["spectrum_gap"])
    error, halves = float(validation["autocorrelation_error"]), float(validation["halves_error"])
    errors = f"autocorrelation error {error:.2g}, against {halves:.2g} between the record's halves"
    cure = "a longer record may help" if is_continuous else "try `dynamics='local'`"
    other = "" if is_continuous else ", or let `POD.select` find better `n_clusters=` and `order=`"
    return [
        _energy(float(validation["energy_share"]), is_continuous, kept, stored),
        Check(
            "Spectrum",
            f"{gap:.1f} dB from the record's",
            gap / _DECIBELS,
            f"The model's power spectrum is {gap:.1f} dB from the record's; {cure}.",
        ),
        Check(
            "Autocorrelation",
            errors,
            error / max(halves, _CLOSE_ENOUGH),
            f"The model departs from the record ({errors}); {cure}{other}.",
        ),
        _copying(validation, order),
        Check(
            "Recurrence",
            f"the record's halves spend {overlap:.0%} of their time in the same states",
            0 if validation["recurs"] else float("inf"),
            f"The record does not recur: its two halves spend only {overlap:.0%} of their time in "
            "the same states, as in a start-up transient or a trend, so the model's statistics "
            "mean little; cut off the transient, remove the trend, or record for longer.",
            voids_the_rest=True,
        ),
    ]


def verdict(found: list[Check], validation: xr.Dataset) -> list[str]:
    """Each fault, the worst first. Praise only if there is none."""
    if faults := [check for check in found if not check.is_good]:
        return [check.complaint for check in sorted(faults, key=lambda check: -check.excess)]
    figures = f"{found[0].figure}; spectrum {found[1].figure}; {found[2].figure}"
    error, halves = float(validation["autocorrelation_error"]), float(validation["halves_error"])
    if halves > _UNCONVERGED:
        return [
            f"The model agrees with the record as far as this short record can tell ({figures}); "
            "a longer one would test it better."
        ]
    if error > halves:
        return [f"The model follows the record closely ({figures})."]
    return [f"The model matches the record as well as the record matches itself ({figures})."]


def _energy(share: float, is_continuous: bool, kept: float, stored: float) -> Check:
    cures = []
    if kept < 1 - _ENERGY / 2:
        cures.append(f"the POD keeps {kept:.0%} of it, so raise `rank=`")
    if not is_continuous:
        cures.append(_TRY_LOCAL if share < 1 else "try `dynamics='local'`")
    elif stored < kept - _ENERGY / 2:
        cures.append(f"the stored modes hold {stored:.0%} of it, so ask for `resolve=0.99`")
    figure = f"holds {share:.0%} of the energy"
    complaint = f"A simulation {figure}; {'; '.join(cures) or 'a longer record may help'}."
    # Missing energy shifts the spectrum and the autocorrelation too, and is their cause.
    excess = abs(share - 1) / _ENERGY
    return Check("Energy", figure, excess * (2 if excess > 1 else 1), complaint)


def _copying(validation: xr.Dataset, order: int) -> Check:
    if "novelty" in validation:
        novelty = float(validation["novelty"])
        figure = f"stretches lie {novelty:.2g} times as far from the record as new data would"
        if novelty > 1:
            complaint = f"The model strays from the record's states: its {figure}."
            return Check("Novelty", figure, novelty / _MOST_NOVELTY, complaint)
        complaint = (
            f"This model mostly replays its training data (its {figure}), so a small error proves "
            "little; record for longer."
        )
        return Check("Novelty", figure, LEAST_NOVELTY / max(novelty, 1e-3), complaint, True)
    if "deterministic_share" not in validation:
        return Check("Novelty", "a chain without memory cannot replay", 0, "")
    figure = (
        f"{float(validation['deterministic_share']):.0%} of its histories have one successor, and "
        f"{float(validation['known_history_share']):.0%} of those in the record's second half "
        "occur in the first"
    )
    cure = "a lower `order=`, `min_count=5`, fewer" if order > 1 else "fewer"
    complaint = (
        f"This model mostly replays its training data ({figure}), so a small error proves little; "
        f"try {cure} `n_clusters=`, or a longer record."
    )
    return Check("Novelty", figure, 5 if validation["replays"] else 0, complaint, True)
