"""Fitting a design to a catalog: the regression, the features, their clusters, and the slopes."""

from functools import lru_cache

import numpy as np

from cnm_dask.dynamics.catalog import Catalog
from cnm_dask.dynamics.linear.regression import NormalEquations
from cnm_dask.dynamics.local.corrections import Residuals, cluster_slopes, leading_directions
from cnm_dask.dynamics.local.design import Design
from cnm_dask.dynamics.local.embedding import DelayEmbedding
from cnm_dask.dynamics.local.fitted import LocalModel
from cnm_dask.dynamics.local.neighbourhoods import Neighbourhoods
from cnm_dask.dynamics.local.seasons import Seasons
from cnm_dask.dynamics.local.transitions import Transitions

# The search tries one value above and one below the present one, and each kept part is about as
# large as the catalog.
_KEPT_PARTS = 3


class Fitter:
    """The search changes one setting at a time, so the parts of the last designs are kept."""

    def __init__(self, catalog: Catalog, seed: int, seasons: Seasons | None = None) -> None:
        """With `seasons`, the catalog is standardised by their amplitudes."""
        self._seasons = seasons
        self.catalog = catalog
        self._seed = seed
        self._regression = lru_cache(_KEPT_PARTS)(self._fit_regression)
        self._embedding = lru_cache(_KEPT_PARTS)(self._fit_embedding)
        self._neighbourhoods = lru_cache(_KEPT_PARTS)(self._fit_neighbourhoods)

    def __reduce__(self) -> tuple[type, tuple]:
        """The kept parts are not sent to a worker."""
        return Fitter, (self.catalog, self._seed, self._seasons)

    def fit(self, design: Design) -> LocalModel:
        """With a gain of 1."""
        matrix, directions, residuals = self._regression(design.memory, design.rank, design.ridge)
        embedding, features = self._embedding(design.window, design.rank, design.whitening)
        neighbourhoods = self._neighbourhoods(
            design.window, design.rank, design.whitening, design.clusters
        )
        neighbourhoods = neighbourhoods.only(self.catalog.steps_before >= design.past - 1)
        if np.isfinite(design.local_ridge):
            slopes = cluster_slopes(residuals, neighbourhoods.pools(), design.local_ridge)
        else:
            directions = directions[:, :0]
            slopes = np.zeros((len(neighbourhoods.centres), 0, design.rank))
        transitions = Transitions(
            self.catalog, design, matrix, directions, slopes, embedding, features, neighbourhoods
        )
        if self._seasons:
            transitions = transitions.with_seasons(self._seasons)
        return LocalModel(transitions, gain=np.ones(self.catalog.states.shape[1]))

    def _fit_regression(
        self, memory: int, rank: int, ridge: float
    ) -> tuple[np.ndarray, np.ndarray, Residuals]:
        """A, the directions V, and the residuals."""
        rows = self.catalog.rows(memory)
        equations = NormalEquations.of(self.catalog, rows, memory, rank)
        matrix = equations.solve(self.catalog.persistence, ridge)
        directions = leading_directions(equations.gram, len(rows))
        return matrix, directions, Residuals.of(self.catalog, rows, matrix, directions)

    def _fit_embedding(
        self, window: int, rank: int, whitening: float
    ) -> tuple[DelayEmbedding, np.ndarray]:
        """The embedding, and the features of each snapshot."""
        embedding = DelayEmbedding.of(self.catalog, window, rank, whitening)
        return embedding, embedding.features(self.catalog)

    def _fit_neighbourhoods(
        self, window: int, rank: int, whitening: float, clusters: int
    ) -> Neighbourhoods:
        _, features = self._embedding(window, rank, whitening)
        return Neighbourhoods.of(features, self.catalog.rows(window), clusters, self._seed)
