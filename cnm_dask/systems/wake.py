"""A wake with two actuators, as the Ginzburg-Landau equation for a complex amplitude A(x, t).

    dA/dt = -U dA/dx + g d2A/dx2 + (m - k x^2) A - (1 + i c) |A|^2 A + actuators + noise

Waves grow where m > k x^2, while the stream U carries them off. The leading linear mode has the
eigenvalue m - U^2 / (4 g) - sqrt(k g), so m follows from the wanted growth rate. A step alternates
between the linear and the cubic part, each of which is solved exactly.
"""

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from cnm_dask.errors import InputError, require_integer, require_seed, require_size
from cnm_dask.runtime.limits import require_memory_for

# The grid is periodic, and so long that waves have died out before they come round.
_X = np.linspace(-20.0, 28.0, 64, endpoint=False)
# U, g, k and c. With these, the wake sheds once in about fourteen steps.
_STREAM = 2.0
_DIFFUSION = 1 - 1j
_CONFINEMENT = 0.005
_DETUNING = 0.5
# The jets lie within the shedding. From further upstream they act late, which makes feedback frail.
_PLACES = np.array([0.0, 6.0])
_STRENGTH = 0.2
# The noise enters upstream of both, as turbulence in the oncoming stream does.
_NOISE_PLACE = -12.0
# Actuators and noise act through Gaussians with this standard deviation, two grid cells.
_WIDTH = 1.5
# Parts of a step. More follow the equation more closely, and take longer.
_SUBSTEPS = 2
# The steps in which a small disturbance grows into shedding, before the first snapshot.
_SPIN_UP = 200
_DISTURBANCE = 0.01
# A random input is held for so many steps on average, which puts its power near the shedding.
_MEAN_HOLD = 4


class Wake:
    r"""An example plant: a wake that sheds waves, with two jets that can calm it.

    The model is the Ginzburg-Landau equation. Its steady state :math:`A = 0` is unstable if
    `growth` is positive. A snapshot is the real part of :math:`A` at 64 points, which stands for
    the velocity across the wake's axis. Snapshots are one time unit apart.

    .. math:: \partial_t A = -2 \, \partial_x A + (1 - i) \, \partial_x^2 A + (\mu - x^2 / 200) A
        - (1 + i / 2) |A|^2 A + \sum_j b_j(t) \, s_j(x) + \text{noise}

    The jets :math:`b_j` act at :math:`x = 0` and :math:`6`, and are meant for values from -1 to
    1. The plant keeps its state, so each call goes on where the last one ended.

    Parameters
    ----------
    growth : float, default 0.05
        The rate at which a small wave grows, which sets :math:`\mu`. Shedding begins at 0.
    noise : float, default 0.0002
        The strength of random disturbances upstream, which the wake amplifies greatly. With 0,
        the plant is deterministic.
    random_state : int, default 0
        The seed of the disturbances and of random inputs.

    Examples
    --------
    >>> import cnm_dask as cnm
    >>> plant = cnm.systems.Wake()
    >>> dict(plant.record(500).sizes)
    {'time': 500, 'x': 64, 'jet': 2}
    """

    def __init__(self, growth: float = 0.05, *, noise: float = 2e-4, random_state: int = 0) -> None:
        require_size("growth", growth)
        require_size("noise", noise)
        require_seed(random_state)
        self._rng = np.random.default_rng(random_state)
        self._propagator, response = _linear_substep(growth)
        self._jets = _STRENGTH * _gaussians(_PLACES) @ response.T
        self._gust = noise * response @ _gaussians(_NOISE_PLACE)
        self._amplitude = _DISTURBANCE * self._rng.standard_normal() * _gaussians(0.0) + 0j
        self._time = -_SPIN_UP
        self.record(_SPIN_UP, inputs=0)

    def step(self, inputs: ArrayLike = 0) -> np.ndarray:
        """Advance by one time unit, as a feedback loop does.

        Parameters
        ----------
        inputs : array_like, default 0
            The value of each jet during the step, or one value for both.

        Returns
        -------
        numpy.ndarray
            The snapshot at the end of the step.

        Examples
        --------
        >>> import cnm_dask as cnm
        >>> cnm.systems.Wake().step([1, -0.5]).shape
        (64,)
        """
        return self._advance(_checked(inputs, _PLACES.shape))

    def record(self, snapshots: int = 4000, inputs: ArrayLike | None = None) -> xr.Dataset:
        """Advance by many steps under inputs that do not depend on the state.

        Parameters
        ----------
        snapshots : int, default 4000
            The number of steps.
        inputs : array_like, optional
            A row for each step, or a constant. By default, each jet jumps to a random value from
            -1 to 1 at random times, every fourth step on average.

        Returns
        -------
        xarray.Dataset
            The velocity `v(time, x)`, and the inputs `b(time, jet)` that acted up to each time.

        Examples
        --------
        >>> import cnm_dask as cnm
        >>> record = cnm.systems.Wake().record(3, inputs=[1, 0])
        >>> record["b"].values.tolist()
        [[1.0, 0.0], [1.0, 0.0], [1.0, 0.0]]
        """
        require_integer("snapshots", snapshots)
        require_memory_for("snapshots", snapshots, bytes_each=2 * _X.nbytes)
        if inputs is None:
            inputs = self._random_inputs(snapshots)
        rows = _checked(inputs, (snapshots, len(_PLACES)))
        time = self._time + np.arange(float(snapshots))
        velocity = np.array([self._advance(row) for row in rows])
        variables = {
            "v": (("time", "x"), velocity, {"long_name": "velocity across the wake"}),
            "b": (("time", "jet"), rows, {"long_name": "strength of the jet"}),
        }
        return xr.Dataset(variables, {"time": time, "x": _X})

    def _advance(self, inputs: np.ndarray) -> np.ndarray:
        forcing = inputs @ self._jets + self._rng.standard_normal() * self._gust
        amplitude = _saturated(self._amplitude, 0.5 / _SUBSTEPS)
        for remaining in reversed(range(_SUBSTEPS)):
            amplitude = self._propagator @ amplitude + forcing
            amplitude = _saturated(amplitude, (1.0 if remaining else 0.5) / _SUBSTEPS)
        self._amplitude = amplitude
        self._time += 1
        return amplitude.real.copy()

    def _random_inputs(self, steps: int) -> np.ndarray:
        shape = (steps, len(_PLACES))
        jumps = self._rng.random(shape) < 1 / _MEAN_HOLD
        levels = self._rng.uniform(-1, 1, (steps + 1, len(_PLACES)))
        return np.take_along_axis(levels, jumps.cumsum(axis=0), axis=0)


def _linear_substep(growth: float) -> tuple[np.ndarray, np.ndarray]:
    """The matrices that take the amplitude, and a constant forcing, to the end of a substep."""
    from scipy.linalg import circulant, expm

    peak = growth + (_STREAM**2 / (4 * _DIFFUSION) + np.sqrt(_CONFINEMENT * _DIFFUSION)).real
    wavenumbers = 2 * np.pi * np.fft.fftfreq(len(_X), _X[1] - _X[0])
    transport = circulant(np.fft.ifft(-1j * _STREAM * wavenumbers - _DIFFUSION * wavenumbers**2))
    operator = transport + np.diag(peak - _CONFINEMENT * _X**2)
    propagator = expm(operator / _SUBSTEPS)
    return propagator, np.linalg.solve(operator, propagator - np.eye(len(_X)))


def _saturated(amplitude: np.ndarray, duration: float) -> np.ndarray:
    """The amplitude after the cubic term alone has acted for so long."""
    decay = np.log1p(2 * duration * abs(amplitude) ** 2) / 2
    return amplitude * np.exp(-(1 + 1j * _DETUNING) * decay)


def _gaussians(places: np.ndarray | float) -> np.ndarray:
    return np.exp(-((np.subtract.outer(places, _X) / _WIDTH) ** 2) / 2)


def _checked(inputs: ArrayLike, shape: tuple[int, ...]) -> np.ndarray:
    try:
        rows = np.broadcast_to(np.asarray(inputs, float), shape).copy()
    except ValueError as error:
        raise InputError(f"Give the wake inputs of the shape {shape}, or a constant.") from error
    if not np.isfinite(rows).all():
        raise InputError("The wake's inputs hold NaN or infinity. Give a number for each jet.")
    return rows
