"""Taking the cycle out of a panel while that is at hand, so that anomalies are never stored.

With orthonormal `axes` Q that span the cycle's terms, the anomalies of a series x are x - Q Q^T x.
"""

from dataclasses import dataclass

import numpy as np

# What is left of a pure cycle, over its amplitudes. `scale='point'` would blow it up.
ROUNDING = 1e-13
# The cycle is formed in strips of so many values, which stay in the core's own cache.
_STRIP_VALUES = 60_000


@dataclass(frozen=True)
class Removal:
    axes: np.ndarray  # (time, axis), over all times of the source
    rows: np.ndarray  # the times whose anomalies are kept, in ascending order

    def take_from(self, panel: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The anomalies, which overwrite the panel, and each point's sum of the cycle's squares."""
        axes = self.axes.astype(panel.dtype, copy=False)
        amounts = np.ascontiguousarray(axes.T) @ panel
        anomalies = panel[: len(self.rows)]
        keeps_all = len(anomalies) == len(panel)
        height = max(1, _STRIP_VALUES // panel.shape[1])
        for start in range(0, len(anomalies), height):
            strip = slice(start, start + height)
            # A row only ever moves up, so none is overwritten before it is read.
            source = strip if keeps_all else self.rows[strip]
            np.subtract(panel[source], axes[source] @ amounts, out=anomalies[strip])
        return anomalies, np.einsum("ij,ij->j", amounts, amounts, dtype=np.float64)


def axes_of(design: np.ndarray, solver: np.ndarray) -> np.ndarray:
    """An orthonormal basis of those combinations of the terms that the `solver` fits."""
    rank = round(np.einsum("ij,ji->", solver, design))
    return np.ascontiguousarray(np.linalg.svd(design, full_matrices=False).U[:, :rank])


def clear_pure_cycles(anomalies: np.ndarray, sizes: np.ndarray) -> None:
    """Zero the points at which only the rounding of a cycle of these `sizes` is left."""
    allowed = len(anomalies) * (ROUNDING * sizes) ** 2
    # One row rules out nearly all points, which spares a pass over the others.
    suspects = np.flatnonzero(anomalies[-1] ** 2 < allowed)
    series = anomalies[:, suspects]
    is_pure = np.einsum("ij,ij->j", series, series) < allowed[suspects]
    anomalies[:, suspects[is_pure]] = 0.0
