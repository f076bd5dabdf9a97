"""An assigned dataset beside the record, in words."""

from math import isfinite

import numpy as np
import xarray as xr

from cnm_dask.summary.findings import MOST_LISTED, Row, unit_of, with_interval


def assigned_lines(assigned: xr.Dataset) -> list[Row]:
    """What the command `assign` prints."""
    n_trajectories = len(np.unique(assigned["trajectory"]))
    size = f"{assigned.sizes['time']} snapshots"
    if n_trajectories > 1:
        size += f" in {n_trajectories} trajectories"
    if assigned.attrs["own_cycle"]:
        size += ", as anomalies from their own mean"
    rows = [("Assigned", size)]
    if n_modes := assigned.sizes["mode"]:
        held = float(assigned["explained_variance"])
        of_record = float(assigned["record_explained_variance"])
        text = f"{n_modes} modes hold {held:.1%} of it, and {of_record:.1%} of the record's"
        rows.append(("Variance", text))
    rows += [
        (
            "Amplitude",
            f"{float(assigned['amplitude']):.2f} of the record's; the bias of the mean is "
            f"{float(assigned['bias']):.2f}, and decides "
            f"{float(assigned['relabelled_share']):.1%} of the labels",
        ),
        ("Intervals", f"in brackets, {assigned.attrs['level']:.0%} by block bootstrap"),
    ]
    larger_share = np.maximum(assigned["share"].values, assigned["record_share"].values)
    for number in np.sort(np.argsort(-larger_share, kind="stable")[:MOST_LISTED]):
        cluster = assigned.drop_dims("time").isel(cluster=number)
        rows.append((f"Cluster {number}", f"dataset: {_occupancy_text(cluster, '')}"))
        rows.append(("", f"record:  {_occupancy_text(cluster, 'record_')}"))
    if (n_unlisted := assigned.sizes["cluster"] - MOST_LISTED) > 0:
        rows.append(("", f"and {n_unlisted} rarer clusters"))
    if assigned.attrs["warnings"]:
        rows.append(("Beware", assigned.attrs["warnings"]))
    return rows


def _occupancy_text(cluster: xr.Dataset, prefix: str) -> str:
    if not cluster[f"{prefix}share"]:
        return "never visited"
    text = f"share {with_interval(cluster, f'{prefix}share', '.1%')}"
    name = f"{prefix}residence_time"
    if not isfinite(cluster[name]):
        return f"{text}; never left"
    return f"{text}; lasts {with_interval(cluster, name, '.3g')}{unit_of(cluster[name])}"
