"""Records on this logger carry `stage` and `share`; the command line draws its bars from them."""

import logging

_log = logging.getLogger("cnm_dask.progress")


def report_progress(stage: str, share: float) -> None:
    _log.debug("%s: %.0f %%", stage, 100 * share, extra={"stage": stage, "share": share})
