"""Members of an ensemble under way: all that they need in order to go on."""

from dataclasses import dataclass, fields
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

    def select(self, members: slice | np.ndarray) -> Self:
        return type(self)(*(getattr(self, field.name)[members] for field in fields(self)))
