"""Statistics of evenly sampled trajectories, which are called pieces here.

Each piece is an array (time, component). No lag and no segment of a spectrum spans two pieces.
The central statistic is the autocorrelation about the mean m of all pieces,

    R(lag) = mean over t of (x(t) - m) . (x(t + lag) - m),

whose value R(0) is the energy of the fluctuation.
"""

from collections.abc import Iterator, Sequence

import numpy as np
from numpy.fft import irfft, rfft

# Values that are transformed at once. More save calls, and take more memory.
_BATCH_VALUES = 2_000_000
# A peak of R marks a period if it stands out by this share of R(0), and by so many standard
# errors. Lower values would find weaker oscillations, and also periods in noise.
_PEAK_PROMINENCE = 0.2
_PEAK_STANDARD_ERRORS = 5
# The scored lags span so many periods, or else decay times. Longer ones would add mostly noise.
_PERIODS_SCORED = 10
_DECAY_TIMES_SCORED = 40
# The decay time is the lag at which R has fallen by this factor.
_DECAY_FACTOR = 5
# A piece is at least this many times as long as a scored lag, so that its halves can show it too.
_LENGTH_PER_LAG = 3
# More bands would see narrower faults of a spectrum, but each band would be noisier.
_BANDS = 12
# Bands with less than this share of the power hold mostly leakage and rounding.
_LEAST_BAND_SHARE = 1e-4
# A band that a model leaves empty counts as 100 dB too weak, and not as infinitely so.
_LEAST_POWER_RATIO = 1e-10
# Halves are compared at a lag unless one has under this share of the other's pairs per snapshot.
# It then ends in a few long trajectories, whose noise would excuse any error of a model.
_LEAST_PAIR_RATIO = 0.1


def autocorrelation(pieces: Sequence[np.ndarray], lags: int) -> np.ndarray:
    """R at the first `lags` lags. Each lag is divided by its own number of pairs."""
    mean = _mean(pieces)
    sums = np.zeros(lags)
    for piece in pieces:
        for batch in _centred_batches(piece, mean):
            sums += lagged_products(batch, lags)
    return sums / _pair_counts(pieces, lags)


def lagged_products(series: np.ndarray, lags: int) -> np.ndarray:
    """The sum over time and components of x(t) x(t + lag), by FFT."""
    from scipy.fft import next_fast_len

    # The padding keeps the end of the series from wrapping round to its start.
    size = next_fast_len(len(series) + lags, real=True)
    spectrum = rfft(series, size, axis=0)
    power = (spectrum.real**2 + spectrum.imag**2).sum(axis=1)
    return irfft(power, size)[:lags]


def autocorrelation_error(data: np.ndarray, model: np.ndarray) -> np.ndarray:
    """The RMS difference over the lags (the last axis), over the data's R(0)."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.sqrt(np.mean((model - data) ** 2, axis=-1)) / data[0]


def power_spectrum(pieces: Sequence[np.ndarray], segment: int, step: float) -> np.ndarray:
    """Welch's one-sided density, summed over components, at `rfftfreq(segment, step)`."""
    # This gives the segments that `welch` averages. With SciPy 1.17, `welch` itself took up to
    # ten times as long on short segments.
    from scipy.signal import spectrogram

    mean = _mean(pieces)
    overlap = segment - max(1, segment // 2)
    power = np.zeros(segment // 2 + 1)
    n_segments = 0
    for piece in pieces:
        if len(piece) < segment:
            continue
        for batch in _centred_batches(piece, mean):
            _, centres, densities = spectrogram(
                batch, 1 / step, "hann", segment, overlap, detrend=False, axis=0
            )
            power += densities.sum(axis=(1, 2))
        n_segments += len(centres)
    return power / n_segments


def spectrum_gap(data: np.ndarray, model: np.ndarray) -> np.ndarray:
    """The RMS ratio of two spectra (the last axis) in dB, over logarithmic bands of frequency.

    It is NaN if the data have no power in any band.
    """
    band_edges = np.unique(np.geomspace(1, max(2, len(data)), _BANDS + 1).astype(int))
    band_starts = band_edges[:-1].clip(max=len(data) - 1)
    data_power = np.add.reduceat(data, band_starts, axis=-1)
    model_power = np.add.reduceat(model, band_starts, axis=-1)
    is_counted = data_power > _LEAST_BAND_SHARE * data_power.sum()
    ratios = model_power[..., is_counted] / data_power[is_counted]
    decibels = 10 * np.log10(ratios.clip(min=_LEAST_POWER_RATIO))
    with np.errstate(invalid="ignore"):
        return np.sqrt((decibels**2).sum(axis=-1) / is_counted.sum())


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

    The period is the lag of the autocorrelation's first clear peak.
    """
    from scipy.signal import find_peaks

    longest = max(map(len, pieces))
    most_lags = min(longest, max(2, longest // _LENGTH_PER_LAG))
    curve = autocorrelation(pieces, most_lags)
    has_decayed = curve < curve[0] / _DECAY_FACTOR
    decay_time = int(has_decayed.argmax()) if has_decayed.any() else most_lags
    # Bartlett's estimate of the noise in the curve, which has peaks of its own.
    noise = np.sqrt(2 * (curve[:decay_time] ** 2).sum() / sum(map(len, pieces)))
    least_prominence = max(_PEAK_PROMINENCE * curve[0], _PEAK_STANDARD_ERRORS * noise)
    peaks, properties = find_peaks(curve, prominence=least_prominence)
    if not len(peaks):
        return np.nan, min(most_lags, _DECAY_TIMES_SCORED * decay_time + 1)
    # A harmonic can put a weak peak before that of the period.
    is_clear = properties["prominences"] >= properties["prominences"].max() / 2
    period = float(peaks[is_clear][0])
    return period, min(most_lags, int(_PERIODS_SCORED * period) + 1)


def bursts(pieces: Sequence[np.ndarray], threshold: float, rest: float) -> int:
    """How often a signal rises above the threshold, having been down to `rest` since the last time.

    With `rest` at the threshold, this counts every upward crossing.
    """
    count = 0
    for signal in pieces:
        high_or_at_rest = signal[(signal > threshold) | (signal <= rest)]
        is_high = high_or_at_rest > threshold
        count += int((is_high[1:] & ~is_high[:-1]).sum())
    return count


def shares(labels: np.ndarray, size: int, duration: np.ndarray | None = None) -> np.ndarray:
    """The share of the labels, or of their `duration`, that falls on each of `size` clusters."""
    totals = np.bincount(labels, duration, minlength=size)
    return totals / (totals.sum() or 1)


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


def _centred_batches(piece: np.ndarray, mean: np.ndarray) -> Iterator[np.ndarray]:
    """The piece less the mean, a few components at a time."""
    width = max(1, _BATCH_VALUES // len(piece))
    for start in range(0, piece.shape[1], width):
        yield piece[:, start : start + width] - mean[start : start + width]
