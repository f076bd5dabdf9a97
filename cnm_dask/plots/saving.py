"""Writing a report or an animation, so that no half-written file is ever seen."""

import os
from pathlib import Path

from cnm_dask.errors import InputError
from cnm_dask.store.run_io import exists_error


def require_target(path: Path, what: str, suffixes: tuple[str, ...], overwrite: bool) -> None:
    """Refuse a path with another suffix, or one that is taken. `what` is as in "a report"."""
    if path.suffix.lower() not in suffixes or path.is_dir():
        raise InputError(
            f"{path} is no name for {what}. Give a file name that ends in {suffixes[0]}."
        )
    if path.exists() and not overwrite:
        raise exists_error(path)


def write_whole(path: Path, content: bytes) -> None:
    unfinished = path.with_name(f"{path.name}.{os.getpid()}.partial")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        unfinished.write_bytes(content)
        unfinished.replace(path)
    except OSError as error:
        raise InputError(f"Cannot write {path} ({error.strerror}). Write elsewhere.") from error
    finally:
        if unfinished.exists():
            unfinished.unlink()
