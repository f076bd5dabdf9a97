import numpy as np
from scipy.signal import lfilter


def red_noise(seed, shape, correlation):
    """Independent series of unit variance along the first axis, stationary from their start."""
    shocks = np.random.default_rng(seed).standard_normal(shape)
    shocks[1:] *= np.sqrt(1 - correlation**2)
    return lfilter([1], [1, -correlation], shocks, axis=0)
