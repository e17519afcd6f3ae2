"""Reads the rows of a sketch from the columns of events: ids, features, labels, weights, groups, times and keys.

A row's groups are its values of `--cluster_field` (for clustered standard errors) and `--absorb` (for fixed effects).
The `spec` says which field holds what. A bad value raises nothing: it is recorded as a fault in `columns.faults`, and
its event is rejected later. `adds` marks the add events, which add amounts to a row's values and may leave fields out.

## Add events

An `add` event adds amounts to the named features, or to a numeric label. It carries the row's id, time and key, and for
logistic loss its label. Because it lacks the old values:

- It cannot change a category, a weight, or a field that a [term](docs/reference/models.md#terms) uses.
- It is rejected with `--upsert`, `--trials_field`, `--missing indicator`, `--cluster_field` and `--absorb`.
- A large window that has one is fitted less precisely, because it can use neither its [exact
  sums](docs/explanation/method.md#exact-sums-beside-the-buckets) nor `--precise`.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from sketchfit._base.feature_names import parts_of
from sketchfit._base.messages import Message, Option
from sketchfit._events.batch import EventBatch
from sketchfit._events.spec import EventSpec, weight_name
from sketchfit._events.trials import shares_of
from sketchfit._losses import Loss, loss_kind
from sketchfit._sketch.ids import combine_ids
from sketchfit._sketch.rows import ADD, Rows, group_hashes
from sketchfit._terms.arithmetic import with_an_operand
from sketchfit._terms.column_fields import ColumnFields
from sketchfit._terms.factors import field_or_derived, twin_levels
from sketchfit._terms.sources import Fields, Read
from sketchfit._values.categories import ClassReader
from sketchfit._values.columns import Columns
from sketchfit._values.faults import Mask, Reason
from sketchfit._values.ids import read_groups, read_ids, read_keys
from sketchfit._values.numbers import read_numbers
from sketchfit._values.times import TimeReader

NO_MESSAGE_TIME = Reason("the message has no time", Message(": pass {time_field}"))


def read_rows(
    columns: Columns, events: NDArray[np.int32], signs: NDArray[np.int8], ids: NDArray[np.uint64], spec: EventSpec
) -> EventBatch:
    """Reads one row from each event. `signs` has INSERT, DELETE or ADD for each, and `events` has their numbers."""
    adds = signs == ADD
    if spec.trials_field:
        reason = Message("with {trials_field}, a row cannot be changed by an add: send an update with its new counts")
        columns.faults.add_where(adds, "bad_op", reason)
    targets, has_target = targets_of(columns, adds, spec)
    encoding = spec.feature_encoding
    encode = encoding.encode_sparse if encoding.is_sparse else encoding.encode
    features, has_feature = encode(ColumnFields(columns, spec.decimal), adds)
    columns.faults.add_where(adds & ~has_feature & ~has_target, "missing_value", "the add names no feature to change")
    if (weights := weights_of(columns, adds, spec)) is not None and spec.trials_field:
        targets = np.nan_to_num(shares_of(targets, weights, spec, columns.faults))
    rows = Rows(ids, signs, features, targets, weights, groups_of(columns, adds, spec))
    return EventBatch(rows, events, times_of(columns, spec), *keys_of(columns, spec))


def ids_of(columns: Columns, names: Sequence[str]) -> tuple[NDArray[np.uint64], Mask]:
    """Hashes the id fields into one id for each event. Also marks the events that lack any of the fields."""
    if not names:
        return np.zeros(columns.size, np.uint64), np.ones(columns.size, np.bool_)
    parts, missing = zip(*(read_ids(columns[name], name, columns.faults) for name in names), strict=True)
    return (parts[0], missing[0]) if len(names) == 1 else (combine_ids(*parts), np.any(missing, axis=0))


def groups_of(columns: Columns, adds: Mask, spec: EventSpec) -> NDArray[np.float64] | None:
    """The hashes of each row's cluster and absorbed fields, or None if the spec has neither."""
    if not spec.group_fields:
        return None
    named = Option("absorb" if spec.absorb else "cluster_field")
    columns.faults.add_where(
        adds, "bad_op", Message("with {}, a row cannot be changed by an add: send an update", named)
    )
    return np.column_stack([group_column(columns, name, spec) for name in spec.group_fields])


def group_column(columns: Columns, name: str, spec: EventSpec) -> NDArray[np.float64]:
    """Hashes one cluster or absorbed field. Its values are compared as ids are, so 17, "17" and 17.0 are equal."""
    hashes, missing = read_groups(columns[name], name, columns.faults)
    role = "cluster" if name in spec.cluster_field else "absorbed field"
    columns.faults.add_where(missing, "missing_value", f"the {role} {name!r} is missing")
    return group_hashes(hashes)


def times_of(columns: Columns, spec: EventSpec) -> NDArray[np.int64] | None:
    """Reads `--time_field` in microseconds, or returns None if the spec has none."""
    return None if spec.time_field is None else required_times(columns, spec.time_field, time_reader(spec))


def required_times(columns: Columns, name: str, reader: TimeReader) -> NDArray[np.int64]:
    """Reads a field of times, and adds a fault for each event that lacks one."""
    times, missing = reader.read(columns[name], name, columns.faults)
    columns.faults.add_where(missing, "missing_value", f"the time {name!r} is missing")
    return times


def time_reader(spec: EventSpec) -> TimeReader:
    return TimeReader(spec.time_unit, spec.time_format, spec.timezone, spec.date_timezone)


def keys_of(columns: Columns, spec: EventSpec) -> tuple[NDArray[np.int32] | None, Sequence[str]]:
    """Reads the keys, and returns each event's index into the list of distinct keys, and that list."""
    if (name := spec.key_field) is None:
        return None, ()
    column = columns[name] if name in columns.arrays else None
    if column is not None and pa.types.is_integer(column.type) and not column.null_count:
        # Only the distinct integers are turned into text.
        numbers = column.dictionary_encode()
        return numbers.indices.to_numpy(), numbers.dictionary.cast(pa.string()).to_pylist()
    keys = key_column(columns, name, spec.verbatim).fill_null("").dictionary_encode()
    return keys.indices.to_numpy(), keys.dictionary.to_pylist()


def key_column(columns: Columns, name: str, verbatim: bool) -> pa.Array:
    """Reads the keys as text. `verbatim` keeps `1.0` apart from `1`.

    The values of several fields are joined by commas, and any comma or backslash within them is escaped.
    """
    if not (parts := parts_of(name, ",")) or name in columns.given:
        return read_keys(columns[name], name, columns.faults, verbatim)
    texts = (read_keys(columns[part], part, columns.faults, verbatim) for part in parts)
    return pc.binary_join_element_wise(*(pc.replace_substring_regex(each, r"([\\,])", r"\\\1") for each in texts), ",")


def without_unused_keys(batch: EventBatch) -> EventBatch:
    """Drops the keys that no row of the batch has, and renumbers the others."""
    if batch.key_codes is None:
        return batch
    used = np.bincount(batch.key_codes, minlength=len(batch.keys)) > 0
    renumbered = (np.cumsum(used) - 1).astype(np.int32)
    return replace(
        batch, key_codes=renumbered[batch.key_codes], keys=[batch.keys[k] for k in np.flatnonzero(used).tolist()]
    )


def targets_of(columns: Columns, adds: Mask, spec: EventSpec) -> tuple[NDArray[np.float64], Mask]:
    """Reads the labels. Also marks the events that give a numeric label, which an add can change."""
    name, faults, label = spec.label, columns.faults, spec.feature_encoding.label_factor
    rows, named = ColumnFields(columns, spec.decimal), tuple(filter(None, (spec.positive, spec.negative)))
    # A 32-bit float stores 0.3 as 0.30000001192092896, its "twin". That must still match `--positive 0.3`.
    twins = twin_levels(label, named, spec.feature_encoding.reading.bits_in(label.fields), rows)
    classes = ClassReader(spec.positive, spec.negative, twins)

    def derived_classes(rows: Fields) -> Read:
        """The classes of a label that is computed from other fields, such as `delay>15`."""
        values, missing = label.read(rows)
        return classes.read(pa.array(values, mask=missing), name, faults)

    if not spec.logistic:
        targets, missing = label.read(rows)
    elif len(label.fields) == 1:
        targets, missing = classes.read(columns[name], name, faults)
    else:
        targets, missing = field_or_derived(
            classes.read(columns[name], name, faults) if rows.has(name) else None, rows, derived_classes
        )
    given = ~adds if missing is None else ~(adds | missing)
    if spec.loss and (loss := loss_kind(spec.loss)).targets != Loss.targets and not loss.predicts_probability:
        for row in np.flatnonzero(given & ~loss.is_valid(targets)).tolist():
            reason = f"{name!r} is {targets[row]:g}, and {spec.loss} loss needs a label that is {loss.targets}"
            faults.add(row, "outside_domain", reason)
    if len(label.fields) > 1 and not spec.logistic and name not in columns.given:
        reason = f"an add cannot change what {name!r} is made of: send an update"
        changing = adds if missing is None or not adds.any() else adds & (~missing | with_an_operand(label, rows))
        faults.add_where(changing, "bad_op", reason)
    if missing is None:
        return targets, np.full(columns.size, not spec.logistic)
    reason = f"the label {name!r} is missing" + "".join(f", and {each.reason}" for each in label.doubts.values())
    faults.add_where(missing if spec.logistic else missing & ~adds, "missing_value", reason)
    return targets, ~missing & (not spec.logistic)


def weights_of(columns: Columns, adds: Mask, spec: EventSpec) -> NDArray[np.float64] | None:
    """Reads each row's weight or number of trials. Returns None if the spec has neither."""
    name, faults, role = weight_name(spec), columns.faults, "number of trials" if spec.trials_field else "weight"
    if name is None:
        return None
    weights, missing = read_numbers(columns[name], name, faults, spec.decimal)
    if missing is not None:
        faults.add_where(missing & ~adds, "missing_value", f"the {role} {name!r} is missing")
    faults.add_where(weights < 0, "out_of_range", f"the {role} {name!r} is negative")
    if spec.trials_field:
        faults.add_where(weights % 1 != 0, "outside_domain", f"the {role} {name!r} is not a whole number")
    faults.add_where(adds & (weights != 0), "bad_op", f"an add cannot carry the weight {name!r}: send an update")
    return weights
