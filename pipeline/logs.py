"""Sets up the command's log, and prints its notes and failures.

## The log

The log goes to standard error, with times in UTC. With `--log_format json` every line is an object with `time`,
`severity`, `logger` and `message`, and the summary goes there too. A warning about rejections or an unreachable source
is repeated every minute while it lasts. Every 5 seconds there is a status line, which a terminal shows in place:

```text
events 41,210 (2,003/s) | rejected 0 | late 37 | watermark lag 5.2s | snapshots 9 | last fit 21 ms | retained 14.2 MB
```

`late` counts the events that came after their window's end, and says in brackets how many of those were rejected.
"""

from __future__ import annotations

import json
import logging
import sys
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import UTC, datetime

_RUN_LOG = logging.getLogger("sketchfit.run")


class _Text(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        return f"{_time_of(record)} {record.levelname}: {super().format(record)}"


class _Json(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        fields = {"time": _time_of(record), "severity": record.levelname, "logger": record.name}
        return json.dumps(fields | {"message": super().format(record)})


class _Handler(logging.StreamHandler):
    """Writes to whatever `sys.stderr` is at the time of each record."""

    def emit(self, record: logging.LogRecord) -> None:
        self.stream = sys.stderr
        super().emit(record)


_HANDLER = _Handler()


def set_up_logging(verbose: bool = False, as_json: bool = False) -> None:
    """Sends the log to standard error. Unless it is `verbose`, other packages are silenced.

    Beam warns of absent extras as it is imported, and logs the traceback of a failure that we report ourselves.
    """
    _HANDLER.setFormatter(_Json() if as_json else _Text())
    logging.basicConfig(handlers=[_HANDLER])
    logging.getLogger().setLevel(logging.INFO if verbose else logging.CRITICAL)
    for name in ("pipeline", "sketchfit", "transforms"):
        logging.getLogger(name).setLevel(logging.DEBUG if verbose else logging.WARNING)


@contextmanager
def last_warning_of(logger: logging.Logger) -> Iterator[deque[str]]:
    """Records this logger's latest warning in a deque of at most one item. Its child loggers are not watched."""
    last = deque[str](maxlen=1)

    def keep(record: logging.LogRecord) -> bool:
        if record.levelno >= logging.WARNING:
            last.append(record.getMessage())
        return True

    logger.addFilter(keep)
    try:
        yield last
    finally:
        logger.removeFilter(keep)


def is_json() -> bool:
    """Whether the log is written as JSON, by `--log_format json`."""
    return isinstance(_HANDLER.formatter, _Json)


def log(message: str, level: int = logging.INFO) -> None:
    """Writes a line to the log, whatever the loggers' levels are."""
    _HANDLER.handle(_RUN_LOG.makeRecord(_RUN_LOG.name, level, "", 0, message, (), None))


def tell(message: str) -> None:
    """Prints a note or a summary on standard output, or logs it if the log is JSON."""
    if is_json():
        log(message)
    else:
        print(message, flush=True)


def tell_failure(message: str) -> None:
    """Prints an error on standard error, or logs it if the log is JSON."""
    if is_json():
        log(message, logging.ERROR)
    else:
        print(f"sketchfit: {message}", file=sys.stderr)


def _time_of(record: logging.LogRecord) -> str:
    return datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds").replace("+00:00", "Z")
