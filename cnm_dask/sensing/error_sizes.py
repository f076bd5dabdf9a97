"""Where among the readings' histories the error is large, and where small.

A burst is harder to estimate than the calm before it. So each centre of the kernels gets the mean
held-out squared error of the pairs nearest to it, drawn towards the mean of all. How many pairs,
and how far, is chosen by the Gaussian likelihood of the errors in other folds.
"""

from itertools import product

import numpy as np

_NEIGHBOURS = (15, 50, 150)
# The weight of the local mean. A little of the whole one always stays, for what is rare.
_LOCAL_SHARES = (0.0, 0.25, 0.5, 0.75, 0.9)
# Sorting the neighbours takes time and memory in proportion to this.
_MOST_PAIRS = 4000


def error_sizes(closeness: np.ndarray, squares: np.ndarray, fold: np.ndarray) -> np.ndarray:
    """The squared error near each centre, over the mean one. `closeness` is (pair, centre)."""
    rows = slice(None, None, -(-len(squares) // _MOST_PAIRS))
    closeness = closeness[rows]
    fold = fold[rows]
    squares = squares[rows] / max(squares[rows].mean(), np.finfo(float).tiny)
    nearest_centre = closeness.argmax(axis=1)
    neighbours = np.argsort(-closeness.T, axis=1)[:, : 2 * max(_NEIGHBOURS)]

    def local_means(count: int, is_allowed: np.ndarray) -> np.ndarray:
        is_used = is_allowed[neighbours]
        is_used &= np.cumsum(is_used, axis=1) <= count
        # With one pair of the mean size among them, no mean is empty or zero.
        return (1 + (squares[neighbours] * is_used).sum(axis=1)) / (1 + is_used.sum(axis=1))

    held_out = {count: np.empty(len(squares)) for count in _NEIGHBOURS}
    for count, number in product(_NEIGHBOURS, np.unique(fold)):
        is_held_out = fold == number
        held_out[count][is_held_out] = local_means(count, ~is_held_out)[nearest_centre[is_held_out]]

    def misfit(choice: tuple[int, float]) -> float:
        count, share = choice
        sizes = 1 - share + share * held_out[count]
        return float((np.log(sizes) + squares / sizes).mean())

    count, share = min(product(_NEIGHBOURS, _LOCAL_SHARES), key=misfit)
    sizes = 1 - share + share * local_means(count, np.ones(len(squares), bool))
    return sizes / sizes[nearest_centre].mean()
