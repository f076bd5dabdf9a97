"""Cross-validation of forecasts within the record: its folds, its horizon and its score."""

import numpy as np

from cnm_dask.dynamics import statistics as stats
from cnm_dask.dynamics.catalog import Catalog

# Each model then learns from three quarters of the record, and four fits are still quick.
FOLDS = 4
# The most modes in a regression. Its cost grows with their square.
MOST_RANK = 128

# A model should keep a rhythm for two periods, or else forecast a little past the record's memory.
_HORIZON_PERIODS = 2
_HORIZON_DECAY_TIMES = 1.5
# Without a period, `statistics.time_scales` gives so many decay times as its number of lags. It
# gives fewer for a short record, whose horizon is then shorter and leaves more forecasts to score.
_DECAY_TIMES_IN_LAGS = 40
# Fewer steps cannot tell models apart, and more make each trial dear.
_SHORTEST_HORIZON = 6
_LONGEST_HORIZON = 256
# So many forecasts must fit end to end into a trajectory, and into the record: three to a block.
_HORIZONS_PER_TRAJECTORY = 4
_HORIZONS_PER_RECORD = 24
# A model may look two horizons back, or 16 steps if that is more. But snapshots with less past
# than that are lost to it, so it may take only a fifth of a trajectory.
_PAST_HORIZONS = 2
_PAST_STEPS = 16
_PASTS_PER_TRAJECTORY = 5


class Folds:
    """The record's leading modes, cut into folds, with the forecasts that each fold can score."""

    def __init__(self, catalog: Catalog) -> None:
        self.catalog = catalog.leading(MOST_RANK)
        self.horizon = forecast_horizon(catalog)
        self.of_row = catalog.chronology.folds(FOLDS)
        wanted_past = max(_PAST_HORIZONS * self.horizon, _PAST_STEPS)
        self.longest_past = max(1, min(wanted_past, catalog.median_length // _PASTS_PER_TRAJECTORY))

        # All models are scored from the same origins, whose forecasts lie within one fold.
        rows = catalog.rows(self.longest_past, self.horizon)
        rows = rows[self.of_row[rows + 1] == self.of_row[rows + self.horizon]]
        self.origins = self.by_fold(rows)

    def by_fold(self, rows: np.ndarray) -> list[np.ndarray]:
        """A step from a row belongs to the fold of the snapshot that it predicts."""
        return [rows[self.of_row[rows + 1] == fold] for fold in range(FOLDS)]


def forecast_horizon(catalog: Catalog) -> int:
    """The number of steps over which forecasts of this record are compared."""
    period, lags = stats.time_scales(catalog.leading(MOST_RANK).pieces)
    if np.isfinite(period):
        wanted = _HORIZON_PERIODS * period
    else:
        wanted = _HORIZON_DECAY_TIMES * lags / _DECAY_TIMES_IN_LAGS
    room = min(
        catalog.median_length // _HORIZONS_PER_TRAJECTORY,
        round(catalog.chronology.span) // _HORIZONS_PER_RECORD,
    )
    return int(max(1, min(np.clip(wanted, _SHORTEST_HORIZON, _LONGEST_HORIZON), room)))


def relative_error(squared_errors: np.ndarray, squared_truths: np.ndarray) -> float:
    """The RMS error over that of forecasting the mean, averaged over the leads.

    Both arguments are sums at each lead. A lead n has the weight 1 / sqrt(n), so that the many late
    leads, at which all models fail alike, do not drown the early ones.
    """
    errors = np.sqrt(squared_errors.clip(min=0) / squared_truths.clip(min=np.finfo(float).tiny))
    leads = np.arange(1, len(errors) + 1)
    return float(np.average(errors, weights=leads**-0.5))
