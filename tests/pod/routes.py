"""Small records on the routes that large ones take."""

import numpy as np

from cnm_dask.pod import routes


def power_law(snapshots, size, slope):
    """Its energies are size * k^-slope."""
    rng, rank = np.random.default_rng(0), min(snapshots - 1, size)
    left = rng.standard_normal((snapshots, rank))
    left = np.linalg.qr(left - left.mean(axis=0))[0] * np.arange(1, rank + 1) ** (-slope / 2)
    return np.sqrt(snapshots * size) * left @ np.linalg.qr(rng.standard_normal((size, rank)))[0].T


def force_route(monkeypatch, route):
    """The shape alone decides between "gram" and "covariance"."""
    if route == "bands":
        monkeypatch.setattr(routes, "GRAM_TILE_BYTES", 80_000)
    if route == "krylov":
        monkeypatch.setattr(routes, "driver_memory", lambda: 1000)
    else:
        bias = -np.inf if route == "krylov, then exact" else np.inf
        monkeypatch.setattr(routes, "_WORTH_ITERATING", bias)
