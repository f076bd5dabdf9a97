"""Reading files as earlier releases did, for the stores that those releases wrote.

A store holds modes on the variables, axes and clock that its release found in the files. Where a
reader finds others today, it asks `reads_as_earlier` while a source is opened. The answer is known
only on the driver, so a reader passes it on to whatever it leaves for the workers.
"""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

# The last value of `sources.READING` under which the readers found the earlier layouts.
_LAST_EARLIER_READING = 2
_IS_EARLIER: ContextVar[bool] = ContextVar("is_earlier", default=False)


@contextmanager
def reading_of(source: Mapping[str, Any]) -> Iterator[None]:
    """Within the block, files are opened as for the store that has this note of its source."""
    token = _IS_EARLIER.set(source.get("reading", 1) <= _LAST_EARLIER_READING)
    try:
        yield
    finally:
        _IS_EARLIER.reset(token)


def reads_as_earlier() -> bool:
    return _IS_EARLIER.get()
