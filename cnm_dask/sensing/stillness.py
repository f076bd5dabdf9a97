"""Sensors that are frozen but for some jitter, as a blocked tap is.

A sensor is still if the range of its latest readings is far below the least one that half as many
had in learning. A smooth signal is flat at a turning point too, but not for twice as long as ever.
A still sensor counts as frozen only while half of the sensors move as they did, since the flow
itself may come to rest. With inputs none ever does, as holding one still is what they may be for.
"""

import numpy as np

# The numbers of readings whose range is watched. A short span finds a fault soon, and a long one
# finds it through more jitter.
_SPANS = np.array([16, 48, 128])
# A range under this share of the least learned one is still. A larger share would find more jitter,
# and take more calm spells for faults.
_STILL_SHARE = 0.25
# With fewer half spans than this in the learned readings, their least range says too little.
_LEAST_SPANS = 20
LONGEST_SPAN = int(_SPANS[-1])


def least_ranges(values: np.ndarray) -> np.ndarray:
    """As (span, sensor), from readings (step, sensor). It is 0 where too few were read."""
    from scipy.ndimage import maximum_filter1d, minimum_filter1d

    halves = _SPANS // 2
    least = np.zeros((len(_SPANS), values.shape[1]))
    for sensor, series in enumerate(values.T):
        known = series[np.isfinite(series)]
        for row, span in enumerate(halves[_LEAST_SPANS * halves <= len(known)]):
            ranges = maximum_filter1d(known, span) - minimum_filter1d(known, span)
            least[row, sensor] = ranges[span // 2 : -(span // 2)].min()
    return least


class Stillness:
    """Watches one reading after the other."""

    def __init__(self, least_range: np.ndarray, has_inputs: bool) -> None:
        self._least_range = least_range
        self._is_watched = least_range.any(axis=0)
        self._least_moving = np.inf if has_inputs else max(1, self._is_watched.sum() // 2)
        self._latest = np.full((LONGEST_SPAN, least_range.shape[1]), np.nan)  # newest first

    def frozen_for(self, reading: np.ndarray, is_read: np.ndarray) -> np.ndarray:
        """For how many readings each sensor is known to have been frozen, or 0."""
        latest = np.vstack([reading, self._latest[:-1]])
        self._latest = np.where(is_read, latest, self._latest)
        ranges = np.maximum.accumulate(self._latest) - np.minimum.accumulate(self._latest)
        ranges = ranges[_SPANS - 1]
        is_still = (ranges < _STILL_SHARE * self._least_range) & is_read
        if is_still.any():
            is_moving = self._is_watched & ~(ranges < self._least_range).any(axis=0)
            is_still &= is_moving.sum() >= self._least_moving
        return (_SPANS[:, None] * is_still).max(axis=0)
