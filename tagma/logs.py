"""Log lines for people. Whatever a message holds, it stays one line."""

import logging
import sys

from tagma_core.errors import one_line


class _Lines(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        label = "warning: " if record.levelno >= logging.WARNING else ""
        # Looked up each time, since a progress bar takes standard error over while it shows.
        print(label + one_line(record.getMessage()), file=sys.stderr, flush=True)


def log_to_stderr(level: str) -> None:
    logger = logging.getLogger("tagma")
    logger.handlers, logger.propagate = [_Lines()], False
    logger.setLevel(level.upper())
