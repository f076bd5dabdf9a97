"""The settings of a fit, and the checks on them that need no data."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, fields, replace
from math import isfinite
from numbers import Real
from typing import Any

from cnm_dask.clustering import require_clusterer
from cnm_dask.errors import InputError, require_integer, require_one_of, require_seed
from cnm_dask.network.flights import INTERPOLATIONS
from cnm_dask.pod.decomposition import SCALES
from cnm_dask.snapshots import Selection
from cnm_dask.snapshots.weights import ARRAY_WEIGHTS

AUTO = "auto"
# With the source, these decide the POD.
DECISIVE = ("weights", "scale", "rank", "dt", "start", "stop", "stride", "missing")
_MISSING = ("refuse", "drop-points", "interpolate")


@dataclass(eq=False, repr=False, kw_only=True)
class DataSettings:
    variables: str | Sequence[str] | None = None
    time_dim: str | int | None = None
    ensemble_dim: str | None = None
    dt: float | None = None
    start: Any = None
    stop: Any = None
    stride: int = 1
    missing: str = "refuse"

    def _check(self) -> None:
        require_integer("stride", self.stride)
        require_one_of("way with missing values", self.missing, _MISSING)

    def _selection(self) -> Selection:
        variables = [self.variables] if isinstance(self.variables, str) else self.variables
        times = (self.dt, self.start, self.stop, self.stride)
        return Selection(variables, self.time_dim, self.ensemble_dim, *times)


@dataclass(eq=False, repr=False, kw_only=True)
class PodSettings(DataSettings):
    rank: int | None = None
    n_modes: int = 16
    weights: Any = None
    scale: str = "none"

    def _check(self) -> None:
        super()._check()
        if self.rank is not None:
            require_integer("rank", self.rank)
        require_integer("The number of modes", self.n_modes, minimum=0)
        require_one_of("scale", self.scale, SCALES)

    def _selection(self) -> Selection:
        return replace(super()._selection(), weights=self.weights)


@dataclass(eq=False, repr=False)
class ModelSettings(PodSettings):
    n_clusters: int | str = 10
    order: int | str = 1
    _: KW_ONLY
    random_state: int | None = 0
    clusterer: Any = None
    interpolation: str = "spline"
    min_count: int = 1
    max_lag: float | None = None
    component: str | None = None
    threshold: float | None = None

    def _check(self) -> None:
        super()._check()
        if self.n_clusters != AUTO:
            require_integer('The number of clusters, unless "auto",', self.n_clusters, minimum=2)
        if self.order != AUTO:
            require_integer('The order, unless "auto",', self.order)
        require_integer("min_count", self.min_count)
        if self.threshold is not None and not (
            isinstance(self.threshold, Real) and isfinite(self.threshold)
        ):
            raise InputError(f"threshold must be a number, not {self.threshold!r}.")
        require_seed(self.random_state)
        if self.clusterer is not None:
            require_clusterer(self.clusterer)
            if AUTO in (self.n_clusters, self.order):
                raise InputError('"auto" works with k-means only. Give the order as a number.')
        require_one_of("interpolation", self.interpolation, INTERPOLATIONS)


@dataclass(eq=False, repr=False, kw_only=True)
class ControlSettings(ModelSettings):
    method: str = "map"
    n_neighbors: int = 1
    norm: float = 2.0
    correction: bool = False
    tune: bool = False

    def _check(self) -> None:
        super()._check()
        require_one_of("method", self.method, ("map", "paper"))
        require_integer("The number of neighbours", self.n_neighbors)
        if not (isinstance(self.norm, Real) and float(self.norm) >= 1):
            raise InputError(f"norm must be a number of at least 1, not {self.norm!r}.")
        is_steered = self.n_neighbors != 1 or self.norm != 2 or self.correction
        if self.method == "map" and (is_steered or self.tune):
            raise InputError(
                "Neighbours, norm, correction and tuning belong to the paper's method. Add "
                "--method paper, or leave them out."
            )
        if self.tune and is_steered:
            raise InputError("Tuning chooses neighbours, norm and correction. Leave those out.")
        if self.method == "paper" and AUTO in (self.n_clusters, self.order):
            raise InputError("The paper's method needs the clusters and the order as numbers.")


def recorded(settings: PodSettings) -> dict[str, Any]:
    """The settings as a store keeps them: objects are described, not saved."""
    values = {field.name: getattr(settings, field.name) for field in fields(settings)}
    specs = (
        settings.weights.values() if isinstance(settings.weights, Mapping) else [settings.weights]
    )
    if not all(spec is None or isinstance(spec, str) for spec in specs):
        values["weights"] = ARRAY_WEIGHTS
    if values.get("clusterer") is not None:
        values["clusterer"] = repr(values["clusterer"])
    return values
