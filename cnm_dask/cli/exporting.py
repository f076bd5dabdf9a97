"""The command that writes fields."""

from typing import Annotated

from typer import Option

from cnm_dask.cli import options as opt
from cnm_dask.cli.options import option, output
from cnm_dask.cli.terminal import print_table
from cnm_dask.errors import InputError, require_one_of
from cnm_dask.runtime.paths import Location, locate


def export(
    store: opt.RunStore,
    output: Annotated[str, output("FIELDS.zarr", "Zarr, or with .pvd a VTK series.")],
    where: opt.Where,
    storage: opt.Storage,
    fields: Annotated[
        str,
        option(
            None,
            "WHICH",
            "simulation, estimate, centroids, modes, mean, or forecast[-mean|-spread].",
        ),
    ] = "simulation",
    name: Annotated[
        str, option(None, "NAME", "The name of the simulation, forecast or estimate.", "--name")
    ] = "default",
    member: Annotated[int | None, option(None, "I", "One member. Default: all.")] = None,
    add_cycle: Annotated[
        bool, Option("--add-cycle", help="Put back the cycle and trend that the fit removed.")
    ] = False,
    overwrite: opt.Overwrite = False,
) -> None:
    """Write a simulation's fields (member, time, ...), or others, as Zarr or for ParaView."""
    path = locate(store, storage.options)
    target = locate(output, storage.options)
    _export(path, target, fields, name, member, where, overwrite, add_cycle)


def _export(
    store: Location,
    target: Location,
    which: str,
    name: str,
    member: int | None,
    where: opt.Where,
    overwrite: bool,
    add_cycle: bool,
) -> None:
    from cnm_dask.store import cycles, exporting, run_io
    from cnm_dask.store.output import require_apart

    run = run_io.read_run(store)
    fields = exporting.stored_fields(run, which, name)
    if add_cycle and which == "forecast-spread":
        raise InputError("A spread is the same with the cycle. Leave out --add-cycle.")
    fields = cycles.with_cycle(run, fields) if add_cycle else fields
    if member is not None:
        if "member" not in fields.dims:
            raise InputError(f"The fields {which!r} have no members. Leave out --member.")
        require_one_of("member", member, range(fields.sizes["member"]))
        fields = fields.isel(member=[member])
    require_apart(target, [store])
    if target.suffix.lower() != ".pvd":
        run_io.require_export_target(target, "export", overwrite)
    with where.for_data_of(fields.nbytes):
        exporting.export(run, fields, target, overwrite)
    rows = [(str(variable), str(dict(field.sizes))) for variable, field in fields.items()]
    print_table([*rows, ("Wrote", str(target))])
