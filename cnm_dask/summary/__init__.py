"""A `Run` in words, for the terminal, for notebooks and for the report."""

from cnm_dask.summary.judgement import control_verdict, is_unchecked, verdict_of
from cnm_dask.summary.markup import as_html, facts_html, verdict_html
from cnm_dask.summary.text import lines, verdict_lines
from cnm_dask.summary.values import facts

__all__ = [
    "as_html",
    "control_verdict",
    "facts",
    "facts_html",
    "is_unchecked",
    "lines",
    "verdict_html",
    "verdict_lines",
    "verdict_of",
]
