"""Reads the values of a changed row, under the names that the options use and as Python types.

The row comes in an envelope, which is the message of a tool such as Debezium. A converter decodes a column that the
message's schema encodes specially, such as a decimal or a time. The constants are fields that all rows share, such as
those in a file's path.
"""

from __future__ import annotations

from collections.abc import Mapping
from functools import lru_cache, partial
from typing import Any

from sketchfit._base.codes import RejectionCode
from sketchfit._base.errors import InputError
from sketchfit._base.messages import Message
from sketchfit._changes.connect_types import Converters, decimal_of, from_struct, is_date, without_zone
from sketchfit._changes.envelopes import Change, Envelope
from sketchfit._changes.full_rows import full_rows_advice
from sketchfit._changes.operations import marks_deletion
from sketchfit._changes.placeholders import PLACEHOLDERS, UNAVAILABLE, lies_in_placeholder
from sketchfit._events.names import match_names
from sketchfit._events.spec import DEFAULT_ID, EventSpec, change_rules, sequence_names
from sketchfit._values.faults import Fault
from sketchfit._values.paths import cuts, lookup, place_of
from sketchfit._values.spelling import text_of

NUMBERS = (float, int, bool)
"""The types whose values need no conversion, unless a schema says otherwise."""

Row = dict[str, Any]


class RowReader:
    """Finds each field in a row, its envelope or the defaults, and converts its value."""

    def __init__(self, spec: EventSpec, constants: Mapping[str, str]) -> None:
        self._spec, self.constants, self._defaults = spec, constants, dict(spec.default_value)
        self._scaled = {name: partial(decimal_of, scale=scale) for name, scale in dict(spec.decimal_scale).items()}
        self._features = {
            name for term in spec.feature_encoding.terms for each in term.factors for name in each.sources
        }
        self._features.update(spec.feature_encoding.needs(()))
        self._sequence, self._label = sequence_names(spec), spec.feature_encoding.label_factor
        self._named = tuple(filter(None, dict.fromkeys((*spec.row_fields, *self._sequence, spec.deletion[0]))))
        clocks = (name for factor in spec.feature_encoding.factors for name in factor.clocks)
        self._local_times = {spec.time_field, *clocks} if change_rules(spec).has_local_iso_times else set()
        self.arrays = {name: head for name in spec.row_fields for head, rest in cuts(name)[:1] if place_of(rest) >= 0}
        """Maps each field that is an item of an array, such as `scores.0`, to the array's column, `scores`."""
        self.warnings: dict[str, str] = {}
        """The warnings of the batch that is being read."""
        self.advice: str | None = None
        """A hint for the current message's rejection, if its row lacks a column."""

    def respelt(self, change: Change, envelope: Envelope) -> tuple[Change, Envelope]:
        """Renames columns that differ from the options' names only in spelling, as Oracle's capitals do."""
        spec = self._spec
        row = change.after or change.before
        if not isinstance(row, dict) or not (names := _respellings(self._named, tuple(row))):
            return change, envelope
        key_is_id = spec.upsert and envelope.key is not None and not spec.id_field
        names = {
            column: name
            for column, name in names.items()
            if not (name == DEFAULT_ID and key_is_id) and self.outside(name, {}, envelope) is None
        }
        before, after, converters = (
            {names.get(name, name): value for name, value in each.items()} if isinstance(each, Mapping) else each
            for each in (change.before, change.after, envelope.converters)
        )
        return change._replace(before=before, after=after), envelope._replace(converters=converters)

    def whole(self, row: Any, envelope: Envelope) -> Row | None:
        """All columns of a row with the defaults and constants, converted. A value that cannot be read is None."""
        if not isinstance(row, dict):
            return None
        values: Row = {}
        for name in (*row, *self._defaults, *self.constants, *self._spec.row_fields, *self._sequence):
            if (value := self._found(name, row, envelope)) is not None or name in row:
                if name not in row:
                    values.pop(name.removeprefix("data."), None)
                try:
                    values[name] = self.converted(name, value, envelope.converters)
                except Fault:
                    values[name] = None
        return values

    def ids(self, row: Row, envelope: Envelope) -> Row:
        """The converted values of a row's id fields."""
        return {
            name: self.converted(name, self._found(name, row, envelope), envelope.converters)
            for name in self._spec.id_names
        }

    def values(self, row: Row, envelope: Envelope, may_lack: bool = False) -> Row:
        """The converted values of the fields that the model reads.

        An absent feature causes a warning, unless `may_lack` says that the change may leave columns out.
        """
        values, converts = {}, envelope.converters or self._scaled
        for name in self._spec.row_fields:
            if type(value := row.get(name)) in NUMBERS and not converts:
                values[name] = value
                continue
            if value is None:
                value = self._found(name, row, envelope)
                if "." in name and lies_in_placeholder(row, name):
                    value = UNAVAILABLE
                if value is None and name in self._features and not may_lack:
                    self._warn_if_absent(name, row)
            if value not in PLACEHOLDERS:
                values[name] = self.converted(name, value, envelope.converters)
            elif self._spec.upsert:
                values[name] = UNAVAILABLE
            else:
                raise self.refusal(
                    "replica_identity",
                    f"{name!r} is the placeholder for an unavailable value: " + old_row_advice(envelope),
                )
        return values

    def _warn_if_absent(self, name: str, row: Row) -> None:
        """Warns if a row has its label, but no column at all for this feature."""
        has_label = all(each in row for each in self._label.needs(row))
        is_sent = name in row or self.arrays.get(name) in row
        if not is_sent and has_label and name in self._spec.feature_encoding.needs(row):
            cure = f"if it was added later, with a default, pass --default_value {name}=VALUE"
            cure += "; if it was renamed or dropped, start a new output from a new snapshot"
            self.warn("absent_column", f"some rows have no column {name!r}: {cure}")
            self.advice = f"the row has no column {name!r}: {cure}"

    def _found(self, name: str, row: Row, envelope: Envelope) -> Any:
        """Looks a field up in the row, then in the rest of the message, and then among the defaults and constants."""
        if (value := lookup(row, name)) is not None or name in row:
            return value
        value = self.outside(name, row, envelope)
        return self._defaults.get(name, self.constants.get(name)) if value is None else value

    def outside(self, name: str, row: Row, envelope: Envelope) -> Any:
        """Looks up a name as a path in the whole message, such as `data.price`. Canal's own `id` is not the row's."""
        if self._spec.format == "debezium" and name not in self._sequence:
            return None
        outer = {} if self._spec.format == "canal" and name == "id" else envelope.payload
        return lookup(outer | {"data": row}, name)

    def awaits_label(self, row: Row) -> bool:
        """Whether a row's label is null. An absent label does not count, because its name may be misspelt."""
        return any(row.get(name.removeprefix("data."), "") is None for name in self._label.needs(row))

    def is_deleted(self, row: Any) -> bool:
        """Whether `--delete_when` marks the row as deleted."""
        name, value = self._spec.deletion
        return bool(name) and isinstance(row, dict) and marks_deletion(text_of(lookup(row, name)) or "", value)

    def converted(self, name: str, value: Any, converters: Converters) -> Any:
        """Converts one value by its column's converter, or by `--decimal_scale`."""
        try:
            convert = from_struct if isinstance(value, dict) else converters.get(name) or self._scaled.get(name)
            if convert is None or (convert is without_zone and name not in self._local_times):
                return value
            is_day = name == self._spec.time_field and self._spec.date_timezone and is_date(value, convert)
            return convert(value).date() if is_day else convert(value)
        except Fault as fault:
            raise Fault(fault.code, f"{name!r} {fault.reason}") from None

    def warn(self, code: str, message: str) -> None:
        """Records a warning for the log. Of those with the same `code`, the last one is kept."""
        self.warnings[code] = message

    def refusal(self, code: RejectionCode, message: str) -> Fault:
        """Records a warning, and returns a `Fault` with the same text, which the caller raises to reject the event."""
        self.warn(code, message)
        return Fault(code, message)


@lru_cache(maxsize=256)
def _respellings(named: tuple[str, ...], columns: tuple[str, ...]) -> dict[str, str]:
    """Maps each column that the options spell differently to the options' name for it."""
    try:
        matched = match_names(named, dict.fromkeys(columns), "the row")
    except InputError:  # two columns could be meant, so only exact names count
        return {}
    return {column: name for name, column in matched.items() if column != name}


def old_row_advice(envelope: Envelope) -> str:
    """The advice for a change that lacks its old row, in the terms of its database."""
    payload = envelope.payload
    can_have_old_row = "before" in payload or "op_type" in payload or lookup(payload, "source.connector")
    return Message("pass {upsert}") + f", or {full_rows_advice(payload)}" * bool(can_have_old_row)
