"""Progress, log lines, summaries and errors, for a terminal or for a batch job's log."""

import logging
import shutil
import sys
import textwrap
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import typer

from cnm_dask.cli.flags import in_flags
from cnm_dask.errors import ClusterError, InputError
from cnm_dask.runtime.progress import show_progress

# Often enough to show that a job is alive, and seldom enough to keep its log short.
_SECONDS_BETWEEN_LINES = 15
# The width of the longest heading, "Trajectories".
_HEADING_WIDTH = 12


class _Lines(logging.Handler):
    """Time-stamped lines: a stage's end, and its progress now and then."""

    def __init__(self) -> None:
        super().__init__()
        self._started: dict[str, float] = {}
        self._last_printed = 0.0

    def emit(self, record: logging.LogRecord) -> None:
        now = time.monotonic()
        text = _text(record)
        stage = vars(record).get("stage")
        if stage:
            started = self._started.setdefault(stage, now)
            if vars(record)["share"] == 1:
                text = f"{stage}: done in {now - self._started.pop(stage):.1f} s"
            elif now - max(started, self._last_printed) < _SECONDS_BETWEEN_LINES:
                return
        self._last_printed = now
        print(time.strftime("%H:%M:%S"), text, file=sys.stderr, flush=True)


class _Bars(logging.Handler):
    """A bar for each stage, left standing when the stage ends."""

    def __init__(self) -> None:
        from rich.console import Console

        super().__init__()
        self._console = Console(stderr=True, highlight=False)
        self._progress: Any = None

    def emit(self, record: logging.LogRecord) -> None:
        from rich.progress import BarColumn, Progress, TaskProgressColumn, TimeElapsedColumn

        if not hasattr(record, "share"):
            self._console.print(_text(record), markup=False)
            return
        if self._progress is None:
            self._progress = Progress(
                "{task.description:<16}",
                BarColumn(),
                TaskProgressColumn(),
                TimeElapsedColumn(),
                console=self._console,
            )
            self._progress.add_task(vars(record)["stage"], total=1)
            self._progress.start()
        self._progress.update(self._progress.task_ids[0], completed=record.share)
        if record.share == 1:
            self.close()

    def close(self) -> None:
        if self._progress is not None:
            self._progress.stop()
            self._progress = None


def _text(record: logging.LogRecord) -> str:
    text = in_flags(record.getMessage())
    return f"Warning: {text}" if record.levelno >= logging.WARNING else text


@contextmanager
def reporting(debug: bool) -> Iterator[None]:
    """Show the log on standard error. Exit with 2 after a mistake, and 1 if the cluster fails."""
    logger = logging.getLogger("cnm_dask")
    handler = _Bars() if sys.stderr.isatty() else _Lines()
    previous_level = logger.level
    logger.propagate = False
    logger.setLevel(logging.DEBUG)
    logger.addHandler(handler)
    try:
        with show_progress(False):  # the handler draws its own
            yield
    except (InputError, ClusterError) as error:
        if debug:
            raise
        handler.close()
        print(in_flags(f"Error: {error}"), file=sys.stderr)
        raise typer.Exit(2 if isinstance(error, InputError) else 1) from None
    finally:
        handler.close()
        logger.removeHandler(handler)
        logger.setLevel(previous_level)
        logger.propagate = True


def print_table(rows: Iterable[tuple[str, str]]) -> None:
    """On a terminal long rows wrap under their heading; in a log each stays one line."""
    for heading, text in rows:
        line = f"{heading:<{_HEADING_WIDTH}} {in_flags(text)}"
        if sys.stdout.isatty():
            line = textwrap.fill(
                line,
                width=shutil.get_terminal_size().columns,
                subsequent_indent=" " * (_HEADING_WIDTH + 1),
                break_long_words=False,
                break_on_hyphens=False,
            )
        print(line)
