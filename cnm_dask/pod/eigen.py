"""The small eigenproblem, and the rules that make its answer unique.

LAPACK solves it whole. For a few pairs of a large matrix, the iteration of `lanczos` is tried
first, and its answer is taken only if it is as accurate.
"""

from itertools import islice

import numpy as np

from cnm_dask.errors import InputError
from cnm_dask.pod.lanczos import block_width, iterate, random_block

# No simple fraction, so that samples of a sine do not fall on the threshold.
_SIGN_THRESHOLD = 0.618
# The error of an energy from float32 products, over the largest energy.
SINGLE_ACCURACY = 1e-6
# The misfit, over the largest eigenvalue, at which iterating has done as well as LAPACK.
ROUNDING = 1e-14
# The noise in an eigenvalue grows by a rounding error for each row, from a floor of so many.
_LEAST_ROUNDING_ERRORS = 16
# LAPACK is too quick on a matrix of this side for iterating to gain anything.
_QUICK_SIDE = 1000
# The iteration's basis stays below a third of the side, which bounds what a failed attempt wastes.
_SIDE_PER_BASIS_VECTOR = 3
# An attempt with few steps is likely wasted, and each further step costs more than the last.
_FEWEST_STEPS = 12
_MOST_STEPS = 30

_Pairs = tuple[np.ndarray, np.ndarray]


def solve_eigenproblem(matrix: np.ndarray, rank: int | None, single: bool) -> _Pairs:
    """The largest eigenvalues, descending, and their vectors, without those lost in rounding.

    `single` says that the symmetric `matrix` was formed from float32 products.
    """
    require_variance(np.trace(matrix))
    values, vectors = _by_iteration(matrix, rank) or _by_lapack(matrix)
    return significant(values[:rank], vectors, single)


def affordable_steps(side: int, rank: int | None) -> int:
    """The steps to try before LAPACK solves the whole problem, or 0 to try none."""
    if not rank or side <= _QUICK_SIDE:
        return 0
    steps = side // (_SIDE_PER_BASIS_VECTOR * block_width(rank))
    return min(steps, _MOST_STEPS) if steps >= _FEWEST_STEPS else 0


def significant(values: np.ndarray, vectors: np.ndarray, single: bool) -> _Pairs:
    """Those of the descending pairs whose value stands out from the rounding of the largest."""
    if single:
        noise = SINGLE_ACCURACY
    else:
        noise = float(np.finfo(np.float64).eps) * (_LEAST_ROUNDING_ERRORS + len(vectors))
    count = np.count_nonzero(values > noise * values[0])
    return values[:count], vectors[:, :count].copy()


def require_variance(trace: float) -> None:
    if not trace > 0:
        raise InputError(
            "The field is constant in time wherever it is unmasked and has weight, so there is "
            "nothing to model. Check the variables, the time axis and the weights."
        )


def signs_of(coefficients: np.ndarray) -> np.ndarray:
    """The sign of each coefficient where it first comes near its largest size."""
    first_large_values = []
    for series in coefficients.T:
        sizes = np.abs(series)
        first_large_values.append(series[np.argmax(sizes >= _SIGN_THRESHOLD * sizes.max())])
    return np.sign(first_large_values)


def fix_signs(coefficients: np.ndarray) -> None:
    coefficients *= signs_of(coefficients)


def _by_lapack(matrix: np.ndarray) -> _Pairs:
    values, vectors = np.linalg.eigh(matrix, UPLO="L")
    return values[::-1], vectors[:, ::-1]


def _by_iteration(matrix: np.ndarray, rank: int | None) -> _Pairs | None:
    """None if iterating is not worth trying, or has not converged in the steps that it is worth."""
    steps = affordable_steps(len(matrix), rank)
    if not rank or not steps:
        return None
    trace = np.trace(matrix)
    start = random_block(len(matrix), rank)
    iteration = iterate(lambda block: matrix @ block / trace, start, excluded=start[:, :0])
    for ritz in islice(iteration, steps):
        if ritz.excess(rank, relative=0, floor=ROUNDING) <= 1:
            return trace * ritz.values, ritz.vectors
    return None
