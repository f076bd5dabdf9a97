"""How a path without noise answers to its inputs: the chain rule along the path.

With the corrections c_k = [s, 1] B_k and their blend c, a step's slope by the scores s is

    sum_k w_k B_k + sum_k w_k (c_k - c) E_k ,

where E_k is the slope of the cluster's exponent. Far from the record, the step gives way to the
linear model as it does in `stepping`.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from cnm_dask.dynamics.driven.fitted import DrivenModel


def path_slopes(
    model: DrivenModel, past: np.ndarray, inputs: np.ndarray, path: np.ndarray, changes: np.ndarray
) -> np.ndarray:
    """The change of the leading modes, as (step, mode, change), to first order.

    `path` (step, mode) follows `past` under the scaled `inputs` (step, input), and `changes` of
    those are (step, input, change).
    """
    design = model.design
    rank = design.rank
    state_size = design.state_size
    steps, _, count = changes.shape
    states = _lagged(path[:-1, :rank], past[:state_size], design.memory)
    driving = _lagged(inputs, past[state_size:], design.input_memory)[1:]
    by_history = _step_slopes(model, np.hstack([states, driving]))

    unchanged = np.zeros((len(past) - state_size, count))
    by_inputs = by_history[:, :, state_size:] @ _lagged(changes, unchanged, design.input_memory)[1:]
    # Newest first, so that the states of each history are one slice.
    slopes = np.concatenate([by_inputs[::-1].reshape(-1, count), np.zeros((state_size, count))])
    for step in range(1, steps):
        first = (steps - step) * rank
        reach = min(state_size, step * rank)
        slopes[first - rank : first] += by_history[step, :, :reach] @ slopes[first : first + reach]
    return slopes[: steps * rank].reshape(steps, rank, count)[::-1]


def _lagged(rows: np.ndarray, before: np.ndarray, memory: int) -> np.ndarray:
    """A view of the last `memory` rows, newest first: before the first row, and after each."""
    values = np.concatenate([rows[::-1].reshape(-1, *before.shape[1:]), before])
    windows = sliding_window_view(values, len(before), axis=0)[:: len(before) // memory]
    return np.moveaxis(windows[::-1], -1, 1)


def _step_slopes(model: DrivenModel, histories: np.ndarray) -> np.ndarray:
    """Of the next state by the history, as (step, leading mode, value of the history)."""
    from cnm_dask.dynamics.driven.stepping import DISTRUSTED, TRUSTED

    steps, size = histories.shape
    clusters = model.clusters
    linear = model.matrix[: size + 1]
    rank = linear.shape[1]
    if not clusters.size:
        return np.broadcast_to(linear[:-1].T.copy(), (steps, rank, size))

    scores = clusters.scores(histories)
    weights = clusters.weights(scores)
    blocks = model.matrix[size + 1 :].reshape(weights.shape[1], -1, rank)
    corrections = (scores @ blocks).transpose(1, 2, 0)  # (step, mode, cluster)
    blend = corrections @ weights[:, :, None]
    by_scores = np.tensordot(weights, blocks[:, :-1], 1).mT
    by_scores = by_scores + (corrections - blend) * weights[:, None] @ clusters.exponents[:-1].T
    slopes = linear[:-1].T + by_scores @ clusters.projection[:-1].T

    lengths = np.linalg.norm(scores[:, :-1], axis=1)
    doubts = (lengths / clusters.radius - TRUSTED) / (DISTRUSTED - TRUSTED)
    slopes[doubts >= 1] = model.fallback[:-1].T
    for step in np.flatnonzero((doubts > 0) & (doubts < 1)):
        slopes[step] += doubts[step] * (model.fallback[:-1].T - slopes[step])
        gap = np.append(histories[step], 1) @ (model.fallback - linear) - blend[step, :, 0]
        outward = clusters.projection[:-1] @ scores[step, :-1] / lengths[step]
        slopes[step] += np.outer(gap, outward) / (clusters.radius * (DISTRUSTED - TRUSTED))
    return slopes
