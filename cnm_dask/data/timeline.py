"""When each snapshot was taken, and which trajectory it belongs to."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from numpy.lib.stride_tricks import sliding_window_view

from cnm_dask.data.clock import Clock
from cnm_dask.data.notices import logger
from cnm_dask.data.order import Stretch, last_date, stamps_of
from cnm_dask.data.roles.clocks import stamp_variable
from cnm_dask.errors import InputError

log = logger(__name__)

# One missing snapshot doubles a step, while months differ by a tenth.
_GAP_RATIO, _MONTHS = 1.75, 0.12


@dataclass(frozen=True)
class Timeline:
    stamps: np.ndarray  # as in the source
    elapsed: np.ndarray  # floats in the clock's unit, with the stamps' rounding removed
    trajectory: np.ndarray
    step: float  # the mean, if steps are uneven
    clock: Clock
    is_stamped: bool  # false where time only counts the steps
    last_date: Any = None  # the source's, also where its stamps are not used
    member: np.ndarray | None = None  # each snapshot's name in an ensemble

    def coords(self) -> dict[str, xr.Variable]:
        names = {} if self.member is None else {"member": xr.Variable("time", self.member)}
        return names | {
            "time": xr.Variable("time", self.stamps, self.clock.attrs),
            "trajectory": xr.Variable("time", self.trajectory),
        }


def build_timeline(
    stretches: Sequence[Stretch], time_dim: str, step: float | None = None, is_stamped: bool = True
) -> Timeline:
    """Each stretch starts a trajectory, and so does each gap. `step` is known if it was given."""
    stamps = [np.concatenate([stamps_of(part, time_dim) for part in own]) for own in stretches]  # type: ignore[misc]
    unit = _common_unit([part for stretch in stretches for part in stretch], time_dim)
    clock = Clock.for_stamps(stamps[0], unit)

    pieces = []
    for times in stamps:
        elapsed = clock.elapsed(times)
        _require_increasing(elapsed, times)
        rounding = float(np.spacing(np.abs(times).max())) if times.dtype.kind == "f" else 0.0
        gaps = _gaps(_evened(elapsed, rounding), times)
        pieces += [_evened(piece, rounding) for piece in np.split(elapsed, gaps)]
    lengths = np.array([len(piece) for piece in pieces])
    span = sum(piece[-1] - piece[0] for piece in pieces)
    return Timeline(
        stamps=np.concatenate(stamps),
        elapsed=np.concatenate(pieces),
        trajectory=np.repeat(np.arange(len(pieces), dtype=np.int32), lengths),
        step=float(step or span / max(1, (lengths - 1).sum()) or 1),
        clock=clock,
        is_stamped=is_stamped,
        last_date=last_date(stretches[-1][-1], time_dim),
        member=_member_names([part for stretch in stretches for part in stretch], time_dim),
    )


def _member_names(parts: Sequence[xr.Dataset], time_dim: str) -> np.ndarray | None:
    if not all("member_name" in part.attrs for part in parts):
        return None
    names = [part.attrs["member_name"] for part in parts]
    return np.repeat(names, [part.sizes[time_dim] for part in parts])


def _common_unit(parts: Sequence[xr.Dataset], time_dim: str) -> str:
    """Without its "since ...": xarray would otherwise decode elapsed time as dates."""
    stamps = (part[stamp_variable(part, time_dim)] for part in parts)
    whole = {str(times.attrs.get("units", "")) for times in stamps} - {""}
    units = {unit.split(" since ")[0] for unit in whole}
    if len(units) > 1 or sum(" since " in unit for unit in whole) > 1:
        raise InputError(
            f"The sources give time in different units ({', '.join(sorted(whole))}). Convert them "
            "to one, or set `dt=` to ignore the time stamps."
        )
    return units.pop() if units else ""


def _require_increasing(elapsed: np.ndarray, stamps: np.ndarray) -> None:
    faulty = ~np.isfinite(elapsed)
    faulty[1:] |= np.diff(elapsed) <= 0
    if faulty.any():
        index = int(faulty.argmax())
        raise InputError(
            f"Time does not increase at snapshot {index} (time {stamps[index]}). Mend "
            "that stamp, or set `dt=` to ignore the time stamps."
        )


def _gaps(elapsed: np.ndarray, stamps: np.ndarray) -> np.ndarray:
    """Indices of the snapshots that follow a step far longer than the steps around it."""
    steps = np.diff(elapsed)
    if len(steps) < 3 or steps.max() < _GAP_RATIO * steps.min():
        return np.array([], dtype=int)
    around = np.sort(sliding_window_view(np.pad(steps, 3, mode="reflect"), 7), axis=1)
    # Where steps are irregular throughout, a long one is no gap: compare with the third longest.
    shortest, middle, usual = around[:, 0], around[:, 3], around[:, -3]
    regular = usual < 1.25 * shortest
    limit = np.where(regular, _GAP_RATIO, 10) * usual
    # In a record of winters every third step is a gap, but the others all agree.
    common = np.median(steps)
    if np.mean(np.abs(steps / common - 1) < _MONTHS) > 0.5:
        among_common = np.abs(middle / common - 1) < _MONTHS
        limit[among_common] = _GAP_RATIO * common
    gaps = np.flatnonzero(steps > limit) + 1
    if len(gaps):
        log.warning(
            "Time has %d gap(s), the first before snapshot %d (time %s). Each starts a new "
            "trajectory; set `dt=` to ignore the time stamps.",
            *(len(gaps), gaps[0], stamps[gaps[0]]),
        )
    return gaps


def _evened(elapsed: np.ndarray, rounding: float) -> np.ndarray:
    even = np.linspace(elapsed[0], elapsed[-1], len(elapsed))
    is_even = np.abs(elapsed - even).max() <= 2 * rounding
    return (
        even
        if is_even and np.abs(np.diff(elapsed - even)).max(initial=0) <= 1.5 * rounding
        else elapsed
    )
