"""The parts of a term that do arithmetic, and the choice between reading a text such as `km/h` as arithmetic or a name.

A term is a formula for a feature. It is built of factors, the classes of `factors.py`, which read one number from each
row. `TermFactor` there describes the methods. A fault is a reason to reject a row.

## Names that look like terms

If a field has exactly a term's name, the field is used. So a column called `x^2`, `price-usd` or `km/h` is read as it
is, also in `log(price-usd)` and `km/h^2`. In longer arithmetic, put it in brackets: `2*(km/h)+1`.

- **In files or a `Sketch`,** `a-b` is a column if the files, or the first rows inserted, have it. It is then never
  computed, even where it is null.
- **In a stream or your own Beam job,** it is a field in each event that has a value for it, and is computed in the
  others.

A text that is not a valid term is taken as a field's name. If that field is missing, the error says what is wrong with
the term. Even with `--missing zero`, rows without the field are rejected if the text misuses a function or is over a
limit. Other doubtful texts, such as `lgo(x)` or `a%2`, are then read as 0, with a warning.
"""

from __future__ import annotations

import re
from collections.abc import Container
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sketchfit._terms import sql_forms
from sketchfit._terms.factors import Derived, Equals, Number, TermFactor, TimePart, any_of, field_or_derived
from sketchfit._terms.sources import Fields, Read, SqlFields
from sketchfit._terms.syntax import COMPARISONS, OPERATORS
from sketchfit._values.faults import Mask
from sketchfit._values.spelling import admissible

_WORDS = r"\w[\w.]*(?: [\w.]+)*"
_LIKE_A_NAME = re.compile(rf"{_WORDS}(?:(?:-|/(?!\d)){_WORDS})+")
_SMALL_NUMBER = re.compile(r"(?<![\w.])[\d.]+[eE]-\d+(?![\w.])")  # such as 1e-3, whose hyphen is not a name's


@dataclass(frozen=True)
class Constant(Number):
    """A literal number in a term."""

    value: float

    @property
    def fields(self) -> tuple[str, ...]:
        return ()

    def needs(self, present: Container[str]) -> list[str]:
        return []

    def read(self, rows: Fields) -> Read:
        return np.full(rows.size, self.value), None

    def value_sql(self, table: SqlFields) -> str:
        return sql_forms.as_double(sql_forms.sql_number(self.value))

    def is_missing_sql(self, table: SqlFields) -> str:
        return "FALSE"


@dataclass(frozen=True)
class Operation(Derived):
    """One of the `OPERATORS` applied to two numbers. IEEE 754 defines each exactly, so all machines agree."""

    sign: str
    """The operator, such as `+` or `<`."""
    other: Number
    """The right operand. The left one is `inner`."""

    @property
    def parts(self) -> tuple[Number, ...]:
        return self.inner, self.other

    def _derive(self, rows: Fields) -> Read:
        (left, left_missing), (right, right_missing) = self.inner.read(rows), self.other.read(rows)
        missing = any_of([left_missing, right_missing])
        unused = np.zeros(rows.size, np.bool_) if missing is None else missing
        if self.sign == "/":
            reason = f"{self.text!r} needs {self.other.text} != 0, and it is 0"
            rows.faults.add_where((right == 0) & ~unused, "outside_domain", reason)
            unused = unused | (right == 0)
        with np.errstate(all="ignore"):
            results = np.where(unused, 0.0, OPERATORS[self.sign](left, right))
        if self.sign in "*/":
            results = admissible(results, self.text, rows.faults, sql_forms.MAX_STEP)
        return results, missing

    def _derive_sql(self, table: SqlFields) -> str:
        left, right = self.inner.value_sql(table), self.other.value_sql(table)
        if self.sign in COMPARISONS:
            return sql_forms.comparison(self.sign, left, right)
        if self.sign in "+-":
            return f"({left} {self.sign} {right})"
        return sql_forms.using(sql_forms.product if self.sign == "*" else sql_forms.quotient, left, right)


@dataclass(frozen=True)
class Computed(Number):
    """A text that can be read as arithmetic or as field names.

    In a row that has a field `km/h`, that part of `km/h^2` is a name. In any other row it is a division.
    """

    computed: Number
    """The text read as arithmetic."""
    named: Number
    """The text read with each of `odd_names` as one field."""
    odd_names: tuple[str, ...]
    """The parts of the text that hold operators but could be field names, such as `km/h`."""
    has_seen_columns: bool
    """Whether the input was inspected, and so is known to have no columns with the `odd_names`."""

    @property
    def parts(self) -> tuple[Number, ...]:
        return (self.computed,)

    @cached_property
    def fields(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys((self.text, *self.named.fields, *self.computed.fields)))

    @cached_property
    def operands(self) -> dict[str, Number]:
        """Every input that either reading of the text may use, by its text: `km/h`, `km` and `h` for `km/h`."""
        own = [Number(name) for name in (self.text, *self.odd_names)]
        return {each.text: each for each in (*own, *_operands(self.named), *_operands(self.computed))}

    def needs(self, present: Container[str]) -> list[str]:
        """The fields that a table must have, given that it has those in `present`.

        For a text such as `price-usd`, that is the column `price-usd`, unless the table has a `price` or a `usd`.
        """
        named, computed = self.named.needs(present), self.computed.needs(present)
        if all(name in present for name in named):
            return named
        pieces = [name for name in computed if name not in named]
        return named if self._is_like_a_name and not any(name in present for name in pieces) else computed

    def read(self, rows: Fields) -> Read:
        may_be_named = rows.has(self.text) or all(map(rows.has, self.odd_names))
        return field_or_derived(self.named.read(rows) if may_be_named else None, rows, self._compute)

    def value_sql(self, table: SqlFields) -> str:
        return self.factor_sql(table, 0)

    def factor_sql(self, table: SqlFields, least: float = sql_forms.NEGLIGIBLE) -> str:
        return self._in_sql(table).factor_sql(table, least)

    def is_missing_sql(self, table: SqlFields) -> str:
        return self._in_sql(table).is_missing_sql(table)

    def _compute(self, rows: Fields) -> Read:
        """Reads the text as arithmetic."""
        faulty = rows.faults.mask(rows.size)
        values, missing = self.computed.read(rows)
        # A row that lacks both `user-age` and `age` only has a missing value, even if its `user` is not a number.
        if missing is not None:
            rows.faults.forget(missing & ~faulty)
        return admissible(values, self.text, rows.faults), missing

    @cached_property
    def _is_like_a_name(self) -> bool:
        """Whether each odd name looks more like a name than a formula, as `price-usd` and `km/h` do."""
        return all(_LIKE_A_NAME.fullmatch(name) and not _SMALL_NUMBER.search(name) for name in self.odd_names)

    def _in_sql(self, table: SqlFields) -> Number:
        """Chooses between the name and the arithmetic, since SQL cannot ask which columns a table has."""
        is_named = all(map(table.has, self.odd_names)) or (self._is_like_a_name and not self.has_seen_columns)
        return self.named if is_named else self.computed


def computed_in(factor: TermFactor) -> Computed | None:
    """The part of a factor that holds all of its arithmetic, if it has any."""
    return next((each for each in factor.walk() if isinstance(each, Computed)), None)


def with_an_operand(factor: TermFactor, rows: Fields) -> Mask:
    """Marks the rows that have a value for any operand of a factor's arithmetic, other than a time.

    A value that cannot be read does not count, and does not get its row rejected.
    """
    found, faulty = np.zeros(rows.size, np.bool_), rows.faults.mask(rows.size)
    for operand in computed.operands.values() if (computed := computed_in(factor)) else ():
        if not operand.is_of_time and operand.text != factor.text:
            lacking = operand.read(rows)[1]
            found |= ~rows.faults.mask(rows.size) & (True if lacking is None else ~lacking)
            rows.faults.forget(~faulty)
    return found


def _operands(factor: Number) -> list[Number]:
    """The innermost inputs of a factor: its plain fields, comparisons with a text, and parts of a time."""
    if type(factor) is Number or isinstance(factor, Equals | TimePart):
        return [factor]
    return [operand for part in factor.parts for operand in _operands(part)]
