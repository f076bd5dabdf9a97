import sys
from types import SimpleNamespace

import pytest

import cnm_dask as cnm
from cnm_dask.runtime import bars
from cnm_dask.runtime.progress import report_progress
from tests.helpers import waves


class SlowStage:
    """Stands in for the timer, as though each stage had lasted its first second."""

    def __init__(self, seconds, draw):
        self.start, self.cancel = draw, lambda: None


@pytest.fixture
def slow(monkeypatch):
    monkeypatch.setattr(bars.threading, "Timer", SlowStage)


@pytest.mark.parametrize(
    ("is_terminal", "switch", "is_drawn"),
    [(True, None, True), (False, None, False), (True, False, False), (False, True, True)],
)
def test_bars_are_for_a_terminal_unless_switched(
    is_terminal, switch, is_drawn, slow, capsys, monkeypatch
):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: is_terminal)
    with cnm.show_progress(switch):
        cnm.POD().fit(waves())
    assert (f"\rGram matrix      {'#' * 30} 100 %" in capsys.readouterr().err) == is_drawn
    cnm.POD().fit(waves())
    assert bool(capsys.readouterr().err) == is_terminal


def test_a_quick_stage_draws_nothing(capsys, monkeypatch):
    monkeypatch.setattr(bars, "_DELAY_SECONDS", 1000)
    with cnm.show_progress():
        cnm.POD().fit(waves())
    assert capsys.readouterr().err == ""


def test_an_error_ends_the_bar_s_line(slow, capsys):
    with cnm.show_progress(), pytest.raises(cnm.InputError, match="infinite"):
        cnm.POD().fit(waves() * float("inf"))
    drawn = capsys.readouterr().err
    assert drawn.endswith(" s\n") and "100 %" not in drawn


def test_a_notebook_gets_one_bar_that_is_updated(slow, monkeypatch, capsys):
    shown, updates = [], []
    handle = SimpleNamespace(update=lambda content, raw: updates.append(content))
    monkeypatch.setattr("IPython.display.display", lambda c, **_: shown.append(c) or handle)
    monkeypatch.setattr("IPython.get_ipython", lambda: SimpleNamespace(kernel=None))
    for share in (0, 0.5, 1):
        report_progress("Staging", share)
    assert (len(shown), capsys.readouterr().err) == (1, "")
    assert '<progress value="1.000"></progress> Staging: 100 %' in updates[-1]["text/html"]
