"""Stored fields: a line in 1-D, a map in 2-D, a slice in 3-D, and points on a mesh."""

from collections.abc import Mapping
from math import ceil
from typing import Any

import numpy as np
import xarray as xr

from cnm_dask.data.weights import COMPONENT_NAMES
from cnm_dask.docstrings import documented
from cnm_dask.errors import require_one_of
from cnm_dask.plots import _style as style
from cnm_dask.plots._style import Axes, Model, result_of

_ACROSS, _UP = (
    ("x", "cell_x", "lon", "longitude", "nav_lon"),
    ("y", "cell_y", "lat", "latitude", "nav_lat"),
)
_MOST_POINTS = 200_000

Slice = Mapping[str, int] | None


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
    require_one_of("stored mode", mode, range(result_of(model, "mean").modes.sizes.get("mode", 0)))
    return _draw(result_of(model, "mean").modes.isel(mode=mode), variable, at, ax, f"mode {mode}")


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
    title = f"centroid {cluster}" + " less the mean" * anomaly
    less = run.mean if anomaly else None
    return _draw(run.centroids.isel(cluster=cluster), variable, at, ax, title, less)


def drawable(fields: xr.Dataset) -> list[str]:
    """The variables that are more than a number or one vector."""
    return sorted(str(name) for name, field in fields.items() if field.size > 3)


def shown_part(field: xr.DataArray, at: Slice, most: int) -> dict[Any, Any]:
    """The indices of the line or plane to draw, thinned to at most so many values."""
    plane, chosen = sliced(field, at or {})
    steps = {}
    # A short axis leaves the rest of its share to the longer one.
    for left, dim in enumerate(sorted(plane.dims, key=plane.sizes.__getitem__), -plane.ndim):
        steps[dim] = ceil(plane.sizes[dim] / int(most ** (-1 / left)))
        most //= ceil(plane.sizes[dim] / steps[dim])
    thinned = {dim: slice(None, None, step) for dim, step in steps.items()}
    return dict.fromkeys(field.dims, 0) | chosen | thinned


def _draw(
    fields: xr.Dataset,
    variable: str | None,
    at: Slice,
    ax: Axes | None,
    title: str,
    less: xr.Dataset | None = None,
) -> Axes:
    variable = str(min(map(str, fields))) if variable is None else variable
    require_one_of("variable", variable, fields.data_vars)
    ax, (_, chosen) = style.axes_or_new(ax), sliced(fields[variable], at or {})
    part = shown_part(fields[variable], at, _MOST_POINTS)
    field = fields[variable].isel(part).compute()
    if less:
        field = field.copy(data=field.values - less[variable].isel(part).values)
    where = "".join(f", {dim} index {index}" for dim, index in chosen.items())
    ax.set_title(style.label(title + where), fontsize="medium")
    if field.ndim == 0:
        ax.bar([style.label(variable)], [float(field)], color=style.RECORD)
        ax.set_ylabel(style.label_of(field))
    elif (positions := map_positions(field)) is None:
        x = axis_of(field, field.dims[0])
        ax.plot(x, field, ".-" if field.size < 50 else "-", color=style.RECORD, lw=1)
        ax.set(xlabel=style.label_of(x), ylabel=style.label_of(field))
        if x.dtype.kind in "iu":
            ax.locator_params("x", integer=True)
    else:
        _draw_map(ax, *positions, field)
    return ax


def map_positions(field: xr.DataArray) -> tuple[xr.DataArray, xr.DataArray] | None:
    """The coordinates across and up, or None if the field is a line."""
    across, up = (_position(field, names) for names in (_ACROSS, _UP))
    if across and up and {*field[across].dims, *field[up].dims} == {*field.dims}:
        return field[across], field[up]
    return (
        (axis_of(field, field.dims[1]), axis_of(field, field.dims[0])) if field.ndim > 1 else None
    )


def _draw_map(ax: Axes, x: xr.DataArray, y: xr.DataArray, field: xr.DataArray) -> None:
    colours = colour_scale(float(field.min()), float(field.max()))
    ax.figure.colorbar(paint(ax, x, y, field, **colours), ax=ax, label=style.label_of(field))
    ax.set(xlabel=style.label_of(x), ylabel=style.label_of(y))


def colour_scale(low: float, high: float) -> dict[str, Any]:
    """Values of both signs get white at zero."""
    if low < 0 < high:
        return {"cmap": "RdBu_r", "vmin": -max(-low, high), "vmax": max(-low, high)}
    return {"cmap": "viridis", "vmin": low, "vmax": high}


def paint(ax: Axes, x: xr.DataArray, y: xr.DataArray, field: xr.DataArray, **colours: Any) -> Any:
    colours["rasterized"] = True
    xs, ys = (c.variable.set_dims(field.sizes).transpose(*field.dims).values for c in (x, y))
    if _is_to_scale(x, y):
        ax.set_aspect("equal")
    if field.ndim == 2 and np.isfinite(xs).all() and np.isfinite(ys).all() and _is_ordered(xs, ys):
        return ax.pcolormesh(xs, ys, field.values, shading="nearest", **colours)
    size = float(np.clip(60_000 / field.size, 1, 60))
    return ax.scatter(xs.ravel(), ys.ravel(), c=field.values.ravel(), s=size, lw=0, **colours)


def _is_to_scale(x: xr.DataArray, y: xr.DataArray) -> bool:
    """Whether both are lengths in one unit, and the domain is not too slender to show so."""
    units = {str(c.attrs.get("units", "")).partition("_")[0] for c in (x, y)}  # as in degrees_east
    is_place = str(x.name).lower() in _ACROSS and str(y.name).lower() in _UP and len(units) == 1
    width, height = (float(c.max() - c.min()) for c in (x, y))
    return is_place and width / 4 < height < 2.5 * width


def _is_ordered(*coordinates: np.ndarray) -> bool:
    """Whether each coordinate runs one way along some axis, so that cell edges can be inferred."""
    return all(
        any((steps > 0).all() or (steps < 0).all() for steps in (np.diff(c, axis=0), np.diff(c)))
        for c in coordinates
    )


def sliced(field: xr.DataArray, at: Mapping[str, int]) -> tuple[xr.DataArray, dict[str, int]]:
    for dim, index in at.items():
        require_one_of("dimension", dim, field.dims)
        require_one_of(f"index along {dim}", index, range(-field.sizes[dim], field.sizes[dim]))
    chosen = dict(at)
    free = [str(dim) for dim in field.dims if dim not in at and field.sizes[dim] > 1]
    has_mesh = all(_position(field, names) for names in (_ACROSS, _UP))
    placed = {
        d for names in (_ACROSS, _UP) if (n := _position(field, names)) for d in field[n].dims
    }
    for dim in sorted(free, key=lambda dim: (dim in placed, field.sizes[dim])):
        is_component = dim.lower() in COMPONENT_NAMES or field.sizes[dim] <= 3
        extra = len(free) > 2 or (has_mesh and dim not in placed and bool(placed & {*free}))
        if extra or (is_component and len(free) > 1 and dim not in placed):
            chosen[dim] = 0 if is_component else field.sizes[dim] // 2
            free.remove(dim)
    return field.isel(chosen).squeeze(), chosen


def _position(field: xr.DataArray, names: tuple[str, ...]) -> str | None:
    usable = (name for name, c in field.coords.items() if c.ndim and c.dtype.kind in "fiu")
    return next((str(name) for name in usable if str(name).lower() in names), None)


def axis_of(field: xr.DataArray, dim: Any) -> xr.DataArray:
    if field[dim].dtype.kind in "fiu":
        return field[dim]
    return xr.DataArray(np.arange(field.sizes[dim]), dims=dim, name=dim)
