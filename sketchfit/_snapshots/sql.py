"""Writes a model as an expression in the SQL that DuckDB and PostgreSQL share.

A term is a feature as the user wrote it, such as `log(price)`, and a level is one value of a category.

## The SQL expression

The expression of `show --format sql` uses the column names of the input file, such as `"Unit Price"`, a struct's field
or a list's item. A stream has no file, so there each name is one column, as it was typed.

- It cannot hold a hashed column, and cannot read a number such as `(2)` or `1,234.5` from text.
- For terms such as `hour(ts)`, a stream's expression assumes that `ts` is a timestamp with a zone.
- A stream cannot tell whether `km/h` or `price-usd` is a column or arithmetic, and its expression treats each as one
  column. For arithmetic, name the feature with spaces, as in `a / b`.
- No number makes the query fail. A division by zero, or a value beyond a sketch's range, gives NULL. A count that is
  too small or too large for a double is 0 or infinity, which needs PostgreSQL 14 or later.
- In PostgreSQL, a boolean that is a feature must first be cast to an integer.
- A nested term may use subqueries, which keep the expression small, but which PostgreSQL does not allow in a generated
  column.
- A zone that PostgreSQL would read as an abbreviation, such as `CET`, is written as an equivalent zone, such as
  `Europe/Brussels`.
"""

from __future__ import annotations

import datetime as dt
import re
import unicodedata
from collections import Counter
from collections.abc import Collection, Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from sketchfit._base.errors import InputError
from sketchfit._base.feature_names import parts_of, split_key
from sketchfit._base.levels import OTHERS
from sketchfit._losses import Loss
from sketchfit._snapshots.unseen import LevelCheck
from sketchfit._terms.encoding import FeatureEncoding
from sketchfit._terms.sql_forms import admitted, as_double, sql_number
from sketchfit._values.spelling import MISSING_MARKS, PLAIN, TRUTHS, is_same, plain_spelling
from sketchfit._values.time_text import EARLIEST, LATEST, NANOSECONDS, TimeParser

_TIME = re.compile(r"(?:\d{4}-\d\d-\d\d[T ])?\d\d:\d\d(?::\d\d(?:\.\d+)?)?(?:Z|[+-]\d\d(?::?\d\d)?)?", re.ASCII)
# Matches a decimal number. Its two groups spell the number without a plus sign or trailing zeros.
_TRAILING_ZEROS = r"^[+]?(-?[0-9]+)(?:([.][0-9]*[1-9])|[.])0*$"
# PostgreSQL looks a zone up among its abbreviations first, which have no summer time. These names have the same clocks.
_UNABBREVIATED = {
    "CET": "Europe/Brussels",
    "MET": "Europe/Brussels",
    "EET": "Europe/Athens",
    "WET": "Atlantic/Faroe",
    "EST": "Etc/GMT+5",
    "MST": "Etc/GMT+7",
    "HST": "Etc/GMT+10",
}


@dataclass(frozen=True)
class SqlTable:
    """Writes the SQL that reads each field of a table like the file that a model was fitted on."""

    columns: Mapping[str, Mapping[str, Any]]
    """The snapshot's field `columns`, which says where each field lies and how its text is read."""
    has_terms: bool = True
    """False for a snapshot of format 1, in which the only term is a product, and any other text is a column's name."""

    def has(self, name: str) -> bool:
        """Whether this text is the name of a column, and so is not to be parsed as a term."""
        return "path" in self.columns.get(name, ()) or not (self.has_terms or parts_of(name, "*"))

    def value(self, name: str) -> str:
        """SQL for a field as it is stored, following its path into any struct or list."""
        first, *steps = self.columns.get(name, {}).get("path", [name])
        sql = _identifier(first)
        for step in steps:
            sql = f"({sql})[{step + 1}]" if isinstance(step, int) else f"({sql}).{_identifier(step)}"
        return sql

    def text(self, name: str) -> str:
        return f"CAST({self.value(name)} AS TEXT)"

    def number(self, name: str) -> str:
        """SQL for a field as a double, which is NaN where the value is missing.

        Without the COALESCE, DuckDB would conclude from a Parquet file's statistics that no value is NaN.
        """
        value, mark = self.value(name), self.columns.get(name, {}).get("text")
        if mark:
            value = f"REPLACE(REPLACE({self.text(name)}, '.', ''), ',', '.')" if mark == "comma" else self.text(name)
            value = f"CASE WHEN NOT {self.is_blank(name, ())} THEN {value} END"
        return f"COALESCE({as_double(value)}, 'NaN')"

    def real(self, name: str, least: float = 0) -> str:
        """SQL for a field as a double. It is NULL if missing or too large for a sketch, and 0 if within ±`least`."""
        return admitted(least, self.number(name))

    def lacks_number(self, name: str) -> str:
        return f"{self.number(name)} = 'NaN'"

    def clock(self, name: str, parser: TimeParser) -> str:
        """SQL for a time field as a local timestamp in the parser's zone."""
        value, kind = self.value(name), self.columns.get(name, {}).get("time", "zoned")
        if kind == "other":
            raise InputError(
                f"SQL cannot read the times in {name!r}: fit on ISO 8601 or timestamps, or predict in Python"
            )
        if kind == "local":
            return f"CAST({value} AS TIMESTAMP)"
        instant = f"CAST({value} AS TIMESTAMPTZ)"
        if kind in NANOSECONDS:
            first, last = (sql_number(1000 * end / NANOSECONDS[kind]) for end in (EARLIEST, LATEST))
            count = f"CASE WHEN {(number := self.number(name))} BETWEEN {first} AND {last} THEN {number} END"
            instant = f"TO_TIMESTAMP({count} / {sql_number(10**9 / NANOSECONDS[kind])})"
        zone = re.sub("^(posix|right)/", "", parser.timezone)
        return f"({instant} AT TIME ZONE {_literal(_UNABBREVIATED.get(zone.upper(), zone))})"

    def is_blank(self, name: str, levels: Collection[str]) -> str:
        """SQL that tests whether a field is NULL or a text such as `NA`, unless that text is one of the `levels`."""
        marks = sorted(MISSING_MARKS - {*map(plain_spelling, levels)})
        return _among(f"COALESCE(LOWER(TRIM({self.text(name)})), '')", marks)

    def choice(self, name: str, by_level: Mapping[str, str]) -> str:
        """A CASE expression that gives the value in `by_level` for a field's level.

        As in a fit, a value matches a level exactly, or else in upper or lower case, or as another spelling of the same
        number or boolean. The level `OTHERS` takes all values that match no other.
        """
        named = {level: value for level, value in by_level.items() if level != OTHERS}
        are_distinct = len({*map(plain_spelling, by_level)}) == len(by_level)
        words = {level: _words_for(level) for level in named} if are_distinct else {}
        uses = Counter(word for own in words.values() for word in own)
        plain = f"LOWER(TRIM({self.text(name)}))"
        if any(re.fullmatch(PLAIN, level) for level in named):
            plain = f"REGEXP_REPLACE({plain}, '{_TRAILING_ZEROS}', '\\1\\2')"
        cases = [
            (self.is_value(name, level, named), value)
            for level, value in named.items()
            # These levels get an exact test first. One reason is that LOWER depends on the locale beyond ASCII.
            if not are_distinct
            or not level.isascii()
            or _is_time(level)
            or max(uses[word] for word in words[level]) > 1
        ]
        cases += [(_among(plain, sorted(own)), named[level]) for level, own in words.items()]
        if OTHERS in by_level:
            cases.append((f"NOT {self.is_blank(name, named)}", by_level[OTHERS]))
        return "CASE\n      {}\n    END".format("\n      ".join(f"WHEN {test} THEN {own}" for test, own in cases))

    def is_value(self, name: str, text: str, taken: Collection[str]) -> str:
        """SQL that tests whether a field has the value that a fit spells as `text`.

        Other spellings of it match too, except those that are `taken` by other values.
        """
        if _is_time(text):  # compared as a time, because its text would depend on the session's zone
            return f"{self.value(name)} = {_literal(text)}"
        return _among(self.text(name), [text, *sorted(_as_typed(text).difference(taken, [text]))])


def sql_of(
    encoding: FeatureEncoding,
    coefficients: Mapping[str, float],
    intercept: float,
    loss: Loss,
    table: SqlTable,
    checks: Iterable[LevelCheck] = (),
) -> str:
    """The SQL expression of a model's prediction.

    It is NULL for a row that fails one of the `checks`, by having a level that the model's window did not have.
    """
    values = [coefficients.get(name, 1.0) for name in encoding.names]
    terms = (term.sql(table, values[own]) for term, own in zip(encoding.terms, encoding.slices, strict=True))
    total = "(\n  {}\n)".format("\n  + ".join([sql_number(intercept), *terms]))
    sql = loss.predict_in_sql(f"({_within_exp(as_double(total)) if loss.has_log_link else as_double(total)})")
    by_text = {term.text: (term, own) for term, own in zip(encoding.terms, encoding.slices, strict=True)}
    for text, _, weights, wanted in checks:
        term, own = by_text[text]
        sql = f"CASE WHEN ({term.sql(table, weights[own].tolist())}) = {wanted} THEN {sql} END"
    return sql


def sql_by_key(models: Mapping[str, str], name: str, table: SqlTable, of_all_keys: str | None = None) -> str:
    """A CASE expression that picks each key's model. Any other key gets the expression `of_all_keys`, or NULL."""
    names = [name] if "path" in table.columns.get(name, ()) else parts_of(name, ",") or [name]
    values = {key: split_key(key, len(names)) for key in models}
    taken = [set(each) for each in zip(*values.values(), strict=True)]
    tests = {key: " AND ".join(map(table.is_value, names, own, taken)) for key, own in values.items()}
    cases = "".join(f"WHEN {tests[key]} THEN {sql}\n" for key, sql in models.items())
    return f"CASE\n{cases}{f'ELSE /* the model of all keys */ {of_all_keys} ' if of_all_keys else ''}END"


def _words_for(level: str) -> set[str]:
    """A level's spellings, in lower case and without a number's trailing zeros."""
    plain = plain_spelling(level)
    words = {level.strip(), plain, *_as_typed(level), *(word for word in TRUTHS if is_same(word, plain))}
    words |= {"true" if TRUTHS[plain] else "false"} if plain in TRUTHS else set()
    return {re.sub(_TRAILING_ZEROS, r"\1\2", word.lower()) for word in words}


def _as_typed(text: str) -> set[str]:
    """The other ways in which a database may spell a value.

    They arise if its column holds numbers or booleans, or stores accents apart from their letters.
    """
    spellings = {unicodedata.normalize("NFD", text)}
    if text.lower() in TRUTHS and not text.isdigit():
        spellings.add("true" if TRUTHS[text.lower()] else "false")
        spellings |= {text.title(), text.upper()} if text in ("true", "false") else set()
    if re.fullmatch(PLAIN, text) and not re.match(r"[+-]?0[0-9]", text):  # a text such as 007 is a code, not a number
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


def _within_exp(linear: str) -> str:
    """Turns an argument that is out of range for EXP into an infinity.

    PostgreSQL's EXP takes an infinity, but fails the whole query where its result would be 0 or infinite.
    """
    below, above = as_double("'-Infinity'"), as_double("'Infinity'")
    return f"CASE WHEN {linear} < -745 THEN {below} WHEN {linear} > 709.78 THEN {above} ELSE {linear} END"


def _among(sql: str, texts: Collection[str]) -> str:
    return f"{sql} IN ({', '.join(map(_literal, texts))})"


def _identifier(name: str) -> str:
    return '"{}"'.format(name.replace('"', '""'))


def _literal(text: str) -> str:
    return "'{}'".format(text.replace("'", "''"))
