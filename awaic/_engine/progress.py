"""Progress, as log records: the library only logs, and the command line draws bars from these."""

import logging

log = logging.getLogger("awaic.progress")


def report(label: str, done: int, total: int) -> None:
    log.debug("%s: %d of %d", label, done, total, extra={"progress": (label, done, total)})
