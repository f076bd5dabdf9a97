"""A progress bar for one stage, in a terminal or a notebook.

It takes over neither the cursor nor the output streams, so an error leaves nothing to restore.
"""

import sys
import threading
import time
from html import escape
from typing import Any

# Quicker stages show nothing, so that a loop of small fits does not fill the screen.
_DELAY_SECONDS = 1.0
# More often would flood a notebook with messages.
_REDRAW_SECONDS = 0.2
_WIDTH = 30  # characters, so that the line fits a narrow terminal


def in_notebook() -> bool:
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    return hasattr(shell, "kernel")


class Bar:
    def __init__(self, stage: str) -> None:
        self._stage = stage
        self._share = 0.0
        self._started = time.monotonic()
        self._drawn: float | None = None  # when it was last drawn
        self._display: Any = None
        self._lock = threading.Lock()
        self._is_open = True
        # Some stages report nothing between their start and their end.
        self._timer = threading.Timer(_DELAY_SECONDS, self._draw)
        self._timer.daemon = True
        self._timer.start()

    def advance(self, share: float) -> None:
        self._share = share
        if self._drawn is not None and time.monotonic() - self._drawn > _REDRAW_SECONDS:
            self._draw()

    def close(self) -> None:
        self._timer.cancel()
        self._draw(last=True)

    def _draw(self, last: bool = False) -> None:
        with self._lock:
            if not self._is_open:
                return
            if last:
                self._is_open = False
                if self._drawn is None:  # the stage was quick
                    return
            self._drawn = time.monotonic()
            figures = f"{100 * self._share:3.0f} % {self._drawn - self._started:.0f} s"
            if in_notebook():
                self._draw_in_notebook(figures)
            else:
                bar = ("#" * int(_WIDTH * self._share)).ljust(_WIDTH, ".")
                line = f"\r{self._stage:<16} {bar} {figures}"
                print(line, end="\n" if last else "", file=sys.stderr, flush=True)

    def _draw_in_notebook(self, figures: str) -> None:
        """As plain HTML, because widgets need a package and an extension of their own."""
        from IPython.display import display

        content = {
            "text/html": f'<progress value="{self._share:.3f}"></progress> '
            f"{escape(self._stage)}: {figures}",
            "text/plain": f"{self._stage}: {figures}",
        }
        if self._display is None:
            self._display = display(content, raw=True, display_id=True)
        else:
            self._display.update(content, raw=True)
