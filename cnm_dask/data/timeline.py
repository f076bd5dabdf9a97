"""When each snapshot was taken, and which trajectory it belongs to."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from numpy.lib.stride_tricks import sliding_window_view

from cnm_dask.data.clock import Clock
from cnm_dask.data.notices import logger
from cnm_dask.data.order import Stretch, known_stamps, last_date
from cnm_dask.data.roles.clocks import stamp_variable
from cnm_dask.errors import InputError

log = logger(__name__)

# Among regular steps, one that is this many times as long is a gap. One missing snapshot doubles a
# step, while months differ by a tenth.
_GAP_RATIO = 1.75
# The same among irregular steps. A lower ratio would cut a record whose steps merely vary.
_IRREGULAR_GAP_RATIO = 10
# Steps are regular where the usual one is less than this many times the shortest.
_REGULAR_RATIO = 1.25
# Steps that differ by less than this share are alike, as those of a monthly record must be.
_ALIKE_TOLERANCE = 0.12
# A step is compared with so many on each side. More would be slower to follow a change of step.
_NEIGHBOURS = 3
# Stamps are even if they miss an even grid by at most so many units in their last place, and if
# their steps miss the even step by at most so many. More would hide steps that really differ.
_STAMP_ULPS = 2
_STEP_ULPS = 1.5

# The attribute of a dataset that says what its stamps mark, if that is known: the moments of
# instantaneous values, or the middles of intervals whose means were stamped at their ends.
STAMP_KIND = "stamp_kind"
INSTANTS = "instants"
MIDDLES = "middles"


@dataclass(frozen=True)
class Timeline:
    """The arrays have an entry for each snapshot."""

    stamps: np.ndarray  # as in the source
    elapsed: np.ndarray  # floats in the clock's unit, with the stamps' rounding removed
    trajectory: np.ndarray
    step: float  # the mean, if steps are uneven
    clock: Clock
    is_stamped: bool  # false where time only counts the steps
    last_date: Any = None  # the source's, also where its stamps are not used
    member: np.ndarray | None = None  # each snapshot's name in an ensemble
    is_counted: bool = False  # whether a given step has taken the place of any stamps
    stamp_kind: str = ""  # INSTANTS or MIDDLES, if it is either

    def coords(self) -> dict[str, xr.Variable]:
        """The coordinates that results have along `time`."""
        names = {} if self.member is None else {"member": xr.Variable("time", self.member)}
        return names | {
            "time": xr.Variable("time", self.stamps, self.clock.attrs),
            "trajectory": xr.Variable("time", self.trajectory),
        }


def build_timeline(
    stretches: Sequence[Stretch], time_dim: str, step: float | None = None, is_stamped: bool = True
) -> Timeline:
    """Each stretch starts a trajectory, and so does each gap. `step` is known if it was given."""
    parts = [part for stretch in stretches for part in stretch]
    stamps = [
        np.concatenate([known_stamps(part, time_dim) for part in stretch]) for stretch in stretches
    ]
    clock = Clock.for_stamps(stamps[0], _common_unit(parts, time_dim))

    trajectories = []  # the elapsed times of each
    for times in stamps:
        elapsed = clock.elapsed(times)
        _require_increasing(elapsed, times)
        rounding = float(np.spacing(np.abs(times).max())) if times.dtype.kind == "f" else 0.0
        gaps = _gaps(_evened(elapsed, rounding), times)
        trajectories += [_evened(piece, rounding) for piece in np.split(elapsed, gaps)]
    lengths = np.array([len(elapsed) for elapsed in trajectories])
    duration = sum(elapsed[-1] - elapsed[0] for elapsed in trajectories)
    mean_step = duration / max(1, (lengths - 1).sum())
    return Timeline(
        stamps=np.concatenate(stamps),
        elapsed=np.concatenate(trajectories),
        trajectory=np.repeat(np.arange(len(trajectories), dtype=np.int32), lengths),
        step=float(step or mean_step or 1),
        clock=clock,
        is_stamped=is_stamped,
        last_date=last_date(stretches[-1][-1], time_dim),
        member=_member_names(parts, time_dim),
        is_counted=step is not None,
        stamp_kind=parts[-1].attrs.get(STAMP_KIND, ""),
    )


def _member_names(parts: Sequence[xr.Dataset], time_dim: str) -> np.ndarray | None:
    if not all("member_name" in part.attrs for part in parts):
        return None
    names = [part.attrs["member_name"] for part in parts]
    return np.repeat(names, [part.sizes[time_dim] for part in parts])


def _common_unit(parts: Sequence[xr.Dataset], time_dim: str) -> str:
    """The stamps' unit without its "since ...", or xarray would decode elapsed time as dates."""
    stamps = (part[stamp_variable(part, time_dim)] for part in parts)
    stated = {str(times.attrs.get("units", "")) for times in stamps} - {""}
    units = {unit.split(" since ")[0] for unit in stated}
    if len(units) > 1 or sum(" since " in unit for unit in stated) > 1:
        raise InputError(
            f"The sources give time in different units ({', '.join(sorted(stated))}). Convert them "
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
    if len(steps) < _NEIGHBOURS or steps.max() < _GAP_RATIO * steps.min():
        return np.array([], dtype=int)
    gaps = np.flatnonzero(steps > _longest_without_gap(steps)) + 1
    if len(gaps):
        log.warning(
            "Time has %d gap(s), the first before snapshot %d (time %s). Each starts a new "
            "trajectory; set `dt=` to ignore the time stamps.",
            len(gaps),
            gaps[0],
            stamps[gaps[0]],
        )
    return gaps


def _longest_without_gap(steps: np.ndarray) -> np.ndarray:
    """For each step, the length beyond which it is a gap."""
    padded = np.pad(steps, _NEIGHBOURS, mode="reflect")
    windows = np.sort(sliding_window_view(padded, 2 * _NEIGHBOURS + 1), axis=1)
    shortest = windows[:, 0]
    median = windows[:, _NEIGHBOURS]
    # Where steps are irregular throughout, a long one is no gap: compare with the third longest.
    usual = windows[:, -3]
    is_regular = usual < _REGULAR_RATIO * shortest
    limit = np.where(is_regular, _GAP_RATIO, _IRREGULAR_GAP_RATIO) * usual

    # In a record of winters every third step is a gap, but the others all agree.
    common = np.median(steps)
    is_common = np.abs(steps / common - 1) < _ALIKE_TOLERANCE
    if is_common.mean() > 0.5:
        is_among_common = np.abs(median / common - 1) < _ALIKE_TOLERANCE
        limit[is_among_common] = _GAP_RATIO * common
    return limit


def _evened(elapsed: np.ndarray, rounding: float) -> np.ndarray:
    """Even times if these differ from them only by rounding, and otherwise these."""
    even = np.linspace(elapsed[0], elapsed[-1], len(elapsed))
    error = elapsed - even
    stamps_fit = np.abs(error).max() <= _STAMP_ULPS * rounding
    steps_fit = np.abs(np.diff(error)).max(initial=0) <= _STEP_ULPS * rounding
    return even if stamps_fit and steps_fit else elapsed
