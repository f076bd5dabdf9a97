"""Draws the README's picture from the demo's run. After `make demo`: python docs/picture.py"""

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr

import cnm_dask as cnm

TIMES, POINTS = [1000, 2000, 3000], 128


def vorticity(snapshot):
    """dv/dx - du/dy. The flow is periodic, so its Fourier series gives that on a finer grid."""
    size = snapshot.sizes["x"]
    u, v = (np.fft.fftshift(np.fft.fft2(snapshot[name], norm="forward")) for name in "uv")
    k = np.arange(size) - size // 2
    waves = np.pad(1j * (k * v - k[:, None] * u), (POINTS - size) // 2)
    return np.fft.ifft2(np.fft.ifftshift(waves), norm="forward").real


model = cnm.CNM.load("cnm-demo/run.zarr")
sides = {
    "Record: solved from the Navier-Stokes equations": xr.open_zarr("cnm-demo/kolmogorov.zarr"),
    "Simulation: new fields from the model": model.reconstruct(model.simulate()).isel(member=0),
}
figure = plt.figure(figsize=(12, 2.55), layout="constrained")
for side, (title, fields) in zip(figure.subfigures(1, 2, wspace=0.04), sides.items(), strict=True):
    side.suptitle(title)
    for ax, time in zip(side.subplots(1, len(TIMES)), TIMES, strict=True):
        ax.imshow(vorticity(fields.sel(time=time)), cmap="RdBu_r", clim=(-7, 7), origin="lower")
        ax.set(xticks=[], yticks=[], xlabel=f"vorticity at t = {time}")
figure.savefig("docs/demo.png", dpi=90, metadata={"Software": None})
