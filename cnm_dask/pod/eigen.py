"""The small eigenproblem, and the rules that make its answer unique."""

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
_QUICK_SIDE = 1000
_LEAST_STEPS, _MOST_STEPS = 12, 30


def solve_eigenproblem(
    matrix: np.ndarray, rank: int | None, single: bool
) -> tuple[np.ndarray, np.ndarray]:
    """The largest eigenvalues, descending, and their vectors, without those lost in rounding."""
    require_variance(np.trace(matrix))
    values, vectors = _iterated(matrix, rank) or _descending(matrix)
    return significant(values[:rank], vectors, single)


def affordable_steps(side: int, rank: int | None) -> int:
    """The steps to try before LAPACK solves the whole problem."""
    steps = side // (3 * block_width(rank)) if rank and side > _QUICK_SIDE else 0
    return min(steps, _MOST_STEPS) if steps >= _LEAST_STEPS else 0


def significant(
    values: np.ndarray, vectors: np.ndarray, single: bool
) -> tuple[np.ndarray, np.ndarray]:
    noise = SINGLE_ACCURACY if single else np.finfo(np.float64).eps * (16 + len(vectors))
    count = np.count_nonzero(values > noise * values[0])
    return values[:count], vectors[:, :count].copy()


def require_variance(trace: float) -> None:
    if not trace > 0:
        raise InputError(
            "The field is constant in time wherever it is unmasked and has weight, so there is "
            "nothing to model. Check the variables, the time axis and the weights."
        )


def _descending(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    values, vectors = np.linalg.eigh(matrix, UPLO="L")
    return values[::-1], vectors[:, ::-1]


def _iterated(matrix: np.ndarray, rank: int | None) -> tuple[np.ndarray, np.ndarray] | None:
    if not rank or not (steps := affordable_steps(len(matrix), rank)):
        return None
    size, start = np.trace(matrix), random_block(len(matrix), rank)
    for ritz in islice(iterate(lambda block: matrix @ block / size, start, start[:, :0]), steps):
        if ritz.excess(rank, 0, ROUNDING) <= 1:
            return size * ritz.values, ritz.vectors
    return None


def signs_of(coefficients: np.ndarray) -> np.ndarray:
    """The sign of each coefficient where it first comes near its largest size."""
    firsts = (np.argmax(np.abs(c) >= _SIGN_THRESHOLD * np.abs(c).max()) for c in coefficients.T)
    return np.sign([column[first] for column, first in zip(coefficients.T, firsts, strict=True)])


def fix_signs(coefficients: np.ndarray) -> None:
    coefficients *= signs_of(coefficients)
