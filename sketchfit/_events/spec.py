"""Defines `EventSpec`, which says which fields of an event mean what, and how their values are written.

An envelope is the message in which a tool such as Debezium wraps a changed row. A term is the text of a feature, such
as `log(price)`. A `Shape` holds all that fixes a sketch's layout. Beside inserts, updates and deletes, there are `add`
events, which add amounts to the values of an existing row.
"""

from __future__ import annotations

import warnings
from collections.abc import Container, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, TypeVar

from sketchfit._base.errors import ModelWarning, OptionError
from sketchfit._base.feature_names import parts_of
from sketchfit._base.keywords import IN_BEAM, belonging_to, checks_keywords, require_known
from sketchfit._base.options import declarations, option
from sketchfit._events import forms
from sketchfit._events.checks import check_spec
from sketchfit._events.dialects import BEFORE_IMAGE, BIGQUERY, ENVELOPES, FLATTENED, MARKS, ORDER_FIELDS
from sketchfit._events.releases import OF_0_3, TODAY, ChangeRules
from sketchfit._losses import loss_kind
from sketchfit._sketch.shape import Shape
from sketchfit._terms.arithmetic import computed_in
from sketchfit._terms.encoding import FeatureEncoding
from sketchfit._terms.expansions import Bins
from sketchfit._terms.reading import EARLIER, TermReading
from sketchfit._terms.syntax import USAGE_WITH_KNOTS

FORMATS = ("auto", "json", "csv", "parquet", "avro", *ENVELOPES)
_QUOTINGS = ("auto", "double", "backslash", "single", "none")
TIME_UNITS = ("auto", "d", "s", "ms", "us", "ns", "excel")
SIZES = ("buckets", "copies", "level_ratio", "seed")
"""The arguments of a `Shape` that do not follow from the events."""
DEFAULT_ID = "id"
ID_NOTE = f"Taking {DEFAULT_ID!r} as each row's own id, where there is one (--id_field '' if rows can share it)."
SIDES = ("before", "after")

SPELLING, SCHEMA = "spelling", "schema"
"""The sections of the flags that say how a file is written, and of those that supply what a schema would tell."""

# The options that are copied into a `FeatureEncoding`, by their names there. `_CLOCK` has those for reading times.
_ENCODED = {
    "label": "label",
    "missing": "missing",
    "positive": "positive",
    "weight": "weight_field",
    "trials": "trials_field",
    "exposure": "exposure_field",
    "offset": "offset_field",
}
_CLOCK = {"unit": "time_unit", "format": "time_format", "timezone": "timezone"}

_Value = TypeVar("_Value")
ByName = Mapping[str, _Value] | Sequence[tuple[str, _Value]]

_optional = partial(option, None, form=forms.OPTIONAL)
_spelling = partial(option, section=SPELLING)
# These are not stored as settings, because where a schema is found does not change what its messages mean.
_schema_source = partial(option, None, section=SCHEMA, is_setting=False)


@checks_keywords(IN_BEAM)
@dataclass(frozen=True, kw_only=True)
class EventSpec:
    """Says how to read events: which fields mean what, and how their values are written.

    Most arguments are [the command's options](docs/reference/command.md#a-run) of the same names. A field's name may be
    a dotted path into nested events, such as `order.total`. These arguments differ:

    - `loss`, such as "squared", also sets `logistic`, and rejects the labels that the loss cannot take.
    - `logistic=False` reads the label as a number, without naming a loss.
    - `knots` maps a term that lists no knots, such as `spline(age,n=4)`, to its knots.
    - `date_timezone` is the zone of dates without a time of day, if that is not `timezone`.
    - `avro_schema` is the schema's text, and not the name of its file.

    Example:
        >>> spec = EventSpec(label="returned", features=["price"], categorical={"shop": ["web", "app"]})
        >>> spec.feature_names
        ('price', 'shop=app')
    """

    label: str = option(metavar="NAME", help="the column to predict, or a term such as 'delay>15'")
    features: Sequence[str] = option(
        (),
        "A,B",
        "columns, or terms such as log(A/B+1) and A*B",
        default_note="default for files: the other numeric columns",
        form=forms.TERMS,
    )
    logistic: bool = True
    loss: str | None = option(None, is_setting=False)  # it is stored with the fit's settings instead
    """The name of the loss.

    It sets `logistic`, and rejects labels that the loss cannot take, such as a negative count.
    """
    id_field: str | Sequence[str] = option(
        (), "A[,B]", "the row's unique id", default_note="default: id, if present; '' for nothing", form=forms.NAMES
    )
    time_field: str | None = _optional("NAME", "the row's time")
    key_field: str | None = _optional("A[,B]", "fit one model for each value")
    event_id_field: str | None = _optional(
        "NAME", "the event's id: events with the same id count once", listed_after="offset_field"
    )
    weight_field: str | None = _optional("NAME", "the row's weight")
    trials_field: str | None = _optional("NAME", "the label counts successes out of so many trials")
    """The field with each row's number of trials, which makes logistic loss binomial.

    A row's target is then its share of successes. So `logistic`, which says that the target is one of two classes,
    becomes False.
    """
    exposure_field: str | None = _optional(
        "NAME", "the row's exposure, whose logarithm is added to the linear prediction"
    )
    offset_field: str | None = _optional("NAME", "the row's offset, which is added to the linear prediction")
    cluster_field: str | Sequence[str] = option(
        (), "A[,B]", "standard errors allow for rows that share its value, such as a user", form=forms.NAMES
    )
    """The fields that define clusters. Each combination of their values is one cluster."""
    absorb: str | Sequence[str] = option(
        (), "A[,B]", "for --loss squared, an intercept for each value: a fixed effect", form=forms.NAMES
    )
    """The fields of a fixed effect. Each combination of their values gets an intercept."""
    op_field: str = option("op", "NAME", "the field that holds insert, delete, update or add")
    format: str = _spelling("auto", "NAME", ", ".join(FORMATS), choices=FORMATS)
    cumulative: bool = False
    """Whether the windows are cumulative. A database's change without a `time_field` is then dated by its commit."""
    delete_when: str | None = _optional("NAME[=VALUE]", "events in which this is set, or has this value, are deletes")
    upsert: bool = option(False, help="an event replaces the row with its id; a delete needs only the id")
    """Whether an event replaces the row with its id.

    In a Beam job, the events must tell their order: by `sequence_field`, a log's position or Kafka's offsets.
    """
    sequence_field: str | None = _optional(
        "A[,B]", "with --upsert, orders a row's versions", default_note="default: the source's own order"
    )
    table: str | None = _optional("NAME[,NAME]", "read only this table's changes, where the input holds several")

    positive: str | None = option(None, "VALUE", "the label's positive class", form=forms.CLASS)
    negative: str | None = option(None, "VALUE", "the label's negative class, or * for all others", form=forms.CLASS)
    missing: str = option(
        "reject", help="what to do with events that lack a feature", choices=("reject", "zero", "indicator")
    )
    categorical: ByName[Sequence[str]] = option(
        (),
        "NAME[=A,B]",
        "a category, with its levels (baseline first) unless files give them; repeatable",
        form=forms.LEVELS_BY_NAME,
    )
    """The levels of each categorical column. The first is the baseline, and the level `"*"` takes all other values."""
    hashed: ByName[int] = option(
        (), "NAME=WIDTH", "hash a column into WIDTH features; repeatable", form=forms.COUNTS_BY_NAME
    )
    knots: ByName[Sequence[float]] = option((), form=forms.NUMBERS_BY_NAME)
    """The knots of each term that lists none, such as `spline(age)`. The command finds them in its files."""
    verbatim: bool = option(False, help="keep 1.0 apart from 1 in keys and hashed columns")

    time_unit: str = _spelling(
        "auto", "UNIT", "the unit of epoch times: d, s, ms, us, ns; or excel", choices=TIME_UNITS, form=forms.UNIT
    )
    time_format: str | None = _spelling(
        None, "PATTERN", "the pattern of dates that are not ISO 8601, such as %%d/%%m/%%Y"
    )
    timezone: str = _spelling("UTC", "ZONE", "the zone of times that name no zone")
    date_timezone: str | None = None
    """The zone of dates without a time of day, if it is not `timezone`. The command and `SketchWindows` set it."""
    decimal: str = _spelling(
        "auto",
        "MARK",
        "the decimal mark: point or comma",
        default_note="default: detected",
        choices=("auto", "point", "comma"),
    )
    delimiter: str | None = _spelling(
        None, "CHAR", "the delimiter of CSV files", default_note="default: detected", form=forms.DELIMITER
    )
    charset: str | None = _spelling(
        None, "NAME", "the encoding of text files, such as cp1252", default_note="default: Unicode"
    )
    quoting: str = _spelling("auto", "WAY", f"how CSV files quote values: {', '.join(_QUOTINGS)}", choices=_QUOTINGS)
    header: Sequence[str] = _spelling((), "A,B", "the columns of CSV files that have no header", form=forms.NAMES)

    avro_schema: str | None = _schema_source("FILE", "the schema of plain Avro messages", form=forms.FILE_TEXT)
    """The schema's JSON text, so that workers need no file."""
    schema_registry: str | None = _schema_source("URL", "the schema registry, for Avro in Confluent's wire format")
    schema_registry_config: str | None = _schema_source("FILE", "the registry client's settings and credentials")
    """The path of the registry client's properties file, which is read on the worker that decodes messages."""
    decimal_scale: ByName[int] = option(
        (),
        "NAME=N",
        "the scale of a Debezium decimal that has no schema; repeatable",
        form=forms.COUNTS_BY_NAME,
        section=SCHEMA,
    )
    default_value: ByName[str] = option(
        (),
        "NAME=X",
        "the value of a column in a table's rows that lack it; repeatable",
        form=forms.TEXTS_BY_NAME,
        section=SCHEMA,
    )

    _reading: TermReading | None = field(default=None, repr=False)
    """How terms are parsed. A user's own call leaves it None, and only such a call warns of doubtful terms."""

    def __post_init__(self) -> None:
        is_users = self._reading is None
        for each in _OPTIONS:
            object.__setattr__(self, each.name, each.form.frozen(getattr(self, each.name)))
        if self.trials_field and self.loss in (None, "logistic"):
            object.__setattr__(self, "loss", "binomial")
        if self.loss is not None:
            object.__setattr__(self, "logistic", loss_kind(self.loss).has_classes)
        object.__setattr__(self, "_reading", self._with_op_fields_as_names(self._reading or TermReading()))
        check_spec(self, _OPTIONS)
        encoding = self.feature_encoding
        for message in (*encoding.advice_on_terms(), *encoding.advice_on_names()) if is_users else ():
            warnings.warn(message, ModelWarning, stacklevel=4)

    def _with_op_fields_as_names(self, reading: TermReading) -> TermReading:
        """Adds to `reading` the texts that must be read as field names, although they look like arithmetic.

        A feature `op-code` could be `op` minus `code`. But `op` names an event's operation, and is not part of its row,
        so the text is taken as one field. That holds for `op_field`, and for the fields in which change-capture tools
        name the operation (`MARKS`). `odd_names` are the pieces of a term that could be either a name or arithmetic.
        """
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
        # `__post_init__` always sets `_reading`, so `EARLIER`, the rules of release 0.3, is only a fallback for None.
        return self._encoding(self._reading or EARLIER)

    def _encoding(self, reading: TermReading) -> FeatureEncoding:
        levels, widths = dict(self.categorical), dict(self.hashed)
        encoding = FeatureEncoding(
            columns=tuple(dict.fromkeys([*self.features, *levels, *widths])),
            levels={name: tuple(values) for name, values in levels.items()},
            widths=widths,
            by_value=bool(widths) and not self.verbatim,
            knots=dict(self.knots),
            reading=reading,
            **{own: getattr(self, name) for own, name in _ENCODED.items()},
        )
        clock = {
            own: value for own, name in _CLOCK.items() if (value := getattr(self, name)) not in ("auto", None, "UTC")
        }
        return replace(encoding, clock=clock) if any(each.is_of_time for each in encoding.factors) else encoding

    @property
    def feature_names(self) -> tuple[str, ...]:
        """The coefficients' names: the features, with categorical columns expanded."""
        return self.feature_encoding.names

    @property
    def encoding(self) -> str:
        """The feature encoding as canonical JSON, which is all that a prediction needs to compute the features."""
        return self.feature_encoding.to_json()

    @property
    def deduplicates(self) -> bool:
        """Whether each event gets an id, by which its duplicates are dropped."""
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
    def group_fields(self) -> tuple[str, ...]:
        """The fields of `cluster_field` and of `absorb`, each only once."""
        return tuple(dict.fromkeys((*self.cluster_field, *self.absorb)))

    @cached_property
    def deletion(self) -> tuple[str, str | None]:
        """The field that `delete_when` names, or "", and the value that it asks for, or None."""
        name, equals, value = (self.delete_when or "").partition("=")
        return name.strip(), value.strip() if equals else None

    @cached_property
    def row_fields(self) -> tuple[str, ...]:
        """The fields that describe one row."""
        named = (
            self.time_field,
            self.key_field,
            *fields_in(self.key_field),
            weight_name(self),
            *self.feature_encoding.label_factor.fields,
            *self.feature_encoding.fields,
            *self.group_fields,
        )
        return tuple(dict.fromkeys(name for name in (*self.id_names, *named) if name))

    def needs(self, present: Container[str]) -> list[str]:
        """The fields that a table must have, given that it has those in `present`.

        A product or a composite key needs either its parts or a field with its whole name.
        """
        ids, features = self.id_names if self.id_field else (), self.feature_encoding.needs(present)
        named = (
            *ids,
            self.time_field,
            *fields_in(self.key_field, present),
            weight_name(self),
            *self.feature_encoding.label_factor.needs(present),
            *features,
            *self.group_fields,
            self.event_id_field,
            *fields_in(self.sequence_field, present),
        )
        return list(dict.fromkeys(name for name in named if name))

    @cached_property
    def op_fields(self) -> tuple[str, ...]:
        """The fields that may hold an event's operation. The first that an event has is used."""
        marks = [name for name in MARKS if name not in self.row_fields] * (self.op_field == "op")
        marks = [name for name in marks if name != BIGQUERY.mark or change_rules(self).reads_bigquery_marks]
        return (self.op_field, *marks) if self.op_field else ()

    @cached_property
    def event_fields(self) -> tuple[str, ...]:
        """Every field that is read from an event, an update's two rows included."""
        own = (*self.op_fields, self.event_id_field, *sequence_names(self), self.deletion[0], *self.row_fields)
        own += old_id_names(self)
        if (self.op_field or self.table) and not self.enveloped:
            own += (*FLATTENED.table, *ORDER_FIELDS * self.upsert)
        sided = (f"{side}.{name}" for side in SIDES for name in self.row_fields)
        return tuple(dict.fromkeys(name for name in (*own, *sided) if name))

    def settings(self) -> dict[str, Any]:
        """The options that affect results, as JSON values."""
        chosen = {each.name: each.form.as_json(getattr(self, each.name)) for each in _OPTIONS if each.is_setting}
        return chosen | {
            "features": list(self.feature_encoding.columns),
            "id_field": [] if self.id_field == (DEFAULT_ID,) else list(self.id_field),
        }

    def require_features(self) -> None:
        """Raises an error if no feature is named, or if the knots of a term are not known."""
        if not self.feature_encoding.columns:
            raise OptionError.of("name the features with {features}: only the command, on files, has a default")
        for factor in self.feature_encoding.unfound:
            usage = USAGE_WITH_KNOTS["bins" if isinstance(factor, Bins) else "spline"]
            raise OptionError(f"only a run on files can find the knots of {factor.text!r}: write {usage}")

    def require_envelope_for_defaults(self) -> None:
        """Raises an error if `default_value` is given for a format without envelopes.

        Call it once the format is known. Only an envelope tells an absent column from a null.
        """
        if self.default_value and not self.enveloped:
            raise OptionError.of(
                "{default_value} is for a database's changes, in a {format} of {}", ", ".join(ENVELOPES)
            )


_OPTIONS = declarations(EventSpec)


def spec_with(encoding: FeatureEncoding, **options: Any) -> EventSpec:
    """Builds the spec that has this feature encoding. `options` add to the encoding's own, or replace them."""
    told = {name: getattr(encoding, own) for own, name in _ENCODED.items()}
    told |= {name: encoding.clock[own] for own, name in _CLOCK.items() if own in encoding.clock}
    return EventSpec(
        features=encoding.columns,
        categorical=encoding.levels,
        hashed=encoding.widths,
        knots=encoding.knots,
        verbatim=not encoding.by_value,
        _reading=encoding.reading,
        **told | options,
    )


def reads_as_0_3(spec: EventSpec) -> bool:
    """Whether release 0.3 or an earlier one began the stream, whose events must then be read as they were."""
    return (spec._reading or EARLIER).is_earlier


def change_rules(spec: EventSpec) -> ChangeRules:
    """The rules for reading changes, which are those of the release that began the stream."""
    return OF_0_3 if reads_as_0_3(spec) else TODAY


def weight_name(spec: EventSpec) -> str | None:
    """The field that gives each row its weight, which may be its number of trials."""
    return spec.trials_field or spec.weight_field


def old_id_names(spec: EventSpec) -> tuple[str, ...]:
    """The fields in which AWS DMS can give the id that a row had before an update."""
    may_be_dms = ENVELOPES[spec.format].has_before_image if spec.enveloped else bool(spec.op_field)
    return tuple(BEFORE_IMAGE + name for name in spec.id_names if spec.upsert and may_be_dms)


def fields_in(option: str | None, present: Container[str] = ()) -> tuple[str, ...]:
    """Splits an option such as `shop,region` into fields, unless `present` has a field with that whole name."""
    if not option:
        return ()
    return (option,) if option in present else parts_of(option, ",") or (option,)


def sequence_names(spec: EventSpec) -> tuple[str, ...]:
    """Every field that `sequence_field` may refer to: the option's whole text, and its parts between commas."""
    return tuple(dict.fromkeys(filter(None, (spec.sequence_field, *fields_in(spec.sequence_field)))))


_HINTS_FOR_SPEC_OPTIONS = belonging_to(EventSpec) | IN_BEAM


def shape_for(spec: EventSpec, **options: Any) -> Shape:
    """Returns the `Shape` of a sketch for these events. `options` are `Shape`'s own, such as `buckets` and `seed`.

    Example:
        >>> shape_for(EventSpec(label="y", features=["a", "b"]), buckets=512).features
        ('a', 'b')
    """
    require_known("shape_for", options, (*SIZES, "robust_errors"), _HINTS_FOR_SPEC_OPTIONS)
    if spec.feature_encoding.unfound:
        spec.require_features()
    told = {name: getattr(spec, name) for name in ("logistic", "encoding", "cluster_field", "absorb")}
    return Shape(spec.feature_names, weighted=weight_name(spec) is not None, **told, **options)
