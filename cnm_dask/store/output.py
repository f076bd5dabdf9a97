"""Writing an output so that it is either whole or absent.

All work goes to the folder OUTPUT.partial. Only a finished result replaces the output, and the
next writer completes or undoes a replacement that was cut short. The folder stays only while it
holds work that a later run can resume.
"""

import errno
import os
import re
import shutil
import uuid
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress

from cnm_dask.errors import InputError
from cnm_dask.runtime.paths import (
    UNFINISHED,
    Location,
    can_be_listed,
    children,
    files_in,
    is_remote,
    make_folder,
    remove_file,
    remove_tree,
    write_whole,
)
from cnm_dask.store.lease import LeasedError, sole_writer
from cnm_dask.store.zarr_files import INDEX, ROOT_ATTRS, read_index, unpack_index

# A store counts as finished once these are in place.
SEALS = (INDEX, ROOT_ATTRS)
# What a writer puts into its work folder. A folder with none of these is the user's.
_WORK_ENTRY = re.compile(r"lock|lease|resume|finished|draft-[0-9a-f]{32}")


def is_taken(path: Location) -> bool:
    return path.is_file() or bool(children(path))


def require_apart(output: Location, inputs: Iterable[Location]) -> None:
    """Refuse an output whose writing could change or delete one of the inputs."""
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
        self.output = output
        self.folder = _work_folder(output)
        # A worker of an earlier run may still write, and must not find this draft.
        self.draft = self.folder / f"draft-{uuid.uuid4().hex}"
        self.resumable = self.folder / "resume"
        self.lock = self.folder / "lock"
        self.is_held: Callable[[], bool] = lambda: False  # until `workspace` has the lock

    def draft_from_output(self, without: str) -> None:
        """Start the draft as the output less one group. They share their chunks by hard links."""
        shutil.copytree(self.output, self.draft, copy_function=_link_or_copy)
        remove_tree(self.draft / without)

    def publish(self) -> None:
        """Put the finished draft in the place of the output."""
        for debris in list(self.draft.rglob(f"*{UNFINISHED}")):  # of a worker that died writing
            if debris.is_file():
                debris.unlink(missing_ok=True)
        self.require_held()
        if self.output.exists():
            os.rename(self.output, self.folder / "replaced")
        os.rename(self.draft, self.output)

    def clear(self) -> None:
        """Remove all drafts, and leave the output whole if a replacement was cut short."""
        # A writer that stopped between the two renames left the earlier result here.
        replaced = self.folder / "replaced"
        if replaced.exists() and not self.output.exists():
            os.rename(replaced, self.output)
        self._remove_drafts()
        remove_tree(replaced)

    def _remove_drafts(self) -> None:
        for entry in children(self.folder):
            if entry.name.startswith("draft"):
                remove_tree(entry)

    def require_held(self) -> None:
        if not self.is_held():
            raise InputError(
                f"Another process has taken over {self.folder}, or deleted it, while this one "
                "was stopped. Wait for that process to finish, or write elsewhere."
            )


class _ObjectWorkspace(Workspace):
    """Object storage has no rename. A finished draft is marked, then copied on the server."""

    _replaces = ""  # the group; by default the whole store

    def draft_from_output(self, without: str) -> None:
        self._replaces = f"{without}/"
        _copy(self.output, self.draft, [INDEX])

    def publish(self) -> None:
        self.require_held()
        write_whole(self.folder / "finished", [f"{self._replaces}\n{self.draft.name}".encode()])
        self.clear()

    def clear(self) -> None:
        mark = self.folder / "finished"
        if mark.exists():
            group, _, draft_name = mark.read_text().partition("\n")
            # The first release named no draft.
            self._copy_to_output(self.folder / (draft_name or "draft"), group)
            remove_file(mark)
        self._remove_drafts()

    def _copy_to_output(self, draft: Location, group: str) -> None:
        """Replace one group, or the whole store. The seals come last, and repeating it is safe."""
        if group:
            remove_tree(self.output / group.rstrip("/"))
        else:
            for seal in reversed(SEALS):
                remove_file(self.output / seal)
            remove_tree(self.output)
        names = [name for name in files_in(draft) if name.startswith(group) and name not in SEALS]
        _copy(draft, self.output, names)
        unpack_index(self.output, read_index(draft))
        for seal in SEALS:
            _copy(draft, self.output, [seal])


@contextmanager
def workspace(output: Location) -> Iterator[Workspace]:
    """Hold the work folder of `output`. At the end it is removed, unless work can be resumed."""
    if not can_be_listed(output):
        raise InputError(f"{output} is on a web server, which can only be read. Write elsewhere.")
    work = _ObjectWorkspace(output) if is_remote(output) else Workspace(output)
    _require_outside_stores(output)
    with ExitStack() as stack:
        try:
            _require_usable(work.folder)
            make_folder(work.folder)
            work.is_held = stack.enter_context(sole_writer(work.lock))
        except BlockingIOError as error:
            holder = f" {error}" if isinstance(error, LeasedError) else ""
            raise InputError(
                f"Another process is writing {output}. Wait for it to finish, or write elsewhere."
                f"{holder}"
            ) from None
        except OSError as error:
            raise InputError(
                f"Cannot write {output} by way of {work.folder.name} beside it "
                f"({error.strerror or error}). Write elsewhere."
            ) from error
        try:
            work.clear()
            yield work
        except Exception as error:
            work.require_held()  # the next writer removes this one's files, which causes errors
            if getattr(error, "errno", None) not in (errno.ENOSPC, errno.EDQUOT):
                raise
            raise InputError(
                f"The disk filled up while writing {output}; what was there before is unharmed. "
                "Make room, or put the output or `scratch=` on a larger disk."
            ) from error
        finally:
            if work.is_held():
                work.clear()
                if not work.resumable.exists():
                    remove_tree(work.folder)
                    stack.close()
                    _remove_if_empty(work.folder)


def has_unfinished_work(output: Location) -> bool:
    return _work_folder(output).exists()


def is_being_replaced(output: Location) -> bool:
    return (_work_folder(output) / "finished").exists()


def _require_outside_stores(output: Location) -> None:
    for parent in output.parents:
        with suppress(PermissionError):  # rights may begin further down
            if any((parent / name).exists() for name in (".zgroup", ".zarray", "zarr.json")):
                raise InputError(
                    f"The output {output} lies inside the store {parent}. Write elsewhere."
                )


def _require_usable(folder: Location) -> None:
    """The name of the work folder must be free, or taken by the work of an earlier writer."""
    names = [entry.name for entry in children(folder)]
    is_work = any(_WORK_ENTRY.fullmatch(name) for name in names)
    if folder.is_file() or (names and not is_work):
        raise InputError(f"{folder} is in the way: that name is needed for work. Move it.")


def _remove_if_empty(folder: Location) -> None:
    """NFS keeps a deleted file, and so its folder, for as long as the file is open."""
    if not is_remote(folder):
        with suppress(OSError):
            folder.rmdir()


def _work_folder(output: Location) -> Location:
    if not output.name:
        raise InputError(f"{output} cannot be an output. Give a name inside it.")
    return output.with_name(f"{output.name}.partial")


def _lies_in(inner: Location, outer: Location) -> bool:
    """Whether `inner` is `outer`, or anything below it."""

    def as_folder(path: Location) -> str:
        return str(path).replace(os.sep, "/").rstrip("/") + "/"

    return as_folder(inner).startswith(as_folder(outer))


def _copy(source: Location, target: Location, names: list[str]) -> None:
    """Copy these files between two folders of object storage, on the server."""
    if names:
        originals = [f"{source.path}/{name}" for name in names]
        copies = [f"{target.path}/{name}" for name in names]
        source.fs.copy(originals, copies)


def _link_or_copy(source: str, target: str) -> None:
    # Metadata is rewritten, so it must not be shared with the old store.
    if not os.path.basename(source).startswith("."):
        try:
            return os.link(source, target)
        except OSError:
            pass
    shutil.copy2(source, target)
