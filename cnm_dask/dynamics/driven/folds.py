"""What is held out of a record with inputs: whole conditions if it has enough, or else time.

A model that is validated within the conditions that it has seen can learn each one apart, and
then knows nothing of those between them.
"""

import numpy as np

from cnm_dask.dynamics.catalog import thinned
from cnm_dask.dynamics.driven.record import DrivenRecord
from cnm_dask.dynamics.linear.folds import FOLDS, MOST_RANK, forecast_horizon

NEVER_HELD_OUT = -1

# With two, no condition would vary in what is left to learn from.
_FEWEST_CONDITIONS = 3
# An input is often swept slowly through its range. A long block would then hold out a whole band,
# and judge a model by how it extrapolates. So a fold has several blocks, of at least this length.
_BLOCKS_PER_FOLD = (2, 8)
_HORIZONS_PER_BLOCK = 6
# The steps that a model may look back. Snapshots with less past than that are lost to it, so it
# may take only a fifth of a trajectory.
_LONGEST_PAST = 96
_PASTS_PER_TRAJECTORY = 5
# The forecast steps by which a design is scored, in all folds. More would rank close designs
# better, and cost time in proportion. A step of few modes is cheap, so it may take more of them.
_SCORED_STEPS = 8_000
_SCORED_VALUES = 48_000
# Forecasts that overlap more than this add little.
_FORECASTS_PER_STEP = 3
# The single steps that decide whether a small gain is real.
_SINGLE_STEPS = 16_000


class Folds:
    """The record's leading modes, cut into folds, with the forecasts that each fold scores."""

    def __init__(self, record: DrivenRecord) -> None:
        self.record = record.leading(MOST_RANK)
        catalog = self.record.catalog
        self.horizon = forecast_horizon(catalog)
        room = catalog.median_length // _PASTS_PER_TRAJECTORY
        self.longest_past = max(1, min(_LONGEST_PAST, room))
        rows = catalog.rows(self.longest_past, self.horizon)
        self.possible_origins = rows

        self.of_row, self.held_out_conditions = _folds_of_conditions(record.conditions)
        if (self.of_row[rows] == NEVER_HELD_OUT).all():
            self.of_row = catalog.chronology.parts(FOLDS * self._blocks_per_fold()) % FOLDS
            self.held_out_conditions = 0

        # All models are scored from the same origins, whose forecasts lie within one fold.
        rows = rows[self.of_row[rows + 1] == self.of_row[rows + self.horizon]]
        rows = rows[self.of_row[rows + 1] != NEVER_HELD_OUT]
        steps = max(_SCORED_STEPS, _SCORED_VALUES // catalog.states.shape[1])
        steps = min(steps, _FORECASTS_PER_STEP * len(catalog.states))
        self.origins = thinned(rows, steps // self.horizon)
        self.numbers = np.unique(self.of_step(self.origins)).tolist()
        self.single_origins = thinned(
            rows[np.isin(self.of_step(rows), self.numbers)], _SINGLE_STEPS
        )
        # Forecasts that overlap err alike, so a test counts blocks of them.
        self.block_of_row = catalog.chronology.blocks(self.horizon)

    def _blocks_per_fold(self) -> int:
        blocks = self.record.catalog.chronology.span / (_HORIZONS_PER_BLOCK * self.horizon)
        return int(np.clip(blocks // FOLDS, *_BLOCKS_PER_FOLD))

    def of_step(self, rows: np.ndarray) -> np.ndarray:
        """A step from a row belongs to the fold of the snapshot that it predicts."""
        return self.of_row[rows + 1]


def _folds_of_conditions(conditions: np.ndarray) -> tuple[np.ndarray, int]:
    """The fold of each snapshot, and the number of cases that are held out in turn.

    A model is meant for conditions between the recorded ones. So a case is not held out if it is
    at the end of the range in every condition, as the corners of a grid are.
    """
    cases, case_of_row = np.unique(conditions, axis=0, return_inverse=True)
    folds = np.full(len(cases), NEVER_HELD_OUT)
    if len(cases) >= _FEWEST_CONDITIONS:
        is_inner = ((cases > 0) & (cases < cases.max(axis=0))).any(axis=1)
        folds[is_inner] = np.arange(np.count_nonzero(is_inner)) % FOLDS
    return folds[case_of_row.ravel()], int(np.count_nonzero(folds != NEVER_HELD_OUT))
