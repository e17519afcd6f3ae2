"""Converts Kafka Connect's and Debezium's encodings of decimals and times to Python values that need no schema.

## Debezium types

With schemas, decimals, [dates](docs/reference/input.md#times) and times are read however the connector encodes them,
and a `timestamp` is in `--timezone`. Without schemas, three types differ:

- `numeric(p, s)` as bytes, such as `"B1g="`, needs `--decimal_scale price=4`. Otherwise it is rejected, **or misread if
  its base64 is all digits**.
- `timestamp` is read in UTC, and an epoch number's unit is inferred.
- `date` needs `--time_unit d`. With `time.precision.mode=isostring`, it is midnight in UTC.
"""

from __future__ import annotations

import base64
import datetime as dt
from collections.abc import Callable, Iterator, Mapping
from decimal import Decimal
from functools import partial
from typing import Any

from sketchfit._values.faults import Fault, quote
from sketchfit._values.paths import unwrapped

Converters = Mapping[str, Callable[[Any], Any]]
"""The function that converts each column's values."""

_DECIMAL = "org.apache.kafka.connect.data.Decimal"
_DAY = 86_400 * 10**9
# The nanoseconds in one unit of each type that counts from 1970-01-01.
_NANOSECONDS = {
    "io.debezium.time.Date": _DAY,
    "io.debezium.time.Timestamp": 10**6,
    "io.debezium.time.MicroTimestamp": 10**3,
    "io.debezium.time.NanoTimestamp": 1,
    "org.apache.kafka.connect.data.Date": _DAY,
    "org.apache.kafka.connect.data.Timestamp": 10**6,
}
_ISO = ("io.debezium.time.IsoTimestamp", "io.debezium.time.IsoDate")
_ITEMS_WITH_PLACEHOLDER = ("int32", "int", "int64", "long", "string")
_LONGEST_DECIMAL = 1024  # bytes


def converters_of(schema: Any) -> Converters:
    """The converters for a message's schema, which is in Avro or as Connect's JSON converter writes it."""
    converters: dict[str, Callable[[Any], Any]] = {}
    try:
        for column, kind in _columns(schema):
            name = kind.get("connect.name", kind.get("name"))
            parameters = kind.get("connect.parameters", kind.get("parameters"))
            if name == _DECIMAL:
                converters[column] = partial(decimal_of, scale=int(parameters["scale"]))
            elif name in _NANOSECONDS:
                converters[column] = partial(_naive_time, step=_NANOSECONDS[name])
            elif name in _ISO:
                converters[column] = without_zone
            elif _has_placeholder(kind):
                converters[column] = list_with_placeholder
    except (AttributeError, KeyError, TypeError, ValueError):
        raise Fault("bad_change", "the message's schema is not one of Kafka Connect") from None
    return converters


def types_of(schema: Any) -> Mapping[str, str]:
    """A description of each column's type, for noticing when it changes.

    Call `converters_of` first to check the schema.
    """
    return {str(column): _type_of(kind) for column, kind in _columns(schema)}


def _type_of(kind: dict[str, Any]) -> str:
    about = kind | (kind["parameters"] if isinstance(kind.get("parameters"), dict) else {})
    return ascii([about[each] for each in ("type", "name", "connect.name", "connect.type", "scale") if each in about])


def _columns(envelope: Any) -> Iterator[tuple[str, Any]]:
    """Yields the name and type of each of the table's columns, given the schema of a whole message."""
    for side in envelope.get("fields", ()) if envelope else ():
        if side.get("field") in ("before", "after"):
            yield from ((each["field"], each) for each in side.get("fields", ()))
        elif "field" in side:  # a column of a flattened row, which has no `before` and `after`
            yield side["field"], side
        else:  # an Avro schema
            for each in _definition(side["type"]).get("fields", ()) if side["name"] in ("before", "after") else [side]:
                yield each["name"], _definition(each["type"]) or {"type": _plain_type(each["type"])}


def _has_placeholder(kind: dict[str, Any]) -> bool:
    """Whether a type is an array of plain integers or texts.

    If an update leaves a long array unchanged, Debezium sends a placeholder for these types, and null for others.
    """
    items = kind.get("items")
    items = items[-1] if isinstance(items, list) else items
    is_plain = not isinstance(items, dict) or not items.keys() & {"name", "connect.name", "connect.type"}
    return is_plain and (items.get("type") if isinstance(items, dict) else items) in _ITEMS_WITH_PLACEHOLDER


def list_with_placeholder(value: Any) -> Any:
    """Returns the value as it is. This converter only marks an array column whose null cannot mean "unchanged"."""
    return value


def without_zone(value: Any) -> Any:
    """Takes off the Z that Debezium's `time.precision.mode=isostring` adds even to a date or time without a zone."""
    return value.removesuffix("Z") if isinstance(value, str) else value


def _definition(avro_type: Any) -> dict[str, Any]:
    """The branch of an Avro type or union that is defined by an object, or an empty dict."""
    branches = avro_type if isinstance(avro_type, list) else [avro_type]
    return next((branch for branch in branches if isinstance(branch, dict)), {})


def _plain_type(avro_type: Any) -> Any:
    """An Avro type, or the first branch of a union that is not null."""
    return (
        next((branch for branch in avro_type if branch != "null"), None) if isinstance(avro_type, list) else avro_type
    )


def decimal_of(value: Any, scale: int) -> Any:
    """Decodes a decimal's bytes, which are big-endian two's complement.

    They are in base64 where the format has no bytes. A value that is already a number is returned as it is.
    """
    if not isinstance(value, str | bytes):
        return value
    try:
        data = base64.b64decode(value, validate=True) if isinstance(value, str) else value
        if 0 < len(data) <= _LONGEST_DECIMAL:
            return Decimal(f"{int.from_bytes(data, 'big', signed=True)}e{-scale}")
    except (ValueError, ArithmeticError):
        pass
    raise Fault("not_a_number", f"is {quote(value)}, which is not a decimal's bytes in base64")


def is_date(value: Any, convert: Callable[[Any], Any]) -> bool:
    """Whether a value is a date without a time of day, although `convert` turns it into a midnight."""
    if isinstance(value, dict):
        return value.keys() >= {"year", "month", "day"} and "hour" not in value
    return isinstance(value, int) and getattr(convert, "keywords", {}).get("step") == _DAY


def from_struct(struct: dict[str, Any]) -> Any:
    """Converts a struct that describes itself: a decimal of variable scale, a structured time, or a MongoDB wrapper."""
    if struct.keys() == {"scale", "value"} and isinstance(struct["scale"], int):
        return decimal_of(struct["value"], struct["scale"])
    if struct.keys() >= {"year", "month", "day"}:
        try:
            clock = (struct.get(part) or 0 for part in ("hour", "minute", "second"))
            moment = dt.datetime(struct["year"], struct["month"], struct["day"], *clock)  # type: ignore[arg-type]
            moment += dt.timedelta(microseconds=(struct.get("nanos") or 0) // 1000)
            offset = struct.get("offsetSeconds")
            return moment if offset is None else moment.replace(tzinfo=dt.timezone(dt.timedelta(seconds=offset)))
        except (TypeError, ValueError, OverflowError):
            raise Fault("bad_time", f"is {quote(struct)}, which is not a date of the calendar") from None
    return unwrapped(struct)


def _naive_time(value: Any, step: int) -> Any:
    """A time without a zone, from a count of units since 1970-01-01. `step` is the nanoseconds in a unit."""
    if not isinstance(value, int):
        return value
    try:
        return dt.datetime(1970, 1, 1) + dt.timedelta(microseconds=value * step // 1000)
    except OverflowError:
        raise Fault("bad_time", f"is {value}, which is not a valid date: it may be PostgreSQL's infinity") from None
