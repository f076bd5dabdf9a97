"""Places, learned sensors and estimates in words. A row is a heading and a text."""

from typing import Any

import numpy as np
import xarray as xr

from cnm_dask.store.run import Run

Row = tuple[str, str]

# More names would not fit on a line or two of the terminal.
_MOST_NAMED = 8


def lines(run: Run) -> list[Row]:
    """What the summary of a run says of them."""
    rows = []
    if run.placement:
        explained = run.placement["explained"].values[-1]
        rows.append(("Places", f"{_names(run.placement)}; one reading explains {explained:.1%}"))
    for name, learned in sorted(run.sensors.items()):
        error = f"expect an error of {float(learned['error']):.3g} of the fluctuation"
        rows.append(("Sensors", f"{name} ({_names(learned)}); {error}"))
    estimates = [
        f"{name} ({estimate.sizes['time']} readings)"
        for name, estimate in sorted(run.estimates.items())
    ]
    return [*rows, ("Estimates", "; ".join(estimates))] if estimates else rows


def facts(run: Run) -> dict[str, Any]:
    """The same for scripts. What the run lacks is left out."""
    values: dict[str, Any] = {}
    if run.placement:
        keys = ("sensor", "explained", "noise")
        values["placement"] = {key: run.placement[key].values.tolist() for key in keys}
    for name, learned in run.sensors.items():
        values.setdefault("sensors", {})[name] = {
            "sensor": learned["sensor"].values.tolist(),
            "method": learned.attrs["method"],
            **{key: float(learned[key]) for key in ("error", "regression_error", "smooth_error")},
        }
    if run.estimates:
        values["estimates"] = sorted(run.estimates)
    return values


def placement_lines(placement: xr.Dataset) -> list[Row]:
    """What `sensors --place` prints."""
    rows = [("Places", "each with the share of the energy that it and those before it explain")]
    width = max(map(len, placement["sensor"].values))
    for number, name in enumerate(placement["sensor"].values):
        sensor = placement.isel(sensor=number).drop_vars(["sensor", "variable"])
        values = {key: position.item() for key, position in sensor.coords.items()}
        position = ", ".join(
            f"{key} = {value:.6g}" if isinstance(value, float) else f"{key} = {value}"
            for key, value in values.items()
            if sensor[key].notnull() and value != ""
        )
        text = f"{name:{width}} {float(sensor['explained']):6.1%}  {position}"
        rows.append((f"{number + 1}", text.rstrip()))
    return rows


def learned_lines(learned: xr.Dataset) -> list[Row]:
    """What `sensors` prints."""
    matched = f"matched to {learned.attrs['matched']} snapshots by {learned.attrs['matched_by']}"
    errors = (
        f"{float(learned['error']):.3g} of the fluctuation on held-out snapshots; a plain "
        f"regression leaves {float(learned['regression_error']):.3g}, and `smooth=True` "
        f"{float(learned['smooth_error']):.3g}"
    )
    return [
        ("Sensors", f"{_names(learned)}; {matched}"),
        ("Method", learned.attrs["method"]),
        ("Error", errors),
    ]


def estimate_lines(run: Run, estimate: xr.Dataset) -> list[Row]:
    """What `estimate` prints."""
    first, last = estimate["time"].values[[0, -1]]
    if estimate["time"].dtype.kind == "M":
        first, last = np.datetime_as_string([first, last], "auto")
    readings = f"{estimate.sizes['time']} readings from time {first} to {last}"
    spread = estimate["ensemble_spread"].values / float(run.pod["total_energy"]) ** 0.5
    spreads = (
        f"{np.median(spread):.3g} of the fluctuation as a rule, {spread.max():.3g} at most, and "
        f"{spread[-1]:.3g} at the end"
    )
    rows = [("Estimated", f"{readings}, by the sensors {estimate.attrs['sensors']!r}")]
    rows.append(("Spread", spreads))
    if "cluster_probability" in estimate:
        probability = estimate["cluster_probability"][-1].values
        likeliest = f"{probability.argmax()} at the end, with a probability of"
        rows.append(("Cluster", f"{likeliest} {probability.max():.0%}"))
    return rows


def _names(group: xr.Dataset) -> str:
    names = group["sensor"].values.tolist()
    more = f" and {len(names) - _MOST_NAMED} more" if len(names) > _MOST_NAMED else ""
    return ", ".join(names[:_MOST_NAMED]) + more
