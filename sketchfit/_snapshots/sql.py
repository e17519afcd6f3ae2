"""A model as an expression in the SQL that DuckDB and PostgreSQL share."""

from __future__ import annotations

import re
from collections.abc import Mapping

from sketchfit._base.errors import InputError
from sketchfit._base.feature_names import names_of, parts_of
from sketchfit._events.encoding import FeatureEncoding
from sketchfit._events.faults import listing
from sketchfit._events.values.spelling import MISSING_MARKS, OTHERS, TRUTHS, is_same, plain_spelling
from sketchfit._losses import Loss


def sql_of(encoding: FeatureEncoding, coefficients: Mapping[str, float], intercept: float, loss: Loss) -> str:
    if encoding.widths:
        why = f"SQL cannot compute the hash of {listing(encoding.widths)}"
        raise InputError(f"{why}: fit it as a categorical column, or predict in Python")
    terms = [_number(intercept)]
    for column in encoding.columns:
        if column in encoding.levels:
            own = [0.0, *(coefficients[name] for name in names_of(column, encoding.levels, {}))]
            term = _category(column, dict(zip(encoding.levels[column], own, strict=True)))
        else:
            factors = (f"CAST({identifier(name)} AS DOUBLE PRECISION)" for name in encoding.factors(column) or [column])
            term = " * ".join([_number(coefficients[column]), *factors])
        if encoding.missing == "zero":
            term = f"CASE WHEN {_is_missing(column, encoding)} THEN 0 ELSE {term} END"
        terms.append(term)
    total = "\n  + ".join(terms)
    return loss.predict_in_sql(f"(\n  {total}\n)")


def key_sql(field: str) -> str:
    """A row's key, as `joined_key` spells one of several fields."""
    escaped = (rf"REPLACE(REPLACE({_text(part)}, '\', '\\'), ',', '\,')" for part in parts_of(field, ","))
    return " || ',' || ".join(escaped) or _text(field)


def identifier(name: str) -> str:
    return '"{}"'.format(name.replace('"', '""'))


def literal(text: str) -> str:
    return "'{}'".format(text.replace("'", "''"))


def _number(value: float) -> str:
    """Without an exponent, DuckDB would take it for a decimal."""
    return text if "e" in (text := repr(float(value))) else f"{text}e0"


def _text(column: str) -> str:
    return f"CAST({identifier(column)} AS TEXT)"


def _is_missing(column: str, encoding: FeatureEncoding) -> str:
    if column not in encoding.levels:
        return " OR ".join(f"{identifier(name)} IS NULL" for name in encoding.factors(column) or [column])
    return _has_no_level(column, encoding.levels[column])


def _has_no_level(column: str, levels: tuple[str, ...]) -> str:
    marks = sorted(MISSING_MARKS - {*map(plain_spelling, levels)})
    return f"COALESCE(LOWER(TRIM({_text(column)})), '') IN ({', '.join(map(literal, marks))})"


def _category(column: str, coefficients: dict[str, float]) -> str:
    """As in a fit, a level is matched in any case, and in the other spellings of a number or a boolean."""
    is_plain = len({*map(plain_spelling, coefficients)}) == len(coefficients)
    cases = []
    for level, value in coefficients.items():
        test = f"{_text(column)} = {literal(level)}"
        if is_plain:
            plain = plain_spelling(level)
            words = {level.strip().lower(), plain, *(word for word in TRUTHS if is_same(word, plain))}
            words |= {f"{plain}.0"} if re.fullmatch(r"-?\d+", plain) else set()
            test = f"LOWER(TRIM({_text(column)})) IN ({', '.join(map(literal, sorted(words)))})"
            test += f" OR {_text(column)} = {literal(level)}" * (not level.isascii())  # LOWER depends on the locale
        cases += [f"WHEN {test} THEN {_number(value)}"] * (level != OTHERS)
    if OTHERS in coefficients:
        cases.append(f"WHEN NOT {_has_no_level(column, tuple(coefficients))} THEN {_number(coefficients[OTHERS])}")
    return "CASE\n      {}\n    END".format("\n      ".join(cases))
