"""A run's verdict and facts in HTML, for notebooks and for the report.

`spell` rewrites the names of settings for the reader, for instance as flags.
"""

import re
from collections.abc import Callable
from html import escape

from cnm_dask.store.run import Run
from cnm_dask.summary.judgement import verdict_of
from cnm_dask.summary.text import lines
from cnm_dask.validation.verdict import NOT_CHECKED, Check

_MARKS = {"good": ("✓", "#2e7d4f"), "not good": ("✗", "#c24e00"), NOT_CHECKED: ("?", "#6b6b6b")}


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
    columns = [{check.name: check for check in judged.checks} for judged in runs]
    # A check may apply to one run only, so rows are paired by name.
    questions = {name: check.question for column in columns for name, check in column.items()}
    for name, question in questions.items():
        cells = [_marked(column.get(name)) for column in columns]
        rows.append(_row(f"{name}<br><small>{escape(question, quote=False)}</small>", *cells))
    return f"{sentences}<table>{''.join(rows)}</table>"


def facts_html(run: Run, spell: Callable[[str], str] = str) -> str:
    rows = (_row(escape(heading), _with_code(spell(text))) for heading, text in lines(run))
    return f"<table>{''.join(rows)}</table>"


def _with_code(text: str) -> str:
    """Escape the text, and set what stands in backticks as code."""
    return re.sub("`([^`]+)`", r"<code>\1</code>", escape(text))


def _model_name(run: Run) -> str:
    title = run.dynamics_type.title
    name = title[0].upper() + title[1:]
    if not run.dynamics_type.walks_the_table:
        return name
    size = f"{run.clusters.sizes['cluster']} clusters, order {run.network.sizes['lag']}"
    return f"{name} <small>({size})</small>"


def _marked(check: Check | None) -> str:
    if check is None:
        return NOT_CHECKED
    mark, colour = _MARKS[check.status]
    return f'<strong style="color:{colour}">{mark} {check.status}:</strong> {escape(check.figure)}'


def _row(heading: str, *cells: str, tag: str = "td") -> str:
    left = ' style="text-align:left"'  # notebooks align to the right
    rest = "".join(f"<{tag}{left}>{cell}</{tag}>" for cell in cells)
    return f"<tr><th{left}>{heading}</th>{rest}</tr>"
