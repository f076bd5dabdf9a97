"""The result of the first pass over a record."""

from dataclasses import dataclass

import numpy as np

from cnm_dask.runtime.checkpoints import Checkpoints
from cnm_dask.runtime.spooling import is_spooled


@dataclass(frozen=True)
class Decomposition:
    coefficients: np.ndarray  # (time, mode)
    total_energy: float  # of the whole fluctuation, whatever the rank
    variances: dict[str, float]  # of each field: the weighted mean over its points
    digest: int  # of the values and weights that were read
    residual: float = 0.0  # of an iterative solution: the largest |G v - energy v| / largest energy

    def save(self, checkpoints: Checkpoints) -> None:
        if not is_spooled(self.coefficients):  # those could not be loaded again
            arrays = vars(self) | {"variances": list(self.variances.values())}
            checkpoints.save("pod", **arrays)

    @classmethod
    def load(cls, checkpoints: Checkpoints, names: list[str]) -> "Decomposition | None":
        """That of an interrupted run, if there is one. `names` are those of the fields."""
        saved = checkpoints.load("pod")
        if saved is None:
            return None
        return cls(
            coefficients=saved["coefficients"],
            total_energy=float(saved["total_energy"]),
            variances=dict(zip(names, saved["variances"].tolist(), strict=True)),
            digest=int(saved["digest"]),
            residual=float(saved["residual"]),
        )

    @property
    def energy(self) -> np.ndarray:
        """Of each mode: the mean square of its coefficient."""
        return np.einsum("ij,ij->j", self.coefficients, self.coefficients) / len(self.coefficients)
