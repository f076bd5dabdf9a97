"""Simulated fields in motion, beside the record's."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from cnm_dask.data.clock import Clock, is_dated, naive_values
from cnm_dask.data.prepare import require_same_grid
from cnm_dask.docstrings import documented
from cnm_dask.dynamics.simulation import superposed
from cnm_dask.errors import InputError, require_integer, require_one_of
from cnm_dask.plots import _style as style
from cnm_dask.plots._style import Model, result_of
from cnm_dask.plots.gif import Animation, render
from cnm_dask.plots.painting import Slice, drawable, shown_part
from cnm_dask.store.cycles import with_cycle
from cnm_dask.store.run import Run

# All frames are held in memory until the GIF is written.
_MOST_FRAMES = 1000
# The values of one panel, over all frames and in each. More are sharper, and cost memory and time.
_SHOWN_VALUES = 5_000_000
_VALUES_PER_FRAME = 60_000
# From this share of the energy on, the title of a rebuilt record does not say what it lacks.
_NEARLY_ALL_ENERGY = 0.985
# A time is printed with the fewest decimals that give its step to within this share.
_STEP_ERROR = 0.02
_MOST_DECIMALS = 12


@dataclass(frozen=True)
class Scene:
    """What is shown of each frame."""

    variable: str
    at: Slice = None
    anomaly: bool = False


@documented
def animation(
    model: Model,
    simulation: xr.Dataset | None = None,
    *,
    record: bool | xr.Dataset | xr.DataArray = False,
    variable: str | None = None,
    at: Slice = None,
    anomaly: bool = False,
    member: int | None = None,
    frames: int = 100,
) -> Animation:
    """The fields of a simulation or forecast in motion, as a GIF.

    It draws lines, maps, slices and the points of a mesh, as `mean_field` does. A large field is
    computed block by block and thinned to 60,000 points or fewer, so it need not fit in memory.
    All frames share one scale. That of a map leaves out the most extreme 0.1 % of the values.

    Parameters
    ----------
    {plot.model}
    simulation : xarray.Dataset, optional
        What `simulate` or `forecast` returned, or a selection of it. To move faster, pass
        `simulation.thin(time=5)`. Default: a new simulation.
    record : bool, xarray.Dataset or xarray.DataArray
        Snapshots to show beside it, on the fitted grid, such as what followed a forecast. They
        are matched by time if they include the first time shown. Otherwise those beside a
        simulation run from their own start. True shows the fitted record, as far as the stored
        modes hold it. The animation ends where the record does.
    variable : str, optional
        The variable to draw. Default: the first that is a field.
    {plot.at}
    anomaly : bool
        Subtract the time mean. A cycle that the fit removed is left out in either case.
    member : int, optional
        The member of an ensemble. Default: the first.
    frames : int
        Show at most so many times, from the first one on. The limit is 1,000.

    Returns
    -------
    Animation
        A notebook shows it, and `save(path, overwrite=False)` writes it as a GIF.

    Examples
    --------
    >>> import numpy as np, cnm_dask as cnm
    >>> model = cnm.CNM(4).fit(np.sin(np.arange(12) - 0.5 * np.arange(60)[:, None]))
    >>> movie = cnm.plots.animation(model, model.simulate(4), record=True)
    >>> movie.save("wave.gif")
    >>> movie
    <Animation of 5 frames>
    """
    run = result_of(model)
    scene = Scene(_moving_variable(run, variable), at, anomaly)
    require_integer("frames", frames, 2)
    if frames > _MOST_FRAMES:
        raise InputError(
            f"A GIF takes at most {_MOST_FRAMES:,} frames. Lower `frames=`, and pass "
            "`simulation.thin(time=10)` to cover a long time."
        )
    if simulation is None:
        seed = run.settings["random_state"]
        simulation = run.simulator.simulate((frames - 1) * run.time_step, seed=seed)
    simulation = _excerpt(simulation, member, frames)
    is_forecast = "ensemble_mean" in simulation
    shown = run.fields_of(simulation)[scene.variable]
    panels = {"forecast" if is_forecast else "simulation": shown}
    if record is True and is_forecast:
        raise InputError(
            "The fitted record is not what followed this forecast. Pass those snapshots as "
            "`record=`, or leave it out."
        )
    if record is True:
        panels = fitted_record(run, scene.variable, simulation) | panels
    elif record is not False and record is not None:
        panels = {"record": _given_record(run, record, shown, is_forecast)} | panels
    return side_by_side(run, panels, scene)


def side_by_side(run: Run, panels: Mapping[str, xr.DataArray], scene: Scene) -> Animation:
    """Animate lazy fields with time in front, by their titles. Only what is drawn is ever held."""
    import dask

    count = min(panel.sizes["time"] for panel in panels.values())
    mean = run.mean[scene.variable]
    part = shown_part(mean, scene.at, min(_VALUES_PER_FRAME, _SHOWN_VALUES // count))
    if mean.isel(part).size < 2:
        raise InputError("This slice is a single point. Leave a dimension out of `at=`.")
    stacks = dask.compute(*(panel.isel(part)[:count] for panel in panels.values()))
    subtracted = mean.isel(part).values if scene.anomaly else 0
    stacks = [stack.copy(data=stack.values - subtracted) for stack in stacks]
    stamps = [_stamps(stack["time"].values, run) for stack in stacks]
    text = style.label_of(mean)
    if scene.anomaly or run.cycle:
        text = f"anomaly of {text}"
    return render(dict(zip(panels, stacks, strict=True)), stamps, text)


def fitted_record(run: Run, variable: str, simulation: xr.Dataset) -> dict[str, xr.DataArray]:
    """The first trajectory at a simulation's leads, under a title that says what it lacks."""
    if not run.stored_modes:
        raise InputError(
            "This model stores no modes to rebuild its record from. Pass the snapshots as "
            "`record=`, or fit with `n_modes=`."
        )
    length = int((run.pod["trajectory"] == 0).sum())
    trajectory = run.pod.isel(time=slice(length))
    elapsed = trajectory["elapsed"].values
    # A simulation that has leads may begin at any date, also after the record.
    leads = simulation.get("lead", run.clock.elapsed(simulation["time"].values))
    rows = _nearest(elapsed - elapsed[0], np.asarray(leads), run.time_step)
    coefficients = trajectory["coefficients"].isel(time=rows, mode=slice(run.stored_modes))
    share = float(run.pod["energy"][: run.stored_modes].sum() / run.pod["total_energy"])
    title = "predicted record" if run.control else "record"
    if share < _NEARLY_ALL_ENERGY:
        title += f" in {run.stored_modes} mode(s) ({share:.0%})"
    fields = superposed(coefficients, run.modes[[variable]], run.mean[[variable]])
    return {title: fields[variable]}


def _moving_variable(run: Run, variable: str | None) -> str:
    """The variable to animate, which must be a field."""
    names = drawable(run.mean)
    if variable is not None:
        require_one_of("variable", variable, run.mean.data_vars)
    if not names or variable not in (None, *names):
        what = "Each variable of this model" if variable is None else repr(variable)
        other = f", or choose `variable={names[0]!r}`" if names else ""
        raise InputError(
            f"{what} has at most three values, so there is no field to animate. Use "
            f"plots.time_series{other}."
        )
    return variable or names[0]


def _excerpt(simulation: Any, member: int | None, frames: int) -> xr.Dataset:
    """The first times of one member."""
    if not isinstance(simulation, xr.Dataset) or "coefficients" not in simulation:
        raise InputError(
            "An animation takes the Dataset that simulate or forecast returned, and not its "
            "fields. Pass that, or a selection of its members and times."
        )
    if simulation.sizes.get("time", 1) < 2:
        raise InputError("An animation needs at least two times. Select more, or simulate longer.")
    members = np.ravel(simulation.get("member", 0)).tolist()
    if member is None:
        member = members[0]
    require_one_of("member", member, members)
    chosen = simulation.isel(time=slice(frames))
    return chosen.isel(member=members.index(member)) if "member" in chosen.dims else chosen


def _given_record(run: Run, record: Any, shown: xr.DataArray, is_forecast: bool) -> xr.DataArray:
    """A user's snapshots at the times of `shown`, without a cycle that the fit removed."""
    field = _laid_out(run, record, str(shown.name))
    times = shown["time"].values
    stamps = naive_values(field["time"])
    wanted = run.clock.elapsed(times)
    are_comparable = is_dated(stamps) if is_dated(times) else stamps.dtype.kind in "fiu"
    if are_comparable and "time" in field.coords and not run.settings["dt"]:
        elapsed = _on_models_clock(run, stamps)
        has_first_time = np.abs(elapsed - wanted[0]).min() <= run.time_step / 2
        if is_forecast and not has_first_time:
            raise InputError(
                f"The record lacks the forecast's first time, {_stamps(times, run)[0]}. Pass "
                "snapshots from then on, starting with the last of the recent ones."
            )
    else:
        source_step = run.time_step / run.settings["stride"]
        elapsed = np.arange(len(stamps)) * source_step
        field = field.assign_coords(time=elapsed)
        has_first_time = False
    if not has_first_time:
        wanted = wanted - wanted[0] + elapsed[0]  # the record runs from its own start
    field = field.isel(time=_nearest(elapsed, wanted, run.time_step))
    if not field.chunks:  # so that a file is read a snapshot at a time
        field = field.chunk(time=1)
    if run.cycle:
        cycle = with_cycle(run, xr.zeros_like(field, float).to_dataset())[field.name]
        field = field - cycle
    return field


def _on_models_clock(run: Run, stamps: np.ndarray) -> np.ndarray:
    """The elapsed times of a user's record, which must increase."""
    try:
        elapsed = run.clock.elapsed(stamps)
    except TypeError as error:
        raise InputError("The record has another calendar than the model. Convert it.") from error
    if (np.diff(elapsed) <= 0).any():
        raise InputError("The record's times must increase. Sort them, or select one run.")
    return elapsed


def _laid_out(run: Run, record: Any, variable: str) -> xr.DataArray:
    """The variable of a user's record, with the dimensions of the model's fields."""
    if isinstance(record, xr.Dataset):
        source_name = run.source["fields"][variable]["source_name"]
        require_one_of("variable of the record", source_name, record.data_vars)
        record = record[source_name]
    if not isinstance(record, xr.DataArray):
        raise InputError("`record=` takes True, or snapshots as an xarray Dataset or DataArray.")
    mean = run.mean[variable]
    time_dims = [dim for dim in record.dims if dim not in mean.dims]
    if len(time_dims) != 1 or not record.size:
        raise InputError(
            f"The record must have snapshots along time, with the dimensions {mean.dims}, and has "
            f"{dict(record.sizes)}. Select one member, or rename them."
        )
    field = record.rename(variable)
    if time_dims != ["time"]:
        field = field.rename({time_dims[0]: "time"})
    require_same_grid(mean, field.isel(time=0, drop=True), "the record and the model")
    return field.transpose("time", *mean.dims).assign_coords(mean.coords)


def _nearest(known: np.ndarray, wanted: np.ndarray, step: float) -> np.ndarray:
    """The row of `known` for each wanted time, up to the first that lies beyond them."""
    wanted = wanted[np.logical_and.accumulate(wanted <= known[-1] + step / 2)]
    if len(wanted) < 2:
        raise InputError(
            "The record covers fewer than two of the times to show. Select earlier times, or pass "
            "a longer `record=`."
        )
    return np.interp(wanted, known, np.arange(len(known))).round().astype(int)


def _stamps(times: np.ndarray, run: Run) -> list[str]:
    """Times as text, with as many digits as tell them apart."""
    unit = run.clock.unit
    if times.dtype.kind == "m":
        times = Clock(unit, np.timedelta64(0, "s")).elapsed(times)
    if is_dated(times):
        length = len(_date_form(unit, run.time_step))
        return [str(time).replace("T", " ")[:length] for time in times]
    digits = _decimals_for(np.abs(np.diff(times)).max() or 1)
    return [style.label(f"t = {time:.{digits}f} {unit}".rstrip()) for time in times]


def _date_form(unit: str, step: float) -> str:
    """As much of a date as changes from step to step."""
    if unit == "days":
        return "YYYY-MM-DD"
    if unit == "hours":
        return "YYYY-MM-DD hh:mm"
    return "YYYY-MM-DD hh:mm:ss" if step >= 1 else "YYYY-MM-DD hh:mm:ss.sss"


def _decimals_for(step: float) -> int:
    for decimals in range(_MOST_DECIMALS):
        if abs(round(step, decimals) - step) < _STEP_ERROR * step:
            return decimals
    return _MOST_DECIMALS
