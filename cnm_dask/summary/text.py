"""The facts about a run that the commands print."""

import re
from collections.abc import Callable
from html import escape
from math import isfinite, prod
from typing import Any

from cnm_dask.dynamics.control.cases import shown
from cnm_dask.pod.eigen import SINGLE_ACCURACY
from cnm_dask.store.run import Run
from cnm_dask.summary import findings
from cnm_dask.validation.verdict import Check, verdict

_QUESTIONS = {
    "Energy": "Does it fluctuate as strongly as the record?",
    "Spectrum": "Does it move at the same frequencies?",
    "Autocorrelation": "Does it remember its past as long?",
    "Novelty": "Does it do more than replay the record?",
    "Recurrence": "Does the record return to its states?",
}


def facts(run: Run) -> dict[str, Any]:
    """Plain values, ready for JSON."""
    pod, source = run.pod, run.source
    energy, total = pod["energy"].values, float(pod["total_energy"])
    found: dict[str, Any] = {
        "format": run.attrs.get("cnm_dask_format"),
        "version": run.attrs.get("cnm_dask_version"),
        "settings": run.settings,
        "sources": source["names"],
        "variables": list(source["fields"]),
        "snapshots": pod.sizes["time"],
        "values_per_snapshot": sum(prod(field["shape"]) for field in source["fields"].values()),
        "trajectories": int(pod["trajectory"][-1]) + 1,
        "time_step": run.time_step,
        "time_unit": run.clock.unit,
        "missing_values": source.get("missing_values", 0),
        "missing_points": source.get("missing_points", 0),
        "rank": len(energy),
        "stored_modes": run.stored_modes,
        "total_energy": total,
        "residual": float(pod["residual"]),
        "leading_energies": energy[:5].tolist(),
        "energy_kept": min(1.0, float(energy.sum()) / total),
    }
    if run.network:
        clusters = run.clusters
        found |= {
            "clusters": clusters.sizes["cluster"],
            "inertia": float(clusters["inertia"]),
            "verdict": verdict_of(run),
            "forecasts": sorted(run.forecasts),
            "validation": _scalars(run.measures),
            "order": run.table.order,
            "table_rows": len(run.table.count),
            "transitions": int(run.table.count.sum()),
            "simulations": {
                name: {"members": sizes["member"], "steps": sizes["time"]}
                for name in sorted(run.simulations)
                for sizes in [run.named("simulation", name).sizes]
            },
        }
    if run.local:
        found["local"] = _scalars(run.local)
    if control := run.control:
        listed = {name: v.values.tolist() for name, v in control.items() if "lag" not in v.dims}
        found["control"] = control.attrs | listed
    if run.selection:
        selection = run.selection
        found["selection"] = selection.attrs | _scalars(selection)
    return found | findings.facts(run)


def is_unchecked(run: Run) -> bool:
    return bool(run.control) and "prediction_error" not in run.control


def control_verdict(run: Run) -> str:
    control = run.control
    parameters = control["case_parameter"].values[control["neighbor_case"].values]
    origin = (
        f"This is a prediction at {shown(control['target'].values)} from the cases at "
        f"{' and '.join(map(shown, parameters))}, by the method {run.attrs['settings']['method']}."
    )
    if is_unchecked(run):
        return (
            f"{origin} Nothing has checked it, and it cannot see a change of regime between the "
            'cases; "the record" here is the predicted one. A `reference=` would test it.'
        )
    error, theirs = (
        float(run.validation["autocorrelation_error"]),
        control["neighbor_error"],
    )
    outcome = "better" if error < theirs.min() else "no better"
    return (
        f'{origin} Against the reference ("the record" here) its autocorrelation error is '
        f"{error:.2g}, {outcome} than using a neighbour as is "
        f"({' and '.join(f'{e:.2g}' for e in theirs.values)}), and its mean is off by "
        f"{float(control['prediction_mean_error']):.1%} of the fluctuation."
    )


def verdict_of(run: Run) -> list[str]:
    first = [control_verdict(run)] if run.control else []
    return [*first, *verdict(run.checks, run.measures)]


def _scalars(group: Any) -> dict[str, Any]:
    values = {name: variable.values.item() for name, variable in group.items() if not variable.ndim}
    return {name: value if isfinite(value) else None for name, value in values.items()}


def lines(run: Run) -> list[tuple[str, str]]:
    """The facts as headings with a line of text each."""
    f = facts(run)
    trajectories = f" in {f['trajectories']} trajectories" if f["trajectories"] > 1 else ""
    step = f"{f['time_step']:.6g} {f['time_unit']}".strip()
    leading = ", ".join(f"{energy:.6g}" for energy in f["leading_energies"][:4])
    residual = f"; iterative, residual {f['residual']:.1e}" if f["residual"] else ""
    if run.settings.get("precision") == "single":
        residual += f"; single precision, to {SINGLE_ACCURACY:.0e} of the largest energy"
    rows = [
        (
            "Predicted" if "control" in f else "Record",
            f"{f['snapshots']} snapshots{trajectories}, step {step}; "
            f"{f['values_per_snapshot']} values each ({', '.join(f['variables'])})",
        ),
        (
            "POD",
            f"rank {f['rank']}, {f['energy_kept']:.1%} of the energy {f['total_energy']:.7g}; "
            f"leading {leading}; {f['stored_modes']} modes stored{residual}",
        ),
    ]
    if f["missing_values"]:
        count = f"{f['missing_values']} values at {f['missing_points']} points"
        rows.append(("Missing", f"{count}, mended by {f['settings']['missing']}"))
    if run.network:
        simulations = "; ".join(
            f"{name} ({size['members']} x {size['steps']} steps)"
            for name, size in f["simulations"].items()
        )
        rows += [
            (
                "Clusters",
                f"{f['clusters']}, resolving {f['validation']['resolved_share']:.1%} of the "
                f"fluctuation; inner-cluster variance J = {f['inertia']:.6g}",
            ),
            (
                "Network",
                f"order {f['order']}; {f['table_rows']} table rows from "
                f"{f['transitions']} transitions",
            ),
            *([("Dynamics", _dynamics_line(run))] if not run.dynamics_type.walks_the_table else []),
            ("Simulations", simulations),
            *_validation_lines(run),
        ]
    if f.get("forecasts"):
        rows.append(("Forecasts", ", ".join(f["forecasts"])))
    if "norm" in (control := f.get("control", {})):
        steering = f"{control['n_neighbors']} neighbour(s) in the {control['norm']:g}-norm"
        corrected = "with" if control["correction"] else "without"
        rows.append(("Steering", f"{steering}, {corrected} position correction"))
    if choice := f.get("selection"):
        picked = f"{choice['chosen_clusters']} clusters, order {choice['chosen_order']}"
        rows.append(("Choice", f"{picked}, by the {choice['score']} score"))
    return rows + findings.lines(run)


def _dynamics_line(run: Run) -> str:
    if not run.dynamics_type.is_continuous:
        return run.dynamics_name
    share = float(run.pod["energy"][: run.stored_modes].sum() / run.pod["total_energy"])
    modes = f"{run.stored_modes} modes with {share:.1%} of the energy"
    return f"{run.dynamics_name}, in {modes}: {run.simulator.dynamics.describe()}"


def verdict_lines(run: Run) -> list[tuple[str, str]]:
    return [("Verdict", sentence) for sentence in facts(run).get("verdict", [])]


def as_html(run: Run) -> str:
    """For notebooks: the verdict, then the facts."""
    return f"<div>{verdict_html(run) if run.network else ''}{facts_html(run)}</div>"


def verdict_html(run: Run, spell: Callable[[str], str] = str, rival: Run | None = None) -> str:
    """The verdict and the table of its checks, with those of `rival` in a further column."""
    sentences = "".join(
        f'<p class="verdict">{_with_code(spell(text))}</p>' for text in verdict_of(run)
    )
    runs = [run, rival] if rival else [run]
    rows = [_row("Check", *map(_model_name, runs), tag="th")]
    for checks in zip(*(own.checks for own in runs), strict=True):
        name = checks[0].name
        rows.append(_row(f"{name}<br><small>{_QUESTIONS[name]}</small>", *map(_marked, checks)))
    return f"{sentences}<table>{''.join(rows)}</table>"


def facts_html(run: Run, spell: Callable[[str], str] = str) -> str:
    rows = (_row(escape(heading), _with_code(spell(text))) for heading, text in lines(run))
    return f"<table>{''.join(rows)}</table>"


def _with_code(text: str) -> str:
    return re.sub("`([^`]+)`", r"<code>\1</code>", escape(text))


def _model_name(run: Run) -> str:
    title = run.dynamics_type.title
    name = title[0].upper() + title[1:]
    size = f"{run.clusters.sizes['cluster']} clusters, order {run.network.sizes['lag']}"
    return f"{name} <small>({size})</small>" if run.dynamics_type.walks_the_table else name


def _marked(check: Check) -> str:
    mark, colour = ("✓ good", "#2e7d4f") if check.is_good else ("✗ not good", "#c24e00")
    return f'<strong style="color:{colour}">{mark}:</strong> {escape(check.figure)}'


def _row(heading: str, *cells: str, tag: str = "td") -> str:
    left = ' style="text-align:left"'  # notebooks align to the right
    rest = "".join(f"<{tag}{left}>{cell}</{tag}>" for cell in cells)
    return f"<tr><th{left}>{heading}</th>{rest}</tr>"


def _validation_lines(run: Run) -> list[tuple[str, str]]:
    v, unit = run.measures, f" {run.clock.unit}".rstrip()

    def number(name: str, form: str = ".2g") -> str:
        return format(float(v[name].median()), form)

    def spread(name: str, form: str = ".2g") -> str:
        low, high = (format(float(x), form) for x in (v[name].min(), v[name].max()))
        return number(name, form) + (f" ({low} to {high})" if low != high else "")

    rows = [
        (
            "Error",
            f"autocorrelation {spread('member_error')} to lag {float(v['lag'][-1]):.4g}{unit}; "
            f"record's halves {number('halves_error')}, first order "
            f"{number('first_order_error')}, Markov chain {number('markov_chain_error')}",
        ),
        (
            "Energy",
            f"{spread('energy_model', '.4g')}, {number('energy_share', '.0%')} of the record's; "
            f"spectrum {number('spectrum_gap', '.1f')} dB from the record's",
        ),
        (
            "Bursts",
            f"{spread('bursts_model', '.0f')} of {v['threshold'].attrs['long_name']} above "
            f"{number('threshold', '.4g')}; record {number('bursts_data', '.0f')} "
            f"(single crossings: {number('crossings_model', '.0f')}; "
            f"record {number('crossings_data', '.0f')})",
        ),
    ]
    if "novelty" in v:
        rows.append(("Novelty", f"{number('novelty')}, where 1 is as new as new data and 0 a copy"))
    if "time_delay" not in v:
        return rows
    periods = f" = {number('time_delay_over_period')} periods" if isfinite(v["period"]) else ""
    return [
        *rows,
        (
            "History",
            f"spans {number('time_delay', '.3g')}{unit}{periods}; "
            f"{number('deterministic_share', '.0%')} have one successor, "
            f"{number('known_history_share', '.0%')} of held-out ones are known; "
            f"copied stretches last {number('copied_stretch', '.4g')}{unit}",
        ),
    ]
