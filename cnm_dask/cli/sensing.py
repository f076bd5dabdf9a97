"""The commands that place sensors, learn from them, and estimate fields."""

import logging
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from cnm_dask.cli import options as opt
from cnm_dask.cli.flags import Flags
from cnm_dask.cli.options import option
from cnm_dask.cli.terminal import print_table
from cnm_dask.errors import InputError, require_integer
from cnm_dask.runtime.paths import Location, locate

if TYPE_CHECKING:
    from cnm_dask.store.run import Run

log = logging.getLogger(__name__)

_READINGS_HELP = "Tables or arrays with the sensors' series, or snapshots of the field."
_Reading = Annotated[dict, Flags("variables", "time_dim", "ensemble_dim", "dt")]
_Times = Annotated[dict, Flags("time_dim", "ensemble_dim", "dt", "start", "stop", "stride")]


@dataclass(frozen=True)
class _Placing:
    place: Annotated[int | None, option("Placing", "N", "Choose so many places.")] = None
    noise: Annotated[
        str | None,
        option(
            "Placing", "X", "A sensor's RMS error, or as u=0.1,p=5. Default: 1 % of the field's."
        ),
    ] = None
    allowed: Annotated[
        str | None,
        option("Placing", "WHERE", "Variables as u,v, or a file with a mask.", "--where"),
    ] = None


def sensors(
    *,
    store: opt.RunStore,
    readings: Annotated[
        list[str] | None, Argument(metavar="[READINGS...]", help=_READINGS_HELP)
    ] = None,
    placing: _Placing,
    reading: _Reading,
    where: opt.Where,
    storage: opt.Storage,
    name: Annotated[str, option(None, "NAME", "Their name in the store.", "--name")] = "default",
    overwrite: opt.Overwrite = False,
) -> None:
    """Place sensors in the field, or learn how to estimate it from their readings."""
    from cnm_dask.inference.placed_readings import are_snapshots, holds_field
    from cnm_dask.inference.sensors import learn_sensors
    from cnm_dask.store.run_io import add_group, read_run, require_free_name
    from cnm_dask.summary.sensors import learned_lines

    path = locate(store, storage.options)
    run = read_run(path)
    if placing.place is None and placing != _Placing():
        raise InputError("--noise and --where belong to --place. Add that, or leave them out.")
    if placing.place is None and not (readings or run.placement):
        raise InputError("Give the sensors' readings, or choose places with --place N.")
    if placing.place is not None and readings and not are_snapshots(run, readings, storage.options):
        raise InputError(
            "With --place, the readings come from the fitted source, and this is not that. Leave "
            "out one of the two."
        )
    require_free_name(run, "sensor", name, overwrite)

    with where.for_data_of(run.modes.nbytes):
        if placing.place is not None:
            _place(path, run, placing, overwrite)
            if readings and not holds_field(run, readings, storage.options):
                readings = None  # the stored modes hold all of so small a field
        try:
            learned = learn_sensors(run, readings or None, None, storage.options, **reading)
        except InputError as error:
            if placing.place is None or readings:
                raise
            log.warning("The places are stored, but nothing is learned from them. %s", error)
            return
    add_group(path, run, f"sensors/{name}", learned)
    print_table([*learned_lines(learned), ("Wrote", f"/sensors/{name} in {path}")])


def estimate(
    store: opt.RunStore,
    readings: Annotated[list[str], Argument(metavar="READINGS...", help=_READINGS_HELP)],
    reading: _Times,
    where: opt.Where,
    storage: opt.Storage,
    name: Annotated[str, option(None, "NAME", "Its name in the store.", "--name")] = "default",
    sensors: Annotated[
        str | None, option(None, "NAME", "The learned sensors, if the store has several sets.")
    ] = None,
    smooth: Annotated[bool, Option("--smooth", help="Use later readings too.")] = False,
    inputs: opt.GivenInputs = None,
    seed: Annotated[
        int | None, option(None, "S", "The seed of the draws. Default: the model's.")
    ] = None,
    overwrite: opt.Overwrite = False,
) -> None:
    """Estimate the whole field at each reading of the sensors, and add that to a run store."""
    from cnm_dask.dynamics.simulation import drawn
    from cnm_dask.inference import estimate as estimating
    from cnm_dask.store.run_io import add_group, read_run, require_free_name
    from cnm_dask.summary.sensors import estimate_lines

    path = locate(store, storage.options)
    run = read_run(path)
    if not run.sensors:
        raise InputError(f"{path} holds no sensors. Learn some with `cnm-dask sensors`.")
    require_free_name(run, "estimate", name, overwrite)
    seed = drawn(run.settings.get("random_state", 0) if seed is None else seed)
    if sensors is None:
        sensors = min(run.sensors, key=lambda known: (known != name, known != "default"))
        if len(run.sensors) > 1 and sensors not in (name, "default"):
            raise InputError(f"Choose one of {', '.join(sorted(run.sensors))} with --sensors.")
    request = estimating.EstimateRequest(sensors, smooth, seed)
    given = opt.given_inputs(inputs)
    with where.for_data_of(0):
        result = estimating.estimate(run, readings, request, given, storage.options, **reading)
    add_group(path, run, f"estimates/{name}", result)
    wrote = f"/estimates/{name} in {path}; `export --fields estimate` writes its fields"
    print_table([*estimate_lines(run, result), ("Wrote", wrote)])


def _place(path: Location, run: "Run", placing: _Placing, overwrite: bool) -> None:
    """Give the run and its store a placement."""
    from cnm_dask.inference.placement import place_sensors
    from cnm_dask.store.run_io import add_group
    from cnm_dask.summary.sensors import placement_lines

    assert placing.place is not None
    require_integer("--place", placing.place)
    if run.placement and not overwrite:
        raise InputError(f"{path} already holds places. Replace them with `overwrite=True`.")
    allowed = None if placing.allowed is None else placing.allowed.split(",")
    run.placement = place_sensors(run, placing.place, _noise(placing.noise), allowed)
    add_group(path, run, "placement", run.placement)
    print_table([*placement_lines(run.placement), ("Wrote", f"/placement in {path}")])


def _noise(text: str | None) -> Any:
    """A number, or one for each of some variables."""
    if text is None:
        return None
    try:
        if "=" not in text:
            return float(text)
        pairs = (entry.rpartition("=") for entry in text.split(","))
        return {name.strip(): float(value) for name, _, value in pairs}
    except ValueError:
        raise InputError(f"Cannot read --noise {text}. Write it as 0.1, or u=0.1,p=5.") from None


# Each with the example that its help shows.
COMMANDS: dict[str, Callable[..., None]] = {
    "sensors run.zarr --place 5 --noise 0.1": sensors,
    "estimate run.zarr readings.csv": estimate,
}
