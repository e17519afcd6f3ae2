"""Which features a model has, and how they are made from a row's fields."""

from __future__ import annotations

import json
from collections.abc import Container, Mapping
from dataclasses import asdict, dataclass
from functools import cached_property

from sketchfit._base.errors import InputError
from sketchfit._base.feature_names import names_of, parts_of


@dataclass(frozen=True)
class FeatureEncoding:
    """Stored as JSON in every sketch and snapshot."""

    columns: tuple[str, ...]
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

    def to_json(self) -> str:
        stored = {name: value for name, value in asdict(self).items() if value is not False}
        return json.dumps(stored, sort_keys=True, separators=(",", ":"))

    @classmethod
    def from_json(cls, text: str) -> FeatureEncoding:
        try:
            stored = json.loads(text)
            levels = {name: tuple(values) for name, values in stored["levels"].items()}
            return cls(**stored | {"columns": tuple(stored["columns"]), "levels": levels})
        except (ValueError, KeyError, TypeError) as error:
            raise InputError(f"the feature encoding is damaged or from a newer release: {error}") from None

    @cached_property
    def names(self) -> tuple[str, ...]:
        return tuple(name for column in self.columns for name in names_of(column, self.levels, self.widths))

    def factors(self, column: str) -> tuple[str, ...]:
        """Those of a product such as `price*items`, for the rows that have no field of that very name."""
        return () if column in self.levels or column in self.widths else parts_of(column, "*")

    @cached_property
    def fields(self) -> tuple[str, ...]:
        """All that may be read from a row."""
        return tuple(dict.fromkeys(name for column in self.columns for name in (column, *self.factors(column))))

    def needs(self, present: Container[str]) -> list[str]:
        """The fields that a table with these must have."""
        choices = ([column] if column in present else self.factors(column) or [column] for column in self.columns)
        return list(dict.fromkeys(name for names in choices for name in names))
