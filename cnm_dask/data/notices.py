"""Log lines about a source, each said once however many files or members give cause for it."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_SAID: ContextVar[set[str] | None] = ContextVar("said", default=None)


def logger(name: str) -> logging.Logger:
    log = logging.getLogger(name)
    log.addFilter(_is_new)
    return log


@contextmanager
def each_once() -> Iterator[None]:
    said = _SAID.get()
    token = _SAID.set(set() if said is None else said)
    try:
        yield
    finally:
        _SAID.reset(token)


def _is_new(record: logging.LogRecord) -> bool:
    said, text = _SAID.get(), record.getMessage()
    if said is None:
        return True
    is_new = text not in said
    said.add(text)
    return is_new
