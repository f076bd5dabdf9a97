"""A controller's law on the picture of the network."""

from typing import Protocol

import numpy as np
import pandas as pd

from cnm_dask.docstrings import documented
from cnm_dask.errors import InputError, require_one_of
from cnm_dask.plots import _style as style
from cnm_dask.plots._style import Axes, Model, result_of
from cnm_dask.plots.structure import network_graph


class HasLaw(Protocol):
    law: pd.DataFrame


@documented
def feedback_law(
    model: Model,
    controller: HasLaw,
    ax: Axes | None = None,
    *,
    name: str | None = None,
    modes: tuple[int, int] = (0, 1),
) -> Axes:
    """The network, with each cluster in the colour of the mean input that is chosen there.

    Parameters
    ----------
    {plot.model}
    controller : callable
        What the model's `controller` has returned.
    {plot.ax}
    name : str, optional
        The input to show. Default: the first.
    {plot.modes}

    {plot.returns_axes}

    Examples
    --------
    >>> import numpy as np, xarray as xr, cnm_dask as cnm
    >>> push = np.random.default_rng(0).uniform(-1, 1, 200)
    >>> level = np.convolve(push, 0.5 ** np.arange(60))[:200]
    >>> record = xr.Dataset({"level": ("time", level), "push": ("time", push)})
    >>> model = cnm.CNM(3, dynamics="local", inputs="push").fit(record)
    >>> cnm.plots.feedback_law(model, model.controller(0, horizon=1)).get_xlabel()
    'mode 0'
    """
    run = result_of(model, "driven")
    law = controller.law
    if len(law) != run.clusters.sizes["cluster"]:
        raise InputError("This controller belongs to another model. Pass the one that made it.")
    name = law.columns[0] if name is None else name
    require_one_of("input", name, law.columns)
    ax = network_graph(run, ax, modes=modes)
    x, y = np.asarray(ax.collections[-1].get_offsets()).T
    values = law[name].to_numpy()
    area = 70 if len(law) <= style.FEW_NODES else 30
    dots = ax.scatter(x, y, c=values, s=area, edgecolors="black", lw=0.5, zorder=3)
    if values.min() < 0 < values.max():
        dots.set(cmap="RdBu_r", clim=(-abs(values).max(), abs(values).max()))
    ax.figure.colorbar(dots, ax=ax, label=style.label(f"mean of {name}"))
    return ax
