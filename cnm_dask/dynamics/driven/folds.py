"""What is held out of a record with inputs: whole conditions if it has enough, or else time.

A model that is validated within the conditions that it has seen can learn each one apart, and
then knows nothing of those between them.
"""

import numpy as np

from cnm_dask.dynamics.catalog import Catalog, thinned
from cnm_dask.dynamics.driven.excitation import activity
from cnm_dask.dynamics.driven.record import DrivenRecord
from cnm_dask.dynamics.linear.folds import FOLDS, MOST_RANK, forecast_horizon

NEVER_HELD_OUT = -1

# With two, no condition would vary in what is left to learn from.
_FEWEST_CONDITIONS = 3
# An input is often swept slowly through its range. A long block would then hold out a whole band,
# and judge a model by how it extrapolates. So a fold has several blocks, of at least this length.
_BLOCKS_PER_FOLD = (2, 8)
_HORIZONS_PER_BLOCK = 6
# A model must not lose more than this share of an input's activity, such as its only pulse.
_MOST_ACTIVITY = 0.6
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
        shares = activity(record.inputs) * ~record.is_condition
        self.longest_past = _longest_past(catalog, shares)
        rows = catalog.rows(self.longest_past, self.horizon)
        self.possible_origins = rows

        self.of_row, self.held_out_conditions = _folds_of_conditions(record.conditions)
        self._is_shared = np.zeros(len(shares), dtype=bool)
        is_lopsided = _by_group(shares, self.of_row + 1)[1:].max(initial=0) > _MOST_ACTIVITY
        if is_lopsided or (self.of_row[rows] == NEVER_HELD_OUT).all():
            blocks = catalog.chronology.parts(FOLDS * self._blocks_per_fold())
            self.of_row = blocks % FOLDS
            self.held_out_conditions = 0
            self._is_shared = _indispensable(_by_group(shares, blocks))[blocks]
        # No held-out step can tell whether these inputs act.
        is_unseen = self._is_shared | (catalog.steps_before < self.longest_past)
        self.is_untested = shares[is_unseen].sum(axis=0) > _MOST_ACTIVITY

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

    def withheld_from(self, rows: np.ndarray) -> np.ndarray:
        """The fold whose model does not learn from each step."""
        return np.where(self._is_shared[rows + 1], NEVER_HELD_OUT, self.of_step(rows))


def _longest_past(catalog: Catalog, shares: np.ndarray) -> int:
    """A step test may begin at once, and then no model may wait for a long past.

    If only some inputs act so early, the others keep their past, and those remain untested.
    """
    past = max(1, min(_LONGEST_PAST, catalog.median_length // _PASTS_PER_TRAJECTORY))
    shares = shares[:, shares.any(axis=0)]
    while past > 1 and shares.size:
        if shares[catalog.steps_before < past].sum(axis=0).min() <= _MOST_ACTIVITY:
            break
        past //= 2
    return past


def _by_group(shares: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """The sums of the rows, as (group, input)."""
    return np.column_stack([np.bincount(groups, column) for column in shares.T])


def _indispensable(shares: np.ndarray) -> np.ndarray:
    """The blocks that every model must learn from, lest its fold hold nearly all of an input.

    `shares` is (block, input). Such blocks are still scored, as only they can show the response.
    """
    folds = np.arange(len(shares)) % FOLDS
    is_needed = np.zeros(len(shares), dtype=bool)
    while True:
        held_out = shares * ~is_needed[:, None]
        in_folds = _by_group(held_out, folds)
        if in_folds.max() <= _MOST_ACTIVITY:
            return is_needed
        fold, column = np.unravel_index(in_folds.argmax(), in_folds.shape)
        is_needed[(held_out[:, column] * (folds == fold)).argmax()] = True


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
