"""The small eigenproblem, and the rules that make its answer unique."""

import numpy as np

from cnm_dask.errors import InputError

# No simple fraction, so that samples of a sine do not fall on the threshold.
_SIGN_THRESHOLD = 0.618


def leading_pairs(matrix: np.ndarray, rank: int | None) -> tuple[np.ndarray, np.ndarray]:
    """Eigenvalues in descending order with their vectors, without those lost in rounding."""
    if not np.trace(matrix) > 0:
        raise InputError(
            "The field is constant in time wherever it is unmasked and has weight, so there is "
            "nothing to model. Check the variables, the time axis and the weights."
        )
    values, vectors = np.linalg.eigh(matrix, UPLO="L")
    noise = np.finfo(np.float64).eps * (16 + len(matrix)) * values[-1]
    kept = np.flatnonzero(values > noise)[::-1][:rank]
    return values[kept], vectors[:, kept]


def signs_of(coefficients: np.ndarray) -> np.ndarray:
    """The sign of each coefficient where it first comes near its largest size."""
    firsts = (np.argmax(np.abs(c) >= _SIGN_THRESHOLD * np.abs(c).max()) for c in coefficients.T)
    return np.sign([column[first] for column, first in zip(coefficients.T, firsts, strict=True)])


def fix_signs(coefficients: np.ndarray) -> None:
    coefficients *= signs_of(coefficients)
