"""The zone of a time: its own offset, a name or an abbreviation in its text, or else `--timezone`."""

from __future__ import annotations

import datetime as dt
import re
from collections.abc import Iterator

from sketchfit._base.calendars import zone_named
from sketchfit._base.errors import OptionError
from sketchfit._base.messages import Message
from sketchfit._values.faults import Fault

_ZONE = re.compile(r"[ \[(]([A-Z][A-Za-z]+(?:/[\w+-]+)+|(?![AP]M\b)[A-Z]{1,4}T|UTC|MSK)(?:[\])]|\b)", re.ASCII)
_IN_UTC = re.compile(r"(?<!%)(?:Z|UTC|GMT)(?![A-Za-z]|%z)|\+00:?00$")
_EXAMPLES = """America/New_York America/Chicago America/Denver America/Los_Angeles America/Anchorage America/Halifax
    Pacific/Honolulu Europe/London Europe/Berlin Europe/Athens Europe/Lisbon Europe/Moscow Asia/Kolkata Asia/Tokyo
    Asia/Seoul Asia/Hong_Kong Australia/Sydney Australia/Perth Pacific/Auckland Africa/Johannesburg""".split()  # noqa: SIM905


def without_zone(text: str) -> tuple[str, str | None]:
    """The rest of a text that names its zone, as in `09:00 EDT` or `09:00 Europe/Berlin`, and that name."""
    found = next(
        reversed([each for each in _ZONE.finditer(text) if each[1] not in ("OCT", "SAT", "SEPT", "AUGUST")]), None
    )
    return (text[: found.start()] + text[found.end() :], found[1]) if found else (text, None)


def pattern_without_zone(text: str, pattern: str) -> Iterator[tuple[str, str, str | None]]:
    """Ways to try `strptime`, each with the zone. Its own %Z knows few names, and ignores those that it knows."""
    bare, zone = without_zone(text)
    if zone is not None:
        yield bare, re.sub(rf"[ \[(]?(?:%Z|{re.escape(zone)})[\])]?", "", pattern), zone
    yield text, pattern, "UTC" if _IN_UTC.search(pattern) or ("%Z" in pattern and _IN_UTC.search(text)) else None


def localised(moment: dt.datetime, named: str | None, usual: str) -> dt.datetime:
    """`named` is the zone that the time's text names, if any, and `usual` is that of the run."""
    if moment.tzinfo is not None:
        return moment
    if named is not None and "/" not in named and named not in ("UTC", "GMT"):
        return _abbreviated(moment, named, usual)
    try:
        moment = moment.replace(tzinfo=zone_named(named or usual))
    except OptionError:
        raise Fault("bad_time", f"whose zone {named} is unknown") from None
    if moment.utcoffset() != moment.replace(fold=1).utcoffset():
        raise Fault("bad_time", f"which the clocks of {named or usual} skipped or showed twice: add its offset")
    return moment


def _abbreviated(moment: dt.datetime, letters: str, usual: str) -> dt.datetime:
    """Zones share abbreviations: CST is in Chicago, Havana and Shanghai. So it counts only if the run's zone has it."""
    if found := _in_zone(moment, letters, usual):
        return found
    example = next((f", such as {zone}" for zone in _EXAMPLES if _in_zone(moment, letters, zone)), "")
    cure = Message("pass the {timezone} whose clocks showed {} then{}", letters, example)
    raise Fault("ambiguous_time", f"whose zone {letters} is only an abbreviation: " + cure)


def _in_zone(moment: dt.datetime, letters: str, zone: str) -> dt.datetime | None:
    readings = (moment.replace(tzinfo=zone_named(zone), fold=fold) for fold in (0, 1))
    return next((each for each in readings if each.tzname() == letters), None)
