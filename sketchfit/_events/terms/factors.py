"""The factors that are one number: a field, and functions of one."""

from __future__ import annotations

import operator
from abc import ABC, abstractmethod
from collections.abc import Callable, Container, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from sketchfit._base import elementary
from sketchfit._base.calendars import on_clocks
from sketchfit._base.weighted import Floats
from sketchfit._events.faults import Faults, Mask
from sketchfit._events.terms.sources import Fields, Read, SqlFields, sql_number
from sketchfit._events.values.spelling import MISSING_MARKS, OTHERS, is_same, plain_spelling
from sketchfit._events.values.time_text import TimeParser
from sketchfit._sketch.rows import MAX_MAGNITUDE

COMPARISONS: dict[str, Callable[[Any, Any], Any]] = {
    ">=": operator.ge,
    "<=": operator.le,
    "==": operator.eq,
    "!=": operator.ne,
    ">": operator.gt,
    "<": operator.lt,
}
TIME_PARTS = {"hour": range(24), "weekday": range(7), "month": range(1, 13)}
"""Monday is 0."""


@dataclass(frozen=True)
class TermFactor(ABC):
    text: str
    """As it was typed. A field of this very name wins, in the rows that have it."""

    @property
    def names(self) -> Sequence[str]:
        """Of its columns."""
        return (self.text,)

    @property
    @abstractmethod
    def fields(self) -> tuple[str, ...]:
        """All that it may read. Of those that a row has, the first counts."""

    @property
    def is_of_time(self) -> bool:
        return isinstance(self, TimePart) or bool((inner := getattr(self, "inner", None)) and inner.is_of_time)

    def needs(self, present: Container[str]) -> str:
        return next((name for name in self.fields if name in present), self.fields[-1])

    @abstractmethod
    def read(self, rows: Fields) -> Read: ...

    def expand(self, values: Floats, into: Floats) -> None:
        """From what it has read, to its columns."""
        into[:, 0] = values

    @abstractmethod
    def sql(self, table: SqlFields, weights: Sequence[str], nothing: str) -> str:
        """The sum of its columns times these expressions, or `nothing` where all its columns are 0."""

    @abstractmethod
    def is_missing_sql(self, table: SqlFields) -> str: ...


@dataclass(frozen=True)
class Number(TermFactor):
    """A field as it is."""

    @property
    def fields(self) -> tuple[str, ...]:
        return (self.text,)

    def read(self, rows: Fields) -> Read:
        return rows.numbers(self.text)

    def value_sql(self, table: SqlFields) -> str:
        """NULL where it is missing, or outside its domain."""
        return table.real(self.text)

    def sql(self, table: SqlFields, weights: Sequence[str], nothing: str) -> str:
        return f"{weights[0]} * {table.number(self.text) if type(self) is Number else self.value_sql(table)}"

    def is_missing_sql(self, table: SqlFields) -> str:
        return f"{table.real(self.text)} IS NULL"


@dataclass(frozen=True)
class Derived(Number):
    inner: Number

    @property
    def fields(self) -> tuple[str, ...]:
        return (self.text, *self.inner.fields)

    def read(self, rows: Fields) -> Read:
        return own_or(rows.numbers(self.text) if rows.has(self.text) else None, rows, self._derive)

    def value_sql(self, table: SqlFields) -> str:
        return table.real(self.text) if table.has(self.text) else self._derive_sql(table)

    def is_missing_sql(self, table: SqlFields) -> str:
        return super().is_missing_sql(table) if table.has(self.text) else self._lacks_sql(table)

    @abstractmethod
    def _derive(self, rows: Fields) -> Read: ...

    @abstractmethod
    def _derive_sql(self, table: SqlFields) -> str: ...

    def _lacks_sql(self, table: SqlFields) -> str:
        return self.inner.is_missing_sql(table)


@dataclass(frozen=True)
class Function(Derived):
    apply: Callable[[Floats], Floats]
    in_sql: str
    """With `{0}` for its argument."""
    domain: tuple[str, float] | None = None
    """A comparison that the argument must pass."""

    def _derive(self, rows: Fields) -> Read:
        values, missing = self.inner.read(rows)
        unused = np.zeros(len(values), np.bool_) if missing is None else missing
        if self.domain:
            outside = ~(COMPARISONS[self.domain[0]](values, self.domain[1]) | unused)
            for row in np.flatnonzero(outside).tolist():
                needs = f"{self.text!r} needs {self.inner.text} {self.domain[0]} {self.domain[1]:g}"
                rows.faults.add(row, "outside_domain", f"{needs}, and it is {values[row]:g}")
            unused = unused | outside
        with np.errstate(all="ignore"):
            results = np.where(unused, 0.0, self.apply(np.where(unused, 1.0, values)))
        return admissible(results, self.text, rows.faults), missing

    def _derive_sql(self, table: SqlFields) -> str:
        argument = self.inner.value_sql(table)
        if self.domain:  # a database would fail the whole query
            argument = f"CASE WHEN {argument} {self.domain[0]} {sql_number(self.domain[1])} THEN {argument} END"
        return self.in_sql.format(argument)


@dataclass(frozen=True)
class Equals(Derived):
    """Whether a field has a text, matched as a level is."""

    value: str
    if_so: float

    def _derive(self, rows: Fields) -> Read:
        return rows.parsed(self.inner.text, self._parse)

    def _parse(self, text: str) -> float | None:
        if is_same(plain := plain_spelling(text), plain_spelling(self.value)):
            return self.if_so
        return None if plain in MISSING_MARKS else 1 - self.if_so

    def _derive_sql(self, table: SqlFields) -> str:
        return table.choice(self.inner.text, {self.value: sql_number(self.if_so), OTHERS: sql_number(1 - self.if_so)})

    def _lacks_sql(self, table: SqlFields) -> str:
        return table.is_blank(self.inner.text, [self.value])


@dataclass(frozen=True)
class TimePart(Derived):
    part: str
    parser: TimeParser

    def _derive(self, rows: Fields) -> Read:
        times, missing = rows.times(self.inner.text, self.parser)
        local = on_clocks(times, self.parser.timezone).astype("datetime64[us]")
        unit, shift, count = {"hour": ("h", 0, 24), "weekday": ("D", 3, 7), "month": ("M", 0, 12)}[self.part]
        values = (local.astype(f"datetime64[{unit}]").astype(np.int64) + shift) % count + TIME_PARTS[self.part].start
        return np.where(missing, 0.0, values), missing

    def _derive_sql(self, table: SqlFields) -> str:
        part, clock = (
            "ISODOW" if self.part == "weekday" else self.part.upper(),
            table.clock(self.inner.text, self.parser),
        )
        return f"CAST(EXTRACT({part} FROM {clock}){' - 1' * (self.part == 'weekday')} AS DOUBLE PRECISION)"

    def _lacks_sql(self, table: SqlFields) -> str:
        return f"{table.clock(self.inner.text, self.parser)} IS NULL"


def logarithm(text: str, inner: Number) -> Function:
    return Function(text, inner, elementary.log, "LN({0})", (">", 0))


def own_or(own: Read | None, rows: Fields, derive: Callable[[Fields], Read]) -> Read:
    """`own` is what a field of the term's very name holds. Only the rows that lack it derive their value."""
    if own is None:
        return derive(rows)
    if (lacking := own[1]) is None or not lacking.any():
        return own
    faulty = rows.faults.mask(rows.size)
    values, missing = derive(rows)
    rows.faults.forget(~(lacking | faulty))
    return np.where(lacking, values, own[0]), None if missing is None else missing & lacking


def admissible(values: Floats, name: str, faults: Faults) -> Floats:
    admitted = np.abs(values) <= MAX_MAGNITUDE
    for row in np.flatnonzero(~admitted):
        if np.isfinite(values[row]):
            faults.add(row, "out_of_range", f"{name!r} is {values[row]:g}, beyond the limit of ±{MAX_MAGNITUDE:g}")
        else:
            faults.add(row, "not_finite", f"{name!r} is {values[row]}, which is not a finite number")
    return np.where(admitted, values, 0.0)


def any_of(masks: Sequence[Mask | None]) -> Mask | None:
    return np.logical_or.reduce(given) if (given := [mask for mask in masks if mask is not None]) else None
