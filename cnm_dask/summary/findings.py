"""Anomalies, composites and the analysis in words."""

from math import isfinite
from typing import Any

import numpy as np
import xarray as xr

from cnm_dask.clustering.composites import composited
from cnm_dask.store.run import Run

_LARGE_CYCLE = 0.2
_MOST_LISTED = 12
_CYCLES = {"year": "An annual", "day": "A daily"}


def facts(run: Run) -> dict[str, Any]:
    """Plain values, ready for JSON."""
    found: dict[str, Any] = {}
    if shares := run.pod.attrs.get("cycle_shares"):
        found["cycle_shares"] = shares
    if run.composites:
        found["composites"] = {name: own.attrs for name, own in sorted(run.composites.items())}
    if analysis := run.analysis:
        values = {str(name): v.values.item() for name, v in analysis.items() if not v.ndim}
        found["analysis"] = analysis.attrs | {
            n: v if isfinite(v) else None for n, v in values.items()
        }
    return found


def lines(run: Run) -> list[tuple[str, str]]:
    """What the summary of a run says of them."""
    rows = [("Anomalies", text)] if (text := _removed(run)) else []
    for name, share in run.pod.attrs.get("cycle_shares", {}).items():
        if share > _LARGE_CYCLE and name != run.settings["remove_cycle"]:
            found = f"{_CYCLES[name]} cycle holds {share:.0%} of the variance"
            rows.append(("Cycle", f"{found}, and was not removed. See `remove_cycle={name!r}`."))
    if run.analysis:
        rows += [_groups(run.analysis), _reality(run.analysis)]
    if run.composites:
        rows.append(("Composites", ", ".join(sorted(run.composites))))
    return rows


def analysis_lines(analysis: xr.Dataset) -> list[tuple[str, str]]:
    unit, shares = f" {analysis['residence_time'].attrs['time_unit']}".rstrip(), analysis["share"]
    rows = [("Intervals", f"in brackets, {analysis.attrs['level']:.0%} by block bootstrap")]
    for cluster in np.sort(np.argsort(-shares.values, kind="stable")[:_MOST_LISTED]):
        own = analysis.sel(cluster=cluster)
        text = f"share {_ranged(own, 'share', '.1%')}; radius {float(own['radius']):.3g}"
        if np.isfinite(own["residence_time"]):
            following = own.sel(to_cluster=np.argmax(own["transition_probability"].values))
            chance = _ranged(following, "transition_probability", ".0%")
            text += (
                f"; lasts {_ranged(own, 'residence_time', '.3g')}{unit}; next most often "
                f"{int(following['to_cluster'])}, {chance}"
            )
        rows.append((f"Cluster {cluster}", text))
    if shares.size > _MOST_LISTED:
        rows.append(("", f"and {shares.size - _MOST_LISTED} rarer clusters"))
    rows += [_groups(analysis), _reality(analysis)]
    if "target" not in analysis.attrs:
        return rows
    rows.append(
        ("Target", f"{analysis.attrs['target']}, within {float(analysis['lead']):.4g}{unit}")
    )
    outside = analysis.isel(cluster=(analysis["target_share"] < 1).values)
    for place in np.argsort(-outside["hitting_probability"].values, kind="stable")[:_MOST_LISTED]:
        own = outside.isel(cluster=place)
        route = " > ".join(str(cluster) for cluster in own["route"].values if cluster >= 0)
        way = (
            f"route {route} > target ({float(own['route_probability']):.1%})"
            if route
            else "no route"
        )
        often = float(own["hitting_frequency"])
        seen = f"{often:.1%} in the record" if isfinite(often) else "not seen for so long"
        chance = _ranged(own, "hitting_probability", ".1%")
        rows.append((f"From {int(own['cluster'])}", f"{chance}; {seen}; {way}"))
    return rows


def composite_lines(composite: xr.Dataset) -> list[tuple[str, str]]:
    about = composite.attrs
    by = about["matched_by"] if about["matched_by"] == "time" else f"calendar {about['matched_by']}"
    rows = [
        ("Matched", f"{about['matched']} snapshots by {by}; {about['unmatched']} found no partner")
    ]
    for name in composited(composite):
        mean, error = composite[name], composite[f"{name}_standard_error"]
        text = str(dict(mean.sizes))
        if mean.ndim == 1 and mean.size <= _MOST_LISTED:
            pairs = enumerate(zip(mean.values, error.values, strict=True))
            text = "; ".join(f"{k}: {value:.5g} +- {spread:.2g}" for k, (value, spread) in pairs)
        rows.append((name, text))
    return rows


def _removed(run: Run) -> str:
    parts = []
    if run.cycle and (about := run.cycle.attrs)["harmonics"]:
        period = f"{about['period']:.7g} {run.clock.unit}".rstrip()
        parts.append(f"a cycle of {period} is removed, with {about['harmonics']} harmonic(s)")
    if run.cycle and run.cycle.attrs["trend_span"]:
        parts.append("a linear trend is removed")
    if (months := run.settings.get("months")) is not None:
        parts.append(f"the months {', '.join(map(str, np.ravel(months)))} are kept")
    return "; ".join(parts)


def _ranged(values: xr.Dataset, name: str, form: str) -> str:
    low, high = values[f"{name}_interval"].values
    return f"{float(values[name]):{form}} ({low:{form}} to {high:{form}})"


def _groups(analysis: xr.Dataset) -> tuple[str, str]:
    labels, lifetimes = analysis["group_label"].values, analysis["group_lifetime"]
    if lifetimes.size == 1:
        return "Groups", "no set of clusters is clearly long-lived"
    if lifetimes.size == (labels >= 0).sum():
        return "Groups", "no set of clusters clearly outlasts its members, so each is its own"
    unit = f" {lifetimes.attrs['time_unit']}".rstrip()
    return "Groups", "; ".join(
        f"{np.flatnonzero(labels == group).tolist()} lasts {lifetime:.3g}{unit}"
        for group, lifetime in enumerate(lifetimes.values)
    )


def _reality(analysis: xr.Dataset) -> tuple[str, str]:
    noise = analysis["surrogate_explained_variance"]
    answer = (
        "more clustered than" if analysis["is_clustered"] else "not clearly more clustered than"
    )
    return "Reality", (
        f"The record is {answer} red noise: k-means explains "
        f"{float(analysis['explained_variance']):.1%} of it, and {float(noise.min()):.1%} to "
        f"{float(noise.max()):.1%} of {noise.size} surrogates "
        f"(p = {float(analysis['p_value']):.2f}). Its halves agree to "
        f"{float(analysis['reproducibility']):.2f}, where chance gives 0 and the same clusters 1."
    )
