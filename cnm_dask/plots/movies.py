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
from cnm_dask.plots.fields import Slice, drawable, shown_part
from cnm_dask.plots.gif import Animation, render
from cnm_dask.store.cycles import with_cycle
from cnm_dask.store.run import Run

_MOST_FRAMES = 1000
_SHOWN_VALUES, _VALUES_PER_FRAME = 5_000_000, 60_000  # of each panel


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
        panels = fitted_record(run, scene.variable, shown["time"].values) | panels
    elif record is not False and record is not None:
        panels = {"record": _given_record(run, record, shown, is_forecast)} | panels
    return side_by_side(run, panels, scene)


def side_by_side(run: Run, panels: Mapping[str, xr.DataArray], scene: Scene) -> Animation:
    """Each panel is a lazy field with time in front. Only what is drawn of it is ever held."""
    import dask

    count = min(panel.sizes["time"] for panel in panels.values())
    mean = run.mean[scene.variable]
    part = shown_part(mean, scene.at, min(_VALUES_PER_FRAME, _SHOWN_VALUES // count))
    if mean.isel(part).size < 2:
        raise InputError("This slice is a single point. Leave a dimension out of `at=`.")
    stacks = dask.compute(*(own.isel(part)[:count] for own in panels.values()))
    level = mean.isel(part).values if scene.anomaly else 0
    stacks = [own.copy(data=own.values - level) for own in stacks]
    stamps = [_stamps(own["time"].values, run) for own in stacks]
    text = "anomaly of " * (scene.anomaly or bool(run.cycle)) + style.label_of(mean)
    return render(dict(zip(panels, stacks, strict=True)), stamps, text)


def fitted_record(run: Run, variable: str, times: np.ndarray) -> dict[str, xr.DataArray]:
    """The first trajectory at a simulation's `times`, under a title that says what it lacks."""
    if not run.stored_modes:
        raise InputError(
            "This model stores no modes to rebuild its record from. Pass the snapshots as "
            "`record=`, or fit with `n_modes=`."
        )
    first = run.pod.isel(time=slice(int((run.pod["trajectory"] == 0).sum())))
    elapsed, wanted = first["elapsed"].values, run.clock.elapsed(times)
    rows = _nearest(elapsed - elapsed[0], wanted, run.time_step)
    weights = first["coefficients"].isel(time=rows, mode=slice(run.stored_modes))
    share = float(run.pod["energy"][: run.stored_modes].sum() / run.pod["total_energy"])
    title = "predicted record" if run.control else "record"
    if share < 0.985:
        title += f" in {run.stored_modes} mode(s) ({share:.0%})"
    return {title: superposed(weights, run.modes[[variable]], run.mean[[variable]])[variable]}


def _moving_variable(run: Run, variable: str | None) -> str:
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
    if not isinstance(simulation, xr.Dataset) or "coefficients" not in simulation:
        raise InputError(
            "An animation takes the Dataset that simulate or forecast returned, and not its "
            "fields. Pass that, or a selection of its members and times."
        )
    if simulation.sizes.get("time", 1) < 2:
        raise InputError("An animation needs at least two times. Select more, or simulate longer.")
    members = np.ravel(simulation.get("member", 0)).tolist()
    require_one_of("member", member := members[0] if member is None else member, members)
    chosen = simulation.isel(time=slice(frames))
    return chosen.isel(member=members.index(member)) if "member" in chosen.dims else chosen


def _given_record(run: Run, record: Any, shown: xr.DataArray, is_forecast: bool) -> xr.DataArray:
    field, times = _laid_out(run, record, str(shown.name)), shown["time"].values
    stamps, wanted = naive_values(field["time"]), run.clock.elapsed(times)
    is_alike = is_dated(stamps) if is_dated(times) else stamps.dtype.kind in "fiu"
    if is_alike and "time" in field.coords and not run.settings["dt"]:
        try:
            elapsed = run.clock.elapsed(stamps)
        except TypeError as error:
            raise InputError(
                "The record has another calendar than the model. Convert it."
            ) from error
        if (np.diff(elapsed) <= 0).any():
            raise InputError("The record's times must increase. Sort them, or select one run.")
        is_matched = np.abs(elapsed - wanted[0]).min() <= run.time_step / 2
        if is_forecast and not is_matched:
            raise InputError(
                f"The record lacks the forecast's first time, {_stamps(times, run)[0]}. Pass "
                "snapshots from then on, starting with the last of the recent ones."
            )
    else:
        step = run.time_step / run.settings["stride"]
        elapsed, is_matched = np.arange(len(stamps)) * step, False
        field = field.assign_coords(time=elapsed)
    rows = _nearest(
        elapsed, wanted if is_matched else wanted - wanted[0] + elapsed[0], run.time_step
    )
    field = field.isel(time=rows)
    if not field.chunks:  # so that a file is read a snapshot at a time
        field = field.chunk(time=1)
    if run.cycle:
        cycle = with_cycle(run, xr.zeros_like(field, float).to_dataset())[field.name]
        field = field - cycle
    return field


def _laid_out(run: Run, record: Any, variable: str) -> xr.DataArray:
    """The variable of a user's record, with the dimensions of the model's fields."""
    if isinstance(record, xr.Dataset):
        own = run.source["fields"][variable]["source_name"]
        require_one_of("variable of the record", own, record.data_vars)
        record = record[own]
    if not isinstance(record, xr.DataArray):
        raise InputError("`record=` takes True, or snapshots as an xarray Dataset or DataArray.")
    mean = run.mean[variable]
    along = [dim for dim in record.dims if dim not in mean.dims]
    if len(along) != 1 or not record.size:
        raise InputError(
            f"The record must have snapshots along time, with the dimensions {mean.dims}, and has "
            f"{dict(record.sizes)}. Select one member, or rename them."
        )
    field = record.rename(variable).rename({along[0]: "time"} if along != ["time"] else {})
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
        length = {"days": 10, "hours": 16}.get(unit, 19 if run.time_step >= 1 else 23)
        return [str(time).replace("T", " ")[:length] for time in times]
    step = np.abs(np.diff(times)).max() or 1
    needed = (n for n in range(12) if abs(round(step, n) - step) < 0.02 * step)
    digits = next(needed, 12)
    return [style.label(f"t = {time:.{digits}f} {unit}".rstrip()) for time in times]
