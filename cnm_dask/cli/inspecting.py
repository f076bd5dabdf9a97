"""The command that shows how a source is read."""

from typing import Annotated

from cnm_dask.cli import options as opt
from cnm_dask.cli.flags import Flags
from cnm_dask.cli.terminal import print_table

_CHOICES = Flags(
    "variables", "time_dim", "ensemble_dim", "dt", "start", "stop", "stride", "subset", "inputs"
)


def inspect(
    sources: opt.Sources, settings: Annotated[dict, _CHOICES], storage: opt.Storage
) -> None:
    """Show how a source is read: each variable's role, the grid, the time axis and the size."""
    from cnm_dask.preparation import inspection

    print_table(inspection.inspect(sources, **settings, storage_options=storage.options).rows())
