"""Kolmogorov flow: incompressible, periodic on [0, 2 pi)^2, driven by the force (sin(n y), 0)."""

from math import ceil

import numpy as np
import xarray as xr
from scipy.fft import irfft2, rfft2

from cnm_dask.runtime.blas import one_blas_thread
from cnm_dask.runtime.progress import report_progress


class KolmogorovSolver:
    """Pseudo-spectral in the vorticity, with the 2/3 rule and an integrating-factor RK4 step."""

    def __init__(self, points: int = 48, reynolds: float = 40.0, wavenumber: int = 4) -> None:
        self.axis = np.arange(points) * 2 * np.pi / points
        self.viscosity = 1 / reynolds
        self.force = np.sin(wavenumber * self.axis)[:, None] * np.ones(points)
        ky = np.fft.fftfreq(points, 1 / points)[:, None]
        kx = np.fft.rfftfreq(points, 1 / points)[None, :]
        self._k_squared = kx**2 + ky**2
        kept = (np.abs(kx) < points / 3) & (np.abs(ky) < points / 3) & (self._k_squared > 0)
        inverse = kept / np.maximum(self._k_squared, 1)
        self._kept = kept
        self._to_velocity = np.stack([1j * ky * inverse, -1j * kx * inverse])
        # Steps work on the waves that the 2/3 rule keeps. They are so few that products with small
        # matrices transform them faster than FFTs would.
        rows, columns = self._waves = np.ix_(kept.any(axis=1), kept.any(axis=0))
        self._moving = self._to_velocity[:, rows, columns].copy()
        # The advection term needs only the products u v and v^2 - u^2.
        self._of_products = np.stack([kx**2 - ky**2, kx * ky])[:, rows, columns].astype(complex)
        self._forcing = (-1j * ky * rfft2(self.force))[self._waves]
        along_y = np.exp(-1j * ky[rows.ravel()] * self.axis)
        along_x = np.exp(-1j * self.axis[:, None] * kx[:, columns.ravel()])
        along_x = np.ascontiguousarray(along_x).view(float)  # real and imaginary parts in turn
        counted = np.where(np.arange(along_x.shape[1]) < 2, 1, 2)  # each wave stands for -kx too
        self._forward = along_y, along_x
        self._backward = along_y.conj().T.copy(), (along_x * counted / points**2).T.copy()
        # RK4 is stable up to 2.8 over the fastest advection rate; speeds stay below about 5.
        self.largest_step = 2.8 / (5 * points / 3)

    def random_state(self, seed: int) -> np.ndarray:
        noise = np.random.default_rng(seed).standard_normal(self.force.shape)
        return rfft2(noise) * self._kept

    def velocity(self, vorticity: np.ndarray) -> np.ndarray:
        """(component, y, x), from the vorticity's Fourier coefficients."""
        return irfft2(self._to_velocity * vorticity, self.force.shape)

    def without_drift(self, vorticity: np.ndarray) -> np.ndarray:
        """The same flow, shifted along x so that its longest wave in x has phase zero."""
        return vorticity * np.exp(-1j * np.angle(vorticity[0, 1]) * np.arange(vorticity.shape[1]))

    def budget(self, vorticity: np.ndarray) -> tuple[float, float, float]:
        """Energy E, input I and dissipation D per unit area, for which dE/dt = I - D."""
        u, v = self.velocity(vorticity)
        enstrophy = np.mean(irfft2(vorticity, self.force.shape) ** 2)
        return np.mean(u**2 + v**2) / 2, np.mean(u * self.force), self.viscosity * enstrophy

    def advance(self, vorticity: np.ndarray, duration: float) -> np.ndarray:
        steps = max(1, ceil(duration / self.largest_step))
        h = duration / steps
        half = np.exp(-self.viscosity * self._k_squared[self._waves] * h / 2).astype(complex)
        waves = vorticity[self._waves]
        for _ in range(steps):
            midway = half * waves
            a = half * self._rate(waves)
            b = self._rate(midway + h / 2 * a)
            c = self._rate(midway + h / 2 * b)
            d = self._rate(half * (midway + h * c))
            waves = half * (midway + h / 6 * (a + 2 * (b + c))) + h / 6 * d
        vorticity = np.zeros_like(vorticity)
        vorticity[self._waves] = waves
        return vorticity

    def _rate(self, waves: np.ndarray) -> np.ndarray:
        along_y, along_x = self._backward
        u, v = (along_y @ (self._moving * waves)).view(float) @ along_x
        along_y, along_x = self._forward
        products = np.array([u * v, v * v - u * u])
        terms = self._of_products * (along_y @ (products @ along_x).view(complex))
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
    solver = KolmogorovSolver(points)
    vorticity = solver.advance(solver.random_state(random_state), 40.0)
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
