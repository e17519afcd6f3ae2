"""A model as an expression in the SQL that DuckDB and PostgreSQL share."""

from __future__ import annotations

import datetime as dt
import re
import unicodedata
from collections import Counter
from collections.abc import Collection, Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from sketchfit._base.errors import InputError
from sketchfit._base.feature_names import names_of, parts_of, split_key
from sketchfit._events.encoding import FeatureEncoding
from sketchfit._events.faults import listing
from sketchfit._events.values.spelling import MISSING_MARKS, OTHERS, PLAIN, TRUTHS, is_same, plain_spelling
from sketchfit._losses import Loss

_TIME = re.compile(r"(?:\d{4}-\d\d-\d\d[T ])?\d\d:\d\d(?::\d\d(?:\.\d+)?)?(?:Z|[+-]\d\d(?::?\d\d)?)?", re.ASCII)
_TRAILING_ZEROS = r"^[+]?(-?[0-9]+)(?:([.][0-9]*[1-9])|[.])0*$"


@dataclass(frozen=True)
class Table:
    """How SQL reads the fields of a table like the file that a model was fitted on."""

    columns: Mapping[str, Mapping[str, Any]]
    """As a snapshot has them."""

    def parts(self, field: str, mark: str) -> tuple[str, ...]:
        """The columns that make a product or a key."""
        return (field,) if "path" in self.columns.get(field, ()) else parts_of(field, mark) or (field,)

    def value(self, field: str) -> str:
        first, *steps = self.columns.get(field, {}).get("path", [field])
        sql = _identifier(first)
        for step in steps:
            sql = f"({sql})[{step + 1}]" if isinstance(step, int) else f"({sql}).{_identifier(step)}"
        return sql

    def text(self, field: str) -> str:
        return f"CAST({self.value(field)} AS TEXT)"

    def number(self, field: str) -> str:
        value, mark = self.value(field), self.columns.get(field, {}).get("text")
        if mark:
            value = f"REPLACE(REPLACE({self.text(field)}, '.', ''), ',', '.')" if mark == "comma" else self.text(field)
            value = f"CASE WHEN NOT {self.is_blank(field, ())} THEN {value} END"
        return f"CAST({value} AS DOUBLE PRECISION)"

    def is_blank(self, field: str, levels: Collection[str]) -> str:
        marks = sorted(MISSING_MARKS - {*map(plain_spelling, levels)})
        return _among(f"COALESCE(LOWER(TRIM({self.text(field)})), '')", marks)

    def is_value(self, field: str, text: str, taken: Collection[str]) -> str:
        """Whether the field has a value that a fit spells so. A spelling that is `taken` is another value's."""
        if _is_time(text):  # the column's own type reads the literal, whatever zone its text would be shown in
            return f"{self.value(field)} = {_literal(text)}"
        return _among(self.text(field), [text, *sorted(_as_typed(text).difference(taken, [text]))])


def sql_of(
    encoding: FeatureEncoding, coefficients: Mapping[str, float], intercept: float, loss: Loss, table: Table
) -> str:
    if encoding.widths:
        why = f"SQL cannot compute the hash of {listing(encoding.widths)}"
        raise InputError(f"{why}: fit it as a categorical column, or predict in Python")
    terms, is_zero = [_number(intercept)], encoding.missing == "zero"
    for column in encoding.columns:
        if column in encoding.levels:
            own = [0.0, *(coefficients[name] for name in names_of(column, encoding.levels, {}))]
            terms.append(_category(column, dict(zip(encoding.levels[column], own, strict=True)), table, is_zero))
        else:
            term = " * ".join([_number(coefficients[column]), *map(table.number, table.parts(column, "*"))])
            terms.append(f"COALESCE({_without_nan(term)}, 0)" if is_zero else term)
    total = "(\n  {}\n)".format("\n  + ".join(terms))
    return loss.predict_in_sql(total if is_zero else f"({_without_nan(total)})")


def sql_by_key(models: Mapping[str, str], field: str, table: Table) -> str:
    """Chooses among the keys' expressions."""
    names = table.parts(field, ",")
    values = {key: split_key(key, len(names)) for key in models}
    taken = [set(each) for each in zip(*values.values(), strict=True)]
    tests = {key: " AND ".join(map(table.is_value, names, own, taken)) for key, own in values.items()}
    return "CASE\n{}END".format("".join(f"WHEN {tests[key]} THEN {sql}\n" for key, sql in models.items()))


def _category(column: str, coefficients: dict[str, float], table: Table, missing_is_zero: bool) -> str:
    """As in a fit, a level is matched as it is, then in any case, and in other spellings of a number or boolean."""
    named = {level: value for level, value in coefficients.items() if level != OTHERS}
    is_plain = len({*map(plain_spelling, coefficients)}) == len(coefficients)
    words = {level: _words_for(level) for level in named} if is_plain else {}
    uses = Counter(word for own in words.values() for word in own)
    plain = f"LOWER(TRIM({table.text(column)}))"
    if any(re.fullmatch(PLAIN, level) for level in named):
        plain = f"REGEXP_REPLACE({plain}, '{_TRAILING_ZEROS}', '\\1\\2')"
    cases = [
        (table.is_value(column, level, named), value)
        for level, value in named.items()
        # LOWER depends on the locale.
        if not is_plain or not level.isascii() or _is_time(level) or max(uses[word] for word in words[level]) > 1
    ]
    cases += [(_among(plain, sorted(own)), named[level]) for level, own in words.items()]
    cases += [(table.is_blank(column, named), 0.0)] * missing_is_zero
    if OTHERS in coefficients:
        cases.append((f"NOT {table.is_blank(column, named)}", coefficients[OTHERS]))
    return "CASE\n      {}\n    END".format(
        "\n      ".join(f"WHEN {test} THEN {_number(each)}" for test, each in cases)
    )


def _words_for(level: str) -> set[str]:
    """Its spellings in small letters, and without a number's trailing zeros."""
    plain = plain_spelling(level)
    words = {level.strip(), plain, *_as_typed(level), *(word for word in TRUTHS if is_same(word, plain))}
    words |= {"true" if TRUTHS[plain] else "false"} if plain in TRUTHS else set()
    return {re.sub(_TRAILING_ZEROS, r"\1\2", word.lower()) for word in words}


def _as_typed(text: str) -> set[str]:
    """How a database may spell the value, if its column holds numbers or booleans, or accents apart from letters."""
    spellings = {unicodedata.normalize("NFD", text)}
    if text.lower() in TRUTHS and not text.isdigit():
        spellings.add("true" if TRUTHS[text.lower()] else "false")
        spellings |= {text.title(), text.upper()} if text in ("true", "false") else set()
    if re.fullmatch(PLAIN, text) and not re.match(r"[+-]?0[0-9]", text):  # leading zeros make a code
        if (number := float(text)).is_integer() and re.fullmatch(r"-?[0-9]+", text):
            return spellings | {f"{text}.0"} | ({"-0.0"} if text == "0" else set())
        spellings.add(repr(number))
        if abs(number) < 1e38 and float(single := np.float32(number)) == number:
            spellings.add(repr(float(str(single))))
    return spellings


def _is_time(text: str) -> bool:
    with suppress(ValueError):
        return bool(_TIME.fullmatch(text) and (dt.datetime if "-" in text[:5] else dt.time).fromisoformat(text))
    return False


def _without_nan(sql: str) -> str:
    """Without the COALESCE, DuckDB takes a Parquet file's statistics to mean that it has none."""
    return f"NULLIF(COALESCE({sql}, 'NaN'), 'NaN')"


def _among(sql: str, texts: Collection[str]) -> str:
    return f"{sql} IN ({', '.join(map(_literal, texts))})"


def _identifier(name: str) -> str:
    return '"{}"'.format(name.replace('"', '""'))


def _literal(text: str) -> str:
    return "'{}'".format(text.replace("'", "''"))


def _number(value: float) -> str:
    """Without an exponent, DuckDB would take it for a decimal."""
    return text if "e" in (text := repr(float(value))) else f"{text}e0"
