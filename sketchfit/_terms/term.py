"""Terms, each of which fills one or more feature columns, and the model's offset.

A term such as `log(price)*shop` is a product of factors, here `log(price)` and `shop`. An add is an event that adds
amounts to some features of an existing row. A baseline is the value of a category, or the bin, that has no column.

## Products

A product's factors are features only if listed. A baseline has no column, so without `items` beside it, `shop*items`
gives the baseline a slope of 0, and predictions depend on the order of the levels. The same holds for `bins(x,10)*z`
and `shop*spline(x,1,2,3)`. The run warns, and names the feature to add.

Categories, bins and splines can be multiplied, as in `shop*(a+b)`, but not added. Within arithmetic or a function, a
`--categorical` column is read as a number, so the level `3` is 3.
"""

from __future__ import annotations

import itertools
from collections.abc import Container, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sketchfit._base.feature_names import OFFSET
from sketchfit._base.messages import Message, advice
from sketchfit._base.weighted import Floats
from sketchfit._terms.arithmetic import computed_in, with_an_operand
from sketchfit._terms.expansions import Bins, Category, Hashed, Spline
from sketchfit._terms.factors import Doubt, Number, TermFactor, any_of, field_or_derived
from sketchfit._terms.sources import Fields, Read, SqlFields
from sketchfit._terms.sql_forms import product_of, sql_number
from sketchfit._values.faults import Faults, Mask, Reason, Subject, listing, quote
from sketchfit._values.spelling import admissible

_LEAST_COEFFICIENT = 1e-100  # a smaller one could make a product underflow in PostgreSQL


@dataclass(frozen=True)
class Term:
    """One feature as the user typed it, such as `price` or `log(price)*shop`."""

    text: str
    factors: tuple[TermFactor, ...]
    missing: str
    """What to do with a missing value: `reject`, `zero` or `indicator`, as in `--missing`."""

    @cached_property
    def names(self) -> list[str]:
        """The names of the term's columns. With `--missing indicator`, the last marks the rows that lack the term."""
        names = ["*".join(own) for own in itertools.product(*(factor.names for factor in self.factors))]
        return ([self.text] if self._is_number else names) + [indicator_of(self.text)] * (self.missing == "indicator")

    @cached_property
    def fields(self) -> tuple[str, ...]:
        own = [self.text] * self._is_number
        return tuple(dict.fromkeys([*own, *(name for factor in self.factors for name in factor.fields)]))

    def needs(self, present: Container[str]) -> list[str]:
        """The fields that a table must have, given that it has those in `present`.

        A column that is named like the whole term, such as `a*b`, takes the place of the fields that it comes from.
        """
        if self._is_number and self.text in present:
            return [self.text]
        return [name for factor in self.factors for name in factor.needs(present)]

    @property
    def is_plain(self) -> bool:
        """Whether the term is a single numeric field, read unchanged."""
        return len(self.factors) == 1 and type(self.factors[0]) is Number

    @cached_property
    def _is_number(self) -> bool:
        """Whether every factor gives one number, so that the term has no category, hashed column, bins or spline."""
        return all(isinstance(factor, Number) for factor in self.factors)

    @cached_property
    def _doubts(self) -> list[Doubt]:
        """The reasons why parts of the text, which look like terms, are read as field names."""
        return [doubt for factor in self.factors for doubt in factor.doubts.values()]

    def encode(self, rows: Fields, into: Floats, adds: Mask | None = None) -> Mask | None:
        """Fills in the term's columns, and returns a mask of the rows that lack it.

        `adds` marks the add events, which are not rejected for lacking it.
        """
        if self._is_number and len(self.factors) > 1:
            own = rows.numbers(self.text) if rows.has(self.text) else None
            into[:, 0], missing = field_or_derived(own, rows, self._combined)
            self._mark_missing(missing, into)
        else:
            missing = self.fill([factor.read(rows) for factor in self.factors], into, rows.faults)
        if adds is not None and (self.missing == "indicator" or not self.is_plain) and adds.any():
            self._refuse_adds(rows, adds)
            into[adds & ~self._is_given(rows)] = 0
        if missing is not None and (self.missing == "reject" or any(each.is_certain for each in self._doubts)):
            rows.faults.add_where(
                missing if adds is None else missing & ~adds, "missing_value", self._missing_reason(rows)
            )
        return missing

    def fill(self, reads: Sequence[Read], into: Floats, faults: Faults) -> Mask | None:
        """Fills in the term's columns from what its factors have read, and returns a mask of the rows that lack it."""
        columns = into[:, : len(self.names) - (self.missing == "indicator")]
        if len(reads) == 1:
            self.factors[0].expand(reads[0][0], columns)
        else:
            columns[:] = self._product(reads)
        if len(reads) > 1 or isinstance(self.factors[0], Spline):
            for column in columns.T:
                column[:] = admissible(column, self.text, faults)
        self._mark_missing(missing := any_of([lacking for _, lacking in reads]), into)
        return missing

    def sql(self, table: SqlFields, coefficients: Sequence[float]) -> str:
        """SQL for the term's contribution to the linear prediction."""
        weights = [sql_number(each if abs(each) >= _LEAST_COEFFICIENT else 0) for each in coefficients]
        factors = (Number(self.text),) if self._is_number and table.has(self.text) else self.factors
        if_missing = weights.pop() if self.missing == "indicator" else "0"
        numbers = [each.factor_sql(table) for each in factors if isinstance(each, Number)]
        total = _weighted([each for each in factors if not isinstance(each, Number)], weights, table)
        total += f" * {product_of(numbers) if len(numbers) > 1 else numbers[0]}" if numbers else ""
        if self.missing == "reject":
            return total
        is_missing = " OR ".join(each.is_missing_sql(table) for each in factors)
        return f"CASE WHEN {is_missing} THEN {if_missing} ELSE {total} END"

    def _product(self, reads: Sequence[Read]) -> Floats:
        """The columns of the product: one for each combination of the factors' columns."""
        product = np.ones((size := len(reads[0][0]), 1))
        for factor, (values, _) in zip(self.factors, reads, strict=True):
            factor.expand(values, own := np.empty((size, len(factor.names))))
            product = (product[:, :, None] * own[:, None, :]).reshape(size, product.shape[1] * own.shape[1])
        return product

    def _combined(self, rows: Fields) -> Read:
        """Reads factors that each give one number, and returns their product with a mask of the rows that lack any."""
        reads = [factor.read(rows) for factor in self.factors]
        return admissible(self._product(reads)[:, 0], self.text, rows.faults), any_of([lacking for _, lacking in reads])

    def _mark_missing(self, missing: Mask | None, into: Floats) -> None:
        """Zeroes the columns of the rows that lack the term, and fills in the missing indicator if there is one."""
        if missing is not None and not self.is_plain:
            into[missing] = 0
        if self.missing == "indicator":
            into[:, -1] = False if missing is None else missing

    def _is_given(self, rows: Fields) -> Mask:
        """Marks the rows that have a field with exactly the term's name."""
        if not (self._is_number and rows.has(self.text)):
            return np.zeros(rows.size, np.bool_)
        return np.ones(rows.size, np.bool_) if (lacking := rows.numbers(self.text)[1]) is None else ~lacking

    def _refuse_adds(self, rows: Fields, adds: Mask) -> None:
        """Rejects the add events that would change an input of this term, and all adds with `--missing indicator`."""
        if self.missing == "indicator":
            reason = Message("with {missing:indicator}, an add might fill in a missing value: send an update")
            rows.faults.add_where(adds, "bad_op", reason)
        for factor in self.factors:
            named = with_an_operand(factor, rows)
            if not factor.is_of_time:  # an add carries its row's time, which it does not change
                named |= True if (lacking := factor.read(rows)[1]) is None else ~lacking
            refusal = f"an add cannot change what {self.text!r} is made of: send an update"
            rows.faults.add_where(adds & named & ~self._is_given(rows), "bad_op", refusal)

    def _missing_reason(self, rows: Fields) -> str:
        """The reason for rejecting a row that lacks the term."""
        subject = Subject("feature", self.text)
        if self._doubts:
            return Reason(f"{quote(self.text)} is missing as a field, and {self._doubts[0].reason}", subject=subject)
        absent = [name for name in self.needs({*filter(rows.has, self.fields)}) if not rows.has(name)]
        if absent and absent != [self.text] and any(map(computed_in, self.factors)):  # it may be misspelt
            cause = f"there is no {listing(dict.fromkeys(absent))}"
            return Reason(f"{self.text!r} is missing, because {cause}", subject=subject)
        return Reason(f"{self.text!r} is missing", advice("pass {missing:zero} to read that as 0"), subject)


@dataclass(frozen=True)
class OneHotIndex(Term):
    """A one-hot term stored as a single column, which holds the number of the column that is 1.

    The numbers start at 1, and 0 means that no column is set.
    """

    @staticmethod
    def of(term: Term) -> Term:
        """Converts a category, a hashed column or bins to a `OneHotIndex`. Any other term is returned as it is."""
        is_one_hot = len(term.factors) == 1 and isinstance(term.factors[0], Category | Hashed | Bins)
        return OneHotIndex(term.text, term.factors, term.missing) if is_one_hot and type(term) is Term else term

    @cached_property
    def names(self) -> list[str]:
        return [self.text] + [indicator_of(self.text)] * (self.missing == "indicator")

    def fill(self, reads: Sequence[Read], into: Floats, faults: Faults) -> Mask | None:
        ((places, missing),) = reads
        into[:, 0] = places + 1
        self._mark_missing(missing, into)
        return missing


@dataclass(frozen=True)
class Offset(Term):
    """The offset of a model, which is the sum of its factors. Its coefficient is fixed at 1."""

    @cached_property
    def names(self) -> list[str]:
        return [OFFSET]

    @cached_property
    def fields(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(name for factor in self.factors for name in factor.fields))

    def sql(self, table: SqlFields, coefficients: Sequence[float]) -> str:
        return " + ".join(factor.sql(table, ["1"], "0") for factor in self.factors)

    def _product(self, reads: Sequence[Read]) -> Floats:
        """The sum of the factors, which takes the place of their product in an offset."""
        return np.sum([values for values, _ in reads], axis=0)[:, None]

    def _missing_reason(self, rows: Fields) -> str:
        present = {*filter(rows.has, self.fields)}
        names = " or ".join(repr(name) for factor in self.factors for name in factor.needs(present))
        return f"the exposure or offset {names} is missing" + "".join(f", and {each.reason}" for each in self._doubts)


def indicator_of(text: str) -> str:
    """The name of the feature that marks the rows which lack a term, for `--missing indicator`."""
    return f"missing({text})"


def _weighted(factors: Sequence[TermFactor], weights: Sequence[str], table: SqlFields) -> str:
    """SQL for the weighted sum of all products of these factors' columns.

    The last factor's columns vary fastest. A missing factor makes the sum NULL, even where another is at its baseline.
    """
    if not factors:
        return weights[0]
    *others, last = factors
    width = len(last.names)
    parts = [_weighted(others, weights[place::width], table) for place in range(width)]
    zeros = [each.sql(table, ["0"] * len(each.names), "0") for each in others]
    return last.sql(table, parts, f"({' + '.join(zeros)})" if zeros else "0")
