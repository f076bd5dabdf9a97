"""What is left of the kernels' gain when readings are missing, measured by hiding some."""

from collections.abc import Iterator

import numpy as np

from cnm_dask.sensing.history import Autoregression
from cnm_dask.sensing.kernel import KernelFit
from cnm_dask.sensing.pairs import Pairs
from cnm_dask.sensing.readout import Correction
from cnm_dask.sensing.ridge import LinearFit
from cnm_dask.sensing.series import Series

# The shares of the readings that are hidden at random.
_HIDDEN_SHARES = (0.05, 0.2, 0.5, 0.8)
# Each kind of failure is tried on so many pairs, unless these span more than so many readings.
_TRIED_PAIRS = 150
_TRIED_STEPS = 1500
# The pairs that one knot of the curves rests on, at least.
_PAIRS_PER_KNOT = 130


def calibrated_correction(
    fit: KernelFit,
    linear: LinearFit,
    pairs: Pairs,
    series: Series,
    autoregression: Autoregression,
) -> Correction:
    """The kernels, with the curves that `readout` describes."""
    left = pairs.states - linear.held_out(pairs)
    intact_errors = (left - fit.held_out) ** 2
    gain = ((left**2).mean(axis=0) - intact_errors.mean(axis=0)).clip(min=0)
    metric = fit.kernels.metric
    size = len(linear.matrix)
    folds = np.unique(pairs.fold, return_inverse=True)[1]

    samples = []
    for tried, damaged in _failures(series, pairs.end, size // series.channels):
        histories = damaged.histories(pairs.end[tried], size // series.channels, autoregression)
        for pair, history in zip(tried, histories, strict=True):
            window = history.window[:size] - pairs.centre
            wanted = pairs.states[pair] - linear.predicted_without(folds[pair], window, len(gain))
            offered, _ = fit.without_fold[folds[pair]](window)
            expected = intact_errors[pair].sum() + history.variance_of(linear.matrix).sum()
            products = (wanted @ wanted - expected, wanted @ offered, offered @ offered)
            samples.append((history.blur(metric), *products))

    table = np.array(sorted(sample for sample in samples if sample[0] > 0)).reshape(-1, 4)
    bins = np.array_split(table, max(1, len(table) // _PAIRS_PER_KNOT))
    means = np.reshape([rows.mean(axis=0) for rows in bins if len(rows)], (-1, 4))
    blur, excess, agreement, square = means.T
    tiny = np.finfo(float).tiny
    share = np.minimum.accumulate(agreement.clip(0, square) / square.clip(min=tiny))
    excess = excess - 2 * share * agreement + share**2 * square
    lost = np.maximum.accumulate(excess.clip(0, gain.sum()) / max(gain.sum(), tiny))
    # Where nothing is known, the kernels say nothing.
    blind = metric**2 @ autoregression.window_covariance.diagonal()[: len(metric)]
    sees = blur < blind
    return Correction(
        fit.kernels,
        gain,
        fit.error_size,
        blur=np.r_[0, blur[sees], blind],
        share=np.r_[1, share[sees], 0],
        lost=np.r_[0, lost[sees], 1],
    )


def _failures(series: Series, ends: np.ndarray, length: int) -> Iterator[tuple[np.ndarray, Series]]:
    """Some pairs, and the series with one kind of failure in the readings that they rest on."""
    rng = np.random.default_rng(0)
    shape = series.values.shape
    channel = rng.permutation(series.channels)
    # Outages as long as the window, or as a quarter of it.
    outages = [np.arange(shape[0])[:, None] // -(-length // part) % 2 == 0 for part in (1, 4)]
    masks = [*outages, channel == 0, channel < series.channels / 2]
    masks += [rng.random(shape, np.float32) < share for share in _HIDDEN_SHARES]
    for mask, part in zip(masks, np.array_split(np.argsort(ends), len(masks)), strict=True):
        tried = part[:_TRIED_PAIRS]
        if len(tried):
            tried = tried[ends[tried] <= ends[tried[0]] + _TRIED_STEPS]
            yield tried, Series(np.where(mask, np.nan, series.values), series.age)
