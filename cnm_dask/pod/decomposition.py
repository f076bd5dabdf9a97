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
            checkpoints.save("pod", **vars(self) | {"variances": list(self.variances.values())})

    @classmethod
    def load(cls, checkpoints: Checkpoints, names: list[str]) -> "Decomposition | None":
        if (kept := checkpoints.load("pod")) is None:
            return None
        variances = dict(zip(names, kept["variances"].tolist(), strict=True))
        energy, residual = float(kept["total_energy"]), float(kept["residual"])
        return cls(kept["coefficients"], energy, variances, int(kept["digest"]), residual)

    @property
    def energy(self) -> np.ndarray:
        return np.einsum("ij,ij->j", self.coefficients, self.coefficients) / len(self.coefficients)
