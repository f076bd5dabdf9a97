"""The entries of one coordinate that a criterion chooses.

A range includes both ends, in whichever order they are given. Only a range of longitudes has a
direction: it runs east from its first end. Longitudes are moved by whole turns to where the
criterion has them, so that the result is the same in either convention of the source.
"""

from dataclasses import dataclass
from math import inf, isnan

import numpy as np
import pandas as pd
import xarray as xr

from cnm_dask.criteria import Criterion
from cnm_dask.data.subset_names import quantity_of
from cnm_dask.errors import InputError

TURN = 360.0
# As shares of a value: a few roundings in single precision, and a sum of many in double.
_SINGLE_TOLERANCE = 2.5e-7
_DOUBLE_TOLERANCE = 1e-11
# More values would not fit into a message, so only the first and the last are given.
_MOST_LISTED = 40


@dataclass(frozen=True)
class Match:
    """`indices` are those of the chosen entries of the flattened coordinate."""

    indices: np.ndarray
    # For a longitude: all its values in degrees, and what was added to each in its own unit.
    degrees: np.ndarray | None = None
    shift: np.ndarray | None = None


def match(
    criterion: Criterion, name: str, coordinate: xr.Variable, holds_indices: bool = False
) -> Match:
    """Raises if a value is absent, or a range is empty."""
    values = coordinate.values.ravel()
    if values.dtype.kind not in "fiub":
        labels = values if values.dtype.kind in "mM" else np.char.strip(values.astype(str))
        return Match(_joined(criterion, name, _among_labels(criterion, labels), labels))

    quantity = None if holds_indices else quantity_of(name, coordinate)
    is_angle = quantity in ("latitude", "longitude")
    units = str(coordinate.attrs.get("units", ""))
    in_radians = is_angle and units.startswith("rad")
    numbers = values.astype(np.float64)
    precision = _precision(numbers)
    if criterion.is_stored and is_angle and coordinate.dims == (name,):
        precision = _SINGLE_TOLERANCE  # another file's rounding must not cost the fitted rim
    if in_radians:
        numbers = np.rad2deg(numbers)
        units = "degrees"
    wanted = _numbers(criterion, name)
    if quantity != "longitude":
        groups = _among_numbers(criterion, wanted, numbers, precision)
        return Match(_joined(criterion, name, groups, numbers, units))

    if not np.isfinite(wanted).all():
        wanted = _up_to_the_edge(criterion, wanted, numbers)
    wanted, turns = _turns(criterion, wanted, numbers, precision * TURN)
    degrees = numbers + TURN * turns
    groups = _among_numbers(criterion, wanted, degrees, precision, least_scale=TURN)
    indices = _joined(criterion, name, groups, numbers, units)
    return Match(indices, degrees, turns * (2 * np.pi if in_radians else TURN))


def along_axis(criterion: Criterion, name: str, chosen: Match) -> np.ndarray:
    """The indices for an axis. A range of longitudes is put in order, with each meridian once."""
    degrees = chosen.degrees
    if degrees is None:
        return chosen.indices
    _, first = np.unique(degrees[chosen.indices].round(4), return_index=True)
    if criterion.kind != "range":
        return chosen.indices[np.sort(first)]
    indices = chosen.indices[first]
    _require_one_piece(criterion, name, degrees[indices], degrees)
    steps = np.diff(degrees)
    runs_west = (steps < 0).sum() > (steps > 0).sum()
    return indices[::-1] if runs_west else indices


def _numbers(criterion: Criterion, name: str) -> list[float]:
    """Its values. The open ends of a range are infinite."""
    open_ends = {0: -inf, 1: inf}
    try:
        numbers = [float(text or open_ends[end]) for end, text in enumerate(criterion.values)]
    except ValueError:
        numbers = [np.nan]
    if any(map(isnan, numbers)):
        raise InputError(
            f"{name!r} holds numbers, so `subset={str(criterion)!r}` needs one number, a list as "
            "in 500,850, or one range as in -30:60."
        )
    return numbers


def _up_to_the_edge(criterion: Criterion, ends: list[float], degrees: np.ndarray) -> list[float]:
    """An open end is the grid's edge, but only if the other end is in the grid's convention."""
    west = float(np.nanmin(degrees))
    east = float(np.nanmax(degrees))
    if any(np.isfinite(end) and not west <= end <= east for end in ends):
        raise InputError(
            f"The longitudes run from {west:g} to {east:g}, so `subset={str(criterion)!r}` needs "
            f"both ends. Give the west and the east end, as in `subset='{criterion.name}=-80:40'`."
        )
    return np.clip(ends, west, east).tolist()


def _precision(numbers: np.ndarray) -> float:
    """How far off the values may be. They may have passed through single precision."""
    finite = numbers[np.isfinite(numbers)]
    is_single = (finite == finite.astype(np.float32)).all() and (finite % 1).any()
    return _SINGLE_TOLERANCE if is_single else _DOUBLE_TOLERANCE


def _among_numbers(
    criterion: Criterion,
    wanted: list[float],
    numbers: np.ndarray,
    precision: float,
    least_scale: float = 0.0,
) -> list[np.ndarray]:
    """The indices in the range, or those of each value."""
    if criterion.kind == "range":
        # This does not depend on the coordinate's extent, so a second cut changes nothing.
        scale = max([least_scale, *(abs(end) for end in wanted if abs(end) < inf)])
        low = min(wanted) - precision * scale
        high = max(wanted) + precision * scale
        return [np.flatnonzero((numbers >= low) & (numbers <= high))]
    noise = _DOUBLE_TOLERANCE * np.nanmax(np.abs(numbers))
    return [
        np.flatnonzero(np.abs(numbers - value) <= noise + precision * max(abs(value), least_scale))
        for value in wanted
    ]


def _turns(
    criterion: Criterion, wanted: list[float], degrees: np.ndarray, tolerance: float
) -> tuple[list[float], np.ndarray]:
    """The wanted longitudes with a range rising, and the turns that bring `degrees` near them."""
    degrees = np.nan_to_num(degrees)
    if criterion.kind != "range":
        turns = np.zeros_like(degrees)
        for value in wanted:
            to_value = np.round((value - degrees) / TURN)
            is_value = np.abs(degrees + TURN * to_value - value) <= 2 * tolerance
            turns[is_value] = to_value[is_value]
        return wanted, turns
    west, east = wanted
    if west > east:
        width = (east - west) % TURN or TURN
        west = west - TURN if west >= TURN / 2 else west
        east = west + width
    # The seam lies opposite to the range, so that the points around it stay its neighbours.
    seam = west - max(0.0, TURN - (east - west)) / 2
    return [west, east], -np.floor((degrees - seam + tolerance) / TURN)


def _among_labels(criterion: Criterion, labels: np.ndarray) -> list[np.ndarray]:
    """For words, dates and durations. A range of words runs in the source's order."""
    nothing = [np.array([], int)]
    if labels.dtype.kind in "mM":
        positions = pd.Series(np.arange(len(labels)), labels).sort_index()
        try:
            if criterion.kind == "range":
                ends = [slice(*(text or None for text in criterion.values))]
            else:
                ends = [slice(text, text) for text in criterion.values]
            return [np.sort(positions.loc[span].to_numpy()) for span in ends]
        except (KeyError, TypeError, ValueError):
            return nothing
    if criterion.kind != "range":
        return [np.flatnonzero(labels == text) for text in criterion.values]
    first, last = criterion.values
    groups = [np.flatnonzero(labels == text) for text in (first or labels[0], last or labels[-1])]
    if not all(map(len, groups)):
        return nothing
    at_ends = np.concatenate(groups)
    return [np.arange(at_ends.min(), at_ends.max() + 1)]


def _joined(
    criterion: Criterion, name: str, groups: list[np.ndarray], values: np.ndarray, units: str = ""
) -> np.ndarray:
    """The indices of all groups, each once. No group may be empty."""
    for text, group in zip(criterion.values, groups, strict=False):
        if len(group):
            continue
        lacking = "nothing in that range" if criterion.kind == "range" else f"no {text}"
        raise InputError(
            f"`subset={str(criterion)!r}` cannot be taken, as {name!r} has {lacking}. Choose from "
            f"{_extent(values, text if criterion.kind != 'range' else '', units)}."
        )
    return groups[0] if len(groups) == 1 else pd.unique(np.concatenate(groups))


def _extent(values: np.ndarray, wanted: str, units: str) -> str:
    """The values that there are, or their range with the one that is nearest to `wanted`."""
    distinct = pd.Index(values).dropna().unique()
    is_numeric = values.dtype.kind == "f"
    # With so many digits, each value is found when it is typed again.
    is_single = is_numeric and _precision(values) == _SINGLE_TOLERANCE
    spell = f"{{:.{8 if is_single else 12}g}}".format if is_numeric else str
    if len(distinct) <= _MOST_LISTED:
        return f"{', '.join(map(spell, distinct))} {units}".strip()
    text = f"{spell(distinct.min())} to {spell(distinct.max())} {units}".strip()
    if is_numeric and wanted:
        nearest = distinct[np.argmin(np.abs(distinct - float(wanted)))]
        text += f", where the nearest is {spell(nearest)}"
    return text


def _require_one_piece(
    criterion: Criterion, name: str, chosen: np.ndarray, degrees: np.ndarray
) -> None:
    """A range whose ends were swapped would take the two rims of a regional grid."""
    west, east = criterion.values
    if not (west and east) or float(west) <= float(east) or len(chosen) < 2:
        return
    meridians = np.sort(degrees % TURN)
    *_, usual_gap, widest_gap = np.sort(np.diff(meridians, append=meridians[0] + TURN))
    if widest_gap > 2 * usual_gap and np.isclose(np.diff(chosen).max(), widest_gap):
        raise InputError(
            f"`subset={str(criterion)!r}` runs east from {west} to {east}, which takes two "
            f"separate pieces of {name!r}. For what lies between them, say "
            f"`subset='{criterion.name}={east}:{west}'`."
        )
