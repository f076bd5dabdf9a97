"""How far each stage has come.

Records on the logger carry `stage` and `share`, and the command line draws its bars from them.
In Python the bars are drawn from here, so that the host's logging is left as it is.
"""

import logging
import sys
import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from typing import Any

from cnm_dask.errors import InputError
from cnm_dask.runtime.bars import Bar, in_notebook
from cnm_dask.runtime.limits import hosting_worker

_log = logging.getLogger("cnm_dask.progress")
# A share of 1 ends a stage, so its tasks count for this much until their results are in.
ALMOST_DONE = 0.99

_shown: bool | None = None
_thread_bars = threading.local()  # each thread's bars, by stage


def show_progress(shown: bool | None = True) -> AbstractContextManager[Any]:
    """Switch the progress bars on or off, from now on or for the length of a `with` block.

    Each stage that takes more than a second gets a bar.

    Parameters
    ----------
    shown : bool or None
        True always draws bars, and False never does. None, which holds until this is first
        called, draws them in a notebook or a terminal, but not in a log or inside a Dask task.

    Returns
    -------
    context manager
        Leaving it puts the earlier choice back.

    Examples
    --------
    >>> import numpy as np
    >>> import cnm_dask as cnm
    >>> with cnm.show_progress(False):
    ...     pod = cnm.POD().fit(np.eye(4))
    """
    global _shown
    if shown not in (True, False, None):
        raise InputError(f"show_progress takes True, False or None, not {shown!r}.")
    undoing = ExitStack()
    undoing.callback(show_progress, _shown)
    _shown = shown
    return undoing


def report_progress(stage: str, share: float) -> None:
    """A stage starts with the share 0, and ends with 1."""
    _log.debug("%s: %.0f %%", stage, 100 * share, extra={"stage": stage, "share": share})
    bars = vars(_thread_bars)
    if share == 0:
        close_bar(stage)
        is_shown = _is_watched() if _shown is None else _shown
        if is_shown:
            bars[stage] = Bar(stage)
    if stage in bars:
        bars[stage].advance(share)
    if share == 1:
        close_bar(stage)


@contextmanager
def reported_stage(stage: str) -> Iterator[None]:
    """Report the start and the end of a stage. An error leaves its bar where it stands."""
    report_progress(stage, 0.0)
    try:
        yield
        report_progress(stage, 1.0)
    finally:
        close_bar(stage)


def close_bar(stage: str) -> None:
    """Leave the stage's bar where it stands, so that what follows starts on a new line."""
    if bar := vars(_thread_bars).pop(stage, None):
        bar.close()


def _is_watched() -> bool:
    in_terminal = bool(sys.stderr and sys.stderr.isatty())
    return (in_notebook() or in_terminal) and not hosting_worker()
