"""Long runs under the recorded inputs. They show faults that no forecast is long enough for."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from cnm_dask.dynamics.driven.fitted import DrivenModel, DrivenState
from cnm_dask.dynamics.driven.record import DrivenRecord

# Four runs of so many steps take a quarter of the time of a trial's forecasts.
_STEPS = 2_000
# A run has escaped if it holds so many times the record's energy, which chance seldom gives to so
# long a run, or if more values reach a bound than a rare burst of noise would take there.
_MOST_ENERGY = 2.0
_MOST_AT_BOUNDS = 20


@dataclass(frozen=True)
class FreeRun:
    energy: float
    recorded_energy: float  # under the same inputs
    has_escaped: bool

    @classmethod
    def of(cls, model: DrivenModel, record: DrivenRecord, row: int, seed: int) -> Self:
        """From this row to the end of its trajectory, again and again."""
        key = np.random.SeedSequence([seed, row]).generate_state(1, np.uint64)
        state = DrivenState.recorded(record, model.design, np.array([row]), key)
        rows = row + 1 + np.arange(_STEPS) % record.catalog.steps_after[row]
        outcome = model.run(state, record.inputs[None, rows])
        energy = float(np.mean(outcome.paths**2))
        recorded_energy = float(np.mean(record.catalog.states[rows] ** 2))
        usual = max(recorded_energy, record.energy / outcome.paths.shape[2])
        has_escaped = outcome.at_bounds > _MOST_AT_BOUNDS or energy > _MOST_ENERGY * usual
        return cls(energy, recorded_energy, has_escaped)
