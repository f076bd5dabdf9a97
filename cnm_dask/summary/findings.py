"""Anomalies, composites and the analysis in words."""

from math import isfinite
from typing import Any

import numpy as np
import xarray as xr

from cnm_dask.clustering.composites import ERROR, composited
from cnm_dask.data.cycle import Cycle
from cnm_dask.data.cycles_left import HarmonicsLeft
from cnm_dask.settings import cycle_names
from cnm_dask.store.run import Run

# A cycle with more than this share of the variance is likely to shape the clusters.
_LARGE_CYCLE = 0.2
# A smaller share would be printed as 0%, and may be no more than the other cycle's leakage.
_NEGLIGIBLE_CYCLE = 0.005
# More clusters than this would not fit on a screen beside the rest.
MOST_LISTED = 12
_CYCLES = {"year": "An annual", "day": "A daily"}

Row = tuple[str, str]  # a heading and its text


def facts(run: Run) -> dict[str, Any]:
    """Plain values, ready for JSON."""
    values: dict[str, Any] = {}
    if shares := run.pod.attrs.get("cycle_shares"):
        values["cycle_shares"] = shares
    if left := run.pod.attrs.get("harmonics_left"):
        values["harmonics_left"] = left
    if run.composites:
        values["composites"] = {name: run.composites[name].attrs for name in sorted(run.composites)}
    if run.assigned:
        values["assigned"] = {
            name: group.attrs | _scalars(group) for name, group in sorted(run.assigned.items())
        }
    if run.analysis:
        values["analysis"] = run.analysis.attrs | _scalars(run.analysis)
    return values


def lines(run: Run) -> list[Row]:
    """What the summary of a run says of its anomalies, and of the groups on its regimes."""
    rows = []
    if removed := _removed_text(run):
        rows.append(("Anomalies", removed))
    if cycles := _cycles_left_text(run):
        rows.append(("Cycle", cycles))
    if left := run.pod.attrs.get("harmonics_left"):
        rows.append(("Harmonics", str(HarmonicsLeft(**left))))
    if run.analysis:
        rows.append(("Groups", _groups_text(run.analysis)))
        rows.append(("Reality", _reality_text(run.analysis)))
    if run.composites:
        rows.append(("Composites", ", ".join(sorted(run.composites))))
    for name, assigned in sorted(run.assigned.items()):
        rows.append(("Assigned", _assigned_text(name, assigned)))
    return rows


def analysis_lines(analysis: xr.Dataset) -> list[Row]:
    """What the command `analyze` prints."""
    rows = [("Intervals", f"in brackets, {analysis.attrs['level']:.0%} by block bootstrap")]
    for cluster in np.sort(_largest(analysis["share"])):
        rows.append((f"Cluster {cluster}", _cluster_text(analysis.sel(cluster=cluster))))
    n_unlisted = analysis.sizes["cluster"] - MOST_LISTED
    if n_unlisted > 0:
        rows.append(("", f"and {n_unlisted} rarer clusters"))
    rows.append(("Groups", _groups_text(analysis)))
    rows.append(("Reality", _reality_text(analysis)))
    if "target" not in analysis.attrs:
        return rows
    lead = analysis["lead"]
    rows.append(("Target", f"{analysis.attrs['target']}, within {float(lead):.4g}{unit_of(lead)}"))
    outside = analysis.isel(cluster=(analysis["target_share"] < 1).values)
    for index in _largest(outside["hitting_probability"]):
        start = outside.isel(cluster=index)
        rows.append((f"From {int(start['cluster'])}", _precursor_text(start)))
    return rows


def composite_lines(composite: xr.Dataset) -> list[Row]:
    """What the command `composite` prints."""
    attrs = composite.attrs
    rule = "time" if attrs["matched_by"] == "time" else f"calendar {attrs['matched_by']}"
    matched = f"{attrs['matched']} snapshots by {rule}; {attrs['unmatched']} found no partner"
    rows = [("Matched", matched)]
    for name in composited(composite):
        means = composite[name]
        if means.ndim > 1 or means.size > MOST_LISTED:
            rows.append((name, str(dict(means.sizes))))
            continue
        errors = composite[name + ERROR].values
        parts = [
            f"{cluster}: {mean:.5g} +- {errors[cluster]:.2g}"
            for cluster, mean in enumerate(means.values)
        ]
        rows.append((name, "; ".join(parts)))
    return rows


def _scalars(analysis: xr.Dataset) -> dict[str, Any]:
    """The variables that are single numbers. JSON has no NaN, so None stands for it."""
    scalars = {}
    for name, variable in analysis.items():
        if variable.ndim == 0:
            value = variable.values.item()
            scalars[str(name)] = value if isfinite(value) else None
    return scalars


def _largest(values: xr.DataArray) -> np.ndarray:
    """The indices of as many values as are listed, the largest first."""
    return np.argsort(-values.values, kind="stable")[:MOST_LISTED]


def unit_of(time: xr.DataArray) -> str:
    """With a space before it, or nothing if time has no unit."""
    return f" {time.attrs['time_unit']}".rstrip()


def with_interval(analysis: xr.Dataset, name: str, spec: str) -> str:
    lower, upper = analysis[f"{name}_interval"].values
    return f"{float(analysis[name]):{spec}} ({lower:{spec}} to {upper:{spec}})"


def _cycles_left_text(run: Run) -> str:
    """The advice names all cycles at once, with those that are removed already."""
    removed = cycle_names(run.settings.get("remove_cycle"))
    shares = run.pod.attrs.get("cycle_shares", {})
    left = {name: share for name, share in shares.items() if name not in removed}
    # Each is compared with the variance that would remain if the other were removed.
    rest = 1 - sum(left.values())
    large = [
        name
        for name, share in left.items()
        if share > max(_LARGE_CYCLE * (rest + share), _NEGLIGIBLE_CYCLE)
    ]
    if not large:
        return ""
    sentences = [
        f"{_CYCLES[name]} cycle holds {left[name]:.0%} of the variance, and was not removed."
        for name in large
    ]
    advised = [*removed, *large] if removed or len(large) > 1 else large[0]
    return f"{' '.join(sentences)} See `remove_cycle={advised!r}`."


def _removed_text(run: Run) -> str:
    parts = []
    cycle = Cycle.of(run.cycle) if run.cycle else Cycle(0.0, 0)
    periods = " and ".join(f"{period:.7g}" for period in cycle.periods)
    periods = f"{periods} {run.clock.unit}".rstrip()
    if cycle.shorter_periods:
        parts.append(f"cycles of {periods} are removed, with {len(cycle.waves)} waves in all")
    elif cycle.period:
        parts.append(f"a cycle of {periods} is removed, with {cycle.harmonics} harmonic(s)")
    if cycle.trend_span:
        parts.append("a linear trend is removed")
    months = run.settings.get("months")
    if months is not None:
        parts.append(f"the months {', '.join(map(str, np.ravel(months)))} are kept")
    return "; ".join(parts)


def _assigned_text(name: str, assigned: xr.Dataset) -> str:
    text = f"{name}: {assigned.sizes['time']} snapshots"
    if assigned.sizes["cluster"] <= MOST_LISTED:
        shares, record_shares = (
            ", ".join(f"{share:.0%}" for share in assigned[key].values)
            for key in ("share", "record_share")
        )
        text += f"; the clusters' shares are {shares}, and in the record {record_shares}"
    return f"{text}. {assigned.attrs['warnings']}".rstrip()


def _cluster_text(cluster: xr.Dataset) -> str:
    text = f"share {with_interval(cluster, 'share', '.1%')}; radius {float(cluster['radius']):.3g}"
    if not np.isfinite(cluster["residence_time"]):
        return text
    residence = with_interval(cluster, "residence_time", ".3g") + unit_of(cluster["residence_time"])
    successor = np.argmax(cluster["transition_probability"].values)
    chance = with_interval(cluster.sel(to_cluster=successor), "transition_probability", ".0%")
    return f"{text}; lasts {residence}; next most often {successor}, {chance}"


def _precursor_text(cluster: xr.Dataset) -> str:
    chance = with_interval(cluster, "hitting_probability", ".1%")
    frequency = float(cluster["hitting_frequency"])
    seen = f"{frequency:.1%} in the record" if isfinite(frequency) else "not seen for so long"
    legs = " > ".join(str(leg) for leg in cluster["route"].values if leg >= 0)
    if not legs:
        return f"{chance}; {seen}; no route"
    return f"{chance}; {seen}; route {legs} > target ({float(cluster['route_probability']):.1%})"


def _groups_text(analysis: xr.Dataset) -> str:
    labels = analysis["group_label"].values
    lifetimes = analysis["group_lifetime"]
    if lifetimes.size == 1:
        return "no set of clusters is clearly long-lived"
    if lifetimes.size == (labels >= 0).sum():
        return "no set of clusters clearly outlasts its members, so each is its own"
    return "; ".join(
        f"{np.flatnonzero(labels == group).tolist()} lasts {lifetime:.3g}{unit_of(lifetimes)}"
        for group, lifetime in enumerate(lifetimes.values)
    )


def _reality_text(analysis: xr.Dataset) -> str:
    noise = analysis["surrogate_explained_variance"]
    degree = "more" if analysis["is_clustered"] else "not clearly more"
    return (
        f"The record is {degree} clustered than noise: k-means explains "
        f"{float(analysis['explained_variance']):.1%} of it, and {float(noise.min()):.1%} to "
        f"{float(noise.max()):.1%} of {noise.size} surrogates "
        f"(p = {float(analysis['p_value']):.2f}). Its halves agree to "
        f"{float(analysis['reproducibility']):.2f}, where chance gives 0 and the same clusters 1."
    )
