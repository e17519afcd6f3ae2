"""Changes for `--upsert`, which need only a row's id and its new values."""

from __future__ import annotations

from sketchfit._events.dialects import BEFORE_IMAGE, ENVELOPES
from sketchfit._events.formats.change_rows import Row, RowEvent, RowReader, sided
from sketchfit._events.formats.connect_types import list_with_placeholder
from sketchfit._events.formats.envelopes import Change, Envelope
from sketchfit._events.formats.schema_changes import ColumnWatch
from sketchfit._events.names import plain_name
from sketchfit._events.operations import AMEND, SNAPSHOT, TRUNCATE, UPDATE
from sketchfit._events.partial import LOG_ALL, ValueLayout
from sketchfit._events.paths import cuts, lookup
from sketchfit._events.spec import EventSpec, sequence_names
from sketchfit._sketch.rows import DELETE, INSERT

_PUTS = {"c": INSERT, "r": SNAPSHOT, "u": AMEND}


class UpsertReader:
    """Reads a change as a new version of its row, and tells which stored values it keeps."""

    def __init__(self, spec: EventSpec, rows: RowReader, remembered: dict[str, str]) -> None:
        self._spec, self._rows, self._dialect = spec, rows, ENVELOPES[spec.format]
        self._layout, self._sequence = ValueLayout(spec), sequence_names(spec)
        self._needed, self._columns = set(self._layout.fields(())), ColumnWatch(spec, remembered)

    def event(self, change: Change, envelope: Envelope) -> RowEvent:
        row = change.before if change.letter == "d" else change.after
        row, is_update = row if isinstance(row, dict) else {}, change.letter == "u"
        may_lack = is_update and not self._dialect.sends_all_columns
        if change.letter in "dt" or self._rows.is_deleted(row):
            event = RowEvent(TRUNCATE if change.letter == "t" else DELETE, fields := self._rows.ids(row, envelope))
        else:
            event = RowEvent(_PUTS[change.letter], fields := self._rows.values(row, envelope, may_lack))
            left_out = self._left_out(change, envelope) if may_lack else []
            if not self._dialect.sends_all_columns:
                self._rows.warnings |= self._columns.warnings(change, left_out)
            event.awaits_label = self._rows.awaits_label(row)
            event.left_out = left_out + self._null_arrays(change, envelope) if is_update else []
        if is_update and isinstance(change.before, dict):
            old = self._rows.ids(change.before, envelope)
            if event.op == DELETE:  # of its old id and its new, only the old can be in the model
                fields |= {name: value for name, value in old.items() if value is not None}
            elif any(fields[name] != value for name, value in old.items()):
                event.op, event.fields = UPDATE, (fields := sided(old, fields))
        if is_update and self._dialect.has_before_image:
            fields |= self._old_ids(row, envelope, fields)
        for name in self._sequence:
            found = lookup(envelope.payload, name) if (found := lookup(row, name)) is None else found
            if found is not None:
                fields[name] = self._rows.converted(name, found, envelope.converters)
        return event

    def _old_ids(self, row: Row, envelope: Envelope, new: Row) -> Row:
        """The id in an update's before image. A part that the image lacks has not changed."""
        image = {name.removeprefix(BEFORE_IMAGE): own for name, own in row.items() if name.startswith(BEFORE_IMAGE)}
        for name, part in envelope.payload.items():
            if name not in (self._dialect.new, "metadata") and isinstance(part, dict):
                image |= part
        known = {plain_name(name): value for name, value in image.items() if value is not None}
        old = {name: known.get(plain_name(name.removeprefix("data.")), new[name]) for name in self._spec.id_names}
        return {BEFORE_IMAGE + name: value for name, value in old.items()} if known else {}

    def _left_out(self, change: Change, envelope: Envelope) -> list[str]:
        """A column comes whole, so a path into one is left out only with it."""
        if (row := change.after).keys() >= self._needed:
            return []

        def is_sent(name: str) -> bool:
            paths = (name, name.removeprefix("data."), *(head for head, _ in cuts(name)))
            is_in_row = any(path in row for path in paths)
            return is_in_row or name in self._rows.constants or self._rows.outside(name, row, envelope) is not None

        return self._layout.left_out([name for name in self._layout.fields(row) if not is_sent(name)], is_sent)

    def _null_arrays(self, change: Change, envelope: Envelope) -> list[str]:
        """The items of the arrays that may be null only because they have not changed: see `placeholders.py`."""
        names = [
            name
            for name, column in self._rows.arrays.items()
            if change.after.get(column, ()) is None and envelope.converters.get(column) is not list_with_placeholder
        ]
        if not names or change.before is not None or lookup(envelope.payload, "source.connector") != "postgresql":
            return []
        doubt = "as Debezium also sends a long array that has not changed, so the stored values are kept"
        column = self._rows.arrays[names[0]]
        cure = f"if it is ever set to null, {LOG_ALL}"
        self._rows.warn("null_array", f"{column!r} is null in some updates, {doubt}: {cure}")
        return names
