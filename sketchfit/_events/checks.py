"""Checks an `EventSpec`, the options that say how events become rows, for wrong values and contradictions.

In a message, a name in braces such as `{label}` stands for that option, spelt as a flag or as a Python argument.
"""

from __future__ import annotations

import codecs
import math
from collections import Counter
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any
from urllib.parse import urlsplit

from sketchfit._base.calendars import zone_named
from sketchfit._base.errors import OptionError
from sketchfit._base.feature_names import OFFSET
from sketchfit._base.messages import Option
from sketchfit._base.options import Declaration
from sketchfit._terms.expansions import Hashed
from sketchfit._values.faults import listing
from sketchfit._values.limits import MAX_FEATURES

if TYPE_CHECKING:
    from sketchfit._events.spec import EventSpec


def check_spec(spec: EventSpec, options: Sequence[Declaration]) -> None:
    """Raises `OptionError` for the first fault in a spec. `options` are the declarations of its fields."""
    _check_columns(spec)
    for each in options:
        if each.choices and (value := getattr(spec, each.name)) not in each.choices:
            raise OptionError.of("{} must be one of {}, not {!r}", Option(each.name), ", ".join(each.choices), value)
    _check_trials(spec)
    _check_spellings(spec)
    _check_changes(spec)
    _check_groups(spec)


def _check_columns(spec: EventSpec) -> None:
    """Checks the label, the features, and the other options that name columns."""
    if not spec.label:
        raise OptionError.of("name the column to predict with {label}")
    for option, names in {"features": spec.features, "id_field": spec.id_names, **_groups_of(spec)}.items():
        if not all(names):
            raise OptionError.of("{} holds an empty name", Option(option))
        _refuse_repeats(names, "{} repeats", Option(option))
    levels, widths = dict(spec.categorical), dict(spec.hashed)
    _refuse_repeats([*levels, *widths], "{categorical} and {hashed} both name")
    for name, values in levels.items():
        if len(values) < 2 or not all(values):
            raise OptionError.of("{categorical} needs two or more levels for {!r}, none of them empty", name)
        _refuse_repeats(values, "{categorical}, for {!r}, repeats", name)
    for name, width in widths.items():
        if not isinstance(width, int) or not 2 <= width <= MAX_FEATURES:
            raise OptionError.of("{hashed} needs a width from 2 to {} for {!r}, not {!r}", MAX_FEATURES, name, width)
    for term in spec.feature_encoding.terms:
        if len(term.factors) > 1 and any(isinstance(factor, Hashed) for factor in term.factors):
            raise OptionError.of("{!r} is a product of a hashed column: list its levels with {categorical}", term.text)
        if math.prod(len(factor.names) for factor in term.factors) > MAX_FEATURES:
            raise OptionError(f"{term.text!r} makes more features than the limit of {MAX_FEATURES}")
    if OFFSET in spec.features:
        raise OptionError.of("{!r} is the name of the offset's own column: rename it", OFFSET)
    if spec.label in spec.feature_encoding.fields:
        raise OptionError(f"the label {spec.label!r} cannot be a feature too")
    if spec.op_field in spec.row_fields:
        raise OptionError.of("{!r} names each event's operation: pass {op_field:''} to read it as data", spec.op_field)
    if len(spec.feature_names) > MAX_FEATURES:
        raise OptionError(f"{len(spec.feature_names)} features are over the limit of {MAX_FEATURES}")
    _refuse_repeats(spec.feature_names, "two features would both be named")


def _check_trials(spec: EventSpec) -> None:
    """Checks the options for a label that counts successes out of a number of trials."""
    if not spec.trials_field:
        if spec.loss == "binomial":
            raise OptionError.of("{loss:binomial} needs a {trials_field}, out of which the label counts successes")
        return
    if spec.loss != "binomial":
        raise OptionError.of("{trials_field} is for logistic loss, and not for {}", Option("loss", spec.loss or ""))
    if spec.weight_field:
        raise OptionError.of("{trials_field} cannot have a {weight_field}, because the trials are each row's weight")
    if spec.positive is not None:
        raise OptionError.of("with {trials_field} the label counts successes, so it has no {positive} class")
    if spec.trials_field == spec.label:
        raise OptionError.of("{trials_field} cannot be the label {!r}, which counts the successes", spec.label)


def _check_spellings(spec: EventSpec) -> None:
    """Checks the options that say how values and files are written, and the schema registry's address."""
    if spec.positive is not None and not spec.logistic:
        raise OptionError.of("{positive} names a class, so it needs {}", Option("loss", "logistic", "logistic=True"))
    if spec.negative is not None and spec.positive in (None, spec.negative):
        raise OptionError.of("{negative} needs a {positive} that differs from it")
    if spec.delimiter is not None and not _is_delimiter(spec.delimiter):
        raise OptionError.of("{delimiter} must be one ASCII character, or 'tab', not {!r}", spec.delimiter)
    if spec.charset is not None:
        try:
            "".encode(codecs.lookup(spec.charset).name)
        except LookupError:
            raise OptionError.of("{charset} {!r} is unknown: try utf-8, cp1252 or utf-16", spec.charset) from None
    zone_named(spec.timezone)
    zone_named(spec.date_timezone or "UTC", "date_timezone")
    if spec.schema_registry is not None:
        _check_registry(spec.schema_registry)


def _check_changes(spec: EventSpec) -> None:
    """Checks the options that identify and order changes."""
    if spec.enveloped and spec.event_id_field:
        raise OptionError.of("a database's changes are told apart by their source position: drop {event_id_field}")
    if spec.upsert and spec.event_id_field:
        raise OptionError.of("with {upsert} a repeated event does no harm: use {sequence_field}, not {event_id_field}")
    if spec.sequence_field and not spec.upsert:
        raise OptionError.of("{sequence_field} orders the versions of a row, so it needs {upsert}")
    if spec.enveloped and not spec.id_names and not spec.upsert:
        raise OptionError.of("a database's changes need the table's primary key as {id_field}")


def _check_groups(spec: EventSpec) -> None:
    """Checks `absorb` (fixed effects) and `cluster_field` (clustered standard errors)."""
    if spec.absorb and (spec.logistic or spec.loss not in (None, "squared")):
        raise OptionError.of("{absorb} is for least squares only: pass {loss:squared}")
    for option, names in _groups_of(spec).items():
        if spec.label in names:
            raise OptionError.of("{} cannot be the label {!r}", Option(option), spec.label)
    if len(spec.absorb) == 1 and spec.absorb[0] in spec.feature_encoding.columns:
        raise OptionError.of(
            "{absorb} gives each value of {!r} an intercept, so it cannot be a feature too", *spec.absorb
        )


def _groups_of(spec: EventSpec) -> dict[str, Sequence[str]]:
    """The fields of each option that puts rows into groups, by the option's name."""
    return {"cluster_field": spec.cluster_field, "absorb": spec.absorb}


def _is_delimiter(text: str) -> bool:
    return len(text) == 1 and text.isascii() and text not in '"\r\n\0'


def _refuse_repeats(names: Sequence[str], complaint: str, *values: Any) -> None:
    """Raises `OptionError` if a name occurs twice. `complaint` and `values` make the start of its message."""
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise OptionError.of(complaint + " {}", *values, listing(repeated))


def _check_registry(url: str) -> None:
    if "@" in url:
        raise OptionError.of("keep credentials out of {schema_registry}: put them in a {schema_registry_config} file")
    if urlsplit(url).scheme not in ("http", "https"):
        raise OptionError.of("{schema_registry} must start with http:// or https://, not {!r}", url)
