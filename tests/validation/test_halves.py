"""Validation, replay and the choice of K and L count time, and not rows."""

import numpy as np
import pytest

from cnm_dask.dynamics import statistics as stats
from cnm_dask.dynamics.trajectories import Trajectories


def test_resampling_keeps_each_trajectorys_start_and_number():
    times = np.array([0, 0.5, 1, 4, 10, 11, 12])
    record = Trajectories(2 * times[:, None], times, np.array([3, 3, 3, 3, 5, 5, 5]), 1.0)
    even = record.resampled()
    assert even.elapsed.tolist() == [0, 1, 2, 3, 4, 10, 11, 12]
    assert even.trajectory.tolist() == [3] * 5 + [5] * 3
    np.testing.assert_allclose(even.states[:, 0], 2 * even.elapsed)
    assert [half.elapsed.tolist() for half in even.halves()] == [[0, 1, 2, 3], [4, 10, 11, 12]]


def test_halves_are_compared_only_at_lags_that_both_can_show():
    wave = np.cos(np.pi * np.arange(1000))[:, None]
    short_pieces = np.split(wave, 250)
    stray = np.zeros((30, 1))
    assert stats.halves_gap([wave], [wave[:1], *short_pieces], 100) == pytest.approx(0, abs=1e-3)
    assert stats.halves_gap([wave], [stray, *short_pieces], 100) < 0.1
    assert stats.halves_gap([wave], [2 * wave], 100) == pytest.approx(3 / 2.5)
    assert np.isnan(stats.halves_gap([wave], [], 100))
