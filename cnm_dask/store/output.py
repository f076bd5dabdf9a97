"""Writing an output so that it is either whole or absent.

All work goes to the folder OUTPUT.partial. Only a finished result replaces the output, and the
next writer completes or undoes a replacement that was cut short. The folder stays only while it
holds work that a later run can resume.
"""

import errno
import os
import shutil
from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from typing import Any

from filelock import FileLock, Timeout

from cnm_dask.base.paths import (
    Location,
    children,
    files_in,
    is_remote,
    make_folder,
    remove_tree,
    write_whole,
)
from cnm_dask.errors import InputError
from cnm_dask.store.lease import lease

# A store counts as finished once these are in place.
SEALS = (".zmetadata", ".zattrs")


def is_taken(path: Location) -> bool:
    return path.is_file() or bool(children(path))


def require_apart(output: Location, inputs: Iterable[Location]) -> None:
    for source in inputs:
        if _lies_in(output, source):
            relation = "is" if _lies_in(source, output) else "lies inside"
        elif _lies_in(source, output) or _lies_in(source, _work_folder(output)):
            relation = "contains"
        else:
            continue
        raise InputError(f"The output {output} {relation} the source {source}. Write elsewhere.")


class Workspace:
    """The folder in which an output is prepared, held by one writer at a time."""

    def __init__(self, output: Location) -> None:
        self.output, self.folder = output, _work_folder(output)
        self.draft = self.folder / "draft"
        self.resumable = self.folder / "resume"
        self.lock = self.folder / "lock"

    def held(self) -> AbstractContextManager[Any]:
        return FileLock(self.lock).acquire(timeout=0)

    def draft_from_output(self, without: str) -> None:
        """Start the draft as the output less one group. They share their chunks by hard links."""
        shutil.copytree(self.output, self.draft, copy_function=_link_or_copy)
        remove_tree(self.draft / without)

    def publish(self) -> None:
        for debris in list(self.draft.rglob("*.partial")):  # of a worker that died while writing
            if debris.is_file():
                debris.unlink()
        if self.output.exists():
            os.rename(self.output, self.folder / "replaced")
        os.rename(self.draft, self.output)

    def clear(self) -> None:
        # A writer that stopped between the two renames left the earlier result here.
        replaced = self.folder / "replaced"
        if replaced.exists() and not self.output.exists():
            os.rename(replaced, self.output)
        remove_tree(self.draft)
        remove_tree(replaced)


class _ObjectWorkspace(Workspace):
    """Object storage has no rename. A finished draft is marked, then copied on the server."""

    _replaces = ""  # the group; by default the whole store

    def held(self) -> AbstractContextManager[Any]:
        return lease(self.lock)

    def draft_from_output(self, without: str) -> None:
        self._replaces = f"{without}/"
        names = (name for name in files_in(self.output) if not name.startswith(self._replaces))
        _copy(self.output, self.draft, [name for name in names if os.path.basename(name)[0] == "."])

    def publish(self) -> None:
        write_whole(self.folder / "finished", [self._replaces.encode()])
        self.clear()

    def clear(self) -> None:
        if (mark := self.folder / "finished").exists():
            group = mark.read_text()
            for seal in () if group else reversed(SEALS):
                (self.output / seal).unlink(missing_ok=True)
            remove_tree(self.output / group if group else self.output)
            names = [name for name in files_in(self.draft) if name.startswith(group)]
            _copy(self.draft, self.output, [name for name in names if name not in SEALS])
            for seal in SEALS:
                _copy(self.draft, self.output, [seal])
            mark.unlink()
        remove_tree(self.draft)


@contextmanager
def workspace(output: Location) -> Iterator[Workspace]:
    work = _ObjectWorkspace(output) if is_remote(output) else Workspace(output)
    signs = (work.lock, work.resumable, work.folder / "finished")
    if is_taken(work.folder) and not any(sign.exists() for sign in signs):
        raise InputError(f"{work.folder} is in the way: that name is needed for work. Move it.")
    for parent in output.parents:
        if any((parent / name).exists() for name in (".zgroup", ".zarray", "zarr.json")):
            raise InputError(
                f"The output {output} lies inside the store {parent}. Write elsewhere."
            )
    with ExitStack() as stack:
        try:
            make_folder(work.folder)
            stack.enter_context(work.held())
        except (Timeout, BlockingIOError):
            raise InputError(
                f"Another process is writing {output}. Wait for it to finish, or write elsewhere."
            ) from None
        except OSError as error:
            reason = error.strerror or error
            raise InputError(f"Cannot write {output} ({reason}). Write elsewhere.") from error
        try:
            work.clear()
            yield work
        except OSError as error:
            if error.errno not in (errno.ENOSPC, errno.EDQUOT):
                raise
            raise InputError(
                f"The disk filled up while writing {output}; what was there before is unharmed. "
                "Make room, or put the output or --scratch on a larger disk."
            ) from error
        finally:
            work.clear()
            if not work.resumable.exists():
                remove_tree(work.folder)


def has_unfinished_work(output: Location) -> bool:
    return _work_folder(output).exists()


def is_being_replaced(output: Location) -> bool:
    return (_work_folder(output) / "finished").exists()


def _work_folder(output: Location) -> Location:
    if not output.name:
        raise InputError(f"{output} cannot be an output. Give a name inside it.")
    return output.with_name(f"{output.name}.partial")


def _lies_in(inner: Location, outer: Location) -> bool:
    inside, around = (str(path).replace(os.sep, "/").rstrip("/") + "/" for path in (inner, outer))
    return inside.startswith(around)


def _copy(source: Location, target: Location, names: list[str]) -> None:
    source.fs.copy(*([f"{folder.path}/{name}" for name in names] for folder in (source, target)))


def _link_or_copy(source: str, target: str) -> None:
    # Metadata is rewritten, so it must not be shared with the old store.
    if not os.path.basename(source).startswith("."):
        try:
            return os.link(source, target)
        except OSError:
            pass
    shutil.copy2(source, target)
