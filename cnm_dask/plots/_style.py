"""What all plots share."""

from typing import TYPE_CHECKING, Any, Protocol

import xarray as xr

from cnm_dask.errors import InputError
from cnm_dask.store.run import Run

# Matplotlib is loaded only to draw: every command imports this package for its summary.
if TYPE_CHECKING:
    from matplotlib.axes import Axes
else:
    Axes = Any

RECORD, MODEL, NETWORK, FIRST_ORDER, MARKOV = "black", "#d55e00", "#009e73", "#0072b2", "#999999"
_CURES = {
    "": "Fit a CNM.",
    "composites": "Call composite first.",
    "control": "It is no CNMc prediction. Use plots.autocorrelation.",
    "selection": 'Call select, or fit with "auto".',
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
        raise InputError(f"This result has no {group} to plot. {_CURES.get(group, _CURES[''])}")
    return run


def axes_or_new(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt

    return plt.subplots(layout="constrained")[1]


def label(name: Any, units: Any = "") -> str:
    """Text from a user's file must not be read as mathematics."""
    return (f"{name} [{units}]" if units else str(name)).replace("$", r"\$")


def label_of(array: xr.DataArray) -> str:
    return label(array.attrs.get("long_name", array.name), array.attrs.get("units"))


def draw_members(ax: Axes, curves: xr.DataArray, colour: str, name: str) -> None:
    """The members' median, in a band that holds them all."""
    x = curves[curves.dims[-1]]
    ax.fill_between(x, curves.min("member"), curves.max("member"), color=colour, alpha=0.2, lw=0)
    ax.plot(x, curves.median("member"), color=colour, lw=1.3, label=name)


def legend_above(ax: Axes) -> None:
    names = ax.get_legend_handles_labels()[1]
    columns = 4 if len(names) <= 4 and len("".join(names)) < 36 else 3
    look: Any = {"frameon": False, "fontsize": "small", "columnspacing": 1.2}
    ax.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=columns, **look)
    ax.yaxis.get_offset_text().set_horizontalalignment("right")  # out of the legend's way
