"""The leading eigenpairs of a symmetric matrix G that is known only by its products.

Each step multiplies the matrix by one more block of orthonormal vectors, the new directions among
the last step's products. The answers are the Ritz pairs of all blocks Q so far: the eigenpairs of
Q^T G Q, taken back by Q (Musco and Musco, NeurIPS 2015).

This is the iteration alone. `eigen` gives it products with a matrix in memory, and `krylov`
products that each take a pass over the record.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from math import ceil, inf, log

import numpy as np

# Vectors whose products are below this are orthogonal to within rounding.
_ORTHOGONAL = 1e-15
# A block that is not orthogonal after so many projections gets the slower QR of the whole basis.
_MOST_PROJECTIONS = 6
# Some vectors beyond the rank make the last of the wanted ones converge too.
_SPARE_VECTORS = 10
# BLAS takes about as long for any width up to the next multiple of this.
_WIDTH_MULTIPLE = 16
# The first few steps say little about the pace, as it picks up.
_STEPS_BEFORE_FORECAST = 4


@dataclass(frozen=True)
class Ritz:
    """Approximate eigenpairs, in descending order."""

    values: np.ndarray
    vectors: np.ndarray
    images: np.ndarray  # G v
    misfits: np.ndarray  # |G v - value v|

    def excess(self, rank: int, relative: float, floor: float) -> float:
        """The worst misfit, over what is allowed: a share of its own value, and of the largest."""
        allowed = relative * np.abs(self.values) + floor * self.values[0]
        return float((self.misfits / allowed)[:rank].max())


def block_width(rank: int) -> int:
    return _WIDTH_MULTIPLE * ceil((rank + _SPARE_VECTORS) / _WIDTH_MULTIPLE)


def random_block(side: int, rank: int) -> np.ndarray:
    """The start is fixed, so that the POD does not depend on the model's seed."""
    return np.random.default_rng(0).standard_normal((side, block_width(rank)))


def iterate(
    multiply: Callable[[np.ndarray], np.ndarray],
    block: np.ndarray,
    excluded: np.ndarray,
    joining: np.ndarray | None = None,
) -> Iterator[Ritz]:
    """Ever better pairs, orthogonal to the columns of `excluded`, until no direction is left.

    The vectors `joining` widen the block from the second step on.
    """
    side = len(block)
    basis = excluded  # followed by Q
    images = np.empty((side, 0))  # G Q
    projected = np.empty((0, 0))  # the lower triangle of Q^T G Q
    while True:
        directions_left = side - basis.shape[1]
        block = _new_directions(block[:, :directions_left], basis)
        if not block.size:
            return
        width = block.shape[1]
        product = multiply(block)
        basis = np.hstack([basis, block])
        images = np.hstack([images, product])
        subspace = basis[:, excluded.shape[1] :]
        projected = np.pad(projected, (0, width))
        projected[-width:] = product.T @ subspace

        values, mixtures = np.linalg.eigh(projected, UPLO="L")
        values = values[::-1][:width]
        mixtures = np.ascontiguousarray(mixtures[:, ::-1][:, :width])
        ritz_images = images @ mixtures
        # Within the basis a misfit is only the products' rounding, which no step would lower.
        misfits = np.linalg.norm(ritz_images - basis @ (basis.T @ ritz_images), axis=0)
        yield Ritz(values, subspace @ mixtures, ritz_images, misfits)

        block = product if joining is None else np.hstack([product, joining])
        joining = None


def steps_left(excesses: list[float]) -> float:
    """The steps until the excess is 1, if it goes on falling as it did in the last two."""
    if len(excesses) < _STEPS_BEFORE_FORECAST:
        return 0.0
    pace = log(excesses[-3] / excesses[-1]) / 2
    return log(excesses[-1]) / pace if pace > 0 else inf


def _new_directions(block: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """Orthonormal, and orthogonal to `basis` even where `block` has nothing new to offer."""
    overlap = basis.T @ block
    for _ in range(_MOST_PROJECTIONS):
        block = np.linalg.qr(block - basis @ overlap).Q
        overlap = basis.T @ block
        if np.abs(overlap).max(initial=0) < _ORTHOGONAL:
            return block
    return np.linalg.qr(np.hstack([basis, block])).Q[:, basis.shape[1] :].copy()
