"""The facts about a run as plain values, ready for JSON."""

from math import isfinite, prod
from typing import Any

import xarray as xr

from cnm_dask.store.run import Run
from cnm_dask.summary import findings, sensors
from cnm_dask.summary.judgement import verdict_of
from cnm_dask.validation.ranges import ranges_of

# Enough to show how fast the energies fall. The store has them all.
_LEADING_ENERGIES = 5


def facts(run: Run) -> dict[str, Any]:
    values = _record_facts(run) | _pod_facts(run)
    if run.network:
        values |= _model_facts(run)
    if run.inputs and run.network:
        values["inputs"] = _input_facts(run)
    if run.local or run.driven:
        values[run.dynamics_name] = _scalars(run.local or run.driven)
        values["bounds"] = {
            variable.name: variable.bounds for variable in ranges_of(run.validation)
        }
    if run.control:
        values["control"] = run.control.attrs | {
            name: variable.values.tolist()
            for name, variable in run.control.items()
            if "lag" not in variable.dims
        }
    if run.selection:
        values["selection"] = run.selection.attrs | _scalars(run.selection)
    return values | findings.facts(run) | sensors.facts(run)


def _record_facts(run: Run) -> dict[str, Any]:
    source = run.source
    return {
        "format": run.attrs.get("cnm_dask_format"),
        "version": run.attrs.get("cnm_dask_version"),
        "settings": run.settings,
        "sources": source["names"],
        "variables": list(source["fields"]),
        "snapshots": run.pod.sizes["time"],
        "values_per_snapshot": sum(prod(field["shape"]) for field in source["fields"].values()),
        "trajectories": int(run.pod["trajectory"][-1]) + 1,
        "time_step": run.time_step,
        "time_unit": run.clock.unit,
        "missing_values": source.get("missing_values", 0),
        "missing_points": source.get("missing_points", 0),
        **({"empty_snapshots": source["empty_snapshots"]} if "empty_snapshots" in source else {}),
    }


def _pod_facts(run: Run) -> dict[str, Any]:
    energy = run.pod["energy"].values
    total_energy = float(run.pod["total_energy"])
    return {
        "rank": len(energy),
        "stored_modes": run.stored_modes,
        "total_energy": total_energy,
        "residual": float(run.pod["residual"]),
        "leading_energies": energy[:_LEADING_ENERGIES].tolist(),
        "energy_kept": min(1.0, float(energy.sum()) / total_energy),
    }


def _model_facts(run: Run) -> dict[str, Any]:
    return {
        "clusters": run.clusters.sizes["cluster"],
        "inertia": float(run.clusters["inertia"]),
        "verdict": verdict_of(run),
        "checks": {
            check.name.lower(): {"status": check.status, "figure": check.figure}
            for check in run.checks
        },
        "forecasts": sorted(run.forecasts),
        "validation": _scalars(run.measures),
        "order": run.table.order,
        "table_rows": len(run.table.count),
        "transitions": int(run.table.count.sum()),
        "simulations": {
            name: {"members": simulation.sizes["member"], "steps": simulation.sizes["time"]}
            for name, simulation in sorted(run.simulations.items())
        },
    }


def _input_facts(run: Run) -> dict[str, Any]:
    """For each input, its recorded range and its measures."""
    recorded = run.inputs["value"]
    table = xr.Dataset({"lowest": recorded.min("time"), "highest": recorded.max("time")})
    for name, measure in run.validation.items():
        if measure.dims == ("input",):
            table[str(name).removeprefix("input_")] = measure.variable
    return {str(name): _scalars(table.sel(input=name)) for name in table["input"].values}


def _scalars(group: xr.Dataset) -> dict[Any, Any]:
    """The variables without dimensions. JSON has no NaN, so those become None."""
    values = {name: variable.values.item() for name, variable in group.items() if not variable.ndim}
    return {name: value if isfinite(value) else None for name, value in values.items()}
