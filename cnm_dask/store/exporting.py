"""Writing fields for other programs."""

import xarray as xr

from cnm_dask.errors import InputError, require_one_of
from cnm_dask.runtime.paths import Location, locate_locally
from cnm_dask.store.estimated_fields import estimated_fields
from cnm_dask.store.run import Run
from cnm_dask.store.run_io import export_fields
from cnm_dask.store.vtk_series import export_series

_KINDS_OF_FIELDS = (
    "simulation",
    "forecast",
    "forecast-mean",
    "forecast-spread",
    "estimate",
    "centroids",
    "modes",
    "mean",
)


def stored_fields(run: Run, which: str, name: str) -> xr.Dataset:
    """The fields that `export --fields WHICH --name NAME` writes, lazily."""
    require_one_of("kind of fields", which, _KINDS_OF_FIELDS)
    if which == "estimate":
        require_one_of("estimate", name, sorted(run.estimates))
        return estimated_fields(run, run.estimates[name])
    kind, _, statistic = which.partition("-")
    if kind in ("simulation", "forecast"):
        fields = run.fields_of(run.named(kind, name))
        if statistic:
            reduce = fields.mean if statistic == "mean" else fields.std
            fields = reduce("member", skipna=False, keep_attrs=True)
        return run.in_source_layout(fields, time_first=True)
    stored = getattr(run, which)
    if not stored:
        raise InputError(f"This store has no {which}. Fit again with `CNM.fit` and `n_modes=`.")
    return stored


def export(run: Run, fields: xr.Dataset, path: Location, overwrite: bool) -> None:
    """A VTK series if the name ends in .pvd, and otherwise a Zarr store."""
    if not isinstance(fields, xr.Dataset) or not fields.data_vars:
        raise InputError("There are no fields to export. Pass a Dataset, such as centroids_.")
    if path.suffix.lower() != ".pvd":
        export_fields(path, fields, "export", overwrite)
    elif run.mesh:
        export_series(locate_locally(path, "A VTK series"), fields, run.mesh, overwrite)
    else:
        raise InputError(
            "A VTK series needs a mesh, which only VTK, XDMF and OpenFOAM sources have. Export to "
            "a name that ends in .zarr."
        )
