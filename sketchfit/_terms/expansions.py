"""The factors that make several feature columns: categories, hashed columns, bins and splines.

A term is a formula for features, and a factor is one part of it, as `shop` is of `log(price)*shop`. `TermFactor` in
`factors.py` describes the methods. A level is one value of a category. The first level, the baseline, has no column. A
level's twin is the text that a 32- or 16-bit float gives for it, such as 0.30000001192092896 for 0.3.

## Hashed columns

`--hashed city=64` makes the features `city#0` to `city#63`, and a hash of the row's value chooses which of them is 1.
Repeat the option for more columns.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import pairwise

import numpy as np

from sketchfit._base.errors import InputError
from sketchfit._base.levels import OTHERS
from sketchfit._base.weighted import Floats
from sketchfit._terms.factors import Number, TermFactor, field_or_derived, twin_levels
from sketchfit._terms.sources import Fields, Read, SqlFields
from sketchfit._terms.sql_forms import sql_number, using
from sketchfit._values.faults import Fault, listing
from sketchfit._values.short_floats import numbers_among
from sketchfit._values.spelling import LevelReader, text_of


@dataclass(frozen=True)
class Expansion(TermFactor):
    """A factor that expands one value into several columns."""

    inner: Number

    @property
    def parts(self) -> tuple[Number, ...]:
        return (self.inner,)

    def expand(self, values: Floats, into: Floats) -> None:
        """Fills in one-hot columns. Each value is the index of the column to set to 1, or -1 for none."""
        into[:] = 0
        rows = np.flatnonzero(values >= 0)
        into[rows, values[rows].astype(np.intp)] = 1


@dataclass(frozen=True)
class Category(Expansion):
    """A categorical column, with one feature for each level except the baseline."""

    levels: tuple[str, ...]
    """The levels, with the baseline first."""
    bits: int | None
    """How many bits the column's floats are known to have, so that a twin matches its level. With None, none does."""

    @property
    def thresholds(self) -> tuple[float, ...]:
        return () if self.bits is None else tuple(numbers_among(self.levels))

    @cached_property
    def names(self) -> Sequence[str]:
        return [f"{self.text}={level}" for level in self.levels[1:]]

    @cached_property
    def _reader(self) -> LevelReader:
        return LevelReader(self.levels)

    def read(self, rows: Fields) -> Read:
        twins = twin_levels(self, self.levels, self.bits, rows)

        def parse(text: str) -> int | None:
            return self._reader.parse(twins.get(text, text))

        if type(self.inner) is Number:
            return rows.parsed(self.text, parse)
        own = rows.parsed(self.text, parse) if rows.has(self.text) else None
        return field_or_derived(own, rows, partial(self._derive, parse))

    def _derive(self, parse: Callable[[str], int | None], rows: Fields) -> Read:
        """Finds each row's level from a computed number, as for `hour(time)`."""
        values, missing = self.inner.read(rows)
        distinct, codes = np.unique(values, return_inverse=True)
        places = np.zeros(len(distinct))
        for code, value in enumerate(distinct.tolist()):
            try:
                places[code] = parse(text_of(value) or "")
            except Fault as fault:
                named = (codes == code) & (True if missing is None else ~missing)
                rows.faults.add_where(named, fault.code, f"{self.text!r} is {value:g}, " + fault.reason)
        return places[codes], missing

    def sql(self, table: SqlFields, weights: Sequence[str], nothing: str) -> str:
        by_level = dict(zip(self.levels, (nothing, *weights), strict=True))
        by_level |= {twin: by_level[level] for twin, level in twin_levels(self, self.levels, self.bits).items()}
        if type(self.inner) is Number or table.has(self.text):
            return table.choice(self.text, by_level)
        others = by_level.pop(OTHERS, None)

        def form(value: str) -> str:
            cases = [f"WHEN {sql_number(float(level))} THEN {own}" for level, own in by_level.items()]
            cases += [f"ELSE 0 * {value} + {others}"] * bool(others)
            return "CASE {}\n      {}\n    END".format(value, "\n      ".join(cases))

        return using(form, self.inner.value_sql(table))

    def is_missing_sql(self, table: SqlFields) -> str:
        is_text = type(self.inner) is Number or table.has(self.text)
        return table.is_blank(self.text, self.levels) if is_text else super().is_missing_sql(table)


@dataclass(frozen=True)
class Hashed(Expansion):
    """A column whose values are hashed into `width` one-hot features."""

    width: int
    by_value: bool
    """Whether `17.0` is hashed as `17`, and `True` as `true`."""

    @cached_property
    def names(self) -> Sequence[str]:
        return [f"{self.text}#{bucket}" for bucket in range(self.width)]

    def read(self, rows: Fields) -> Read:
        return rows.hashed(self.text, self.width, self.by_value)

    def sql(self, table: SqlFields, weights: Sequence[str], nothing: str) -> str:
        why = f"SQL cannot compute the hash of {self.text!r}"
        raise InputError(f"{why}: fit it as a categorical column, or predict in Python")


@dataclass(frozen=True)
class Knotted(Expansion):
    """A factor that is defined by knots, which are the edges of bins or the points where a spline's pieces join."""

    knots: tuple[float, ...]
    """The knots. If the term lists none, this is empty until they have been found in the files."""
    wanted: int
    """How many knots to find in the files, if the term lists none."""


@dataclass(frozen=True)
class Bins(Knotted):
    """A column for each bin of a number. A knot is the lower end of its bin. Values below the first have no column."""

    @cached_property
    def names(self) -> Sequence[str]:
        ends = [*(text_of(knot) for knot in self.knots), "inf"]
        return [f"{self.text}=[{low},{high})" for low, high in pairwise(ends)]

    def read(self, rows: Fields) -> Read:
        values, missing = self.inner.read(rows)
        return np.searchsorted(self.knots, values, "right").astype(np.float64) - 1, missing

    def sql(self, table: SqlFields, weights: Sequence[str], nothing: str) -> str:
        return using(partial(self._sql, weights, nothing), self.inner.value_sql(table))

    def _sql(self, weights: Sequence[str], nothing: str, value: str) -> str:
        cases = [
            f"WHEN {value} >= {sql_number(knot)} THEN {own}" for knot, own in zip(self.knots, weights, strict=True)
        ]
        return "CASE\n      {}\n      WHEN {} IS NOT NULL THEN {}\n    END".format(
            "\n      ".join(cases[::-1]), value, nothing
        )


@dataclass(frozen=True)
class Spline(Knotted):
    """A natural cubic spline, which is a straight line outside its knots.

    The first column is the value x. With p and q for the last two knots, each earlier knot k has a further column:

        (max(x - k, 0)^3 - max(x - p, 0)^3 * (q - k) / (q - p)) / span^2

    Here span is q minus the first knot. The second cube cancels the curvature at q, and beyond q the column continues
    along its tangent.
    """

    def __post_init__(self) -> None:
        with suppress(ZeroDivisionError, ValueError):
            if not self.knots or all(math.isfinite(weight) for each in self._cube_weights for _, weight in each):
                return
        knots = listing(self.knots)
        raise InputError(f"the knots of {self.text!r} are too close together for a spline ({knots}): scale its values")

    @cached_property
    def names(self) -> Sequence[str]:
        return [f"{self.text}#{place}" for place in range((len(self.knots) or self.wanted) - 1)]

    @cached_property
    def _cube_weights(self) -> list[list[tuple[float, float]]]:
        """For each column after the first, the (knot, weight) pairs of the two cubes whose sum it is."""
        *others, before, last = self.knots
        unit = 1 / ((last - others[0]) * (last - others[0]))
        return [[(knot, unit), (before, -unit * (last - knot) / (last - before))] for knot in others]

    def read(self, rows: Fields) -> Read:
        return self.inner.read(rows)

    def expand(self, values: Floats, into: Floats) -> None:
        inside, last = np.minimum(values, self.knots[-1]), self.knots[-1]
        into[:, 0], into[:, 1:] = values, 0
        for column, mixture in enumerate(self._cube_weights, 1):
            for knot, weight in mixture:
                beyond = np.maximum(inside - knot, 0)
                into[:, column] += weight * beyond * beyond * (beyond + 3 * np.maximum(values - last, 0))

    def sql(self, table: SqlFields, weights: Sequence[str], nothing: str) -> str:
        return using(partial(self._sql, weights), self.inner.factor_sql(table, 1e-30))  # its cube must not underflow

    def _sql(self, weights: Sequence[str], value: str) -> str:
        last = sql_number(self.knots[-1])
        parts = [f"{weights[0]} * {value}"]
        for own, mixture in zip(weights[1:], self._cube_weights, strict=True):
            cubes = []
            for knot, weight in mixture:
                beyond = f"GREATEST(LEAST({value}, {last}) - {sql_number(knot)}, 0)"
                cubes.append(
                    f"{sql_number(weight)} * POWER({beyond}, 2) * ({beyond} + 3 * GREATEST({value} - {last}, 0))"
                )
            parts.append(f"{own} * ({' + '.join(cubes)})")
        return "({})".format("\n    + ".join(parts))
