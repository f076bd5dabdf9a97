"""Windows of readings beside the states that they are to give, and the folds that judge a fit."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np


@dataclass(frozen=True, eq=False)
class Pairs:
    windows: np.ndarray  # (pair, entry), less their mean
    states: np.ndarray  # (pair, mode), less their mean
    fold: np.ndarray
    end: np.ndarray  # the step of the series at which each window ends
    centre: np.ndarray  # the windows' mean
    lag: np.ndarray  # the steps by which each entry precedes the state; negative if it follows

    def __len__(self) -> int:
        return len(self.states)

    @property
    def distance(self) -> np.ndarray:
        return np.abs(self.lag)

    @property
    def held_out(self) -> list[np.ndarray]:
        """The rows of each fold."""
        return [np.flatnonzero(self.fold == fold) for fold in np.unique(self.fold)]

    def thinned(self, most_pairs: int, most_modes: int) -> Self:
        """Pairs from every fold, evenly spread."""
        spread = np.linspace(0, len(self) - 1, min(most_pairs, len(self))).astype(int)
        rows = np.union1d(spread, [rows[0] for rows in self.held_out])
        return replace(
            self,
            windows=self.windows[rows],
            states=self.states[rows, :most_modes],
            fold=self.fold[rows],
            end=self.end[rows],
        )

    def only(self, entries: slice) -> Self:
        """With shorter windows."""
        lag = self.lag[entries]
        end = self.end - (lag[0] - self.lag[0])
        centre = self.centre[entries]
        return replace(self, windows=self.windows[:, entries], end=end, centre=centre, lag=lag)

    def successors(self) -> np.ndarray:
        """The rows that follow the one before them in the same fold, and without a break."""
        steps = np.diff(self.end)
        return 1 + np.flatnonzero((steps <= 2 * np.median(steps)) & (np.diff(self.fold) == 0))

    def prewhitened(self, persistence: float) -> Self:
        """Each successor less so much of the pair before it, scaled to keep red noise's size."""
        rows = self.successors()
        windows, states = (
            (values[rows] - persistence * values[rows - 1]) / np.sqrt(1 - persistence**2)
            for values in (self.windows, self.states)
        )
        fold = self.fold[rows]
        return replace(self, windows=windows, states=states, fold=fold, end=self.end[rows])

    def fading(self, memory: float, reach: float) -> tuple[np.ndarray, np.ndarray]:
        """The entries within `reach` memories, and weights whose squares fade and add up to 1."""
        entries = np.flatnonzero(self.distance <= reach * memory)
        squares = np.exp(-self.distance[entries] / memory)
        return entries, np.sqrt(squares / squares.sum())

    def memories(self, factor: float) -> np.ndarray:
        """From a third of a step up to the window's length, each `factor` times the one before."""
        count = 1 + int(np.log(3 * max(self.distance.max(), 1 / 3)) / np.log(factor))
        return factor ** np.arange(count) / 3


def soft_choice(squared_errors: np.ndarray, count: int, temperature: float) -> np.ndarray:
    """Weights for the candidates along the first axis, by their errors in `count` pairs.

    One keeps 1 / e of the best one's weight if its squared error is larger by that of `temperature`
    pairs.
    """
    least = squared_errors.min(axis=0)
    excess = (squared_errors - least) / np.maximum(least, np.finfo(float).tiny)
    weights = np.exp(-np.minimum(excess, 1e6) * count / temperature)
    return weights / weights.sum(axis=0)
