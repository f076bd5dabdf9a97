"""The loop over time. Each step depends on the last, so it is compiled with Numba."""

from typing import NamedTuple

import numpy as np

from cnm_dask.dynamics.compiling import KEY_INCREMENT, compiled, uniform

# Corrections are like a polynomial, and run away where nothing was recorded. Between these two
# multiples of the record's radius they give way to the linear model, which leads back.
TRUSTED = 1.0
DISTRUSTED = 1.5


class StepTables(NamedTuple):
    """What a step needs, as plain arrays. Each matrix has a row for each value that it gives."""

    matrix: np.ndarray  # (leading mode, regressor)
    fallback: np.ndarray  # (leading mode, history and 1)
    state_size: int  # of a history
    projection: np.ndarray  # these three are those of `SoftClusters`
    radius: float
    exponents: np.ndarray
    residuals: np.ndarray  # these three are those of `Noise`
    region_exponents: np.ndarray
    region_size: np.ndarray
    redraw_probability: float  # at each step: one over the residuals that are borrowed in a row
    persistence: np.ndarray  # for the modes beyond the regression
    low: np.ndarray  # the bounds of each mode
    high: np.ndarray


@compiled
def fill_paths(
    tables: StepTables,
    paths: np.ndarray,
    histories: np.ndarray,
    inputs: np.ndarray,
    noise_factors: np.ndarray,
    residual_rows: np.ndarray,
    random_keys: np.ndarray,
) -> int:
    """Fill `paths` (member, time, mode) after its first state, and count the values at a bound.

    `inputs` is (member, step, input), with a single member if all share them. The histories, the
    rows and the keys are those of a `DrivenState`, and are updated so that a later call can go on.
    """
    rank, size = tables.matrix.shape
    history_size = histories.shape[1]
    regressors = np.ones(size)
    history = regressors[:history_size]
    scores = np.ones(len(tables.projection) + 1)
    weights = np.empty(len(tables.exponents))
    regions = np.empty(len(tables.region_size))
    expected = np.empty(rank)
    linear = np.empty(rank)
    at_bounds = 0

    for member in range(len(paths)):
        path = paths[member]
        history[:] = histories[member]
        row = residual_rows[member]
        key = random_keys[member]
        for now in range(len(path) - 1):
            _push(history[tables.state_size :], inputs[member % len(inputs), now])
            if len(weights) or len(regions) > 1:
                _multiply(tables.projection, regressors, scores)
            if len(weights):
                _blend(tables.exponents, scores, weights, regressors[history_size + 1 :])
            _multiply(tables.matrix, regressors, expected)
            doubt = _doubt(scores, tables.radius) if len(weights) else 0.0
            if doubt:
                _multiply(tables.fallback, regressors, linear)
                for mode in range(rank):
                    expected[mode] += doubt * (linear[mode] - expected[mode])

            key += KEY_INCREMENT
            if row < 0 or uniform(key) < tables.redraw_probability:
                key += KEY_INCREMENT
                row = int(uniform(key) * len(tables.residuals))
            _multiply(tables.region_exponents, scores, regions)
            sizes = tables.region_size[regions.argmax()]

            for mode in range(path.shape[1]):
                mean = expected[mode] if mode < rank else tables.persistence[mode] * path[now, mode]
                value = mean + noise_factors[member] * sizes[mode] * tables.residuals[row, mode]
                path[now + 1, mode] = min(max(value, tables.low[mode]), tables.high[mode])
                at_bounds += mode < rank and path[now + 1, mode] != value
            _push(history[: tables.state_size], path[now + 1, :rank])
            row = (row + 1) % len(tables.residuals)
        histories[member] = history
        residual_rows[member] = row
        random_keys[member] = key
    return at_bounds


@compiled
def _multiply(matrix: np.ndarray, vector: np.ndarray, result: np.ndarray) -> None:
    """Write the product into the start of `result`. The vector may be longer than a row."""
    for row in range(len(matrix)):
        total = 0.0
        for i in range(matrix.shape[1]):
            total += matrix[row, i] * vector[i]
        result[row] = total


@compiled
def _blend(
    exponents: np.ndarray, scores: np.ndarray, weights: np.ndarray, products: np.ndarray
) -> None:
    """Write each cluster's weight times the scores into `products`. `weights` is a buffer."""
    _multiply(exponents, scores, weights)
    largest = weights.max()
    total = 0.0
    for cluster in range(len(weights)):
        weights[cluster] = np.exp(weights[cluster] - largest)
        total += weights[cluster]
    for cluster in range(len(weights)):
        weight = weights[cluster] / total
        block = products[cluster * len(scores) :]
        for i in range(len(scores)):
            block[i] = weight * scores[i]


@compiled
def _doubt(scores: np.ndarray, radius: float) -> float:
    """The linear model's share in a step: 0 among recorded scores, and 1 far beyond them."""
    squares = 0.0
    for i in range(len(scores) - 1):
        squares += scores[i] * scores[i]
    reach = np.sqrt(squares) / radius
    return min(max((reach - TRUSTED) / (DISTRUSTED - TRUSTED), 0.0), 1.0)


@compiled
def _push(lags: np.ndarray, newest: np.ndarray) -> None:
    """Make each entry one step older, and put `newest` in front."""
    for i in range(len(lags) - 1, len(newest) - 1, -1):
        lags[i] = lags[i - len(newest)]
    for i in range(len(newest)):
        lags[i] = newest[i]
