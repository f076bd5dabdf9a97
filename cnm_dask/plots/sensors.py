"""Sensors: where they are, what each adds, and how well they give the state."""

from typing import Any

import numpy as np
import xarray as xr

from cnm_dask.docstrings import documented
from cnm_dask.errors import InputError, require_one_of
from cnm_dask.plots import _style as style
from cnm_dask.plots._style import Axes, Model, result_of
from cnm_dask.plots.painting import axis_of, fixed_indices, map_positions, paint, shown_part
from cnm_dask.store.run import Run

# The modes' values that are read to paint the fluctuation. More would not show.
_MOST_VALUES = 4_000_000
# The numbers of more sensors would cover each other.
_MOST_NUMBERED = 30
# A series is shown until it has crossed its mean so many times.
_MOST_CROSSINGS = 30


@documented
def sensor_places(model: Model, ax: Axes | None = None, *, variable: str | None = None) -> Axes:
    """The placed sensors, numbered in their order, on the fluctuation of their variable.

    In three dimensions, the slice through the first sensor is shown, and sensors outside it are
    hollow. The same goes for the components of a vector.

    Parameters
    ----------
    model : POD or CNM
        One on which `place_sensors` was called.
    {plot.ax}
    variable : str, optional
        The variable whose sensors to show. Default: that of the first sensor.

    {plot.returns_axes}

    {plot.examples_with_wave}
    >>> pod = cnm.POD().fit(wave)
    >>> places = pod.place_sensors(2)
    >>> cnm.plots.sensor_places(pod).get_title()
    'sensors in data'
    """
    run = result_of(model, "placement")
    variables = run.placement["variable"].values
    variable = str(variables[0]) if variable is None else variable
    require_one_of("variable with sensors", variable, dict.fromkeys(map(str, variables)))
    name = stored_name(run, variable)
    mean = run.mean[name]
    numbers = np.flatnonzero(variables == variable)
    flat_indices = run.placement["flat_index"].values[numbers]
    indices = np.unravel_index(flat_indices, mean.shape or 1)
    index = dict(zip(mean.dims, indices, strict=False))
    at = {dim: int(index[dim][0]) for dim in fixed_indices(mean, {})}

    def at_sensors(values: xr.DataArray) -> np.ndarray:
        points = {dim: xr.Variable("sensor", index[dim]) for dim in values.dims if dim in index}
        return values.variable.isel(points).values

    ax = style.axes_or_new(ax)
    fluctuation = _fluctuation(run, name, shown_part(mean, at, _MOST_VALUES // run.stored_modes))
    quantity = style.label(f"RMS of {variable}", mean.attrs.get("units"))
    plane = mean.isel(at).squeeze()
    if fluctuation.ndim == 0:
        raise InputError(f"{variable!r} is a single value, and has no places to show.")
    if (shown := map_positions(fluctuation)) and (positions := map_positions(plane)):
        image = paint(ax, *shown, fluctuation, cmap="Blues", vmin=0)
        ax.figure.colorbar(image, ax=ax, label=quantity)
        x, y = map(at_sensors, positions)
        ax.set(xlabel=style.label_of(shown[0]), ylabel=style.label_of(shown[1]))
    else:
        axis = axis_of(fluctuation, fluctuation.dims[0])
        ax.plot(axis, fluctuation, color=style.RECORD, lw=1)
        x = at_sensors(axis_of(plane, plane.dims[0]))
        y = np.interp(x, axis.sortby(axis), fluctuation.sortby(axis))
        ax.set(xlabel=style.label_of(axis), ylabel=quantity)

    is_shown = np.ones(len(numbers), bool)
    for dim, fixed in at.items():
        is_shown &= index[dim] == fixed
    faces = np.where(is_shown, style.MODEL, "white").tolist()
    ax.scatter(x, y, c=faces, edgecolors=style.MODEL, zorder=3, clip_on=False)
    look = {"boxstyle": "round,pad=0.1", "color": "white", "alpha": 0.7, "lw": 0}
    for number, point in zip(numbers[:_MOST_NUMBERED], zip(x, y, strict=True), strict=False):
        ax.annotate(number + 1, point, (4, 4), textcoords="offset points", size="small", bbox=look)
    title = "".join(f", {dim} index {fixed}" for dim, fixed in at.items())
    ax.set_title(style.label(f"sensors in {variable}{title}"), fontsize="medium")
    return ax


@documented
def sensor_count(model: Model, ax: Axes | None = None) -> Axes:
    """The error to expect from one reading of the first placed sensors, against their number.

    An estimate also uses past readings, and so often does better.

    Parameters
    ----------
    model : POD or CNM
        One on which `place_sensors` was called.
    {plot.ax}

    {plot.returns_axes}

    {plot.examples_with_wave}
    >>> pod = cnm.POD().fit(wave)
    >>> places = pod.place_sensors(2)
    >>> cnm.plots.sensor_count(pod).get_xlabel()
    'number of sensors'
    """
    placement = result_of(model, "placement").placement
    errors = np.sqrt((1 - np.append(0, placement["explained"])).clip(min=0))
    ax = style.axes_or_new(ax)
    marks = ".-" if len(errors) < style.FEW_POINTS else "-"
    ax.plot(errors, marks, color=style.MODEL, label="one reading")
    if left_out := 1 - placement.attrs["stored_share"]:
        ax.axhline(left_out**0.5, color=style.RECORD, ls=":", label="all stored modes")
    ax.set(xlabel="number of sensors", ylabel="RMS error / RMS fluctuation", ylim=(0, 1.05))
    ax.locator_params("x", integer=True)
    style.legend_above(ax)
    return ax


@documented
def sensor_estimate(
    model: Model, ax: Axes | None = None, *, name: str = "default", mode: int = 0
) -> Axes:
    """A coefficient of held-out snapshots, beside what the sensors estimated of it.

    The band reaches two spreads to each side, and should hold the truth most of the time. It has
    the mean width, while the spread of `estimate` may follow the state. Where an ensemble filter
    joins the regression, only the regression is shown, and `estimate` does better.

    Parameters
    ----------
    model : POD or CNM
        One on which `learn_sensors` was called.
    {plot.ax}
    name : str
        The name of the learned sensors.
    mode : int
        One of the three leading modes, counted from 0.

    {plot.returns_axes}

    {plot.examples_with_wave}
    >>> pod = cnm.POD().fit(wave)
    >>> sensors = pod.learn_sensors(wave[:, :2])
    >>> cnm.plots.sensor_estimate(pod).get_ylabel()
    'coefficient of mode 0'
    """
    run = result_of(model, "sensors")
    require_one_of("set of sensors", name, sorted(run.sensors))
    learned = run.sensors[name]
    require_one_of("leading mode", mode, range(learned.sizes["leading_mode"]))
    time = learned["held_out_time"].values
    truth, estimate, spread = (
        learned[f"held_out_{key}"].values[:, mode] for key in ("truth", "estimate", "spread")
    )
    # A stretch with too many swings would be drawn as a solid band.
    crossings = np.cumsum(np.diff(np.sign(truth - truth.mean()), prepend=0) != 0)
    shown = crossings <= _MOST_CROSSINGS
    time, truth, estimate, spread = (values[shown] for values in (time, truth, estimate, spread))
    ax = style.axes_or_new(ax)
    ax.plot(time, truth, color=style.RECORD, lw=1.3, label="truth")
    label = "regression, without the filter" if "filter_noise" in learned else "estimate"
    ax.plot(time, estimate, color=style.MODEL, lw=1.3, label=label)
    band = estimate - 2 * spread, estimate + 2 * spread
    ax.fill_between(time, *band, color=style.MODEL, alpha=0.2, lw=0, label="two mean spreads")
    ax.set(xlabel=style.label("time", run.clock.unit), ylabel=f"coefficient of mode {mode}")
    style.legend_above(ax)
    return ax


def stored_name(run: Run, variable: str) -> str:
    """The name in the results of a variable of the source."""
    layouts = run.source["fields"].items()
    return next(name for name, layout in layouts if layout["source_name"] == variable)


def _fluctuation(run: Run, name: str, part: dict[Any, Any]) -> xr.DataArray:
    """The root mean square in a part of a variable, as far as the stored modes hold it."""
    modes = run.modes[name].isel(part).compute()
    variance = np.tensordot(run.pod["energy"].values[: run.stored_modes], modes.values**2, 1)
    fluctuation = modes.isel(mode=0, drop=True).copy(data=np.sqrt(variance))
    # An axis without a coordinate is drawn by its indices, which thinning must not change.
    mean = run.mean[name]
    axes = {dim: axis_of(mean, dim).values[part[dim]] for dim in fluctuation.dims}
    return fluctuation.assign_coords(
        {dim: axis for dim, axis in axes.items() if mean[dim].dtype.kind != "f"}
    )
