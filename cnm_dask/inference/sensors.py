"""What `learn_sensors` does: it matches the readings, learns from them, and says what to expect."""

import logging
from dataclasses import asdict, replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from cnm_dask.data.cycle import Cycle
from cnm_dask.data.snapshots import Snapshots
from cnm_dask.dynamics.interface import SteppedDynamics
from cnm_dask.dynamics.trajectories import Trajectories
from cnm_dask.errors import InputError
from cnm_dask.inference.given_inputs import input_names
from cnm_dask.inference.placed_readings import holds_field, placed_readings
from cnm_dask.inference.readings import UNEVEN, Sampling, as_stretches, listed, open_readings
from cnm_dask.inference.readings_match import Match, match_readings
from cnm_dask.sensing.filter_trial import with_filter
from cnm_dask.sensing.learning import LEAST_EXAMPLES, Learned, Record, learn
from cnm_dask.sensing.screening import Scaling, find_faults
from cnm_dask.store.run import Run

log = logging.getLogger(__name__)

# Modes beyond the stored ones are tried up to this number. They are estimated too if that lowers
# the error by this share, although their fields must then come from the source.
_MOST_MODES = 128
_WORTHWHILE_MODES = 0.01
# Sensors that leave more than this share of the fluctuation tell next to nothing: under 6 % of the
# energy.
_USELESS_ERROR = 0.97
# Smoothing that leaves more than this share of the error gains nothing to speak of.
_USELESS_SMOOTHING = 0.99
# Readings are at the dynamics' step if they differ from it by less than this share.
_SAME_STEP = 0.02
# The held-out stretch that is kept for plots.
_SHOWN_SNAPSHOTS = 400
_SHOWN_MODES = 3


def learn_sensors(
    run: Run,
    data: Any,
    snapshots: Snapshots | None = None,
    storage_options: dict[str, Any] | None = None,
    **choices: Any,
) -> xr.Dataset:
    """The group `/sensors/NAME`, which `POD.learn_sensors` describes.

    Without `data` the placed sensors are read, from the fit's `snapshots` if those are at hand.
    `choices` are those of an `Excerpt`.
    """
    if run.control:
        raise InputError(
            "A CNMc model describes a predicted record, at whose times nothing was measured. "
            "Learn the sensors with a model of a recorded case."
        )
    if data is None or holds_field(run, data, storage_options):
        placed = placed_readings(run, snapshots, data=data, storage_options=storage_options)
        # They are matched by row. The step only spares the user a notice that stamps are absent.
        readings = open_readings(run, placed.drop_vars(list(placed.coords)), time_dim="time", dt=1)
        readings = replace(readings, timeline=replace(readings.timeline, is_stamped=False))
    else:
        readings = open_readings(run, data, storage_options, **choices)
    match = match_readings(run, readings)
    names = readings.names
    matched = np.flatnonzero(match.rows >= 0)
    if len(matched) < LEAST_EXAMPLES:
        raise InputError(
            f"Only {len(matched)} snapshot(s) have a reading, and at least {LEAST_EXAMPLES} are "
            "needed. Give readings from more of the record."
        )

    sampling = Sampling.of(match.readings)
    if sampling.step_deviation > UNEVEN:
        log.warning(
            "The readings' steps are uneven. They are taken one after the other, as if even."
        )
    cycle = Cycle.of(run.cycle) if run.cycle else Cycle(0.0, 0)
    values, scaling = _screened(run, match, cycle)
    stretches = as_stretches(values, match.times, sampling.steps_before(match.readings))
    record = _record(run, match, matched)
    learned = learn(stretches, record, scaling, cycle, match.step)
    if _can_filter(run, match):
        examples = matched[learned.snapshots]
        refit = partial(_dynamics_without, run, examples)
        modes = run.simulator.dynamics.points.shape[1]
        model = with_filter(learned, stretches, match.rows[examples], modes, refit)
        learned = replace(learned, model=model)
    modes = _worthwhile_modes(run, learned)

    group = learned.model.to_dataset().isel(mode=slice(modes), other_mode=slice(modes))
    group = group.assign(_scores(run, learned, modes)).assign(_shown(run, learned, matched))
    group = group.assign_coords(sensor=names, mode=np.arange(modes))
    group.attrs |= asdict(sampling) | {
        "method": _method(learned),
        "matched": len(matched),
        "matched_by": match.matched_by,
        "on_record_clock": int(match.is_on_record_clock),
        "inputs": input_names(run) if run.inputs else [],
    }
    _report(group)
    return group


def _screened(run: Run, match: Match, cycle: Cycle) -> tuple[np.ndarray, Scaling]:
    """The values of all channels, with NaN for faults, and their scaling."""
    names = np.array(match.readings.names)
    is_stuck, is_absurd, most_repeats = find_faults(match.readings.values)
    for mask, fault in ((is_stuck, "is stuck"), (is_absurd, "is off any scale")):
        for name, count in zip(names, mask.sum(axis=0), strict=True):
            if count:
                log.warning(
                    "The sensor %s %s in %d reading(s), which are left out.", name, fault, count
                )
    values = np.where(is_stuck | is_absurd, np.nan, match.readings.values)
    values = np.hstack([values, _recorded_inputs(run, match)])
    if np.ptp(match.times) < cycle.period:
        log.warning(
            "The readings cover less than one period of the stored cycle, so their own cycle is "
            "poorly known. Give longer ones, which may reach beyond the record."
        )
    scaling = Scaling.learn(values, cycle.at(match.times), most_repeats)
    is_silent = np.isinf(scaling.scale[: len(names)])
    if is_silent.all():
        raise InputError(
            "No sensor's readings vary: all are constant or missing. Check the source."
        )
    if is_silent.any():
        log.warning(
            "The sensor(s) %s are stuck or missing throughout, and will be ignored.",
            listed(names[is_silent].tolist()),
        )
    return values, scaling


def _recorded_inputs(run: Run, match: Match) -> np.ndarray:
    """The inputs at each reading. A snapshot's row has acted since the snapshot before it."""
    count = len(match.times)
    if not run.inputs:
        return np.empty((count, 0))
    matched = np.flatnonzero(match.rows >= 0)
    matched = matched[np.argsort(match.rows[matched], kind="stable")]
    next_snapshot = match.rows[matched].searchsorted(np.arange(count)).clip(max=len(matched) - 1)
    ahead = match.times[match.rows[matched][next_snapshot]] - match.times
    values = run.inputs["value"].values[matched[next_snapshot]]
    values[(ahead < 0) | (ahead > run.time_step - match.step / 2) & (ahead > 0)] = np.nan
    # The readings' own source knows them at the readings' rate.
    for column, name in enumerate(input_names(run)):
        values[:, column] = match.readings.inputs.get(name, values[:, column])
    return values


def _record(run: Run, match: Match, matched: np.ndarray) -> Record:
    states = run.pod["coefficients"][:, : max(_MOST_MODES, run.stored_modes)].values
    chronology = Trajectories.of_pod(run.pod, states).chronology
    runs = np.split(matched, np.flatnonzero(np.diff(run.pod["trajectory"].values[matched])) + 1)
    return Record(states[matched].astype(float), match.rows[matched], chronology.select(runs))


def _can_filter(run: Run, match: Match) -> bool:
    """Whether the dynamics can be stepped from one reading to the next."""
    if not run.network or not run.dynamics_type.is_continuous:
        return False
    return abs(match.step / run.time_step - 1) < _SAME_STEP and not run.training.record.is_uneven


def _dynamics_without(run: Run, snapshots: np.ndarray, is_held_out: np.ndarray) -> SteppedDynamics:
    """The dynamics, fitted without these snapshots and those between them in their trajectories."""
    trajectory = run.pod["trajectory"].values
    held_out = np.sort(snapshots[is_held_out])
    is_kept = np.ones(len(trajectory), bool)
    for rows in np.split(held_out, np.flatnonzero(np.diff(trajectory[held_out])) + 1):
        is_kept[rows[0] : rows[-1] + 1] = False
    kept = np.flatnonzero(is_kept)
    is_new = (np.diff(kept) > 1) | (np.diff(trajectory[kept]) != 0)
    pod = run.pod.isel(time=kept).assign_coords(trajectory=("time", np.cumsum(np.r_[0, is_new])))
    training = replace(
        run.training,
        pod=pod,
        clusters=run.clusters.isel(time=kept),
        inputs=run.inputs.isel(time=kept, missing_dims="ignore"),
    )
    dynamics = run.simulator.dynamics
    assert isinstance(dynamics, SteppedDynamics)
    return dynamics.refitted(training)


def _worthwhile_modes(run: Run, learned: Learned) -> int:
    """The stored modes, or as many more as bring nearly all that more can."""
    squared_error = learned.truncation.squared_error
    errors = np.sqrt(squared_error + unresolved_energy(run, len(squared_error)))
    stored = min(run.stored_modes, len(errors))
    if stored and errors[stored - 1] <= (1 + _WORTHWHILE_MODES) * errors.min():
        return stored
    return 1 + int(np.argmax(errors <= (1 + _WORTHWHILE_MODES / 10) * errors.min()))


def unresolved_energy(run: Run, modes: int) -> float:
    """That of the whole fluctuation beyond so many modes."""
    return max(0.0, float(run.pod["total_energy"] - run.pod["energy"][:modes].sum()))


def warn_if_smoothing_is_useless(group: xr.Dataset) -> None:
    if group["smooth_error"] > _USELESS_SMOOTHING * group["error"]:
        log.warning(
            "Smoothing gains nothing with these sensors: in learning, later readings did not lower "
            "the held-out error of %.3g.",
            float(group["error"]),
        )


def _scores(run: Run, learned: Learned, modes: int) -> dict[str, Any]:
    model = learned.model
    energy = (learned.examples.states**2).mean(axis=0)

    unseen_energy = learned.truncation.unseen_energy
    fluctuation = learned.truncation.energy + unresolved_energy(run, len(energy))

    def relative(variance: np.ndarray, count: int = modes) -> float:
        beyond = unresolved_energy(run, count) + (unseen_energy[count - 1] if count else 0)
        return float(np.sqrt((variance[:count].sum() + beyond) / fluctuation))

    variance = model.covariance(smooth=False).diagonal()
    return {
        "error": relative(variance),
        "smooth_error": relative(model.covariance(smooth=True).diagonal()),
        "regression_error": relative(learned.causal.linear_variance),
        "stored_modes_error": relative(variance, min(modes, run.stored_modes)),
        "mode_error": ("mode", np.sqrt(variance / energy.clip(min=np.finfo(float).tiny))[:modes]),
        "unseen_energy": ("mode", unseen_energy[:modes]),
    }


def _shown(run: Run, learned: Learned, matched: np.ndarray) -> dict[str, Any]:
    """The end of the held-out estimates, beside the truth."""
    snapshots = matched[learned.snapshots]
    trajectory = run.pod["trajectory"].values[snapshots]
    rows = np.flatnonzero(trajectory == trajectory[-1])[-_SHOWN_SNAPSHOTS:]
    dims = ("held_out_time", "leading_mode")
    spread = np.sqrt(learned.causal.readout.variance[:_SHOWN_MODES])
    return {
        "held_out_time": run.pod["elapsed"].values[snapshots[rows]],
        "held_out_truth": (dims, learned.examples.states[rows, :_SHOWN_MODES]),
        "held_out_estimate": (dims, learned.causal.held_out[rows, :_SHOWN_MODES]),
        "held_out_spread": (dims, np.tile(spread, (len(rows), 1))),
    }


def _method(learned: Learned) -> str:
    model = learned.model
    text = f"a regression on the last {model.causal.length} reading(s)"
    if correction := model.causal.correction:
        text += (
            f", corrected by kernels around {len(correction.kernels.centres)} of their histories"
        )
    if blend := model.causal_blend:
        text = f"an ensemble Kalman filter on the dynamics ({blend.weight:.0%}), and {text}"
    return text


def _report(group: xr.Dataset) -> None:
    error = float(group["error"])
    log.info(
        "Chose %s. Expect an error of %.3g of the fluctuation; a plain regression leaves %.3g.",
        group.attrs["method"],
        error,
        float(group["regression_error"]),
    )
    if error > _USELESS_ERROR:
        log.warning(
            "These sensors tell next to nothing about the field: they leave %.2f of its "
            "fluctuation. Check that their times are the record's, or use other sensors.",
            error,
        )
