"""The probability of an event in a bounded variable, as the forecast's own fields show it."""

from dataclasses import replace

import xarray as xr

from cnm_dask.fitting.component import component_among
from cnm_dask.store.run import Run


def with_bounded_event(run: Run, forecast: xr.Dataset) -> xr.Dataset:
    """A forecast counts its event in the sum of modes, which a bounded field departs from."""
    if not run.bounds:
        return forecast
    event = forecast["exceedance"].attrs
    layouts = run.source["fields"]
    shapes = {layout["source_name"]: tuple(layout["shape"]) for layout in layouts.values()}
    component = component_among(event["component"], shapes)
    name = None if component.field is None else list(layouts)[component.field]
    if name is None or name not in run.bounds:
        return forecast

    point = dict(zip(run.mean[name].dims, component.index, strict=True))
    groups = {
        group: getattr(run, group)[[name]].isel(point).compute()
        for group in ("mean", "modes", "cycle", "bounds")
        if getattr(run, group)
    }
    at_point = replace(run, **groups)
    vars(at_point)["simulator"] = run.simulator  # which takes long to load again
    is_above = at_point.fields_of(forecast)[name].variable.compute() > event["threshold"]
    has_been_above = is_above.cumsum("time") > 0
    return forecast.assign(
        exceedance=("time", is_above.mean("member").values, event),
        exceedance_so_far=("time", has_been_above.mean("member").values, event),
    )
