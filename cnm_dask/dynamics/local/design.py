"""The settings of one local model. The search chooses them, and `/local` stores them by name."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass
from math import inf, isfinite
from typing import Any, Self

from cnm_dask.dynamics.linear.regression import LinearDesign


@dataclass(frozen=True)
class Design(LinearDesign):
    """The defaults make a linear model that is driven by the record's own residuals."""

    clusters: int = 1
    window: int = 1  # the recent steps by which moments are compared
    whitening: float = 0.0  # 1 gives the window's weak directions as much say as its strong ones
    local_ridge: float = inf  # of the clusters' corrections; infinite without any
    candidates: int = 1  # the analog is the most similar of so many drawn snapshots
    follow: float = 1.0  # the mean number of steps that are borrowed in a row
    relaxation: float = inf  # the steps in which the offset fades to 1 / e: gamma = exp(-1 / this)
    context: int = 0  # the steps around a new analog that must resemble those around the old one

    @classmethod
    def without_clusters(cls, linear: LinearDesign) -> Self:
        settings: Mapping[str, Any] = asdict(linear)
        return cls(**settings)

    @property
    def past(self) -> int:
        """The number of states, up to the present one, that a step looks at."""
        return max(self.memory, self.window)

    def describe(self) -> str:
        regression = (
            f"a regression on {self.rank} mode(s) over {self.memory} step(s) with a ridge of "
            f"{self.ridge:g}"
        )
        if self.clusters == 1:
            return f"{regression}, which clusters did not improve"
        corrected = "correct it and " if isfinite(self.local_ridge) else ""
        following = f", {self.follow:.3g} in a row" if self.follow > 1 else ""
        return (
            f"{regression}; {self.clusters} clusters of the last {self.window} step(s) "
            f"{corrected}lend it recorded steps{following}"
        )
