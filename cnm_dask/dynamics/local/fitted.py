"""One local model: its design, what was fitted for it, and runs from given pasts."""

from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import TYPE_CHECKING

import numpy as np

from cnm_dask.dynamics.catalog import Catalog, spread
from cnm_dask.dynamics.local.neighbourhoods import Neighbourhoods, Outline, context_of
from cnm_dask.dynamics.local.regression import Sums, corrections, through

if TYPE_CHECKING:
    from cnm_dask.dynamics.local.stepping import Stepper

_REACH = 3  # the largest offset from the record, over the usual one within a cluster
_MARGIN = 0.25  # of a mode's range, by which a state may pass the record's extremes


@dataclass(frozen=True)
class Design:
    """The defaults make a linear model that is driven by the record's own residuals."""

    rank: int  # the modes in the regression; later ones only persist
    memory: int  # the steps that the regression sees
    ridge: float
    clusters: int = 1
    window: int = 1  # the steps by which moments are compared
    whitening: float = 0.0  # 1 gives the window's weak directions as much say as its strong ones
    local_ridge: float = np.inf  # of the clusters' corrections
    candidates: int = 1  # a step is borrowed from the most similar of so many snapshots
    follow: float = 1.0  # the mean number of steps that are borrowed in a row
    relaxation: float = np.inf  # the steps in which the offset from the record fades by itself
    context: int = 0  # the steps around a new moment that must resemble those around the old one

    @property
    def past(self) -> int:
        return max(self.memory, self.window)


@dataclass(frozen=True, eq=False)
class Running:
    """Members under way. This is all that they need to go on."""

    past: np.ndarray  # (member, time, mode)
    history: np.ndarray
    following: np.ndarray
    keys: np.ndarray


@dataclass(frozen=True)
class Fitted:
    library: Catalog
    design: Design
    linear: np.ndarray  # (history, mode)
    directions: np.ndarray  # (history, direction)
    corrections: np.ndarray  # (cluster, direction, mode)
    outline: Outline
    features: np.ndarray  # of each snapshot, by that outline
    neighbourhoods: Neighbourhoods
    gain: np.ndarray  # of each mode's residuals

    def start(self, pasts: np.ndarray, keys: np.ndarray) -> Running:
        """`pasts` is (member, `design.past`, mode), oldest first."""
        history = pasts[:, ::-1][:, : self.design.memory, : self.design.rank]
        return Running(pasts, history.reshape(len(pasts), -1), np.full(len(pasts), -1), keys)

    def run(self, running: Running, steps: int) -> tuple[np.ndarray, Running]:
        """The present state and the next `steps`, as (member, time, mode), and how to go on."""
        from cnm_dask.dynamics.local.stepping import advance

        members, known, modes = running.past.shape
        paths = np.empty((members, known + steps, modes))
        paths[:, :known] = running.past
        carried = [
            np.array(a, order="C") for a in (running.history, running.following, running.keys)
        ]
        advance(self.stepper, paths, known, *carried)
        return paths[:, known - 1 :], Running(paths[:, steps:].copy(), *carried)

    def prepared(self) -> "Fitted":
        """With all that a run needs worked out, so that threads do not each do it."""
        _ = self.stepper
        return self

    def with_gain(self, gain: np.ndarray) -> "Fitted":
        other = replace(self, gain=gain)
        vars(other).update({n: getattr(self, n) for n in ("_pools", "_plain", "_residuals")})
        return other

    @cached_property
    def stepper(self) -> "Stepper":
        if (self.gain == 1).all():
            return self._plain
        extra = (self.gain[: self.design.rank] - 1) * self._residuals
        return self._plain._replace(gain=np.array(self.gain), extra=extra)

    @cached_property
    def rows(self) -> np.ndarray:
        """The snapshots from which a step can be borrowed."""
        return np.flatnonzero(self.neighbourhoods.nearest[:, 0] >= 0)

    @cached_property
    def _pools(self) -> list[np.ndarray]:
        return self.neighbourhoods.pools()

    @cached_property
    def _plain(self) -> "Stepper":
        from cnm_dask.dynamics.local.stepping import Stepper

        library, design, pools = self.library, self.design, self._pools
        pool, margin = np.concatenate(pools), _MARGIN * np.ptp(library.states, axis=0)
        smoothed, context = context_of(library, design.context)
        return Stepper(
            states=library.states,
            cluster=self.neighbourhoods.nearest[:, 0].copy(),
            linear=np.hstack([self.linear, self.directions]).T.copy(),
            corrections=np.array(self.corrections, order="C"),
            persistence=library.persistence,
            gain=np.ones(len(self.gain)),
            extra=np.zeros((len(library.states), design.rank)),
            block=self.outline.block,
            projection=np.array(self.outline.projection, order="C"),
            centres=self.neighbourhoods.centres.T.astype(np.float32, order="C"),
            features=self.features.astype(np.float32),
            smoothed=smoothed,
            context=context,
            pool_start=np.cumsum([0, *map(len, pools)]),
            pool=pool,
            candidates=design.candidates,
            redraw=1 / design.follow,
            damping=float(np.exp(-1 / design.relaxation)),
            radius=_REACH * np.array([self._usual_offset(own) for own in pools]),
            low=library.states.min(axis=0) - margin,
            high=library.states.max(axis=0) + margin,
        )

    def _usual_offset(self, pool: np.ndarray) -> float:
        sample = self.library.histories(spread(pool, 64), self.design.memory, self.design.rank)
        sample -= sample.mean(axis=0)
        return np.sqrt(2 * np.vdot(sample, sample) / len(sample))

    @cached_property
    def _residuals(self) -> np.ndarray:
        residuals, places = misfits(self.library, self.rows, self.linear, self.directions)
        left, own = np.zeros_like(residuals), self.neighbourhoods.nearest[:, 0]
        for number, pool in enumerate(self._pools):
            rest = residuals[pool] - places[pool] @ self.corrections[number]
            left[pool[own[pool] == number]] = (rest - rest.mean(axis=0))[own[pool] == number]
        return left


def misfits(
    library: Catalog, rows: np.ndarray, linear: np.ndarray, directions: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """What the map leaves of each next step, and each history's place along the directions."""
    rank = linear.shape[1]
    expected, places = np.hsplit(
        through(library, rows, np.hstack([linear, directions]), rank), [rank]
    )
    return np.roll(library.states[:, :rank], -1, axis=0) - expected, places


class Fitter:
    """Fits designs to one library, and keeps the parts that the next design may share."""

    def __init__(self, library: Catalog, seed: int) -> None:
        self.library, self.seed = library, seed
        for name in ("_sums", "_linear", "_outline", "_neighbourhoods"):
            setattr(self, name, lru_cache(3)(getattr(self, name)))

    def __call__(self, design: Design) -> Fitted:
        linear, directions, residuals, places = self._linear(
            design.memory, design.rank, design.ridge
        )
        view = (design.window, design.rank, design.whitening)
        found = self._neighbourhoods(view, design.clusters)
        nearest = np.where(self.library.before[:, None] >= design.past - 1, found.nearest, -1)
        used = np.unique(nearest[nearest >= 0])
        nearest = np.where(nearest < 0, -1, np.searchsorted(used, nearest)).astype(np.int32)
        found = Neighbourhoods(found.centres[used], nearest)
        if np.isinf(design.local_ridge):
            directions, slopes = directions[:, :0], np.zeros((len(used), 0, design.rank))
        else:
            slopes = corrections(places, residuals, found.pools(), design.local_ridge)
        parts = (linear, directions, slopes, *self._outline(*view), found)
        return Fitted(self.library, design, *parts, np.ones(self.library.states.shape[1]))

    def _sums(self, memory: int, rank: int) -> Sums:
        return Sums.of(self.library, self.library.rows(memory), memory, rank)

    def _linear(self, memory: int, rank: int, ridge: float) -> tuple[np.ndarray, ...]:
        sums, rows = self._sums(memory, rank), self.library.rows(memory)
        linear = sums.linear_map(self.library.persistence, ridge)
        directions = sums.directions() * np.sqrt(len(rows))
        return linear, directions, *misfits(self.library, rows, linear, directions)

    def _outline(self, window: int, rank: int, whitening: float) -> tuple[Outline, np.ndarray]:
        outline = Outline.of(self.library, window, rank, whitening)
        return outline, outline.of_all(self.library)

    def _neighbourhoods(self, view: tuple[int, int, float], count: int) -> Neighbourhoods:
        rows, total = self.library.rows(view[0]), len(self.library.states)
        return Neighbourhoods.of(self._outline(*view)[1][rows], rows, total, count, self.seed)
