"""Defines which features a model has, and computes them from a row's fields.

A term is one entry of `--features`, such as `log(price)*shop`, and fills one or more feature columns. Its factors are
the parts that are multiplied. A level is one value of a categorical column, and knots are the edges of bins or the
joints of a spline.
"""

from __future__ import annotations

import json
from collections.abc import Container, Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property, lru_cache
from itertools import accumulate
from typing import Any

import numpy as np

from sketchfit._base.errors import InputError
from sketchfit._base.feature_names import OFFSET
from sketchfit._base.weighted import Floats
from sketchfit._sketch.rows import NARROWEST, SHARE, Sparse
from sketchfit._terms import advice
from sketchfit._terms.arithmetic import Computed, computed_in
from sketchfit._terms.expansions import Knotted
from sketchfit._terms.factors import Doubt, Number, TermFactor, logarithm
from sketchfit._terms.parse import TermParser
from sketchfit._terms.reading import EARLIER, TermReading
from sketchfit._terms.sources import Fields
from sketchfit._terms.term import Offset, OneHotIndex, Term
from sketchfit._values.faults import Mask, listing, quote
from sketchfit._values.short_floats import numbers_among, twins_of
from sketchfit._values.time_text import TimeParser

# These are stored only if they are set, so that a sketch which does not use them keeps its digest in every release.
_OPTIONAL = ("by_value", "knots", "exposure", "offset", "clock", "trials")


@dataclass(frozen=True)
class FeatureEncoding:
    """A model's terms, with the settings needed to compute them. It is stored as JSON in every sketch and snapshot."""

    columns: tuple[str, ...]
    """The terms, as they were typed."""
    levels: Mapping[str, tuple[str, ...]]
    """The levels of each categorical column. The first is the baseline, which gets no feature."""
    widths: Mapping[str, int]
    """How many features each hashed column is spread over."""
    missing: str
    """What to do with a missing feature: `reject`, `zero` or `indicator`."""
    label: str
    positive: str | None
    """The label's value that counts as the positive class, if the user has named one."""
    weight: str | None
    """The column of row weights, if there is one."""
    by_value: bool = False
    """Whether `17.0` is hashed as `17`, and `True` as `true`. It is False for a stored model that lacks the field."""
    knots: Mapping[str, Sequence[float]] = field(default_factory=dict)
    """The knots that were found for each spline or bins whose text lists none."""
    exposure: str | None = None
    offset: str | None = None
    clock: Mapping[str, Any] = field(default_factory=dict)
    """The arguments of a `TimeParser` that are not its defaults, if any term reads a time."""
    trials: str | None = None
    """The column of trials, of which the label counts the successes. A prediction does not need it."""
    reading: TermReading = field(default=EARLIER, compare=False)
    """The facts about the input that affect how terms are parsed. They are not part of the JSON, or of a digest."""

    def to_json(self) -> str:
        stored = {name: value for name, value in asdict(self).items() if value or name not in _OPTIONAL}
        del stored["reading"]
        return json.dumps(stored, sort_keys=True, separators=(",", ":"))

    @staticmethod
    @lru_cache(maxsize=64)
    def from_json(text: str, reading: TermReading = EARLIER) -> FeatureEncoding:
        try:
            stored = json.loads(text)
            levels = {name: tuple(values) for name, values in stored["levels"].items()}
            return FeatureEncoding(**stored | {"columns": tuple(stored["columns"]), "levels": levels}, reading=reading)
        except (ValueError, KeyError, TypeError) as error:
            raise InputError(f"the feature encoding is damaged or from a newer release: {error}") from None

    @cached_property
    def _parser(self) -> TermParser:
        times = TimeParser(**self.clock, date_timezone=self.clock.get("timezone", "UTC"))
        return TermParser(self.levels, self.widths, self.knots, times, self.by_value, self.label, self.reading)

    @cached_property
    def terms(self) -> tuple[Term, ...]:
        """The model's terms, of which any offset is the last."""
        terms = [Term(text, self._parser.factors(text), self.missing) for text in self.columns]
        fixed = [logarithm(f"log({self.exposure})", self._parser.number(self.exposure))] if self.exposure else []
        offsets = (*fixed, *([self._parser.number(self.offset)] if self.offset else []))
        return (*terms, *[Offset(OFFSET, offsets, "reject")] * bool(offsets))

    @cached_property
    def label_factor(self) -> Number:
        """The label as a factor, since it may be a term such as `delay>15`."""
        return self._parser.number(self.label)

    @cached_property
    def factors(self) -> list[TermFactor]:
        """The factors of all terms, and then that of the label."""
        return [*(factor for term in self.terms for factor in term.factors), self.label_factor]

    @cached_property
    def slices(self) -> list[slice]:
        """The range of feature columns that each term fills."""
        ends = list(accumulate((len(term.names) for term in self.terms), initial=0))
        return [slice(*ends[at : at + 2]) for at in range(len(self.terms))]

    @cached_property
    def names(self) -> tuple[str, ...]:
        """The names of a sketch's columns. All but the offset have a coefficient."""
        return tuple(name for term in self.terms for name in term.names)

    @cached_property
    def fields(self) -> tuple[str, ...]:
        """The fields that the terms may read from a row."""
        return tuple(dict.fromkeys(name for term in self.terms for name in term.fields))

    @cached_property
    def all_fields(self) -> tuple[str, ...]:
        """The fields that the label and the terms may read."""
        return tuple(dict.fromkeys((*self.label_factor.fields, *self.fields)))

    @property
    def texts(self) -> list[str]:
        """The texts that are parsed: the terms, the label, and any exposure or offset."""
        return [*self.columns, self.label, *filter(None, (self.exposure, self.offset))]

    @cached_property
    def thresholds(self) -> dict[str, list[float]]:
        """Maps each field that 32- or 16-bit floats could affect to the numbers that it is compared with.

        Those are the fields that are compared with a number which such a float cannot hold, like 0.3, and those that go
        through arithmetic before a comparison.
        """
        pairs = [(each.sources, each.thresholds) for factor in self.factors for each in factor.walk()]
        if self.positive is not None and not self.reading.is_earlier:
            pairs.append((self.label_factor.sources, tuple(numbers_among([self.positive]))))
        found: dict[str, list[float]] = {name: [] for name in advice.compared_after_arithmetic(self.factors)}
        for sources, thresholds in pairs:
            for name in sources if twins_of(thresholds, True) else ():
                found.setdefault(name, []).extend(thresholds)
        return found

    @cached_property
    def doubts(self) -> dict[str, Doubt]:
        """A hint for each field whose name looks like a term, to be added to the error if a table lacks the field."""
        doubts = {name: doubt for factor in self.factors for name, doubt in factor.doubts.items()}
        for each in filter(None, map(computed_in, self.factors)):
            operands = listing(name for name in each.sources if name not in each.named.sources)
            reason = f"nor has it {operands}, from which {quote(each.text)} could be computed"
            doubts |= dict.fromkeys(each.odd_names, Doubt(reason, False))
        return doubts

    def advice_on_terms(self) -> Iterator[str]:
        """Yields warnings about terms that may not mean what they seem to."""
        parsed = [(term.text, term.factors) for term in self.terms if not isinstance(term, Offset)]
        parsed += [(text, (self._parser.number(text),)) for text in self.texts[len(self.columns) :]]
        for text, factors in parsed:
            yield from advice.about_spelling(text, factors, self._parser)
        yield from advice.about_products([term for term in self.terms if not isinstance(term, Offset)])

    def advice_on_names(self) -> Iterator[str]:
        """Yields the warnings that depend on the input: terms read as field names, and arithmetic on short floats.

        A short float has 16 or 32 bits.
        """
        if self.reading.is_earlier and (texts := replace(self, reading=TermReading())._arithmetic):
            how = "names fields, and is not computed, because release 0.3 or an earlier one began this stream"
            yield f"{quote(texts[0].text)} {how}. If it is meant as arithmetic, start a new output"
        yield from advice.about_names(self.factors, self.missing)
        yield from advice.about_floats(self.factors, self.reading)

    @property
    def _arithmetic(self) -> list[Computed]:
        """The parts of the terms and of the label that do arithmetic."""
        return [*filter(None, map(computed_in, self.factors))]

    @property
    def stored_reading(self) -> dict[str, Any] | None:
        """The `reading` as JSON values for a snapshot or a sketch's file, or None if the terms do not depend on it."""
        return self.reading.stored() if self._arithmetic or self.thresholds else None

    @property
    def unfound(self) -> list[Knotted]:
        """The bins and splines, such as `bins(x,n=4)`, whose knots have yet to be found from the data."""
        return [each for each in self.factors if isinstance(each, Knotted) and not each.knots]

    def needs(self, present: Container[str]) -> list[str]:
        """The fields that a table must have, given that it has those in `present`."""
        return list(dict.fromkeys(name for term in self.terms for name in term.needs(present)))

    @cached_property
    def is_sparse(self) -> bool:
        """Whether there are many features, of which only a few can be non-zero in any row."""
        return len(self.names) >= max(NARROWEST, SHARE * sum(len(term.names) for term in self._sparse_terms))

    def encode(self, rows: Fields, adds: Mask | None = None) -> tuple[Floats, Mask]:
        """Returns the feature matrix, and a mask of the rows that have a value for at least one term.

        `adds` marks the `add` events, which add amounts to some features of a row and may leave the others out.
        """
        return _encoded(self.terms, rows, adds)

    def encode_sparse(self, rows: Fields, adds: Mask | None = None) -> tuple[Sparse, Mask]:
        """Does what `encode` does, but returns a sparse matrix without the zeros of one-hot columns."""
        values, named = _encoded(self._sparse_terms, rows, adds)
        columns, at = np.empty(values.shape, np.int32, order="F"), 0
        for term, own in zip(self._sparse_terms, self.slices, strict=True):
            columns[:, at : at + len(term.names)] = np.arange(own.stop - len(term.names), own.stop)
            if isinstance(term, OneHotIndex):
                columns[:, at], values[:, at] = own.start + np.maximum(values[:, at] - 1, 0), values[:, at] > 0
            at += len(term.names)
        return Sparse(columns, values, len(self.names)), named

    @cached_property
    def _sparse_terms(self) -> list[Term]:
        """The terms, with each wide one-hot term replaced by a single column that holds its index."""
        return [OneHotIndex.of(term) if len(term.names) > 2 else term for term in self.terms]


def _encoded(terms: Sequence[Term], rows: Fields, adds: Mask | None) -> tuple[Floats, Mask]:
    """Computes the columns of these terms, and returns the same pair as `FeatureEncoding.encode`."""
    ends = list(accumulate((len(term.names) for term in terms), initial=0))
    matrix = np.empty((rows.size, ends[-1]), order="F")
    lacking: list[Any] = [term.encode(rows, matrix[:, ends[at] : ends[at + 1]], adds) for at, term in enumerate(terms)]
    return matrix, np.ones(rows.size, np.bool_) if any(each is None for each in lacking) else ~np.all(lacking, axis=0)
