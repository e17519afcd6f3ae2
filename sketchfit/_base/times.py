"""Parses and formats instants and durations, which are kept as whole microseconds."""

from __future__ import annotations

import re
import time
from decimal import Decimal
from functools import lru_cache

import numpy as np

from sketchfit._base.errors import OptionError
from sketchfit._base.messages import Option

MILLISECOND = 1_000
SECOND = 1_000_000
BEGINNING = -(2**60)
"""A time before any event. It is a stream's watermark (its progress in event time) until the first event comes."""

_UNITS = {"w": 604_800_000, "d": 86_400_000, "h": 3_600_000, "m": 60_000, "s": 1_000, "ms": 1}  # in milliseconds
_TERM = r"(\d+(?:\.\d+)?) ?(ms|[wdhms])"
_LONGEST = 100 * 366 * _UNITS["d"]


def now() -> int:
    """The wall-clock time in microseconds since the epoch."""
    return time.time_ns() // 1_000


def parse_duration(duration: str | float, option: str = "window") -> int:
    """Parses `90s`, `1h30m` or a number of seconds into microseconds.

    A duration must be whole milliseconds, because runners keep time to the millisecond.
    """
    text = str(duration).strip()
    if re.fullmatch(r"\d+(\.\d+)?", text):
        text += "s"
    if not re.fullmatch(f"(?:{_TERM} ?)+", text):
        months = ", or whole months such as 1mo" * (option in ("window", "slide"))
        raise OptionError.of(
            "{}: {!r} is not a duration such as 500ms, 30s, 5m, 1h or 7d{}", Option(option), duration, months
        )
    millis = sum(Decimal(number) * _UNITS[unit] for number, unit in re.findall(_TERM, text))
    if millis % 1 or millis > _LONGEST:
        raise OptionError.of(
            "{}: the duration {!r} must be whole milliseconds, and under 100 years", Option(option), duration
        )
    return int(millis) * MILLISECOND


def format_duration(micros: int) -> str:
    """Formats a duration in the largest unit up to days that divides it, such as `90m`."""
    millis = micros // MILLISECOND
    unit = next(unit for unit in ("d", "h", "m", "s", "ms") if millis % _UNITS[unit] == 0)
    return f"{millis // _UNITS[unit]}{unit}" if millis else "0s"


@lru_cache(maxsize=4096)
def format_instant(micros: int) -> str:
    """Formats a time as ISO 8601 in UTC, with milliseconds only if it is not a whole second."""
    instant = np.datetime64(int(micros), "us")
    return f"{np.datetime_as_string(instant, 's' if micros % SECOND == 0 else 'ms')}Z"


@lru_cache(maxsize=4096)
def parse_instant(text: str) -> int:
    """The inverse of `format_instant`."""
    return int(np.datetime64(text.removesuffix("Z"), "us").astype(np.int64))
