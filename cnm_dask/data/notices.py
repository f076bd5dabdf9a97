"""Log lines about a source, each said once however many files or members give cause for it."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

# The messages that were logged within `each_once`, and None outside it.
_SAID: ContextVar[set[str] | None] = ContextVar("said", default=None)


def logger(name: str) -> logging.Logger:
    """A logger that heeds `each_once`."""
    log = logging.getLogger(name)
    log.addFilter(_is_new)
    return log


@contextmanager
def each_once() -> Iterator[None]:
    """Drop repeated messages. A nested use shares the memory of the outer one."""
    said = _SAID.get()
    token = _SAID.set(set() if said is None else said)
    try:
        yield
    finally:
        _SAID.reset(token)


def _is_new(record: logging.LogRecord) -> bool:
    said = _SAID.get()
    if said is None:
        return True
    text = record.getMessage()
    is_new = text not in said
    said.add(text)
    return is_new
