"""Which features a model has, and how they are made from a row's fields."""

from __future__ import annotations

import json
from collections.abc import Container, Mapping, Sequence
from dataclasses import asdict, dataclass, field
from functools import cached_property, lru_cache
from itertools import accumulate
from typing import Any

import numpy as np

from sketchfit._base.errors import InputError
from sketchfit._base.feature_names import OFFSET
from sketchfit._base.weighted import Floats
from sketchfit._events.faults import Mask
from sketchfit._events.terms.expansions import Knotted
from sketchfit._events.terms.factors import Number, TermFactor, logarithm
from sketchfit._events.terms.parse import TermParser
from sketchfit._events.terms.sources import Fields
from sketchfit._events.terms.term import Offset, Placed, Term
from sketchfit._events.values.time_text import TimeParser
from sketchfit._sketch.rows import NARROWEST, SHARE, Sparse

_LATER = ("by_value", "knots", "exposure", "offset", "clock")  # stored only if set, so that digests stay as they were


@dataclass(frozen=True)
class FeatureEncoding:
    """Stored as JSON in every sketch and snapshot."""

    columns: tuple[str, ...]
    """The terms, as they were typed."""
    levels: Mapping[str, tuple[str, ...]]
    """For the categorical columns with declared levels, the baseline first."""
    widths: Mapping[str, int]
    """For the hashed columns."""
    missing: str
    label: str
    positive: str | None
    weight: str | None
    by_value: bool = False
    """Whether `17.0` is hashed as `17`, and `True` as `true`. A model that does not say so was fitted without."""
    knots: Mapping[str, Sequence[float]] = field(default_factory=dict)
    """For the terms that state none."""
    exposure: str | None = None
    offset: str | None = None
    clock: Mapping[str, Any] = field(default_factory=dict)
    """For the terms of a time: the arguments of a `TimeParser` that are not its defaults."""

    def to_json(self) -> str:
        stored = {name: value for name, value in asdict(self).items() if value or name not in _LATER}
        return json.dumps(stored, sort_keys=True, separators=(",", ":"))

    @staticmethod
    @lru_cache(maxsize=64)
    def from_json(text: str) -> FeatureEncoding:
        try:
            stored = json.loads(text)
            levels = {name: tuple(values) for name, values in stored["levels"].items()}
            return FeatureEncoding(**stored | {"columns": tuple(stored["columns"]), "levels": levels})
        except (ValueError, KeyError, TypeError) as error:
            raise InputError(f"the feature encoding is damaged or from a newer release: {error}") from None

    @cached_property
    def _parser(self) -> TermParser:
        times = TimeParser(**self.clock, date_timezone=self.clock.get("timezone", "UTC"))
        return TermParser(self.levels, self.widths, self.knots, times, self.by_value)

    @cached_property
    def terms(self) -> tuple[Term, ...]:
        """Any offset comes last."""
        terms = [Term(text, self._parser.factors(text), self.missing) for text in self.columns]
        fixed = [logarithm(f"log({self.exposure})", self._parser.number(self.exposure))] if self.exposure else []
        offsets = (*fixed, *([self._parser.number(self.offset)] if self.offset else []))
        return (*terms, *[Offset(OFFSET, offsets, "reject")] * bool(offsets))

    @cached_property
    def label_factor(self) -> Number:
        return self._parser.number(self.label)

    @cached_property
    def factors(self) -> list[TermFactor]:
        """Of all terms, and of the label."""
        return [*(factor for term in self.terms for factor in term.factors), self.label_factor]

    @cached_property
    def slices(self) -> list[slice]:
        """Each term's columns."""
        ends = list(accumulate((len(term.names) for term in self.terms), initial=0))
        return [slice(*ends[at : at + 2]) for at in range(len(self.terms))]

    @cached_property
    def names(self) -> tuple[str, ...]:
        """Of a sketch's columns. All but the offset have a coefficient."""
        return tuple(name for term in self.terms for name in term.names)

    @cached_property
    def fields(self) -> tuple[str, ...]:
        """All that may be read from a row."""
        return tuple(dict.fromkeys(name for term in self.terms for name in term.fields))

    @property
    def unfound(self) -> list[Knotted]:
        """The factors whose knots are yet to be found."""
        return [each for each in self.factors if isinstance(each, Knotted) and not each.knots]

    def needs(self, present: Container[str]) -> list[str]:
        """The fields that a table with these must have."""
        return list(dict.fromkeys(name for term in self.terms for name in term.needs(present)))

    def is_known_to_0_2(self, present: Container[str] = ()) -> bool:
        """Whether that release makes the same features, of a table that has columns of these names."""
        if self.exposure or self.offset or self.missing == "indicator":
            return False
        return all(
            term.text in present
            or (
                all(len(each.fields) == 1 and not isinstance(each, Knotted) for each in term.factors)
                and (len(term.factors) == 1 or all(type(each) is Number for each in term.factors))
            )
            for term in self.terms
        )

    @cached_property
    def is_sparse(self) -> bool:
        """Whether it has many features, of which few can be other than 0 in any row."""
        return len(self.names) >= max(NARROWEST, SHARE * sum(len(term.names) for term in self._placed_terms))

    def encode(self, rows: Fields, adds: Mask | None = None) -> tuple[Floats, Mask]:
        """The feature matrix, and which rows name any feature. `adds` marks those that need not name all."""
        return _encoded(self.terms, rows, adds)

    def encode_sparse(self, rows: Fields, adds: Mask | None = None) -> tuple[Sparse, Mask]:
        """The same features, without the zeros of their categories."""
        values, named = _encoded(self._placed_terms, rows, adds)
        columns, at = np.empty(values.shape, np.int32, order="F"), 0
        for term, own in zip(self._placed_terms, self.slices, strict=True):
            columns[:, at : at + len(term.names)] = np.arange(own.stop - len(term.names), own.stop)
            if isinstance(term, Placed):
                columns[:, at], values[:, at] = own.start + np.maximum(values[:, at] - 1, 0), values[:, at] > 0
            at += len(term.names)
        return Sparse(columns, values, len(self.names)), named

    @cached_property
    def _placed_terms(self) -> list[Term]:
        return [Placed.of(term) if len(term.names) > 2 else term for term in self.terms]


def _encoded(terms: Sequence[Term], rows: Fields, adds: Mask | None) -> tuple[Floats, Mask]:
    ends = list(accumulate((len(term.names) for term in terms), initial=0))
    matrix = np.empty((rows.size, ends[-1]), order="F")
    lacking: list[Any] = [term.encode(rows, matrix[:, ends[at] : ends[at + 1]], adds) for at, term in enumerate(terms)]
    return matrix, np.ones(rows.size, np.bool_) if any(each is None for each in lacking) else ~np.all(lacking, axis=0)
