"""How to read events: which fields mean what, and how their values are spelt."""

from __future__ import annotations

import codecs
import math
import warnings
from collections import Counter
from collections.abc import Container, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any
from urllib.parse import urlsplit

from sketchfit._base.calendars import zone_named
from sketchfit._base.errors import ModelWarning, OptionError
from sketchfit._base.feature_names import OFFSET, parts_of
from sketchfit._base.messages import Option
from sketchfit._events.dialects import ABOUT_ORDER, BEFORE_IMAGE, BIGQUERY, ENVELOPES, FLATTENED, MARKS
from sketchfit._losses import loss_kind
from sketchfit._sketch.shape import Shape
from sketchfit._terms.arithmetic import computed_in
from sketchfit._terms.encoding import FeatureEncoding
from sketchfit._terms.expansions import Bins, Hashed
from sketchfit._terms.reading import EARLIER, TermReading
from sketchfit._terms.syntax import USAGE_WITH_KNOTS
from sketchfit._values.faults import listing
from sketchfit._values.limits import MAX_FEATURES

FORMATS = ("auto", "json", "csv", "parquet", "avro", *ENVELOPES)
QUOTINGS = ("auto", "double", "backslash", "single", "none")
TIME_UNITS = ("auto", "d", "s", "ms", "us", "ns", "excel")
MISSING = ("reject", "zero", "indicator")
DECIMALS = ("auto", "point", "comma")
SIZES = ("buckets", "copies", "level_ratio", "seed")
"""The arguments of a `Shape` that do not follow from the events."""
DEFAULT_ID = "id"
ID_NOTE = f"Taking {DEFAULT_ID!r} as each row's own id, where there is one (--id_field '' if rows can share it)."
SIDES = ("before", "after")

_CHOICES = {
    "format": FORMATS,
    "time_unit": TIME_UNITS,
    "missing": MISSING,
    "decimal": DECIMALS,
    "quoting": QUOTINGS,
}
_OPTIONAL_FIELDS = (
    "time_field",
    "key_field",
    "event_id_field",
    "weight_field",
    "sequence_field",
    "delete_when",
    "exposure_field",
    "offset_field",
    "table",
)
# Where a schema is found does not change what its messages mean, and the loss is among the fit's settings.
# `run.json` has the reading beside the settings.
_NOT_SETTINGS = ("schema_registry", "schema_registry_config", "avro_schema", "loss", "_reading")


@dataclass(frozen=True, kw_only=True)
class EventSpec:
    """Says how to read events: which fields mean what, and how their values are written.

    Every argument is the command's option of the same name, and docs/input.md describes them. A field's name may be a
    dotted path into nested events, such as `order.total`. Set `logistic=False` for any other loss.

    Example:
        >>> spec = EventSpec(label="returned", features=["price"], categorical={"shop": ["web", "app"]})
        >>> spec.feature_names
        ('price', 'shop=app')
    """

    label: str
    features: Sequence[str] = ()
    """Empty stands for a file's other numeric columns, which `plan_files` fills in."""
    logistic: bool = True
    loss: str | None = None
    """Settles `logistic`, and has the labels rejected that the loss does not take, such as a negative count."""
    id_field: str | Sequence[str] = ()
    """By default `id` in the events that have one, and their place in the source in the others. `""` is for no id."""
    time_field: str | None = None
    key_field: str | None = None
    """One field, or several with commas between them."""
    event_id_field: str | None = None
    weight_field: str | None = None
    exposure_field: str | None = None
    offset_field: str | None = None
    op_field: str = "op"
    format: str = "auto"
    cumulative: bool = False
    delete_when: str | None = None
    upsert: bool = False
    """Only for the command, because a PCollection has no order."""
    sequence_field: str | None = None
    """One field, or several with commas between them."""
    table: str | None = None

    positive: str | None = None
    negative: str | None = None
    missing: str = "reject"
    categorical: Mapping[str, Sequence[str]] | Sequence[tuple[str, Sequence[str]]] = ()
    """Each column's levels. The first is the baseline, which gets no coefficient. `"*"` takes all other values."""
    hashed: Mapping[str, int] | Sequence[tuple[str, int]] = ()
    """Each column's width."""
    knots: Mapping[str, Sequence[float]] | Sequence[tuple[str, Sequence[float]]] = ()
    """For each term that states none, such as `spline(age)`. The command finds them in its files."""
    verbatim: bool = False

    time_unit: str = "auto"
    time_format: str | None = None
    timezone: str = "UTC"
    date_timezone: str | None = None
    """Where a date without a clock is that day, if not in `timezone`. The command and `SketchWindows` see to it."""
    decimal: str = "auto"
    delimiter: str | None = None
    charset: str | None = None
    quoting: str = "auto"
    header: Sequence[str] = ()

    avro_schema: str | None = None
    """The schema's JSON text, so that workers need no file."""
    schema_registry: str | None = None
    schema_registry_config: str | None = None
    """The path of the file that holds the registry's credentials. It is read where messages are decoded."""
    decimal_scale: Mapping[str, int] | Sequence[tuple[str, int]] = ()
    """The scale of Debezium's binary decimals, for messages that carry no schema."""
    default_value: Mapping[str, str] | Sequence[tuple[str, str]] = ()
    """For the rows of a database's table that are older than the column."""

    _reading: TermReading | None = field(default=None, repr=False)
    """How terms are read. It is None in a user's own call, which gets the warnings about its terms."""

    def __post_init__(self) -> None:
        frozen = {
            "features": _names(self.features),
            "id_field": _names(self.id_field),
            "categorical": tuple((name, tuple(map(str, levels))) for name, levels in dict(self.categorical).items()),
            "knots": tuple((name, tuple(map(float, knots))) for name, knots in dict(self.knots).items()),
            "logistic": self.logistic if self.loss is None else loss_kind(self.loss).has_classes,
            "hashed": tuple(dict(self.hashed).items()),
            "header": _names(self.header),
            "default_value": tuple(dict(self.default_value).items()),
            "decimal_scale": tuple(dict(self.decimal_scale).items()),
            **{name: getattr(self, name) or None for name in _OPTIONAL_FIELDS},
            "time_unit": self.time_unit or "auto",
            "delimiter": "\t" if self.delimiter in ("tab", "\\t") else self.delimiter,
            "positive": None if self.positive is None else str(self.positive),
            "negative": None if self.negative is None else str(self.negative),
        }
        is_users = self._reading is None
        for name, value in frozen.items():
            object.__setattr__(self, name, value)
        object.__setattr__(self, "_reading", self._sparing_marks(self._reading or TermReading()))
        self._check_columns()
        self._check_spellings()
        self._check_changes()
        encoding = self.feature_encoding
        for message in (*encoding.advice_on_terms(), *encoding.advice_on_names()) if is_users else ():
            warnings.warn(message, ModelWarning, stacklevel=3)

    def _sparing_marks(self, reading: TermReading) -> TermReading:
        """`op-code` is a name, because arithmetic cannot have the field of an event's operation."""
        marks = {self.op_field, *MARKS} if self.op_field else set()
        texts = (*self.features, self.label, *dict(self.categorical), self.exposure_field, self.offset_field)
        if not any(mark in text for mark in marks for text in filter(None, texts)):
            return reading
        computed = filter(None, map(computed_in, self._encoding(reading).factors))
        names = [name for each in computed if marks.intersection(each.sources) for name in each.odd_names]
        return replace(reading, names=tuple(sorted({*reading.names, *names})))

    @cached_property
    def feature_encoding(self) -> FeatureEncoding:
        """How the features are made from a row's fields."""
        return self._encoding(self._reading or EARLIER)

    def _encoding(self, reading: TermReading) -> FeatureEncoding:
        levels, widths = dict(self.categorical), dict(self.hashed)
        encoding = FeatureEncoding(
            columns=tuple(dict.fromkeys([*self.features, *levels, *widths])),
            levels={name: tuple(values) for name, values in levels.items()},
            widths=widths,
            missing=self.missing,
            label=self.label,
            positive=self.positive,
            weight=self.weight_field,
            by_value=bool(widths) and not self.verbatim,
            knots=dict(self.knots),
            exposure=self.exposure_field,
            offset=self.offset_field,
            reading=reading,
        )
        clock = {"unit": self.time_unit, "format": self.time_format, "timezone": self.timezone}
        clock = {name: value for name, value in clock.items() if value not in ("auto", None, "UTC")}
        return replace(encoding, clock=clock) if any(each.is_of_time for each in encoding.factors) else encoding

    @property
    def feature_names(self) -> tuple[str, ...]:
        """The coefficients' names: the features, with categorical columns expanded."""
        return self.feature_encoding.names

    @property
    def encoding(self) -> str:
        """All that a prediction needs to repeat the feature encoding, as canonical JSON."""
        return self.feature_encoding.to_json()

    @property
    def deduplicates(self) -> bool:
        """Whether batches carry `event_ids`."""
        return self.event_id_field is not None or (self.enveloped and not self.upsert)

    @property
    def enveloped(self) -> bool:
        """Whether each event is a change in an envelope, such as Debezium's."""
        return self.format in ENVELOPES

    @property
    def id_names(self) -> Sequence[str]:
        """The fields that identify a row."""
        return () if self.id_field == ("",) else self.id_field or (DEFAULT_ID,)

    @cached_property
    def deletion(self) -> tuple[str, str | None]:
        """The field and any value that `delete_when` names."""
        name, equals, value = (self.delete_when or "").partition("=")
        return name.strip(), value.strip() if equals else None

    @cached_property
    def row_fields(self) -> tuple[str, ...]:
        """The fields that describe one row."""
        keys = (self.key_field, *parts_of(self.key_field or "", ","))
        named = (
            self.time_field,
            *keys,
            self.weight_field,
            *self.feature_encoding.label_factor.fields,
            *self.feature_encoding.fields,
        )
        return tuple(dict.fromkeys(name for name in (*self.id_names, *named) if name))

    def needs(self, present: Container[str]) -> list[str]:
        """The fields that a table with these must have. A product or a joined key needs its parts, or itself."""
        keys = (
            [self.key_field]
            if (self.key_field or "") in present
            else parts_of(self.key_field or "", ",") or [self.key_field]
        )
        ids, features = self.id_names if self.id_field else (), self.feature_encoding.needs(present)
        named = (
            *ids,
            self.time_field,
            *keys,
            self.weight_field,
            *self.feature_encoding.label_factor.needs(present),
            *features,
            self.event_id_field,
            *([self.sequence_field] if (self.sequence_field or "") in present else sequence_parts(self)),
        )
        return list(dict.fromkeys(name for name in named if name))

    @cached_property
    def op_fields(self) -> tuple[str, ...]:
        """An event's operation is in the first of these that it has."""
        marks = [name for name in MARKS if name not in self.row_fields] * (self.op_field == "op")
        marks = [name for name in marks if not (reads_as_0_3(self) and name == BIGQUERY.mark)]
        return (self.op_field, *marks) if self.op_field else ()

    @cached_property
    def event_fields(self) -> tuple[str, ...]:
        """Every field that is read from an event, an update's two rows included."""
        own = (*self.op_fields, self.event_id_field, *sequence_names(self), self.deletion[0], *self.row_fields)
        own += old_id_names(self)
        if (self.op_field or self.table) and not self.enveloped:
            own += (*FLATTENED.table, *ABOUT_ORDER * self.upsert)
        sided = (f"{side}.{name}" for side in SIDES for name in self.row_fields)
        return tuple(dict.fromkeys(name for name in (*own, *sided) if name))

    def settings(self) -> dict[str, Any]:
        """What changes results, as JSON values."""
        chosen = {each.name: getattr(self, each.name) for each in fields(self) if each.name not in _NOT_SETTINGS}
        return chosen | {
            "features": list(self.feature_encoding.columns),
            "id_field": [] if self.id_field == (DEFAULT_ID,) else list(self.id_field),
            "categorical": {name: list(levels) for name, levels in dict(self.categorical).items()},
            "hashed": dict(self.hashed),
            "knots": {name: list(knots) for name, knots in dict(self.knots).items()},
            "decimal_scale": dict(self.decimal_scale),
            "default_value": dict(self.default_value),
            "header": list(self.header),
        }

    def require_features(self) -> None:
        """Raises an error if no feature is named."""
        if not self.feature_encoding.columns:
            raise OptionError.of("name the features with {features}: only the command, on files, has a default")
        for factor in self.feature_encoding.unfound:
            usage = USAGE_WITH_KNOTS["bins" if isinstance(factor, Bins) else "spline"]
            raise OptionError(f"only a run on files can find the knots of {factor.text!r}: write {usage}")

    def require_envelope_for_defaults(self) -> None:
        """To be called once the format is known. Only an envelope tells an absent column from a null."""
        if self.default_value and not self.enveloped:
            raise OptionError.of(
                "{default_value} is for a database's changes, in a {format} of {}", ", ".join(ENVELOPES)
            )

    def _check_columns(self) -> None:
        if not self.label:
            raise OptionError.of("name the column to predict with {label}")
        for option, names in (("features", self.features), ("id_field", self.id_names)):
            if not all(names):
                raise OptionError.of("{} holds an empty name", Option(option))
            _refuse_repeats(names, "{} repeats", Option(option))
        levels, widths = dict(self.categorical), dict(self.hashed)
        _refuse_repeats([*levels, *widths], "{categorical} and {hashed} both name")
        for name, values in levels.items():
            if len(values) < 2 or not all(values):
                raise OptionError.of("{categorical} needs two or more levels for {!r}, none of them empty", name)
            _refuse_repeats(values, "{categorical}, for {!r}, repeats", name)
        for name, width in widths.items():
            if not isinstance(width, int) or not 2 <= width <= MAX_FEATURES:
                raise OptionError.of(
                    "{hashed} needs a width from 2 to {} for {!r}, not {!r}", MAX_FEATURES, name, width
                )
        for term in self.feature_encoding.terms:
            if len(term.factors) > 1 and any(isinstance(factor, Hashed) for factor in term.factors):
                raise OptionError.of(
                    "{!r} is a product of a hashed column: list its levels with {categorical}", term.text
                )
            if math.prod(len(factor.names) for factor in term.factors) > MAX_FEATURES:
                raise OptionError(f"{term.text!r} makes more features than the limit of {MAX_FEATURES}")
        if OFFSET in self.features:
            raise OptionError.of("{!r} is the name of the offset's own column: rename it", OFFSET)
        if self.label in self.feature_encoding.fields:
            raise OptionError(f"the label {self.label!r} cannot be a feature too")
        if self.op_field in self.row_fields:
            raise OptionError.of(
                "{!r} names each event's operation: pass {op_field:''} to read it as data", self.op_field
            )
        if len(self.feature_names) > MAX_FEATURES:
            raise OptionError(f"{len(self.feature_names)} features are over the limit of {MAX_FEATURES}")
        _refuse_repeats(self.feature_names, "two features would both be named")

    def _check_spellings(self) -> None:
        for option, choices in _CHOICES.items():
            if getattr(self, option) not in choices:
                raise OptionError.of(
                    "{} must be one of {}, not {!r}", Option(option), ", ".join(choices), getattr(self, option)
                )
        if self.positive is not None and not self.logistic:
            raise OptionError.of(
                "{positive} names a class, so it needs {}", Option("loss", "logistic", "logistic=True")
            )
        if self.negative is not None and self.positive in (None, self.negative):
            raise OptionError.of("{negative} needs a {positive} that differs from it")
        if self.delimiter is not None and not _is_delimiter(self.delimiter):
            raise OptionError.of("{delimiter} must be one ASCII character, or 'tab', not {!r}", self.delimiter)
        if self.charset is not None:
            try:
                "".encode(codecs.lookup(self.charset).name)
            except LookupError:
                raise OptionError.of("{charset} {!r} is unknown: try utf-8, cp1252 or utf-16", self.charset) from None
        zone_named(self.timezone)
        zone_named(self.date_timezone or "UTC", "date_timezone")
        if self.schema_registry is not None:
            _check_registry(self.schema_registry)

    def _check_changes(self) -> None:
        if self.enveloped and self.event_id_field:
            raise OptionError.of("a database's changes are told apart by their source position: drop {event_id_field}")
        if self.upsert and self.event_id_field:
            raise OptionError.of(
                "with {upsert} a repeated event does no harm: use {sequence_field}, not {event_id_field}"
            )
        if self.sequence_field and not self.upsert:
            raise OptionError.of("{sequence_field} orders the versions of a row, so it needs {upsert}")
        if self.enveloped and not self.id_names and not self.upsert:
            raise OptionError.of("a database's changes need the table's primary key as {id_field}")


def reads_as_0_3(spec: EventSpec) -> bool:
    """Whether release 0.3 or an earlier one began the stream, whose events must then be read as they were."""
    return (spec._reading or EARLIER).is_earlier


def old_id_names(spec: EventSpec) -> tuple[str, ...]:
    """The fields in which AWS DMS can give the id that a row had before an update."""
    may_be_dms = ENVELOPES[spec.format].has_before_image if spec.enveloped else bool(spec.op_field)
    return tuple(BEFORE_IMAGE + name for name in spec.id_names if spec.upsert and may_be_dms)


def sequence_parts(spec: EventSpec) -> tuple[str, ...]:
    """The fields that give a version's order, the most significant first."""
    return parts_of(name, ",") or (name,) if (name := spec.sequence_field) else ()


def sequence_names(spec: EventSpec) -> tuple[str, ...]:
    """Those, and a field that may have the very name of them all."""
    return tuple(dict.fromkeys(filter(None, (spec.sequence_field, *sequence_parts(spec)))))


def shape_for(spec: EventSpec, **options: Any) -> Shape:
    """Returns the `Shape` of a sketch for these events. `options` are `Shape`'s own, such as `buckets` and `seed`.

    Example:
        >>> shape_for(EventSpec(label="y", features=["a", "b"]), buckets=512).features
        ('a', 'b')
    """
    if spec.feature_encoding.unfound:
        spec.require_features()
    weighted = spec.weight_field is not None
    return Shape(spec.feature_names, logistic=spec.logistic, weighted=weighted, encoding=spec.encoding, **options)


def _names(names: str | Sequence[str] | None) -> tuple[str, ...]:
    return (names,) if isinstance(names, str) else () if names is None else tuple(names)


def _is_delimiter(text: str) -> bool:
    return len(text) == 1 and text.isascii() and text not in '"\r\n\0'


def _refuse_repeats(names: Sequence[str], complaint: str, *values: Any) -> None:
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise OptionError.of(complaint + " {}", *values, listing(repeated))


def _check_registry(url: str) -> None:
    if "@" in url:
        raise OptionError.of("keep credentials out of {schema_registry}: put them in a {schema_registry_config} file")
    if urlsplit(url).scheme not in ("http", "https"):
        raise OptionError.of("{schema_registry} must start with http:// or https://, not {!r}", url)
