"""Logs on standard error, for people or as JSON. No peer can forge a line, or cause many."""

import io
import json
import logging
import sys
from collections import OrderedDict
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, datetime
from time import monotonic
from typing import TextIO

from tagma_core.errors import one_line

FORMAT = 1
# One kind of line about one peer may come so many times at once, and then once in so many seconds.
BURST, SECONDS_A_LINE = 20, 10.0
# Only certificates and names in the roster make an allowance, so this is a backstop.
_MOST_ALLOWANCES = 2**16


@dataclass
class _Allowance:
    lines: float
    counted_at: float
    dropped: int = 0


class _Lines(logging.Handler):
    """A record may have `event` and `peer` as extras. Allowances are by peer, so that none hides another."""

    def __init__(self, as_json: TextIO | None) -> None:
        super().__init__()
        self._as_json = as_json
        self._allowances: OrderedDict[object, _Allowance] = OrderedDict()

    def emit(self, record: logging.LogRecord) -> None:
        extras = {key: value for key in ("event", "peer") if (value := getattr(record, key, None))}
        if (dropped := self._admit((record.pathname, record.lineno, extras.get("peer")))) is None:
            return
        message = one_line(self.format(record))
        # A full disk or a closed pipe under the log is no reason to end a run.
        with suppress(OSError):
            if self._as_json:
                extras.update({"dropped": dropped} if dropped else {})
                _write_json(self._as_json, record.levelname.lower(), message, **extras)
            else:
                label = "warning: " if record.levelno >= logging.WARNING else ""
                tail = f" ({dropped} such lines were dropped)" if dropped else ""
                # Looked up each time, since a progress bar takes standard error over while it shows.
                print(label + message + tail, file=sys.stderr, flush=True)

    def _admit(self, kind: object) -> int | None:
        """How many lines of this kind were dropped since the last, or None to drop this one."""
        now = monotonic()
        allowance = self._allowances.setdefault(kind, _Allowance(BURST, now))
        self._allowances.move_to_end(kind)
        if len(self._allowances) > _MOST_ALLOWANCES:
            self._allowances.popitem(last=False)
        allowance.lines = min(allowance.lines + (now - allowance.counted_at) / SECONDS_A_LINE, BURST)
        allowance.counted_at = now
        if allowance.lines < 1:
            allowance.dropped += 1
            return None
        dropped, allowance.dropped = allowance.dropped, 0
        allowance.lines -= 1
        return dropped


def _write_json(stream: TextIO, level: str, message: str, **extras: object) -> None:
    time = datetime.now(UTC).isoformat(timespec="milliseconds")
    stream.write(
        json.dumps({"format": FORMAT, "time": time, "level": level, "message": message, **extras}) + "\n"
    )
    stream.flush()


class _PrintedAsJson(io.TextIOBase):
    """Stands in for standard error, so that progress, errors and an objective's prints are JSON too."""

    def __init__(self, stream: TextIO) -> None:
        self._stream, self._unfinished = stream, ""

    def write(self, text: str) -> int:
        *lines, self._unfinished = (self._unfinished + text).replace("\r", "\n").split("\n")
        for line in filter(None, lines):
            label, _, rest = line.partition(": ")
            level, message = (label, rest) if label in ("warning", "error") else ("info", line)
            with suppress(OSError):
                _write_json(self._stream, level, one_line(message))
        return len(text)

    def fileno(self) -> int:
        return self._stream.fileno()


def log_to_stderr(level: str, *, as_json: bool = False) -> None:
    handler = _Lines(sys.stderr if as_json else None)
    if as_json:
        sys.stderr = _PrintedAsJson(sys.stderr)
    # A peer can also make the libraries complain.
    thresholds = {
        "tagma": level.upper(),
        "tagma_core": level.upper(),
        "grpc": "WARNING",
        "asyncio": "WARNING",
    }
    for name, threshold in thresholds.items():
        logger = logging.getLogger(name)
        logger.handlers, logger.propagate = [handler], False
        logger.setLevel(threshold)
