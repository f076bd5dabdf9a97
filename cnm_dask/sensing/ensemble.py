"""An ensemble Kalman filter on dynamics that can be stepped.

The standardised readings are taken for y = H a + h + noise of covariance R, which is learned, as
sensors need not be values of the field. At each step the members advance, and each is corrected by

    cov(a, H a) (cov(H a) + R)^-1 (y + a draw of the noise - H a - h) .

The members start from the regression's estimate. They start from it again if they have lost the
track, which shows in a distance between the two that neither's error explains.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from cnm_dask.dynamics.interface import Observed, SteppedDynamics
from cnm_dask.sensing.stored import stored

# A step's cost grows in proportion. See benchmarks/sensors.py for the rate that this allows.
_MEMBERS = 100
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


class EnsembleFilter:
    def __init__(self, design: FilterDesign, dynamics: SteppedDynamics, seed: int) -> None:
        self._design = design
        self._dynamics = dynamics
        self._seed = np.random.SeedSequence(seed)
        self._rng = np.random.default_rng(seed)
        self._noise_root = np.linalg.cholesky(design.noise)
        self._state: Any = None
        self._distance = 0.0

    def update(
        self,
        reading: np.ndarray,
        inputs: np.ndarray | None,
        time: float,
        guess: np.ndarray,
        guess_variance: np.ndarray,
    ) -> tuple[np.ndarray, np.ndarray]:
        """The members' mean and variance, one step later. The guess is the regression's."""
        modes = len(self._design.observation)
        guess = guess[:modes]
        guess_variance = guess_variance[:modes]
        rows = None if inputs is None else inputs[None]
        draws = self._rng.standard_normal((_MEMBERS, modes)) * np.sqrt(guess_variance)
        draws -= draws.mean(axis=0)
        if self._state is None or self._distance > _LOST_RATIO:
            start = Observed(np.zeros(1, int), np.zeros(1), guess[None], time, rows)
            state = self._dynamics.start(start, _MEMBERS, self._seed.spawn(1)[0])
            members = guess + draws
            self._distance = 0.0
        else:
            state = self._dynamics.advance(self._state, 1, rows)
            members = self._corrected(state.coefficients, reading, draws)
        self._state = state.with_coefficients(members)

        mean = members.mean(axis=0)
        variance = ((members - mean) ** 2).sum(axis=0) / (_MEMBERS - 1)
        ratio = ((mean - guess) ** 2).sum() / (variance + guess_variance).sum()
        self._distance += (ratio - self._distance) / _LOST_STEPS
        return mean, variance

    def _corrected(self, members: np.ndarray, reading: np.ndarray, draws: np.ndarray) -> np.ndarray:
        design = self._design
        known = np.flatnonzero(~np.isnan(reading))
        if not len(known):
            return members
        mean = members.mean(axis=0)
        anomalies = members - mean + design.jitter * draws
        members = mean + anomalies
        observation = design.observation[:, known]
        seen = anomalies @ observation
        noise = self._rng.standard_normal((_MEMBERS, len(reading))) @ self._noise_root[known].T
        surprise = (reading - design.offset)[known] + noise - noise.mean(axis=0)
        surprise -= members @ observation
        among_seen = seen.T @ seen + (_MEMBERS - 1) * design.noise[known][:, known]
        return members + surprise @ np.linalg.solve(among_seen, seen.T @ anomalies)
