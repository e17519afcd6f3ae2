"""Samples the first records of files, to find which columns are numbers and which decimal mark they use."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from decimal import Decimal
from typing import Any

from sketchfit._events.inspection import SAMPLE_RECORDS
from sketchfit._formats.files.reader import Reader
from sketchfit._values.faults import Fault
from sketchfit._values.paths import leaves
from sketchfit._values.spelling import parse_number

_SAMPLE_VALUES = 100_000  # a sample of wide records ends after this many values

_EITHER_MARK = re.compile(r"[+\-\u2212]?[1-9][0-9]{0,2}[.,][0-9]{3}")  # 1.234 or 1,234, valid with either mark

Sample = dict[str, list[Any]]
"""Some values of each column, without the nulls."""


def first_records(reader: Reader, count: int = SAMPLE_RECORDS) -> Iterator[Any]:
    """Yields a file's first `count` records, or fewer if they have very many fields."""
    values = 0
    for records in reader.records(count):
        for record in records:
            yield record
            count, values = count - 1, values + (len(record) if isinstance(record, Mapping) else 1)
            if count <= 0 or values >= _SAMPLE_VALUES:
                return


def further_samples(readers: Sequence[Reader], whole: bool = False) -> Iterator[Sample]:
    """Yields a sample of each batch of records in turn. It stops after 500,000 values, unless `whole` is set."""
    values = 0
    for reader in readers:
        for records in reader.records(SAMPLE_RECORDS):
            yield (sample := sample_of(records))
            values += len(records) * max(len(sample), 1)
            if values > 5 * _SAMPLE_VALUES and not whole:
                return


def sample_of(records: Iterable[Any]) -> Sample:
    """Collects the first values of each column of some records, by its dotted path."""
    sample: Sample = {}
    for record in records:
        for name, value in leaves(record) if isinstance(record, Mapping) else ():
            values = sample.setdefault(name, [])
            if value is not None and len(values) < SAMPLE_RECORDS:
                values.append(value)
    return sample


def is_numeric(values: Iterable[Any]) -> bool | None:
    """Whether at least half of the values are numbers, or None if all are missing.

    A few bad values thus get their rows rejected, and do not keep the column from being a feature.
    """
    votes = [vote for vote in map(_is_number, values) if vote is not None]
    return 2 * sum(votes) >= len(votes) if votes else None


def decimal_mark(columns: Iterable[list[Any]]) -> str:
    """The decimal mark that the columns clearly use, `comma` or `point`, or `auto` if the evidence is not clear."""
    texts = {value.strip() for values in columns for value in values if isinstance(value, str)}
    telling = [text for text in texts if ("," in text or "." in text) and not _EITHER_MARK.fullmatch(text)]
    commas, points = (sum(_is_number_with_mark(text, mark) for text in telling) for mark in ("comma", "point"))
    return "comma" if commas > 10 * points else "point" if points > 10 * commas else "auto"


def has_ambiguous_points(columns: Iterable[list[Any]]) -> bool:
    """Whether some text has a point that could mark decimals or thousands, as in 1.234."""
    return any("." in text and _EITHER_MARK.fullmatch(text) for values in columns for text in values)


def _is_number_with_mark(text: str, mark: str) -> bool:
    try:
        parse_number(text, mark)
    except Fault:
        return False
    return True


def _is_number(value: Any) -> bool | None:
    """Whether a value is a number with either decimal mark, or None if it marks a missing value."""
    if not isinstance(value, str):
        return isinstance(value, int | float | Decimal)
    if value.strip().lower() in ("t", "f", "y", "n", "yes", "no"):  # may be a category, so not a default feature
        return False
    try:
        return None if parse_number(value, "point") is None else True
    except Fault:
        return _is_number_with_mark(value, "comma")
