"""Parses dates as people and spreadsheets write them, and finds their time zones.

A time's zone is its own offset, a name or an abbreviation in its text, or else `--timezone`.
"""

from __future__ import annotations

import datetime as dt
import re
from collections.abc import Iterator
from contextlib import suppress

from sketchfit._base.calendars import zone_named
from sketchfit._base.errors import OptionError
from sketchfit._base.messages import Message, Option, advice
from sketchfit._values.faults import Fault

_MONTH_NAMES = "january february march april may june july august september october november december"
_MONTHS = {name[:length]: number for number, name in enumerate(_MONTH_NAMES.split(), 1) for length in (3, 4, 9)}

_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?"
_DAY, _YEAR, _MONTH_NAME = r"(?P<day>\d\d?)(?:st|nd|rd|th)?", r"(?P<year>\d{4})", r"(?P<month>[a-z]{3,9})\.?"
_CLOCK = (
    r"(?:(?:t|,? | at )(?P<hour>\d\d?)(?::(?P<minute>\d\d)(?::(?P<second>\d\d)(?:[.,](?P<fraction>\d+))?)?)?"
    r" ?(?P<half>[ap]m)? ?(?P<zone>z|utc|gmt|(?:utc|gmt)?[+-]\d\d(?::?[0-5]\d)?)?)?"
)
_SPELLINGS = [
    re.compile(date + _CLOCK, re.ASCII)
    for date in (
        rf"{_YEAR}[-/.](?P<month>\d\d?)[-/.](?P<day>\d\d?)",
        rf"{_YEAR}(?P<month>\d\d)(?P<day>\d\d)(?=t)",
        rf"(?P<day>\d\d?)\.(?P<month>\d\d?)\.{_YEAR}",
        rf"{_WEEKDAY}{_DAY}\.?[ -]{_MONTH_NAME},?[ -]{_YEAR}",
        rf"{_WEEKDAY}{_MONTH_NAME} {_DAY},? {_YEAR}",
    )
]
_COMPACT = re.compile(r"(\d{8}t\d\d)(\d\d)(\d\d)", re.ASCII)  # such as 20240501t101500
_ZONED_DAY = re.compile(r"^(\d{4}-\d\d-\d\d)z$", re.ASCII)
_EITHER_ORDER = re.compile(r"\d\d?([-/.])\d\d?[-/.](\d{2,4})\b(,? ?|t)(.*)", re.ASCII)  # such as 01/02/2024
# The patterns for a time of day that are tried when a `--time_format` is suggested.
_CLOCKS = [
    "",
    *(
        hour + rest + half
        for hour, half in (("%H", ""), ("%I", " %p"), ("%I", "%p"))
        for rest in (":%M", ":%M:%S", ":%M:%S.%f", "")
    ),
]
# The patterns that a date written as bare digits may have, by its number of digits.
_FORMATS_BY_LENGTH = {
    8: ("%Y%m%d", "%y%m%d%H"),
    10: ("%Y%m%d%H", "%y%m%d%H%M"),
    12: ("%Y%m%d%H%M", "%y%m%d%H%M%S"),
    14: ("%Y%m%d%H%M%S",),
    17: ("%Y%m%d%H%M%S%f",),
    6: ("%Y%m", "%y%m%d"),
}

# A zone's name or abbreviation, such as Europe/Berlin or EDT.
_ZONE = re.compile(r"[ \[(]([A-Z][A-Za-z]+(?:/[\w+-]+)+|(?![AP]M\b)[A-Z]{1,4}T|UTC|MSK)(?:[\])]|\b)", re.ASCII)
_IN_UTC = re.compile(r"(?<!%)(?:Z|UTC|GMT)(?![A-Za-z]|%z)|\+00:?00$")
_COMMON_ZONES = """America/New_York America/Chicago America/Denver America/Los_Angeles America/Anchorage America/Halifax
    Pacific/Honolulu Europe/London Europe/Berlin Europe/Athens Europe/Lisbon Europe/Moscow Asia/Kolkata Asia/Tokyo
    Asia/Seoul Asia/Hong_Kong Australia/Sydney Australia/Perth Pacific/Auckland Africa/Johannesburg""".split()  # noqa: SIM905


class UnknownSpelling(Fault):
    """Raised for a text that looks like no known form of time, and so may be another kind of value."""


def parse_date(text: str) -> dt.date:
    """Parses a date or a time in any unambiguous form.

    01/02/2024 has two meanings, so every date of that form is refused, even 13/02/2024.
    """
    text = _COMPACT.sub(r"\1:\2:\3", " ".join(text.lower().split()))
    text = _ZONED_DAY.sub(r"\1t00z", text)
    for spelling in _SPELLINGS:
        if found := spelling.fullmatch(text):
            try:
                return _date_from_groups(found.groupdict())
            except (ValueError, KeyError):
                raise Fault("bad_time", "which is not a date of the calendar") from None
    if found := _EITHER_ORDER.fullmatch(text):
        raise Fault(
            "ambiguous_time",
            "whose order of day, month and year is ambiguous" + advice("pass {}", _suggest_formats(found)),
        )
    raise UnknownSpelling("bad_time", "which is neither ISO 8601 nor an epoch number" + advice("pass {time_format}"))


def strptime(text: str, pattern: str) -> dt.datetime:
    """Python's `strptime`, except that `%f` takes up to nine digits. Those beyond a microsecond are cut off."""
    ends = [found.end() for found in re.finditer(r"[0-9]{7,}", text)] if "%f" in pattern else []
    for shorter in (text[: end - extra] + text[end:] for end in ends for extra in (0, 1, 2, 3)):
        with suppress(ValueError):
            return dt.datetime.strptime(shorter, pattern)
    return dt.datetime.strptime(text, pattern)


def has_time_of_day(pattern: str) -> bool:
    """Whether a `strptime` pattern includes a time of day or a zone."""
    return bool(re.search(r"%[HIMSfpcXzZ]", pattern))


def digits_date_format(digits: str) -> str | None:
    """The pattern that reads digits such as 2024050110 as a date from 1900 to 2099, or None if none does."""
    for pattern in _FORMATS_BY_LENGTH.get(len(digits), ()):
        with suppress(ValueError):
            moment = dt.datetime.strptime(digits, pattern)
            if 1900 <= moment.year < 2100 and moment.strftime(pattern).startswith(digits):
                return pattern
    return None


def _suggest_formats(date: re.Match[str]) -> str:
    """Suggests a `--time_format` for each order of day, month and year in which the text is a valid date."""
    mark, year, gap = date[1], "%Y" if len(date[2]) > 2 else "%y", date[3].upper()
    orders = {"day": ("%d", "%m", year), "month": ("%m", "%d", year), "year": ("%y", "%m", "%d")}
    choices: dict[str, str] = {}
    for first, parts in orders.items():
        for pattern in (mark.join(parts) + gap + clock + zone for clock in _CLOCKS for zone in ("", "%z", " %z")):
            with suppress(ValueError):
                strptime(date[0].upper(), pattern)
                choices.setdefault(first, Message("{} if the {} is first", Option("time_format", repr(pattern)), first))
    if choices:
        return Message(", or ".join(["{}"] * len(choices)), *choices.values())
    return Message("{time_format}, with %d for the day and %m for the month")


def _date_from_groups(parts: dict[str, str]) -> dt.date:
    """Builds a date, or a datetime if there is an hour, from the groups of a matched pattern."""
    month = int(parts["month"]) if parts["month"].isdigit() else _MONTHS[parts["month"]]
    if parts["hour"] is None:
        return dt.date(int(parts["year"]), month, int(parts["day"]))
    hour, minute, second = (int(parts[name] or 0) for name in ("hour", "minute", "second"))
    if parts["half"]:
        if not 1 <= hour <= 12:
            raise ValueError("not an hour of the 12-hour clock")
        hour = hour % 12 + (12 if parts["half"] == "pm" else 0)
    microsecond = int((parts["fraction"] or "")[:6].ljust(6, "0"))
    zone = _zone(parts["zone"]) if parts["zone"] else None
    return dt.datetime(int(parts["year"]), month, int(parts["day"]), hour, minute, second, microsecond, zone)


def _zone(text: str) -> dt.timezone:
    """Parses a lower-case offset from UTC, such as `z`, `+02:00` or `gmt-05`."""
    offset = text.lstrip("utcgmz").replace(":", "")
    distance = dt.timedelta(hours=int(offset[1:3] or 0), minutes=int(offset[3:] or 0))
    return dt.timezone(-distance if offset.startswith("-") else distance)


def without_zone(text: str) -> tuple[str, str | None]:
    """Splits a text such as `09:00 EDT` or `09:00 Europe/Berlin` into the rest and the zone's name, if any."""
    found = next(
        reversed([each for each in _ZONE.finditer(text) if each[1] not in ("OCT", "SAT", "SEPT", "AUGUST")]), None
    )
    return (text[: found.start()] + text[found.end() :], found[1]) if found else (text, None)


def pattern_without_zone(text: str, pattern: str) -> Iterator[tuple[str, str, str | None]]:
    """Yields each (text, pattern, zone) to try with `strptime`. The zone is a name for the result, or None.

    A named zone is first taken out of both, because `%Z` knows few names, and ignores those that it knows.
    """
    bare, zone = without_zone(text)
    if zone is not None:
        yield bare, re.sub(rf"[ \[(]?(?:%Z|{re.escape(zone)})[\])]?", "", pattern), zone
    yield text, pattern, "UTC" if _IN_UTC.search(pattern) or ("%Z" in pattern and _IN_UTC.search(text)) else None


def localised(moment: dt.datetime, named: str | None, usual: str) -> dt.datetime:
    """Gives a time its zone. `named` is the zone that the time's text names, if any, and `usual` is that of the run."""
    if moment.tzinfo is not None:
        return moment
    if named is not None and "/" not in named and named not in ("UTC", "GMT"):
        return _resolve_abbreviation(moment, named, usual)
    try:
        moment = moment.replace(tzinfo=zone_named(named or usual))
    except OptionError:
        raise Fault("bad_time", f"whose zone {named} is unknown") from None
    if moment.utcoffset() != moment.replace(fold=1).utcoffset():
        raise Fault("bad_time", f"which the clocks of {named or usual} skipped or showed twice: add its offset")
    return moment


def _resolve_abbreviation(moment: dt.datetime, letters: str, usual: str) -> dt.datetime:
    """Gives a time the run's own zone (`usual`), if that zone used this abbreviation then. Otherwise it raises `Fault`.

    An abbreviation alone cannot tell the zone: CST is in Chicago, Havana and Shanghai.
    """
    if found := _in_zone(moment, letters, usual):
        return found
    example = next((f", such as {zone}" for zone in _COMMON_ZONES if _in_zone(moment, letters, zone)), "")
    cure = advice("pass the {timezone} whose clocks showed {} then{}", letters, example)
    raise Fault("ambiguous_time", f"whose zone {letters} is only an abbreviation" + cure)


def _in_zone(moment: dt.datetime, letters: str, zone: str) -> dt.datetime | None:
    """The time in `zone`, if the zone used this abbreviation at that time, and otherwise None."""
    readings = (moment.replace(tzinfo=zone_named(zone), fold=fold) for fold in (0, 1))
    return next((each for each in readings if each.tzname() == letters), None)
