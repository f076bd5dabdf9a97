"""What the measures mean, in plain sentences.

Each check is a function from the `Evidence` to a `Check`, or to None where it does not apply. To
add one, write that function and list it in `_CHECKS`. The verdict, the summary and the report
then show it. A measure that is absent reads as NaN, and a NaN excess means "not checked".
"""

from collections.abc import Callable
from dataclasses import dataclass
from math import inf, isnan, nan

import numpy as np
import xarray as xr

from cnm_dask.dynamics.novelty import LEAST_NOVELTY
from cnm_dask.validation.conditions import case_in_words
from cnm_dask.validation.inputs import names_where
from cnm_dask.validation.ranges import ranges_of

NOT_CHECKED = "not checked"

# The tolerances are rules of thumb. Tighter ones would blame models for the noise of short records.
_ENERGY_TOLERANCE = 0.1
_SPECTRUM_TOLERANCE = 2.0  # in dB
# An autocorrelation error below this passes, however well the record's halves agree.
_AUTOCORRELATION_TOLERANCE = 0.05
# A season's energy within this factor passes, however well a long record knows it.
_SEASON_TOLERANCE = 1.2
# Where chance explains a larger factor in every season, finding no fault would mean nothing.
_BLIND_SEASON_TOLERANCE = 3.0
_MOST_NOVELTY = 2.0
# An exact copy has the novelty 0, and counts as having this much.
_NOVELTY_FLOOR = 1e-3
# A condition's energy within this factor passes, however well its members agree.
_CONDITION_TOLERANCE = 1.25
# Beyond this share, the error of an input's effect is over three times that of a free input.
_MOST_SHARED = 0.9
# Of 24 kinds of open-loop input none gave over 0.5, and most laws on noisy plants gave over 0.9.
_MOST_FEEDBACK = 2 / 3
# Halves that differ by more make the praise cautious.
_UNCONVERGED_HALVES = 0.1
# These put faults in order. Missing energy shifts the spectrum and the autocorrelation too, and
# so goes before them. A replaying table has no degree, and goes before all but gross faults.
_ENERGY_PRIORITY = 2
_REPLAY_EXCESS = 5
# Praise quotes the figures of these checks, each after its prefix.
_QUOTED = {"Energy": "", "Spectrum": "spectrum ", "Autocorrelation": ""}


@dataclass(frozen=True)
class Check:
    name: str
    question: str  # that it answers, for a table of checks
    figure: str  # what was measured, or else why nothing was
    excess: float  # the fault over what is tolerated, or NaN if it could not be measured
    complaint: str  # the sentence for a fault, with its cure
    is_logged: bool = False  # whether the fit also warns of a fault, as the rest then means little

    @property
    def is_checked(self) -> bool:
        return not isnan(self.excess)

    @property
    def is_good(self) -> bool:
        return self.is_checked and self.excess <= 1

    @property
    def status(self) -> str:
        if not self.is_checked:
            return NOT_CHECKED
        return "good" if self.is_good else "not good"


@dataclass(frozen=True)
class Evidence:
    """The measures, and what the cures must know of the model."""

    measures: xr.Dataset
    is_continuous: bool
    order: int
    rank_share: float  # of the energy, within the POD's rank
    stored_share: float  # of the energy, in the stored modes
    has_cycle: bool  # whether one was removed
    keeps_bounds: bool  # whether fields are mapped into the bounds of their variable

    def value(self, name: str) -> float:
        """A measure without dimensions, or NaN if the store lacks it."""
        return float(self.measures.get(name, nan))

    @property
    def has_inputs(self) -> bool:
        return "input" in self.measures.dims

    @property
    def general_cure(self) -> str:
        return "a longer record may help" if self.is_continuous else "try `dynamics='local'`"


def checks(
    validation: xr.Dataset,
    is_continuous: bool,
    order: int,
    rank_share: float,
    stored_share: float,
    has_cycle: bool = False,
    keeps_bounds: bool = False,
) -> list[Check]:
    """All that apply to the model. The arguments are those of `Evidence`."""
    evidence = Evidence(
        validation, is_continuous, order, rank_share, stored_share, has_cycle, keeps_bounds
    )
    results = (make_check(evidence) for make_check in _CHECKS)
    return [check for check in results if check is not None]


def verdict(results: list[Check], validation: xr.Dataset) -> list[str]:
    """Each fault, the worst first, and then what was not checked. Praise only if all are good."""
    faults = [check for check in results if check.is_checked and not check.is_good]
    faults.sort(key=lambda check: -check.excess)
    complaints = [check.complaint for check in faults]
    caveats = [check.complaint for check in results if not check.is_checked]
    if complaints:
        return complaints + caveats
    figures = "; ".join(
        _QUOTED[check.name] + check.figure
        for check in results
        if check.is_good and check.name in _QUOTED
    )
    if caveats:
        passed = f"The other checks found no fault ({figures})."
        return [*caveats, passed] if figures else caveats
    return [_praise(figures, validation)]


def _praise(figures: str, validation: xr.Dataset) -> str:
    if "input" in validation.dims:
        return f"Driven by the recorded inputs, the model agrees with the record ({figures})."
    halves_error = float(validation["halves_error"])
    if halves_error > _UNCONVERGED_HALVES:
        return (
            f"The model agrees with the record as far as this short record can tell ({figures}); "
            "a longer one would test it better."
        )
    if float(validation["autocorrelation_error"]) > halves_error:
        return f"The model follows the record closely ({figures})."
    return f"The model matches the record as well as the record matches itself ({figures})."


def _judged(
    name: str,
    question: str,
    figure: str,
    excess: float,
    complaint: str,
    is_logged: bool = False,
) -> Check:
    """The check with these words, unless its excess is NaN."""
    if isnan(excess):
        return _unchecked(name, question, "its measure could not be computed for this record")
    return Check(name, question, figure, excess, complaint, is_logged)


def _unchecked(name: str, question: str, reason: str) -> Check:
    return Check(name, question, reason, nan, f"{name} was {NOT_CHECKED}: {reason}.")


def _energy(evidence: Evidence) -> Check:
    share = evidence.value("energy_share")
    # A loss of half the tolerance is worth naming as a cause.
    notable_loss = _ENERGY_TOLERANCE / 2
    cures = []
    if evidence.rank_share < 1 - notable_loss:
        cures.append(f"the POD keeps {evidence.rank_share:.0%} of it, so raise `rank=`")
    if evidence.is_continuous:
        if evidence.stored_share < evidence.rank_share - notable_loss:
            stored = f"{evidence.stored_share:.0%}"
            cures.append(f"the stored modes hold {stored} of it, so ask for `resolve=0.99`")
    elif share < 1:
        cures.append("`dynamics='local'` keeps what the centroids leave out")
    else:
        cures.append(evidence.general_cure)
    figure = f"holds {share:.0%} of the energy"
    excess = abs(share - 1) / _ENERGY_TOLERANCE
    return _judged(
        "Energy",
        "Does it fluctuate as strongly as the record?",
        figure,
        excess * _ENERGY_PRIORITY if excess > 1 else excess,
        f"A simulation {figure}; {'; '.join(cures) or evidence.general_cure}.",
    )


def _spectrum(evidence: Evidence) -> Check:
    gap = evidence.value("spectrum_gap")
    figure = f"{gap:.1f} dB from the record's"
    return _judged(
        "Spectrum",
        "Does it move at the same frequencies?",
        figure,
        gap / _SPECTRUM_TOLERANCE,
        f"The model's power spectrum is {figure}; {evidence.general_cure}.",
    )


def _autocorrelation(evidence: Evidence) -> Check:
    error = evidence.value("autocorrelation_error")
    if evidence.has_inputs:
        # The halves have other inputs, so their difference would excuse too much.
        by_chance = evidence.value("members_error")
        compared = "simulations"
    else:
        by_chance = evidence.value("halves_error")
        compared = "the record's halves"
    figure = f"autocorrelation error {error:.2g}, against {by_chance:.2g} between {compared}"
    cure = evidence.general_cure
    if not evidence.is_continuous:
        cure += ", or let `POD.select` find better `n_clusters=` and `order=`"
    return _judged(
        "Autocorrelation",
        "Does it remember its past as long?",
        figure,
        # Unlike `max`, this passes a NaN on.
        error / float(np.maximum(by_chance, _AUTOCORRELATION_TOLERANCE)),
        f"The model departs from the record ({figure}); {cure}.",
    )


def _novelty(evidence: Evidence) -> Check | None:
    if evidence.has_inputs:
        return None  # under the recorded inputs, a good model should repeat the record
    name = "Novelty"
    question = "Does it do more than replay the record?"
    if evidence.is_continuous:
        return _novelty_of_stretches(evidence, name, question)
    if "time_delay" in evidence.measures:
        return _novelty_of_histories(evidence, name, question)
    return Check(name, question, "a chain without memory cannot replay", 0, "")


def _novelty_of_stretches(evidence: Evidence, name: str, question: str) -> Check:
    novelty = evidence.value("novelty")
    figure = f"stretches lie {novelty:.2g} times as far from the record as new data would"
    if novelty > 1:
        complaint = f"The model strays from the record's states: its {figure}."
        return _judged(name, question, figure, novelty / _MOST_NOVELTY, complaint)
    complaint = (
        f"This model mostly replays its training data (its {figure}), so a small error proves "
        "little; record for longer."
    )
    excess = LEAST_NOVELTY / float(np.maximum(novelty, _NOVELTY_FLOOR))
    return _judged(name, question, figure, excess, complaint, is_logged=True)


def _novelty_of_histories(evidence: Evidence, name: str, question: str) -> Check:
    deterministic_share = evidence.value("deterministic_share")
    known_share = evidence.value("known_history_share")
    figure = (
        f"{deterministic_share:.0%} of its histories have one successor, and {known_share:.0%} of "
        "those in the record's second half occur in the first"
    )
    cure = "a lower `order=`, `min_count=5`, fewer" if evidence.order > 1 else "fewer"
    complaint = (
        f"This model mostly replays its training data ({figure}), so a small error proves little; "
        f"try {cure} `n_clusters=`, or a longer record."
    )
    is_measured = not (isnan(deterministic_share) or isnan(known_share))
    excess = _REPLAY_EXCESS * evidence.value("replays") if is_measured else nan
    return _judged(name, question, figure, excess, complaint, is_logged=True)


def _recurrence(evidence: Evidence) -> Check:
    overlap = evidence.value("halves_overlap")
    excess = 0 if evidence.value("recurs") == 1 else inf
    shared = f"{overlap:.0%} of their time in the same states"
    if "halves_overlap_model" in evidence.measures:
        shared += f" (their inputs would give {evidence.value('halves_overlap_model'):.0%})"
    return _judged(
        "Recurrence",
        "Does the record return to its states?",
        f"the record's halves spend {shared}",
        nan if isnan(overlap) else excess,
        f"The record does not recur: its two halves spend only {shared}, as in a start-up "
        "transient or a trend, so the model's statistics mean little; cut off the transient, "
        "remove the trend, or record for longer.",
        is_logged=True,
    )


def _seasons(evidence: Evidence) -> Check | None:
    name = "Seasonality"
    question = "Does its energy follow the cycle as the record's does?"
    if "season_ratio" not in evidence.measures:
        reason = "this store does not hold the energy by season, so fit the model again"
        return _unchecked(name, question, reason) if evidence.has_cycle else None
    ratio = evidence.measures["season_ratio"].values
    if len(ratio) == 1:
        return None
    tolerance = np.maximum(evidence.measures["season_tolerance"].values, _SEASON_TOLERANCE)
    with np.errstate(divide="ignore", invalid="ignore"):
        excess = float((np.abs(np.log(ratio)) / np.log(tolerance)).max())
    if excess <= 1 and tolerance.min() > _BLIND_SEASON_TOLERANCE:
        return _unchecked(name, question, "the record is too short to know its energy by season")
    figure = (
        f"{ratio.min():.0%} to {ratio.max():.0%} of the record's share of the energy, over "
        f"{len(ratio)} parts of the cycle"
    )
    cure = evidence.general_cure
    if evidence.measures["season_ratio"].attrs.get("cycle") == "year":
        cure += ", or fit one season at a time with `months=`"
    complaint = f"The model misses how the energy changes with the season: it has {figure}; {cure}."
    return _judged(name, question, figure, excess, complaint)


def _range(evidence: Evidence) -> Check | None:
    """Of the bounded variable that fares worst."""
    ranges = ranges_of(evidence.measures)
    if not ranges:
        return None
    worst = ranges[np.argmax([variable.excess for variable in ranges])]
    cure = evidence.general_cure if evidence.keeps_bounds else "fit with `bounds='auto'`"
    complaint = (
        f"The record has {worst.in_words}, and simulated fields miss that range ({worst.figure}); "
        f"{cure}."
    )
    question = "Does a bounded variable keep its range?"
    return _judged("Range", question, worst.figure, worst.excess, complaint)


def _conditions(evidence: Evidence) -> Check | None:
    """Of the case that fares worst. Those with much energy would hide it in the other checks."""
    if "case" not in evidence.measures.dims:
        return None
    ratios = evidence.measures["case_ratio"].values
    tolerance = np.maximum(evidence.measures["case_tolerance"].values, _CONDITION_TOLERANCE)
    excesses = np.abs(np.log(ratios)) / np.log(tolerance)
    worst = int(excesses.argmax())
    return _judged(
        "Conditions",
        "Does it fluctuate as strongly as the record at each condition?",
        f"{ratios.min():.0%} to {ratios.max():.0%} of the energy, over {len(ratios)} conditions",
        float(excesses[worst]),
        f"At {case_in_words(evidence.measures, worst)}, a simulation holds {ratios[worst]:.0%} of "
        "the record's energy; more cases near it, or longer ones, may help.",
    )


def _excitation(evidence: Evidence) -> Check | None:
    if not evidence.has_inputs:
        return None
    return _of_each_input(
        "Excitation",
        "Does every input vary?",
        is_faulty=~evidence.measures["input_varies"],
        good="every input varies",
        fault="never varied",
        complaint="The model cannot know the effect of {inputs}, which never varied in the record; "
        "record with other values too, or leave it out of `inputs=`.",
    )


def _repetition(evidence: Evidence) -> Check | None:
    if not evidence.has_inputs or evidence.measures["input_is_condition"].all():
        return None
    return _of_each_input(
        "Repetition",
        "Does every input vary often enough to test its effect?",
        is_faulty=~evidence.measures["input_is_tested"],
        good="every input could be tested",
        fault="varied only briefly",
        complaint="What the model says of {inputs} rests on one short stretch of the record, and "
        "could not be tested on another; record with more changes, after a stretch at rest.",
    )


def _frequencies(evidence: Evidence) -> Check | None:
    if not evidence.has_inputs or evidence.measures["input_is_condition"].all():
        return None
    return _of_each_input(
        "Frequencies",
        "Do the inputs cover more than a few frequencies?",
        is_faulty=evidence.measures["input_is_periodic"],
        good="no input is periodic",
        fault="varied periodically",
        complaint="The record shows the effect of {inputs} at only a few frequencies, so the model "
        "may be far off for a step, a constant or another frequency; record under a sweep or "
        "random levels too.",
    )


def _of_each_input(
    name: str, question: str, *, is_faulty: xr.DataArray, good: str, fault: str, complaint: str
) -> Check:
    """A check that fails if any input does. The complaint names those in place of {inputs}."""
    inputs = names_where(is_faulty)
    figure = f"{inputs} {fault}" if inputs else good
    excess = inf if inputs else 0
    return Check(name, question, figure, excess, complaint.format(inputs=inputs), is_logged=True)


def _independence(evidence: Evidence) -> Check | None:
    if not evidence.has_inputs or evidence.measures["input_varies"].sum() < 2:
        return None
    shares = evidence.measures["input_shared"]
    largest = float(shares.max())
    return _judged(
        "Independence",
        "Do the inputs vary apart from each other?",
        f"other inputs tell at most {largest:.0%} of an input's variance",
        inf if largest > _MOST_SHARED else 0,
        f"Inputs move together: others tell up to {largest:.0%} of the variance of "
        f"{names_where(shares > _MOST_SHARED)}, so their effects cannot be told apart, and the "
        "model holds only while they keep moving so; vary each by itself, or leave one out.",
        is_logged=True,
    )


def _open_loop(evidence: Evidence) -> Check | None:
    if not evidence.has_inputs:
        return None
    measures = evidence.measures
    shares = measures["input_feedback"][measures["input_varies"] & ~measures["input_is_condition"]]
    if not shares.size:
        return None
    name = "Feedback"
    question = "Were the inputs chosen without regard to the state?"
    largest = float(shares.max(skipna=False))
    if isnan(largest):
        return _unchecked(name, question, "the record or its trajectories are too short")
    return Check(
        name,
        question,
        f"at most {largest:.0%} of what is new in an input follows from the state",
        inf if largest > _MOST_FEEDBACK else 0,
        f"Up to {largest:.0%} of what is new in {names_where(shares > _MOST_FEEDBACK)} follows "
        "from the state, as in a record taken under feedback, so the effect cannot be told apart "
        "from the system's own dynamics; record in open loop, or add a strong random signal.",
        is_logged=True,
    )


_CHECKS: tuple[Callable[[Evidence], Check | None], ...] = (
    _energy,
    _spectrum,
    _autocorrelation,
    _novelty,
    _recurrence,
    _seasons,
    _range,
    _conditions,
    _excitation,
    _repetition,
    _frequencies,
    _independence,
    _open_loop,
)
