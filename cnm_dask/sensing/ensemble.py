"""An ensemble Kalman filter on dynamics that can be stepped.

The standardised readings are taken for y = H a + h + noise of covariance R, which is learned, as
sensors need not be values of the field. At each step the members advance, and each is corrected by

    cov(a, H a) (cov(H a) + R)^-1 (y + a draw of the noise - H a - h) .

The members start from the regression's estimate. They start from it again if they have lost the
track, which shows in a distance between the two that neither's error explains.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from cnm_dask.dynamics.interface import Observed, SteppedDynamics
from cnm_dask.sensing.stored import stored

# A step's cost grows with this. On the Lorenz system, 50, 100 and 200 had the same error.
_MEMBERS = 64
_EQUAL_SHARES = np.full(_MEMBERS, 1 / _MEMBERS)
# The track is lost if the squared distance from the regression, over what both errors explain,
# passes this on average over about so many steps.
_LOST_RATIO = 9.0
_LOST_STEPS = 5


@dataclass(frozen=True, eq=False)
class FilterDesign:
    """The dynamics' modes are the leading ones."""

    observation: np.ndarray = stored("state_mode", "sensor")  # H, transposed
    offset: np.ndarray = stored("sensor")  # h
    noise: np.ndarray = stored("sensor", "other_sensor")  # R
    # This share of the regression's error is added to each member at each step, as noise that
    # stands for the dynamics' own error.
    jitter: float = stored()


class Observation(NamedTuple):
    reading: np.ndarray  # standardised, with NaN for what is missing
    noise: np.ndarray  # the variance of each sensor's noise beyond the learned one
    inputs: np.ndarray | None
    time: float


class EnsembleFilter:
    def __init__(self, design: FilterDesign, dynamics: SteppedDynamics, seed: int) -> None:
        self._design = design
        self._dynamics = dynamics
        self._seed = np.random.SeedSequence(seed)
        self._rng = np.random.default_rng(seed)
        self._state: Any = None
        self._distance = 0.0

    def update(
        self, observed: Observation, guess: np.ndarray, guess_variance: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The members' mean and variance, one step later. The guess is the regression's."""
        modes = len(self._design.observation)
        guess = guess[:modes]
        guess_variance = guess_variance[:modes]
        rows = None if observed.inputs is None else observed.inputs[None]
        draws = self._draws(modes) * np.sqrt(guess_variance)
        if self._state is None or self._distance > _LOST_RATIO:
            start = Observed(np.zeros(1, int), np.zeros(1), guess[None], observed.time, rows)
            state = self._dynamics.start(start, _MEMBERS, self._seed.spawn(1)[0])
            members = guess + draws
            self._distance = 0.0
        else:
            state = self._dynamics.advance(self._state, 1, rows)
            members = self._corrected(state.coefficients, observed, draws)
        self._state = state.with_coefficients(members)

        mean = _mean(members)
        variance = _mean((members - mean) ** 2) * (_MEMBERS / (_MEMBERS - 1))
        ratio = ((mean - guess) ** 2).sum() / (variance + guess_variance).sum()
        self._distance += (ratio - self._distance) / _LOST_STEPS
        return mean, variance

    def _corrected(
        self, members: np.ndarray, observed: Observation, draws: np.ndarray
    ) -> np.ndarray:
        design = self._design
        is_known = ~np.isnan(observed.reading)
        if not is_known.any():
            return members
        members = members + design.jitter * draws
        noise = design.noise + np.diag(observed.noise)
        surprise = observed.reading - design.offset - members @ design.observation
        if not is_known.all():
            noise = noise[is_known][:, is_known]
            surprise = surprise[:, is_known]
        unseen = surprise - _mean(surprise)
        gain = np.linalg.solve(
            unseen.T @ unseen + (_MEMBERS - 1) * noise, -unseen.T @ (members - _mean(members))
        )
        return members + (surprise + self._draws(len(noise)) @ np.linalg.cholesky(noise).T) @ gain

    def _draws(self, count: int) -> np.ndarray:
        """Standard normal ones for each member, which do not move the mean."""
        draws = self._rng.standard_normal((_MEMBERS, count))
        return draws - _mean(draws)


def _mean(members: np.ndarray) -> np.ndarray:
    return _EQUAL_SHARES @ members  # several times as quick as `mean` on so few values
