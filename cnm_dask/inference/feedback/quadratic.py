"""The least of g x + x H x / 2 within a box, by Newton's method on the unknowns that are free."""

import numpy as np

# A round frees or binds any number of unknowns, so few are needed. The next decision goes on from
# wherever these end.
_MOST_ROUNDS = 12
# Each round takes the best of these shares of Newton's step, cut off at the box.
_SHARES = 0.5 ** np.r_[0:8, 8:48:2][:, None]


def least_in_box(
    hessian: np.ndarray, gradient: np.ndarray, low: np.ndarray, high: np.ndarray
) -> np.ndarray:
    """The Hessian must be positive definite, and the box must hold 0."""
    point = np.zeros(len(gradient))
    is_solved = np.zeros(len(point), bool)  # the unknowns in which the point is known to be best
    for _ in range(_MOST_ROUNDS):
        slope = gradient + hessian @ point
        is_free = ~((point <= low) & (slope > 0) | (point >= high) & (slope < 0))
        if not (is_free & ~is_solved).any():
            break
        step = np.zeros(len(point))
        step[is_free] = -np.linalg.solve(hessian[is_free][:, is_free], slope[is_free])
        whole = point + step
        if ((low <= whole) & (whole <= high)).all():
            point = whole
            is_solved = is_free
            continue
        candidates = (point + _SHARES * step).clip(low, high)
        moves = candidates - point
        gains = -((slope + moves @ hessian / 2) * moves).sum(axis=1)
        if not gains.max() > 0:
            break
        point = candidates[gains.argmax()]
        is_solved = np.zeros(len(point), bool)
    return point
