"""A nonlinear correction of the linear regression on a window of readings x:

    B x + b + sum over the centres c_j of w_j / (1 + |x - c_j|^2) .

The centres are recorded windows, so the kernels cover the readings' history as soft clusters do.
These kernels are mixtures of Gaussians of all widths, which halved the error of a single width on
the Roessler system's spikes, and tied elsewhere. Distances fade with a reading's age. B, b and w
are fitted together, with the penalty of a Gaussian process. The memory, the width and the ridge are
searched on few centres, by held-out error.
"""

from dataclasses import dataclass
from functools import cache, cached_property
from typing import NamedTuple, Self

import numpy as np

from cnm_dask.sensing.error_sizes import error_sizes
from cnm_dask.sensing.pairs import Pairs, soft_choice
from cnm_dask.sensing.ridge import LinearFit
from cnm_dask.sensing.stored import stored

# A trial costs pairs times centres squared, so the search gets fewer of both than the final fit.
_SEARCH_PAIRS = 3000
_SEARCH_MODES = 32
_SEARCH_CENTRES = 300
_MEMORY_FACTOR = 2.0
# Readings further away than so many memories hold under 5 % of a squared distance.
_REACH = 3
# A kernel's squared width, over the mean squared distance between two windows.
_WIDTHS = 2.0 ** np.arange(-5, 3)
# The noise's variance over the kernels', and the factors on the best one that the final fit tries.
_RIDGES = np.array([1e-6, 1e-4, 1e-2, 0.1, 1, 10])
_RIDGE_FACTORS = np.array([0.05, 0.3, 1.5])
# How much of its correction a mode may take, and the temperature of the choice among these.
_SHARES = np.linspace(0, 1, 11)
_TEMPERATURE = 30
# The kernels must lower the linear regression's squared error by this share, and by that of so
# many pairs. The best of the search's many trials gains less than that by chance.
_LEAST_GAIN = 0.01
_CHANCE_PAIRS = 30
# Added to the centres' kernel matrix, which wide kernels make singular.
_JITTER = 1e-7
# Times the trace of the normal equations, whose rounding would otherwise outweigh the least ridge.
_ROUNDING = 1e-13
# The kernels' values are formed for so many pairs at a time.
_BATCH = 1000


@dataclass(frozen=True, eq=False)
class Kernels:
    """Its entries are the first ones of a window."""

    metric: np.ndarray = stored("entry")  # each entry's factor in a distance
    centres: np.ndarray = stored("centre", "entry")  # already multiplied by it
    weights: np.ndarray = stored("centre", "mode")  # w
    matrix: np.ndarray = stored("entry", "mode")  # B
    constant: np.ndarray = stored("mode")  # b

    def __call__(self, window: np.ndarray) -> tuple[np.ndarray, int]:
        """The correction, and the number of the nearest centre."""
        window = window[: len(self.metric)]
        point = window * self.metric
        values = 1 / (self._squared_norms - 2 * (self.centres @ point) + (1 + point @ point))
        return values @ self.weights + window @ self.matrix + self.constant, int(values.argmax())

    @cached_property
    def _squared_norms(self) -> np.ndarray:
        return (self.centres**2).sum(axis=1)


class Shape(NamedTuple):
    memory: float
    width: float
    ridge: float

    @property
    def reach(self) -> float:
        """The distance of the farthest reading that counts."""
        return _REACH * self.memory


@dataclass(frozen=True, eq=False)
class KernelFit:
    kernels: Kernels
    without_fold: list[Kernels]  # the same, as the other folds give them
    held_out: np.ndarray  # (pair, mode): the correction by those
    error_size: np.ndarray  # near each centre; see `error_sizes`


def search_shape(pairs: Pairs, linear: LinearFit) -> Shape | None:
    """The end of a descent on the grid of memories and widths. None if kernels gain nothing."""
    pairs = pairs.thinned(_SEARCH_PAIRS, _SEARCH_MODES)
    memories = pairs.memories(_MEMORY_FACTOR)

    @cache
    def trial(place: tuple[int, int]) -> tuple[float, Shape]:
        memory = memories[place[0]]
        width = _WIDTHS[place[1]]
        best = _Problem(pairs, linear, memory, width, _SEARCH_CENTRES).best(_RIDGES)
        return best.error, Shape(memory, width, best.ridge)

    grid = set(np.ndindex(len(memories), len(_WIDTHS)))
    places = {(memory, len(_WIDTHS) // 2) for memory in range(0, len(memories), 2)}
    best = None
    while (lowest := min(places, key=trial)) != best:
        best = lowest
        places = {place for place in grid if np.abs(np.subtract(place, best)).sum() <= 1}
    error, shape = trial(lowest)
    linear_error = ((pairs.states - linear.held_out(pairs)) ** 2).sum()
    least_gain = max(_LEAST_GAIN, _CHANCE_PAIRS / len(pairs))
    return shape if error < (1 - least_gain) * linear_error else None


def fit_kernels(pairs: Pairs, linear: LinearFit, shape: Shape, centres: int) -> KernelFit:
    problem = _Problem(pairs, linear, shape.memory, shape.width, centres)
    return problem.solved(problem.best(shape.ridge * _RIDGE_FACTORS))


@dataclass(frozen=True, eq=False)
class _Trial:
    ridge: float
    solutions: np.ndarray  # (fold, feature, mode)
    share: np.ndarray  # how much of its correction each mode takes
    held_out: np.ndarray  # (pair, mode), with that share
    error: float  # the sum of the squares that this leaves

    @classmethod
    def of(
        cls, ridge: float, solutions: np.ndarray, held_out: np.ndarray, wanted: np.ndarray
    ) -> Self:
        """One ridge cannot suit all modes, so those that gain less take less."""
        shares = _SHARES[:, None]
        errors = (wanted**2).sum(axis=0) - 2 * shares * (held_out * wanted).sum(axis=0)
        errors += shares**2 * (held_out**2).sum(axis=0)
        share = _SHARES @ soft_choice(errors.clip(min=0), len(wanted), _TEMPERATURE)
        held_out = held_out * share
        return cls(ridge, solutions, share, held_out, float(((held_out - wanted) ** 2).sum()))


class _Problem:
    """The normal equations of one memory and width. The features are kernels, entries and a 1."""

    def __init__(
        self, pairs: Pairs, linear: LinearFit, memory: float, width: float, most_centres: int
    ) -> None:
        self._pairs = pairs
        self._linear = linear
        self._entries, weights = pairs.fading(memory, _REACH)
        self._metric = weights / np.sqrt(2 * width)
        points = pairs.windows[:, self._entries] * self._metric
        count = min(most_centres, len(pairs))
        self._wanted = pairs.states - linear.held_out(pairs)
        # Half of the centres lie where the regression fails, so that rare events get some.
        squares = (self._wanted**2).sum(axis=1)
        chances = squares + max(squares.mean(), np.finfo(float).tiny)
        rng = np.random.default_rng(0)
        self._centres = points[rng.choice(len(pairs), count, False, chances / chances.sum())]

        size = count + len(weights) + 1
        self._penalty = np.diag(np.where(np.arange(size) < count, _JITTER, 1.0))
        self._penalty[:count, :count] += self._values(self._centres)
        self._features = np.empty((len(pairs), size))
        for start in range(0, len(pairs), _BATCH):
            rows = slice(start, start + _BATCH)
            self._features[rows, :count] = self._values(points[rows])
        self._features[:, count:-1] = points
        self._features[:, -1] = 1
        self._gram = self._features.T @ self._features

    def best(self, ridges: np.ndarray) -> _Trial:
        """That of the least held-out error."""
        pairs = self._pairs
        folds = pairs.held_out
        modes = pairs.states.shape[1]
        held_out = np.empty((len(ridges), *pairs.states.shape))
        solutions = np.empty((len(ridges), len(folds), len(self._gram), modes))
        for fold, rows in enumerate(folds):
            features = self._features[rows]
            gram = self._gram - features.T @ features
            left = pairs.states - self._linear.predicted_without(fold, pairs.windows, modes)
            left[rows] = 0
            product = self._features.T @ left
            for index, ridge in enumerate(ridges):
                solutions[index, fold] = self._solution(gram, product, ridge)
                held_out[index, rows] = features @ solutions[index, fold]
        trials = zip(ridges, solutions, held_out, strict=True)
        return min(
            (_Trial.of(*each, self._wanted) for each in trials), key=lambda trial: trial.error
        )

    def solved(self, trial: _Trial) -> KernelFit:
        pairs = self._pairs
        product = self._features.T @ (pairs.states - pairs.windows @ self._linear.matrix)
        solution = self._solution(self._gram, product, trial.ridge)
        without_fold = [self._kernels(each * trial.share) for each in trial.solutions]
        squares = ((trial.held_out - self._wanted) ** 2).sum(axis=1)
        sizes = error_sizes(self._features[:, : len(self._centres)], squares, pairs.fold)
        return KernelFit(self._kernels(solution * trial.share), without_fold, trial.held_out, sizes)

    def _kernels(self, solution: np.ndarray) -> Kernels:
        count = len(self._centres)
        length = self._entries.max() + 1
        metric = np.zeros(length)
        centres = np.zeros((count, length))
        matrix = np.zeros((length, solution.shape[1]))
        metric[self._entries] = self._metric
        centres[:, self._entries] = self._centres
        matrix[self._entries] = self._metric[:, None] * solution[count:-1]
        return Kernels(metric, centres, solution[:count], matrix, solution[-1])

    def _solution(self, gram: np.ndarray, product: np.ndarray, ridge: float) -> np.ndarray:
        from scipy.linalg import cho_factor, cho_solve

        normal = gram + ridge * self._penalty
        normal[np.diag_indices_from(normal)] += _ROUNDING * np.trace(gram)
        factor = cho_factor(normal.T, overwrite_a=True, check_finite=False)
        return cho_solve(factor, product, check_finite=False)

    def _values(self, points: np.ndarray) -> np.ndarray:
        squares = -2 * points @ self._centres.T
        squares += (self._centres**2).sum(axis=1)
        squares += (points**2).sum(axis=1)[:, None]
        return 1 / (1 + squares)
