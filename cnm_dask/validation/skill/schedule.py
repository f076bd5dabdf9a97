"""When forecasts start, and which snapshots verify them. Both follow time, and not rows.

Leads are multiples of the held-out record's mean step. Where its steps are uneven, a lead falls
between two snapshots. The forecast is then scored against both, each at its true time, and the
scores are interpolated. So no made-up state ever counts as the truth.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np

from cnm_dask.data.splits import Chronology, first_copies
from cnm_dask.dynamics.trajectories import Trajectories
from cnm_dask.errors import InputError

# In steps. Keeps a time that lies on a snapshot, or on a lead, from falling short by rounding.
_ROUNDING = 1e-6
# Waiting for all the past that a model can use may cost at most this share of a trajectory.
_MOST_WARM_UP = 0.25


@dataclass(frozen=True)
class Schedule:
    """The arrays that have an axis of origins are in order of time."""

    leads: np.ndarray
    origins: np.ndarray  # the row at which each forecast starts
    firsts: np.ndarray  # the first row of its trajectory
    weights: np.ndarray  # the time for which it stands
    # As (origin, target): a row for each lead. With uneven steps, the rows before the leads are
    # followed by those after them.
    targets: np.ndarray
    lags: np.ndarray  # the targets' times since the origin
    later_share: np.ndarray | None  # (origin, lead): how near a lead is to the row after it
    chronology: Chronology
    member_groups: np.ndarray | None  # of the origins, as `Chronology.member_groups` gives them
    durations: np.ndarray  # of all snapshots, with 0 for those that repeat another member

    @classmethod
    def of(
        cls,
        labelled: Trajectories,
        coefficients: np.ndarray,
        warm_up: Callable[[np.ndarray], int],
        horizon: float,
        most_forecasts: int,
    ) -> Self:
        """`coefficients` tell the members apart, and `warm_up` is that of the model's dynamics."""
        chronology = Chronology.of(
            labelled.elapsed, labelled.trajectory, labelled.step, coefficients
        )
        last_lead = int(horizon / labelled.step + _ROUNDING)
        is_uneven = labelled.is_uneven
        row_numbers = np.arange(len(labelled.states))
        steps = labelled.elapsed / labelled.step if is_uneven else row_numbers.astype(float)

        durations = np.zeros(len(steps))
        is_usable = np.zeros(len(steps), bool)
        first_rows = first_copies(coefficients, labelled.elapsed, labelled.trajectory)
        for rows in labelled.split(row_numbers):
            if first_rows[rows[0]] != rows[0]:
                continue  # this member was given before
            durations[rows] = chronology.duration[rows]
            skipped = min(warm_up(labelled.states[rows]), int(_MOST_WARM_UP * len(rows)))
            with_past = rows[skipped:]
            is_usable[with_past] = steps[with_past] + last_lead <= steps[rows[-1]] + _ROUNDING
        if last_lead < 1 or not is_usable.any():
            raise InputError(
                "The horizon must be at least one step, and well below the length of the held-out "
                "record. Change `horizon=`."
            )

        lead_steps = np.arange(last_lead + 1)
        origins, weights = _spread_over_time(np.flatnonzero(is_usable), chronology, most_forecasts)
        firsts = labelled.trajectory.searchsorted(labelled.trajectory[origins])
        targets = origins[:, None] + lead_steps
        later_share = None
        if is_uneven:
            ends = labelled.trajectory.searchsorted(labelled.trajectory[origins], side="right")
            targets, later_share = _bracketing_rows(steps, origins, ends, lead_steps)
        groups = chronology.member_groups(coefficients, labelled.trajectory)
        return cls(
            leads=lead_steps * labelled.step,
            origins=origins,
            firsts=firsts,
            weights=weights,
            targets=targets,
            lags=(steps[targets] - steps[origins, None]) * labelled.step,
            later_share=later_share,
            chronology=chronology,
            member_groups=None if groups is None else groups[origins],
            durations=durations,
        )

    def at_leads(self, scores: np.ndarray, is_square: bool = False) -> np.ndarray:
        """Scores at the targets, as (origin, target), at the leads instead.

        Of a square the root is interpolated, since that grows linearly along a smooth path.
        """
        if self.later_share is None:
            return scores
        if is_square:
            return self.at_leads(np.sqrt(scores.clip(min=0))) ** 2
        earlier, later = np.split(scores, 2, axis=1)
        return earlier + self.later_share * (later - earlier)

    def weights_at_leads(self, coverage: np.ndarray) -> np.ndarray:
        """How much each score counts, as (origin, lead), given how much of each row is known."""
        at_targets = coverage[self.targets]
        if self.later_share is not None:
            at_targets = np.minimum(*np.split(at_targets, 2, axis=1))
        return self.weights[:, None] * at_targets


def _spread_over_time(
    rows: np.ndarray, chronology: Chronology, count: int
) -> tuple[np.ndarray, np.ndarray]:
    """At most `count` of the rows, equally far apart in time, and the time that each stands for."""
    rows = rows[np.argsort(chronology.position[rows].round(3), kind="stable")]
    durations = chronology.duration[rows]
    starts = np.cumsum(durations) - durations
    if count >= len(rows):
        return rows, durations
    marks = np.linspace(0, starts[-1], count)
    chosen = np.unique(starts.searchsorted(marks + _ROUNDING, side="right") - 1)
    # A snapshot that lasts longer than the marks are apart is still taken only once.
    spacing = starts[-1] / max(1, count - 1)
    return rows[chosen], np.maximum(durations[chosen], spacing)


def _bracketing_rows(
    steps: np.ndarray, origins: np.ndarray, ends: np.ndarray, lead_steps: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """`Schedule.targets` and `Schedule.later_share`, where `steps` are the uneven times."""
    positions = np.array(
        [
            np.interp(steps[origin] + lead_steps, steps[origin:end], np.arange(origin, end))
            for origin, end in zip(origins, ends, strict=True)
        ]
    )
    earlier = np.floor(positions + _ROUNDING).astype(np.int64)
    later = np.ceil(positions - _ROUNDING).astype(np.int64)
    return np.hstack([earlier, later]), positions - earlier
