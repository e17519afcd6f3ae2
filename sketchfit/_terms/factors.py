"""The base class of factors, and the factors that give one number: a field, and functions of a field.

A term such as `log(price)*shop` is a product of factors. A threshold is a number that a factor compares values with,
and its twin is the value that a 32- or 16-bit float gives for it, such as 0.30000001192092896 for 0.3. A level is one
value of a category. A fault is a reason to reject a row.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Container, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from sketchfit._base import elementary
from sketchfit._base.calendars import to_local_times
from sketchfit._base.levels import OTHERS
from sketchfit._base.weighted import Floats
from sketchfit._terms.sources import Fields, Read, SqlFields
from sketchfit._terms.sql_forms import NEGLIGIBLE, admitted, as_double, sql_number, using
from sketchfit._terms.syntax import COMPARISONS, TIME_PARTS
from sketchfit._values.faults import Mask
from sketchfit._values.short_floats import numbers_among, twin_spellings, twins_of
from sketchfit._values.spelling import MISSING_MARKS, admissible, is_same, plain_spelling
from sketchfit._values.time_text import TimeParser


class Doubt(NamedTuple):
    """The reason why a text that looks like a term could not be parsed as one, and is read as a field's name."""

    reason: str
    is_certain: bool
    """Whether it was surely meant as a term. A row without the field is then rejected, whatever `--missing` says."""


@dataclass(frozen=True)
class TermFactor(ABC):
    """One factor of a term. It reads its value from rows, expands that into columns, and can write itself as SQL."""

    text: str
    """The factor as it was typed. A row that has a field with exactly this name uses that field instead."""

    @property
    def names(self) -> Sequence[str]:
        """The names of the factor's feature columns."""
        return (self.text,)

    @property
    def parts(self) -> tuple[Number, ...]:
        """The factors that are this factor's arguments, such as `x` for `log(x)`."""
        return ()

    def walk(self) -> Iterator[TermFactor]:
        """Yields this factor and all factors inside it."""
        yield self
        for part in self.parts:
            yield from part.walk()

    @property
    def fields(self) -> tuple[str, ...]:
        """The fields that the factor may read, including any that are named like the factor or its parts."""
        return tuple(name for part in self.parts for name in part.fields)

    @cached_property
    def sources(self) -> tuple[str, ...]:
        """The plain fields that the factor is computed from, if no field is named like it or one of its parts."""
        return tuple(dict.fromkeys(each.text for each in self.walk() if type(each) is Number))

    @cached_property
    def clocks(self) -> tuple[str, ...]:
        """The fields that the factor reads as times."""
        return tuple(each.inner.text for each in self.walk() if isinstance(each, TimePart))

    @property
    def is_of_time(self) -> bool:
        """Whether the factor reads any field as a time."""
        return bool(self.clocks)

    @cached_property
    def doubts(self) -> dict[str, Doubt]:
        """The `Doubt` for each of its fields whose name looks like a term."""
        return {each.text: each.doubt for each in self.walk() if isinstance(each, Number) and each.doubt}

    @property
    def thresholds(self) -> tuple[float, ...]:
        """The numbers that the factor compares values with, and whose twins it treats as equal to them."""
        return ()

    def needs(self, present: Container[str]) -> list[str]:
        """The fields that a table must have, given that it has those in `present`."""
        return [name for part in self.parts for name in part.needs(present)]

    @abstractmethod
    def read(self, rows: Fields) -> Read:
        """Reads one value from each row, and marks the rows that lack it."""

    def expand(self, values: Floats, into: Floats) -> None:
        """Fills in its columns from the values that `read` returned."""
        into[:, 0] = values

    @abstractmethod
    def sql(self, table: SqlFields, weights: Sequence[str], nothing: str) -> str:
        """SQL for the sum of the factor's columns, each times its coefficient, which `weights` gives as SQL.

        `nothing` is the SQL for a row whose columns are all 0.
        """

    def is_missing_sql(self, table: SqlFields) -> str:
        """The SQL condition that is true where its value is missing."""
        return " OR ".join(part.is_missing_sql(table) for part in self.parts)


@dataclass(frozen=True)
class Number(TermFactor):
    """A numeric field, read unchanged. It is also the base class of every factor that gives one number."""

    doubt: Doubt | None = field(default=None, kw_only=True)

    @property
    def fields(self) -> tuple[str, ...]:
        return (self.text, *super().fields)

    def needs(self, present: Container[str]) -> list[str]:
        return [self.text] if self.text in present or not self.parts else super().needs(present)

    def read(self, rows: Fields) -> Read:
        return rows.numbers(self.text)

    def value_sql(self, table: SqlFields) -> str:
        """The value in SQL, which is NULL where it is missing or outside its domain."""
        return table.real(self.text)

    def factor_sql(self, table: SqlFields, least: float = NEGLIGIBLE) -> str:
        """The value in SQL, with 0 for one so small that a product with it could underflow."""
        if type(self) is Number:
            return table.real(self.text, least)
        return using(partial(admitted, least), self.value_sql(table))

    def sql(self, table: SqlFields, weights: Sequence[str], nothing: str) -> str:
        return f"{weights[0]} * {self.factor_sql(table)}"

    def is_missing_sql(self, table: SqlFields) -> str:
        is_field = not self.parts or table.has(self.text)
        return table.lacks_number(self.text) if is_field else self._lacks_sql(table)

    def _lacks_sql(self, table: SqlFields) -> str:
        """The SQL condition that the value is missing, where it is computed and not read from a column of its name."""
        return super().is_missing_sql(table)


@dataclass(frozen=True)
class Derived(Number):
    """A number computed from `inner`, except in rows that have a field with the factor's own name."""

    inner: Number

    @property
    def parts(self) -> tuple[Number, ...]:
        return (self.inner,)

    def read(self, rows: Fields) -> Read:
        return field_or_derived(rows.numbers(self.text) if rows.has(self.text) else None, rows, self._derive)

    def value_sql(self, table: SqlFields) -> str:
        return table.real(self.text) if table.has(self.text) else self._derive_sql(table)

    @abstractmethod
    def _derive(self, rows: Fields) -> Read:
        """Computes the value from the factor's arguments."""

    @abstractmethod
    def _derive_sql(self, table: SqlFields) -> str:
        """SQL that computes the value from the factor's arguments."""


@dataclass(frozen=True)
class Function(Derived):
    """A function of one number, such as `log(x)`, `x^2` or `x>5`."""

    apply: Callable[[Floats], Floats]
    in_sql: Callable[[str], str]
    domain: tuple[str, float] | None = None
    """A comparison that the argument must pass, such as `(">", 0)` for a logarithm."""
    is_comparison: bool = False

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
        return using(self._guarded_sql, self.inner.value_sql(table))

    def _guarded_sql(self, argument: str) -> str:
        """The function in SQL, and NULL outside its domain, where a database would fail the whole query."""
        if not self.domain:
            return self.in_sql(argument)
        return f"CASE WHEN {argument} {self.domain[0]} {sql_number(self.domain[1])} THEN {self.in_sql(argument)} END"


@dataclass(frozen=True)
class SnappedToThresholds(Number):
    """A number in which each twin of a threshold is replaced by that threshold, so that the two compare equal."""

    inner: Number
    limits: tuple[float, ...]
    """The thresholds."""
    bits: int
    """The fewest bits that the input's floats are known to have: 16, 32 or 64."""

    @property
    def parts(self) -> tuple[Number, ...]:
        return (self.inner,)

    @property
    def fields(self) -> tuple[str, ...]:
        return self.inner.fields

    @property
    def thresholds(self) -> tuple[float, ...]:
        return self.limits

    def needs(self, present: Container[str]) -> list[str]:
        return self.inner.needs(present)

    def read(self, rows: Fields) -> Read:
        values, missing = self.inner.read(rows)
        for twin, threshold in twins_of(self.limits, has_float16(self, self.bits, rows)).items():
            if (is_twin := values == twin).any():
                values = np.where(is_twin, threshold, values)
        return values, missing

    def value_sql(self, table: SqlFields) -> str:
        twins, value = twins_of(self.limits, self.bits == 16), self.inner.value_sql(table)
        cases = " ".join(f"WHEN {sql_number(twin)} THEN {sql_number(own)}" for twin, own in twins.items())
        return using(lambda own: f"CASE {own} {cases} ELSE {own} END", value) if twins else value

    def is_missing_sql(self, table: SqlFields) -> str:
        return self.inner.is_missing_sql(table)


@dataclass(frozen=True)
class Equals(Derived):
    """A comparison of a field with a text, such as `shop=='web'`. Case and surrounding spaces are ignored."""

    value: str
    if_so: float
    """The result where the field has that value: 1 for `==`, and 0 for `!=`."""
    bits: int | None
    """How many bits the field's floats are known to have, or None if twins are not matched."""

    @property
    def thresholds(self) -> tuple[float, ...]:
        return () if self.bits is None else tuple(numbers_among([self.value]))

    def _derive(self, rows: Fields) -> Read:
        twins = twin_levels(self, (self.value,), self.bits, rows)
        return rows.parsed(self.inner.text, lambda text: self._parse(twins.get(text, text)))

    def _parse(self, text: str) -> float | None:
        if is_same(plain := plain_spelling(text), plain_spelling(self.value)):
            return self.if_so
        return None if plain in MISSING_MARKS else 1 - self.if_so

    def _derive_sql(self, table: SqlFields) -> str:
        equal = dict.fromkeys((self.value, *twin_levels(self, (self.value,), self.bits)), sql_number(self.if_so))
        return as_double(table.choice(self.inner.text, equal | {OTHERS: sql_number(1 - self.if_so)}))

    def _lacks_sql(self, table: SqlFields) -> str:
        return table.is_blank(self.inner.text, [self.value])


@dataclass(frozen=True)
class TimePart(Derived):
    """The hour, weekday or month of a time, in the parser's time zone."""

    part: str
    parser: TimeParser

    def _derive(self, rows: Fields) -> Read:
        times, missing = rows.times(self.inner.text, self.parser)
        local = to_local_times(times, self.parser.timezone).astype("datetime64[us]")
        # The epoch fell on a Thursday, so a shift of 3 days makes Monday 0.
        unit, shift, count = {"hour": ("h", 0, 24), "weekday": ("D", 3, 7), "month": ("M", 0, 12)}[self.part]
        values = (local.astype(f"datetime64[{unit}]").astype(np.int64) + shift) % count + TIME_PARTS[self.part].start
        return np.where(missing, 0.0, values), missing

    def _derive_sql(self, table: SqlFields) -> str:
        part = "ISODOW" if self.part == "weekday" else self.part.upper()
        clock = table.clock(self.inner.text, self.parser)
        return f"CAST(EXTRACT({part} FROM {clock}){' - 1' * (self.part == 'weekday')} AS DOUBLE PRECISION)"

    def _lacks_sql(self, table: SqlFields) -> str:
        return f"{table.clock(self.inner.text, self.parser)} IS NULL"


def logarithm(text: str, inner: Number) -> Function:
    return Function(text, inner, elementary.log, "LN({})".format, (">", 0))


def has_float16(factor: TermFactor, bits: int, rows: Fields | None) -> bool:
    """Whether a factor reads 16-bit floats, according to `bits` or to the types in `rows`."""
    return bits == 16 or (rows is not None and any(map(rows.has_float16, factor.sources)))


def twin_levels(
    factor: TermFactor, levels: tuple[str, ...], bits: int | None, rows: Fields | None = None
) -> dict[str, str]:
    """Maps the text of each level's twin to that level, for the floats that a factor reads."""
    if bits is None or not twin_spellings(levels, True):
        return {}
    return twin_spellings(levels, has_float16(factor, bits, rows))


def field_or_derived(own: Read | None, rows: Fields, derive: Callable[[Fields], Read]) -> Read:
    """Takes each row's value from the field that is named exactly like a term, or else computes it with `derive`.

    `own` is what that field holds, or None if no row has it. A row that has the field is not rejected for a fault in
    `derive`.
    """
    if own is None:
        return derive(rows)
    if (lacking := own[1]) is None or not lacking.any():
        return own
    faulty = rows.faults.mask(rows.size)
    values, missing = derive(rows)
    rows.faults.forget(~(lacking | faulty))
    return np.where(lacking, values, own[0]), None if missing is None else missing & lacking


def any_of(masks: Sequence[Mask | None]) -> Mask | None:
    """The union of masks, or None if all of them are None."""
    return np.logical_or.reduce(given) if (given := [mask for mask in masks if mask is not None]) else None
