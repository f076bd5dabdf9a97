"""How a record's inputs have stirred the plant, which limits what can be learned and tested."""

import numpy as np

# An input is periodic if so many lines hold this share of its variance, as those of a square wave
# do, and if the strongest has gone through so many cycles. A ramp or a step has fewer.
_LINES = 3
_LINE_SHARE = 0.9
_FEWEST_CYCLES = 6
# Anomalies on top of a cycle show the plant all frequencies, if their floor has this share.
_LEAST_FLOOR = 1e-3
# A Hann window spreads a line over so many frequencies to either side.
_LINE_WIDTH = 2


def is_periodic(inputs: np.ndarray) -> np.ndarray:
    """For each of `inputs` (time, input): whether it shows the plant only a few frequencies."""
    fluctuations = (inputs - inputs.mean(axis=0)) * np.hanning(len(inputs))[:, None]
    spectra = np.abs(np.fft.rfft(fluctuations, axis=0)) ** 2
    return np.array([_has_few_lines(spectrum) for spectrum in spectra.T])


def _has_few_lines(spectrum: np.ndarray) -> bool:
    # In a short record, a few lines would cover any spectrum.
    is_resolved = len(spectrum) > 2 * _LINES * (2 * _LINE_WIDTH + 1)
    if not is_resolved or spectrum.argmax() < _FEWEST_CYCLES:
        return False
    if np.median(spectrum) > _LEAST_FLOOR * spectrum.mean():
        return False
    rest = spectrum.copy()
    for _ in range(_LINES):
        peak = int(rest.argmax())
        rest[max(0, peak - _LINE_WIDTH) : peak + _LINE_WIDTH + 1] = 0
    return bool(rest.sum() < (1 - _LINE_SHARE) * spectrum.sum())


def activity(inputs: np.ndarray) -> np.ndarray:
    """Each row's share of each input's squared departure from its usual value."""
    squares = (inputs - np.median(inputs, axis=0)) ** 2
    return squares / squares.sum(axis=0).clip(min=np.finfo(float).tiny)
