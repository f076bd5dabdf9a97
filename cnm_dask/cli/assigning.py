"""The command that labels another dataset. It imports the numerical stack late."""

from typing import Annotated

from cnm_dask.cli import options as opt
from cnm_dask.cli.flags import Flags
from cnm_dask.cli.options import option
from cnm_dask.cli.terminal import print_table
from cnm_dask.runtime.paths import locate

_Choices = Annotated[dict, Flags("variables", "ensemble_dim")]


def assign(
    store: opt.RunStore,
    sources: opt.Sources,
    name: Annotated[str, option(None, "NAME", "Its name in the store.", "--name")],
    choices: _Choices,
    times: opt.TimeFlags,
    where: opt.Where,
    storage: opt.Storage,
    own_cycle: opt.OwnCycle = False,
    scratch: opt.Scratch = None,
    overwrite: opt.Overwrite = False,
) -> None:
    """Label another dataset by the model's clusters, and compare it with the record."""
    import cnm_dask as cnm
    from cnm_dask.inference.new_snapshots import new_snapshots
    from cnm_dask.store.run_io import add_group, require_free_name
    from cnm_dask.summary.assigned import assigned_lines

    path = locate(store, storage.options)
    model = cnm.CNM.load(path)
    run = model._fitted
    require_free_name(run, "assigned dataset", name, overwrite, run.assigned)
    snapshots = new_snapshots(
        run, sources, storage.options, own_cycle=own_cycle, in_season=True, **choices, **times
    )
    folder = path.parent if scratch is None else locate(scratch, storage.options)
    with where.for_data_of(snapshots.effort):
        assigned = model.assign(snapshots, name=name, own_cycle=own_cycle, scratch=folder)
    add_group(path, run, f"assigned/{name}", assigned)
    print_table([*assigned_lines(assigned), ("Wrote", f"/assigned/{name} in {path}")])
