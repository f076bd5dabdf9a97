"""Which of a fit's work outlasts an interruption, and when it is thrown away."""

import logging
import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager

import xxhash

from cnm_dask.errors import InputError
from cnm_dask.runtime.checkpoints import Checkpoints, claim
from cnm_dask.runtime.paths import Location, children, remove_tree
from cnm_dask.store.output import Workspace

log = logging.getLogger(__name__)

# The POD of less than this is not worth a folder left behind after a mistake.
_PRECIOUS_BYTES = 500_000_000


@contextmanager
def resumable(
    work: Workspace, identity: str | None, scratch: Location | None, source_bytes: int
) -> Iterator[tuple[Checkpoints, Location]]:
    """Gives the checkpoints and the folder for staging.

    `identity` names everything that the POD depends on; None if the source cannot be told
    from a changed one without reading it, in which case nothing is kept.
    """
    # A worker of an interrupted run may still write, so other work never has the same folder.
    name = xxhash.xxh3_64_hexdigest(repr(identity or uuid.uuid4()).encode())
    if work.resumable.exists() and not (work.resumable / name).exists():
        log.info("An interrupted run had another source or other settings; starting afresh.")
    folder = claim(work.resumable, name)
    staging = folder / "staged"
    if scratch:
        output_digest = xxhash.xxh3_64_hexdigest(os.fsencode(str(work.output)))
        staging = scratch / f"cnm-dask-{output_digest}"
    checkpoints = Checkpoints(folder if identity else None)
    keep_staged = False
    keep_results = False
    try:
        try:
            staged = claim(staging, name)
        except OSError as error:
            raise InputError(
                f"Cannot write to {staging} ({error.strerror}). Set another `scratch=`."
            ) from error
        yield checkpoints, staged
    except (InputError, OSError):
        # A mistake or a full disk: give the space back, but not the hours.
        if source_bytes >= _PRECIOUS_BYTES:
            keep_results = any(file.suffix == ".npz" for file in children(folder))
        raise
    except BaseException:
        # An interruption or a failed cluster: the same call will go on from here.
        keep_results = identity is not None
        keep_staged = keep_results
        raise
    finally:
        is_held = work.is_held()  # otherwise these folders are the next writer's
        if is_held and not keep_staged:
            remove_tree(staging)
        if keep_results:
            log.info("Finished work is kept in %s. Run again to go on, or delete it.", work.folder)
        elif is_held:
            remove_tree(work.resumable)
