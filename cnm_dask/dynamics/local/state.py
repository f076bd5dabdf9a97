"""Members of an ensemble under way: all that they need in order to go on."""

from dataclasses import dataclass, fields, replace
from typing import Self

import numpy as np

NO_ANALOG = -1  # before the first step


@dataclass(frozen=True, eq=False)
class LocalState:
    """Each array has the member as its first axis. A state is never changed in place."""

    past: np.ndarray  # (member, time, mode): the path up to the present, standardised by season
    # (member, lag, leading mode): the states before the present as the regression remembers them,
    # newest first. They differ from the path, since their offset from the record has faded.
    lagged: np.ndarray
    analog: np.ndarray  # the snapshot of the record that each member follows, or NO_ANALOG
    random_key: np.ndarray  # the counter of each member's random numbers
    uncut_steps: np.ndarray  # for so many more steps, the offset is not cut to its usual size
    # The phase follows from these two. Adding to it would round differently in shorter runs.
    first_phase: np.ndarray
    steps_done: np.ndarray
    amplitude: np.ndarray  # (member, mode): of the present season, or 1 without seasons

    @property
    def coefficients(self) -> np.ndarray:
        return self.past[:, -1] * self.amplitude

    def with_coefficients(self, coefficients: np.ndarray) -> Self:
        """See `interface.EnsembleState`."""
        if np.shape(coefficients) != self.coefficients.shape or not np.isfinite(coefficients).all():
            raise ValueError(f"Coefficients must be finite, of shape {self.coefficients.shape}.")
        is_corrected = (coefficients != self.coefficients).any(axis=1)
        past = self.past.copy()
        past[is_corrected, -1] = (coefficients / self.amplitude)[is_corrected]
        # Cutting the offset would undo part of a correction, as long as that is in the history.
        memory = 1 + self.lagged.shape[1]
        uncut_steps = np.where(is_corrected, memory, self.uncut_steps)
        return replace(self, past=past, uncut_steps=uncut_steps)

    def select(self, members: slice | np.ndarray) -> Self:
        return type(self)(*(getattr(self, field.name)[members] for field in fields(self)))
