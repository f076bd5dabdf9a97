"""Saying where in the record a value cannot be used."""

from dataclasses import dataclass
from typing import Any, NoReturn

import numpy as np

from cnm_dask.errors import InputError
from cnm_dask.runtime.grid import extent


class DropoutError(InputError):
    """NaN at a point that has values at other times, and so is no fixed mask."""

    def __init__(self, finding: str) -> None:
        super().__init__(finding)
        self.finding = finding

    def __str__(self) -> str:
        """With the cure for new snapshots. A fit surveys its record, and gives its own."""
        return (
            f"{self.finding} Cut off such snapshots or fill their gaps, or fit the model with "
            "`missing='interpolate'`, which fills them."
        )


@dataclass(frozen=True)
class Place:
    """Where a block lies in the record, for error messages.

    Its repr enters the digest that stores hold, so the fields must stay as they are.
    """

    variable: str
    dims: tuple[str, ...]
    box: tuple[slice, ...]

    def point(self, column: int) -> str:
        """Words for the point in this column of the block's table, to append to a sentence."""
        space = self.box[1:]
        if not space:
            return ""
        offsets = np.unravel_index(column, extent(space))
        indices = [
            f"{dim}={span.start + offset}"
            for dim, span, offset in zip(self.dims, space, offsets, strict=True)
        ]
        return f" (index {', '.join(indices)})"


def checked_weights(place: Place, weights: np.ndarray | None, masked: np.ndarray) -> Any:
    """The weights with 0 at masked points, which are the only ones that may lack a weight."""
    if weights is None:
        return None
    weights = np.where(masked, 0.0, weights)
    missing = np.isnan(weights)
    if missing.any():
        raise InputError(
            f"A weight of {place.variable!r} is NaN where there is data"
            f"{place.point(int(missing.argmax()))}. Fill it, with 0 if the point should not count."
        )
    return weights


def require_same_mask(
    place: Place, masked: np.ndarray, other_place: Place, other_masked: np.ndarray
) -> None:
    """Two stretches of time at the same points must be NaN at the same ones."""
    differs = masked != other_masked
    if differs.any():
        column = int(differs.argmax())
        with_nan = place if masked[column] else other_place
        raise moving_nan_error(with_nan, with_nan.box[0].start, column)


def explain_bad_values(
    place: Place, table: np.ndarray, fixed_mask_allowed: bool = True
) -> NoReturn:
    """Raise the error that says why a result from this table (time, point) is not finite."""
    moving = np.isnan(table)
    if fixed_mask_allowed:
        moving &= ~moving.all(axis=0)
    for bad, explain in ((np.isinf(table), infinity_error), (moving, moving_nan_error)):
        if bad.any():
            row, column = np.unravel_index(bad.argmax(), bad.shape)
            raise explain(place, place.box[0].start + int(row), int(column))
    raise InputError(
        f"Variable {place.variable!r} holds values too large to square, up to "
        f"{np.nanmax(np.abs(table)):.3g}. If they mark missing data, replace them by NaN."
    )


def infinity_error(place: Place, snapshot: int, column: int) -> InputError:
    return InputError(
        f"Variable {place.variable!r} is infinite in snapshot {snapshot}{place.point(column)}. "
        "Drop that snapshot or repair the value."
    )


def moving_nan_error(place: Place, snapshot: int, column: int) -> InputError:
    return DropoutError(
        f"Variable {place.variable!r} is NaN in snapshot {snapshot}{place.point(column)}, at a "
        "point that has values at other times."
    )
