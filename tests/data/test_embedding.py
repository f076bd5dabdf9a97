import numpy as np
import pytest

import cnm_dask as cnm


def test_delays():
    state = cnm.delay_coordinates(np.arange(6), count=3, lag=2, dt=0.5).state
    assert state.values.tolist() == [[4, 2, 0], [5, 3, 1]]
    assert state.time.values.tolist() == [2, 2.5]


def test_derivatives():
    time = np.arange(500) * 0.01
    state = cnm.derivative_coordinates(np.sin(time), count=3, dt=0.01).state
    expected = np.column_stack([np.sin(time), np.cos(time), -np.sin(time)])
    np.testing.assert_allclose(state[2:-2], expected[2:-2], atol=1e-4)


def test_only_a_single_signal_is_taken():
    with pytest.raises(cnm.InputError, match="one value per snapshot"):
        cnm.delay_coordinates(np.ones((9, 2)))
