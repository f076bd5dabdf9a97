"""The leading eigenpairs of a symmetric matrix that is known only by its products.

Each step multiplies the matrix by one more block of orthonormal vectors, the new directions among
the last step's products. The answers are the Ritz pairs of all blocks so far (Musco and Musco,
NeurIPS 2015).
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from math import inf, log

import numpy as np

_ORTHOGONAL = 1e-15
_MOST_PROJECTIONS = 6


@dataclass(frozen=True)
class Ritz:
    """In descending order. A misfit is |G v - value v|."""

    values: np.ndarray
    vectors: np.ndarray
    images: np.ndarray  # G v
    misfits: np.ndarray

    def excess(self, rank: int, relative: float, floor: float) -> float:
        """The worst misfit, over what is allowed: a share of its own value, and of the largest."""
        allowed = relative * np.abs(self.values) + floor * self.values[0]
        return float((self.misfits / allowed)[:rank].max())


def block_width(rank: int) -> int:
    """Some vectors beyond the rank make the last of the wanted ones converge too.

    BLAS takes about as long for any width up to the next multiple of 16.
    """
    return -16 * (-(rank + 10) // 16)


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
    basis, images, small = excluded, np.empty((len(block), 0)), np.empty((0, 0))
    while (block := _new_directions(block[:, : len(basis) - basis.shape[1]], basis)).size:
        product = multiply(block)
        basis, images = np.hstack([basis, block]), np.hstack([images, product])
        own, width = basis[:, excluded.shape[1] :], block.shape[1]
        small = np.pad(small, (0, width))
        small[-width:] = product.T @ own
        values, mixtures = (a[..., ::-1][..., :width] for a in np.linalg.eigh(small, UPLO="L"))
        mixtures = np.ascontiguousarray(mixtures)
        mapped = images @ mixtures
        # Within the basis a misfit is only the products' rounding, which no step would lower.
        misfits = np.linalg.norm(mapped - basis @ (basis.T @ mapped), axis=0)
        yield Ritz(values, own @ mixtures, mapped, misfits)
        block, joining = product if joining is None else np.hstack([product, joining]), None


def steps_left(excesses: list[float]) -> float:
    """At the pace of the last two steps. The first few say little, as the pace picks up."""
    if len(excesses) < 4:
        return 0.0
    pace = log(excesses[-3] / excesses[-1]) / 2
    return log(excesses[-1]) / pace if pace > 0 else inf


def _new_directions(block: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """Orthonormal, and orthogonal to `basis` even where `block` has nothing new to offer."""
    overlap = basis.T @ block
    for _ in range(_MOST_PROJECTIONS):
        block = np.linalg.qr(block - basis @ overlap)[0]
        if np.abs(overlap := basis.T @ block).max(initial=0) < _ORTHOGONAL:
            return block
    return np.linalg.qr(np.hstack([basis, block]))[0][:, basis.shape[1] :].copy()
