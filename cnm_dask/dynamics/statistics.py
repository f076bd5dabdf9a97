"""Statistics of evenly sampled trajectories, each an array (time, component)."""

from collections.abc import Iterator, Sequence

import numpy as np
from numpy.fft import irfft, rfft

_BATCH_VALUES = 2_000_000
_PEAK_PROMINENCE = 0.2  # of R(0)
_PERIODS_SCORED = 10
_BANDS = 12
# Halves are compared at a lag unless one has under this share of the other's pairs per snapshot.
# It then ends in a few long trajectories, whose noise would excuse any error of a model.
_LEAST_PAIR_RATIO = 0.1


def autocorrelation(pieces: Sequence[np.ndarray], lags: int) -> np.ndarray:
    """R(tau) about the mean, summed over components, each lag divided by its number of samples."""
    mean = _mean(pieces)
    sums, samples = np.zeros(lags), np.zeros(lags)
    for piece in pieces:
        for batch in _batches(piece, mean):
            sums += lagged_products(batch, lags)
        samples += (len(piece) - np.arange(lags)).clip(min=0)
    return sums / samples


def lagged_products(series: np.ndarray, lags: int) -> np.ndarray:
    """The sum over time and components of x(t) x(t + lag), by FFT."""
    from scipy.fft import next_fast_len

    size = next_fast_len(len(series) + lags, real=True)
    spectrum = rfft(series, size, axis=0)
    return irfft((spectrum.real**2 + spectrum.imag**2).sum(axis=1), size)[:lags]


def autocorrelation_error(data: np.ndarray, model: np.ndarray) -> np.ndarray:
    """The RMS difference over the lags (the last axis), over the data's R(0)."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.sqrt(np.mean((model - data) ** 2, axis=-1)) / data[0]


def power_spectrum(pieces: Sequence[np.ndarray], segment: int, step: float) -> np.ndarray:
    """Welch's one-sided density, summed over components, at `rfftfreq(segment, step)`."""
    mean, window = _mean(pieces), np.hanning(segment + 1)[:-1]
    power, segments = np.zeros(segment // 2 + 1), 0
    for piece in (piece for piece in pieces if len(piece) >= segment):
        for batch in _batches(piece, mean):
            cut = np.lib.stride_tricks.sliding_window_view(batch, segment, axis=0)[:: segment // 2]
            power += (np.abs(rfft(cut * window)) ** 2).sum(axis=(0, 1))
        segments += len(cut)
    power[1 : (segment + 1) // 2] *= 2
    return power * step / (segments * (window**2).sum())


def spectrum_gap(data: np.ndarray, model: np.ndarray) -> np.ndarray:
    """The RMS ratio of two spectra (the last axis) in dB, over up to twelve logarithmic bands.

    Bands with under a ten-thousandth of the data's power do not count.
    """
    edges = np.unique(np.geomspace(1, max(2, len(data)), _BANDS + 1).astype(int))[:-1]
    theirs, ours = (
        np.add.reduceat(x, edges.clip(max=len(data) - 1), axis=-1) for x in (data, model)
    )
    counts = theirs > 1e-4 * theirs.sum()
    levels = 10 * np.log10((ours[..., counts] / theirs[counts]).clip(min=1e-10))
    return np.sqrt((levels**2).sum(axis=-1) / max(1, counts.sum()))


def halves_error(pieces: Sequence[np.ndarray], lags: int) -> float:
    """The autocorrelation error between the first and the second half of each trajectory."""
    first = [piece[: len(piece) // 2] for piece in pieces if len(piece) > 1]
    second = [piece[len(piece) // 2 :] for piece in pieces if len(piece) > 1]
    lags = min(lags, max(map(len, first)))
    gap = autocorrelation(first, lags) - autocorrelation(second, lags)
    return float(np.sqrt(np.mean(gap**2)) / autocorrelation(pieces, 1)[0])


def halves_gap(early: Sequence[np.ndarray], late: Sequence[np.ndarray], lags: int) -> float:
    """The autocorrelation error between a record's halves, or NaN if one is empty.

    Only lags that both halves can show are compared.
    """
    if not (sum(map(len, early)) and sum(map(len, late))):
        return np.nan
    lags = min(lags, max(map(len, early)), max(map(len, late)))
    pairs = np.array([_pair_counts(half, lags) for half in (early, late)])
    pairs_per_snapshot = pairs / pairs[:, :1]
    is_shown = pairs_per_snapshot.min(axis=0) >= _LEAST_PAIR_RATIO * pairs_per_snapshot.max(axis=0)
    gap = (autocorrelation(early, lags) - autocorrelation(late, lags))[is_shown]
    energy = autocorrelation([*early, *late], 1)[0]
    return float(np.sqrt(np.mean(gap**2)) / energy)


def time_scales(pieces: Sequence[np.ndarray]) -> tuple[float, int]:
    """The period T_0 in steps (NaN if there is none), and a number of lags worth scoring.

    The period is the lag of the autocorrelation's first clear peak. The lags span ten periods,
    or forty times the lag at which R falls to a fifth, but at most a third of a trajectory.
    """
    from scipy.signal import find_peaks

    longest = max(2, max(map(len, pieces)) // 3)
    curve = autocorrelation(pieces, longest)
    decayed = curve < curve[0] / 5
    decay = int(decayed.argmax()) if decayed.any() else longest
    # Bartlett's estimate of the noise in the curve, which has peaks of its own.
    noise = np.sqrt(2 * (curve[:decay] ** 2).sum() / sum(map(len, pieces)))
    peaks, found = find_peaks(curve, prominence=max(_PEAK_PROMINENCE * curve[0], 5 * noise))
    if not len(peaks):
        return np.nan, min(longest, 4 * _PERIODS_SCORED * decay + 1)
    period = float(peaks[found["prominences"] >= found["prominences"].max() / 2][0])
    return period, min(longest, int(_PERIODS_SCORED * period) + 1)


def bursts(pieces: Sequence[np.ndarray], threshold: float, rest: float) -> int:
    """How often a signal rises above the threshold, having been down to `rest` since the last time.

    With `rest` at the threshold, this counts every upward crossing.
    """
    count = 0
    for signal in pieces:
        above = signal[(signal > threshold) | (signal <= rest)] > threshold
        count += int((above[1:] & ~above[:-1]).sum())
    return count


def shares(labels: np.ndarray, size: int) -> np.ndarray:
    return np.bincount(labels, minlength=size) / max(1, len(labels))


def compact(centroids: np.ndarray) -> np.ndarray:
    """The centroids in no more coordinates than there are centroids, with the same products."""
    if centroids.shape[1] <= centroids.shape[0]:
        return centroids
    return np.transpose(np.linalg.qr(centroids.T, mode="r"))


def _pair_counts(pieces: Sequence[np.ndarray], lags: int) -> np.ndarray:
    """How many pairs of snapshots lie each lag apart."""
    counts = np.zeros(lags)
    for piece in pieces:
        counts += (len(piece) - np.arange(lags)).clip(min=0)
    return counts


def _mean(pieces: Sequence[np.ndarray]) -> np.ndarray:
    return np.sum([piece.sum(axis=0) for piece in pieces], axis=0) / sum(map(len, pieces))


def _batches(piece: np.ndarray, mean: np.ndarray) -> Iterator[np.ndarray]:
    width = max(1, _BATCH_VALUES // len(piece))
    for start in range(0, piece.shape[1], width):
        yield piece[:, start : start + width] - mean[start : start + width]
