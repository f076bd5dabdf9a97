"""Stored fields: a line in 1-D, a map in 2-D, a slice in 3-D, and points on a mesh."""

import xarray as xr

from cnm_dask.docstrings import documented
from cnm_dask.errors import require_one_of
from cnm_dask.plots import _style as style
from cnm_dask.plots._style import Axes, Model, result_of
from cnm_dask.plots.painting import (
    Slice,
    axis_of,
    colour_scale,
    fixed_indices,
    map_positions,
    paint,
    shown_part,
)

# About the pixels of a figure's axes. More points would take longer to draw, and not show.
_MOST_POINTS = 200_000


@documented
def mean_field(
    model: Model, ax: Axes | None = None, *, variable: str | None = None, at: Slice = None
) -> Axes:
    """The time mean of one variable.

    It is drawn as a line in one dimension, as a map in two, as a slice in three, and as points
    where a mesh has `x` and `y` coordinates. A large field is thinned.

    Parameters
    ----------
    {plot.pod.model, plot.ax, plot.variable, plot.at}

    {plot.returns_axes}

    {plot.examples_with_wave}
    >>> cnm.plots.mean_field(cnm.POD().fit(wave)).get_title()
    'mean'
    """
    return _draw(result_of(model, "mean").mean, variable, at, ax, "mean")


@documented
def mode_field(
    model: Model,
    ax: Axes | None = None,
    *,
    mode: int = 0,
    variable: str | None = None,
    at: Slice = None,
) -> Axes:
    """One spatial POD mode, drawn as `mean_field` draws the mean.

    Parameters
    ----------
    {plot.pod.model, plot.ax}
    mode : int
        One of the stored modes, counted from 0.
    {plot.variable, plot.at}

    {plot.returns_axes}

    {plot.examples_with_wave}
    >>> cnm.plots.mode_field(cnm.POD().fit(wave), mode=1).get_title()
    'mode 1'
    """
    modes = result_of(model, "mean").modes
    require_one_of("stored mode", mode, range(modes.sizes.get("mode", 0)))
    return _draw(modes.isel(mode=mode), variable, at, ax, f"mode {mode}")


@documented
def centroid_field(
    model: Model,
    ax: Axes | None = None,
    *,
    cluster: int = 0,
    variable: str | None = None,
    at: Slice = None,
    anomaly: bool = False,
) -> Axes:
    """The mean of one cluster's snapshots, drawn as `mean_field` draws the mean.

    Parameters
    ----------
    {plot.model, plot.ax}
    cluster : int
        The cluster, counted from 0.
    {plot.variable, plot.at}
    anomaly : bool
        Subtract the time mean, which often hides what sets a cluster apart.

    {plot.returns_axes}

    {plot.examples_with_wave}
    >>> cnm.plots.centroid_field(cnm.CNM(4).fit(wave), cluster=2, anomaly=True).get_title()
    'centroid 2 less the mean'
    """
    run = result_of(model)
    require_one_of("cluster", cluster, range(run.centroids.sizes["cluster"]))
    centroid = run.centroids.isel(cluster=cluster)
    if anomaly:
        return _draw(centroid, variable, at, ax, f"centroid {cluster} less the mean", run.mean)
    return _draw(centroid, variable, at, ax, f"centroid {cluster}")


def _draw(
    fields: xr.Dataset,
    variable: str | None,
    at: Slice,
    ax: Axes | None,
    title: str,
    subtracted: xr.Dataset | None = None,
) -> Axes:
    """Draw one of the fields as a bar, a line or a map. Only the shown part is read."""
    if variable is None:
        variable = min(map(str, fields))
    require_one_of("variable", variable, fields.data_vars)
    ax = style.axes_or_new(ax)
    part = shown_part(fields[variable], at, _MOST_POINTS)
    field = fields[variable].isel(part).compute()
    if subtracted:
        field = field.copy(data=field.values - subtracted[variable].isel(part).values)
    for dim, index in fixed_indices(fields[variable], at or {}).items():
        title += f", {dim} index {index}"
    ax.set_title(style.label(title), fontsize="medium")

    positions = map_positions(field)
    if field.ndim == 0:
        ax.bar([style.label(variable)], [float(field)], color=style.RECORD)
        ax.set_ylabel(style.label_of(field))
    elif positions is None:
        _draw_line(ax, field)
    else:
        _draw_map(ax, *positions, field)
    return ax


def _draw_line(ax: Axes, field: xr.DataArray) -> None:
    x = axis_of(field, field.dims[0])
    ax.plot(x, field, ".-" if field.size < style.FEW_POINTS else "-", color=style.RECORD, lw=1)
    ax.set(xlabel=style.label_of(x), ylabel=style.label_of(field))
    if x.dtype.kind in "iu":
        ax.locator_params("x", integer=True)


def _draw_map(ax: Axes, x: xr.DataArray, y: xr.DataArray, field: xr.DataArray) -> None:
    colours = colour_scale(float(field.min()), float(field.max()))
    image = paint(ax, x, y, field, **colours)
    ax.figure.colorbar(image, ax=ax, label=style.label_of(field))
    ax.set(xlabel=style.label_of(x), ylabel=style.label_of(y))
