"""Kolmogorov flow: incompressible, periodic on [0, 2 pi)^2, driven by the force (sin(n y), 0)."""

from math import ceil

import numpy as np
import xarray as xr
from scipy.fft import irfft2, rfft2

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
        # The advection term needs only the products u v and v^2 - u^2.
        self._of_products = np.stack([(ky**2 - kx**2) * kept, kx * ky * kept])
        self._forcing = -1j * ky * rfft2(self.force)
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
        half = np.exp(-self.viscosity * self._k_squared * h / 2)
        for _ in range(steps):
            midway = half * vorticity
            a = half * self._rate(vorticity)
            b = self._rate(midway + h / 2 * a)
            c = self._rate(midway + h / 2 * b)
            d = self._rate(half * (midway + h * c))
            vorticity = half * (midway + h / 6 * (a + 2 * (b + c))) + h / 6 * d
        return vorticity

    def _rate(self, vorticity: np.ndarray) -> np.ndarray:
        u, v = self.velocity(vorticity)
        terms = self._of_products * rfft2(np.stack([u * v, v * v - u * u]))
        return self._forcing - terms[0] + terms[1]


def kolmogorov_flow(
    snapshots: int = 1500, dt: float = 0.4, *, points: int = 48, random_state: int = 0
) -> xr.Dataset:
    """Velocity snapshots u and v (time, y, x) at Re = 40 and wavenumber 4, after a spin-up.

    The flow drifts freely along x, so that a state would hardly ever recur. The snapshots are
    taken in a frame that moves with it.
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
