"""Kolmogorov flow: incompressible, periodic on [0, 2 pi)^2, driven by the force (sin(n y), 0).

The solver advances the Fourier coefficients of the vorticity w = dv/dx - du/dy, which obeys

    dw/dt = -(u dw/dx + v dw/dy) + (1 / Re) laplace(w) - n cos(n y).

For the wave (kx, ky), the advection term is (kx^2 - ky^2) F[u v] + kx ky F[v^2 - u^2], where F is
the Fourier transform. So each evaluation needs two transforms to the grid, and two back.
"""

from math import ceil

import numpy as np
import xarray as xr
from scipy.fft import irfft2, rfft2

from cnm_dask.errors import require_integer, require_seed, require_steps
from cnm_dask.runtime.blas import one_blas_thread
from cnm_dask.runtime.limits import require_memory_for
from cnm_dask.runtime.progress import report_progress

# RK4 is stable while the step times the fastest advection rate stays below this.
_RK4_LIMIT = 2.8
# The flow's speeds stay below about this.
_TOP_SPEED = 5
# The time that the flow gets to forget its random start. More costs time before the first snapshot.
_SPIN_UP = 40.0
# Along each side. The work grows with the cube, and a finer grid is most likely a slip.
_MOST_POINTS = 2048


class KolmogorovSolver:
    """Pseudo-spectral in the vorticity, with the 2/3 rule and an integrating-factor RK4 step."""

    def __init__(self, points: int = 48, reynolds: float = 40.0, wavenumber: int = 4) -> None:
        self.axis = np.arange(points) * 2 * np.pi / points
        self.viscosity = 1 / reynolds
        self.force = np.sin(wavenumber * self.axis)[:, None] * np.ones(points)
        ky = np.fft.fftfreq(points, 1 / points)[:, None]
        kx = np.fft.rfftfreq(points, 1 / points)[None, :]
        self._k_squared = kx**2 + ky**2
        # The 2/3 rule drops the waves that products would alias. The mean vorticity is zero.
        cutoff = points / 3
        self._is_resolved = (np.abs(kx) < cutoff) & (np.abs(ky) < cutoff) & (self._k_squared > 0)
        to_streamfunction = self._is_resolved / np.maximum(self._k_squared, 1)
        self._to_velocity = np.stack([1j * ky * to_streamfunction, -1j * kx * to_streamfunction])
        self.largest_step = _RK4_LIMIT / (_TOP_SPEED * points / 3)

        # Steps work on the resolved waves alone.
        rows, columns = np.ix_(self._is_resolved.any(axis=1), self._is_resolved.any(axis=0))
        self._waves = (rows, columns)
        self._waves_to_velocity = self._to_velocity[:, rows, columns].copy()
        advection_factors = np.stack([kx**2 - ky**2, kx * ky])
        self._advection_factors = advection_factors[:, rows, columns].astype(complex)
        self._forcing = (-1j * ky * rfft2(self.force))[self._waves]

        # They are so few that products with small matrices transform them faster than FFTs would.
        self._forward_y = np.exp(-1j * ky[rows.ravel()] * self.axis)
        forward_x = np.exp(-1j * self.axis[:, None] * kx[:, columns.ravel()])
        # Its columns are real and imaginary parts in turn, so that the products are real.
        self._forward_x = np.ascontiguousarray(forward_x).view(float)
        # Each wave stands for -kx too, except that of kx = 0 in the first two columns.
        multiplicity = np.where(np.arange(self._forward_x.shape[1]) < 2, 1, 2)
        self._backward_y = self._forward_y.conj().T.copy()
        self._backward_x = (self._forward_x * multiplicity / points**2).T.copy()

    def random_state(self, seed: int) -> np.ndarray:
        """The Fourier coefficients of a vorticity that is white noise."""
        noise = np.random.default_rng(seed).standard_normal(self.force.shape)
        return rfft2(noise) * self._is_resolved

    def velocity(self, vorticity: np.ndarray) -> np.ndarray:
        """(component, y, x), from the vorticity's Fourier coefficients."""
        return irfft2(self._to_velocity * vorticity, self.force.shape)

    def without_drift(self, vorticity: np.ndarray) -> np.ndarray:
        """The same flow, shifted along x so that its longest wave in x has phase zero."""
        phase = np.angle(vorticity[0, 1])
        kx = np.arange(vorticity.shape[1])
        return vorticity * np.exp(-1j * phase * kx)

    def budget(self, vorticity: np.ndarray) -> tuple[float, float, float]:
        """Energy E, input I and dissipation D per unit area, for which dE/dt = I - D."""
        u, v = self.velocity(vorticity)
        enstrophy = np.mean(irfft2(vorticity, self.force.shape) ** 2)
        energy = np.mean(u**2 + v**2) / 2
        power_input = np.mean(u * self.force)
        return energy, power_input, self.viscosity * enstrophy

    def advance(self, vorticity: np.ndarray, duration: float) -> np.ndarray:
        """The vorticity's Fourier coefficients after `duration`."""
        steps = max(1, ceil(duration / self.largest_step))
        dt = duration / steps
        # Viscosity is integrated exactly: it damps each wave by this factor in half a step.
        decay = np.exp(-self.viscosity * self._k_squared[self._waves] * dt / 2).astype(complex)
        waves = vorticity[self._waves]
        for _ in range(steps):
            midway = decay * waves
            slope1 = decay * self._rate(waves)
            slope2 = self._rate(midway + dt / 2 * slope1)
            slope3 = self._rate(midway + dt / 2 * slope2)
            slope4 = self._rate(decay * (midway + dt * slope3))
            waves = decay * (midway + dt / 6 * (slope1 + 2 * (slope2 + slope3))) + dt / 6 * slope4
        vorticity = np.zeros_like(vorticity)
        vorticity[self._waves] = waves
        return vorticity

    def _rate(self, waves: np.ndarray) -> np.ndarray:
        """The rate of change of the resolved waves by advection and forcing."""
        velocity_waves = self._waves_to_velocity * waves
        u, v = (self._backward_y @ velocity_waves).view(float) @ self._backward_x
        products = np.array([u * v, v * v - u * u])
        product_waves = self._forward_y @ (products @ self._forward_x).view(complex)
        terms = self._advection_factors * product_waves
        return self._forcing + terms[0] + terms[1]


@one_blas_thread()
def kolmogorov_flow(
    snapshots: int = 1500, dt: float = 0.4, *, points: int = 48, random_state: int = 0
) -> xr.Dataset:
    """Snapshots of a chaotic two-dimensional flow, solved here.

    The incompressible flow is periodic on [0, 2 pi)^2 and driven by the force (sin 4y, 0) at
    Re = 40. The first 40 time units are left out. The flow drifts freely along x, so that a state
    would hardly ever recur, and the snapshots are therefore taken in a frame that moves with it.
    Chaos amplifies rounding, so another machine gives another path with the same statistics.

    Parameters
    ----------
    snapshots : int
        Their number.
    dt : float
        The time between them. The solver takes smaller steps.
    points : int
        The grid points along each axis.
    random_state : int
        The seed of the initial noise.

    Returns
    -------
    xarray.Dataset
        The velocities `u(time, y, x)` and `v(time, y, x)`, in single precision.

    Examples
    --------
    >>> import cnm_dask as cnm
    >>> cnm.systems.kolmogorov_flow(5, dt=1.0, points=24)["u"].shape
    (5, 24, 24)
    """
    require_integer("snapshots", snapshots)
    require_integer("points", points, maximum=_MOST_POINTS)
    require_memory_for("snapshots", snapshots, bytes_each=8 * points**2)
    if np.isscalar(random_state):  # and not one of NumPy's generators
        require_seed(random_state)
    solver = KolmogorovSolver(points)
    require_steps("dt", np.asarray(dt).item(), solver.largest_step)
    vorticity = solver.advance(solver.random_state(random_state), _SPIN_UP)
    velocity = np.empty((2, snapshots, points, points), dtype=np.float32)
    for index in range(snapshots):
        report_progress("Kolmogorov flow", index / snapshots)
        velocity[:, index] = solver.velocity(solver.without_drift(vorticity))
        vorticity = solver.advance(vorticity, dt)
    report_progress("Kolmogorov flow", 1.0)
    dims = ("time", "y", "x")
    return xr.Dataset(
        {
            "u": (dims, velocity[0], {"long_name": "velocity along the force"}),
            "v": (dims, velocity[1], {"long_name": "velocity across the force"}),
        },
        coords={"time": np.arange(snapshots) * dt, "y": solver.axis, "x": solver.axis},
    )
