"""What all plots share."""

from typing import TYPE_CHECKING, Any, Protocol

import numpy as np
import xarray as xr

from cnm_dask.errors import InputError
from cnm_dask.store.run import Run

# Matplotlib is loaded only to draw: every command imports this package for its summary.
if TYPE_CHECKING:
    from matplotlib.axes import Axes
else:
    Axes = Any

# The same thing has the same colour in every plot.
RECORD = "black"
MODEL = "#d55e00"
NETWORK = "#009e73"
FIRST_ORDER = "#0072b2"
MARKOV = "#999999"

# From so many points on, full-sized markers on a line would touch.
FEW_POINTS = 50
# Markers shrink for more clusters than this, or they would hide the arrows between them.
FEW_NODES = 100
# A legend of up to four names fits on one row if they have fewer characters than this in all.
_ROW_CHARACTERS = 36
# What to do if a run lacks the group that a plot shows.
_CURES = {
    "composites": "Call composite first.",
    "control": "It is no CNMc prediction. Use plots.autocorrelation.",
    "driven": "It has no inputs. Fit a CNM with `inputs=`.",
    "placement": "Call place_sensors first.",
    "selection": 'Call select, or fit with "auto".',
    "sensors": "Call learn_sensors first.",
    "skill": "Call skill first.",
}


class Fitted(Protocol):
    @property
    def _fitted(self) -> Run: ...


Model = Fitted | Run


def result_of(model: Model, group: str = "validation") -> Run:
    """The run to draw, which must have the group that the plot shows."""
    run = model if isinstance(model, Run) else model._fitted
    if not getattr(run, group):
        cure = _CURES.get(group, "Fit a CNM.")
        raise InputError(f"This result has no {group} to plot. {cure}")
    return run


def axes_or_new(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt

    return plt.subplots(layout="constrained")[1]


def label(name: Any, units: Any = "") -> str:
    """A name with its units. Dollar signs from a user's file must not be read as mathematics."""
    return (f"{name} [{units}]" if units else str(name)).replace("$", r"\$")


def label_of(array: xr.DataArray) -> str:
    return label(array.attrs.get("long_name", array.name), array.attrs.get("units"))


def draw_members(ax: Axes, curves: xr.DataArray, colour: str, name: str) -> None:
    """The members' median, in a band that holds them all."""
    x = curves[curves.dims[-1]]
    ax.fill_between(x, curves.min("member"), curves.max("member"), color=colour, alpha=0.2, lw=0)
    ax.plot(x, curves.median("member"), color=colour, lw=1.3, label=name)


def draw_arrows(ax: Axes, starts: np.ndarray, legs: np.ndarray, **look: Any) -> None:
    """An arrow from each start to that start plus its leg. Both have rows (x, y) in data units."""
    ax.quiver(*starts.T, *legs.T, angles="xy", scale_units="xy", scale=1, **look)


def legend_above(ax: Axes) -> None:
    names = ax.get_legend_handles_labels()[1]
    fits_one_row = len(names) <= 4 and len("".join(names)) < _ROW_CHARACTERS
    ax.legend(
        loc="lower left",
        bbox_to_anchor=(0, 1),
        ncols=4 if fits_one_row else 3,
        frameon=False,
        fontsize="small",
        columnspacing=1.2,
    )
    ax.yaxis.get_offset_text().set_horizontalalignment("right")  # out of the legend's way
