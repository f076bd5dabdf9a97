"""What to tell a user whose snapshots lie on another grid: the line that interpolates them."""

import numpy as np

from cnm_dask.data.coordinates import LEVEL, LONGITUDE, Pair
from cnm_dask.data.subset_values import TURN

# An uneven axis with more ticks than this is taken from the model, and not written out.
_MOST_WRITTEN = 12
# Ticks that miss even ones by less than this share of the largest are still matched to them.
_EVEN_TOLERANCE = 2e-7
# The fitted grid may reach this many cells beyond the new one, as at a pole or across the seam.
_MOST_CELLS_BEYOND = 1.001


def regridding_advice(pairs: list[Pair]) -> str:
    """It ends with a line of Python, if xarray can bring the new grid onto the fitted one."""
    axes = [
        pair
        for pair in pairs
        if pair.is_numeric and pair.kind != LEVEL
        if pair.new.dims == (pair.new_name,) and pair.new.size > 1
    ]
    is_irregular = any(pair.kind and pair.new.dims not in ((), (pair.new_name,)) for pair in pairs)
    if is_irregular or not axes:
        return (
            "Give the record's points. xarray interpolates only along axes, so bring other points "
            "onto those of `model.mean_` with xESMF or scipy.interpolate.griddata."
        )

    line = "data = data"
    targets = []
    for pair in axes:
        values, ticks = pair.numbers()
        stored = f"model.mean_[{pair.name!r}].variable.to_base_variable().compute()"
        if pair.kind == LONGITUDE:
            west = _western_edge(values)
            values = (values - west) % TURN + west
            ticks = (ticks - west) % TURN + west
            wrapped = f"({{}} - {west:g}) % 360 + {west:g}".replace("- -", "+ ").replace(
                "+ -", "- "
            )
            stored = wrapped.format(stored)
            name = repr(pair.new_name)
            line += f".assign_coords({{{name}: {wrapped.format(f'data[{name}]')}}})"
            line += f".drop_duplicates({name}).sortby({name})"
        if not _covers(ticks, values):
            return (
                f"Their {pair.new_name!r} does not cover the model's domain. Give a larger domain, "
                "or fit the model to the part that both have."
            )
        if pair.fitted.dims == (pair.name,):
            stored = _written(values) or stored.replace(
                "variable.to_base_variable().compute()", "values"
            )
        targets.append(f"{pair.new_name!r}: {stored}")
    # SciPy's functions for one axis and for several are told differently to go past the edge.
    is_by_axis = len(axes) == 1 or all(pair.fitted.dims == (pair.name,) for pair in axes)
    fill_value = "extrapolate" if is_by_axis else None
    line += f".interp({{{', '.join(targets)}}}, kwargs={{'fill_value': {fill_value!r}}})"
    loaded = " and the model loaded as `model`" if "model." in line else ""
    return f"Interpolate them, with the snapshots opened by xarray as `data`{loaded}:\n{line}"


def _western_edge(longitudes: np.ndarray) -> float:
    """A meridian amid the widest gap between the longitudes, from which on they do not jump."""
    ordered = np.unique(longitudes % TURN)
    gaps = np.diff(ordered, append=ordered[0] + TURN)
    # Among equal gaps, the last keeps a global grid in one piece.
    widest = np.flatnonzero(np.isclose(gaps, gaps.max()))[-1]
    return float(f"{ordered[widest] + gaps[widest] / 2 - TURN:g}")


def _covers(ticks: np.ndarray, values: np.ndarray) -> bool:
    """Whether each value lies within a cell's width of a tick."""
    ticks = np.unique(ticks)
    widths = np.diff(ticks)
    # The widest cell may be no cell, but the part of the globe that the ticks leave out.
    width = np.sort(widths)[-min(2, len(widths))]
    after = np.searchsorted(ticks, values).clip(1, len(widths))
    distances = np.minimum(np.abs(values - ticks[after - 1]), np.abs(values - ticks[after]))
    return bool((distances <= _MOST_CELLS_BEYOND * width).all())


def _written(ticks: np.ndarray) -> str | None:
    """An expression for the ticks that needs no import, or None if it would be long."""
    step = (ticks[-1] - ticks[0]) / max(1, len(ticks) - 1)
    misses = np.abs(ticks[0] + step * np.arange(len(ticks)) - ticks)
    if misses.max() <= _EVEN_TOLERANCE * np.abs(ticks).max():
        sign = "-" if step < 0 else "+"
        return f"[{ticks[0]:.12g} {sign} {abs(step):.12g} * i for i in range({len(ticks)})]"
    return str(ticks.tolist()) if len(ticks) <= _MOST_WRITTEN else None
