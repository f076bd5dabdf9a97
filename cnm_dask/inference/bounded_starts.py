"""Whether the snapshots that a path goes on from lie within the bounds of their variables."""

import logging
from collections.abc import Iterator

import xarray as xr

from cnm_dask.data.snapshots import Field, Snapshots
from cnm_dask.pod.bound_maps import Map
from cnm_dask.store.bounded import PARAMETER, PART
from cnm_dask.store.run import Run

log = logging.getLogger(__name__)

# Only so many of the latest snapshots are read again, as a whole record may be given.
_CHECKED_SNAPSHOTS = 10
# Less than this share of the variable's range past a bound may be the rounding of a packed file.
_CLEARLY_OUTSIDE = 0.001


def warn_if_out_of_bounds(run: Run, snapshots: Snapshots) -> None:
    """The fields of a path are cut at the bounds, also where it starts beyond them."""
    for field in snapshots.fields:
        if field.name not in run.bounds:
            continue
        maps = run.bounds[field.name].variable
        parameters = {name: maps.isel({PARAMETER: row}) for row, name in enumerate(Map._fields)}
        floor = parameters["floor"].isel({PART: 0})
        ceiling = parameters["ceiling"].isel({PART: 0})
        extent = (parameters["high"].max(PART) - parameters["low"].min(PART)).max()
        excess = max(
            float(side.max().compute())
            for values in _latest(field, snapshots.time_dim)
            for side in (floor - values, values - ceiling)
        )
        if excess > 0 and excess > _CLEARLY_OUTSIDE * float(extent.compute()):
            log.warning(
                "The latest snapshots of %s lie up to %.3g outside the bounds that the record "
                "showed, and the fields that follow are cut to those bounds. If such values are "
                "possible, fit with `bounds='none'`.",
                field.name,
                excess,
            )


def _latest(field: Field, time_dim: str) -> Iterator[xr.Variable]:
    """The field's last few snapshots with their cycle, lazily and part by part."""
    wanted = _CHECKED_SNAPSHOTS
    for part in reversed(field.parts):
        values = part.isel({time_dim: slice(-wanted, None)})
        yield values.chunk({time_dim: 1})
        wanted -= values.sizes[time_dim]
        if not wanted:
            return
