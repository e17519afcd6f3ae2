"""Reads partial versions of a row, in which a value is left out or bad, or the label is still to come.

A version is one state of a row. `--upsert` keeps what a partial one does have, since a later update may bring only the
rest. A version's array of values holds, in order: the target, the weight, the features, the hashes of the cluster and
absorbed fields, the factors of products (`a` and `b` in `a*b`), and the operands of arithmetic. The last two are kept
so that a term (a feature's formula) can be computed again when only some of its fields are sent. With `--trials_field`
the target is the share of successes, so their count is kept among the factors. NaN stands for a value that is not
known.

## Partial rows

With `--upsert`, an update keeps the stored value of a column that it leaves out, as with MySQL's
`binlog_row_image=MINIMAL`, or that holds [Debezium's placeholder](docs/reference/changes.md#debezium-and-long-values).
If no value is stored, the update is rejected, unless `--missing zero` or `--default_value` supplies an absent column.
Partial updates must arrive in order: if an older change arrives after a newer partial update, it is skipped as
outdated. Its values never reach the stored row, and the run warns.

A null is a value, and replaces the stored one. In CSV and Parquet an empty field is a null, so only JSON and envelopes
can leave a column out. An event with no operation, or with `upsert` or `replace`, is a whole row.

Updates from Debezium and AWS DMS count as whole rows too. A column that they lack is missing, and does not keep its
stored value. So after a column of the model is renamed, their updates are rejected.

Maxwell, Canal and GoldenGate can send partial rows, so a renamed column looks unchanged, and **keeps its outdated
value**. The run warns if an update lacks a column of the model, and either has a column that earlier inserts lacked or
looks like a whole row. With Maxwell and Canal, it looks whole if it has an old value other than the id's. With
GoldenGate, it looks whole if it repeats a value that has not changed.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Collection, Mapping, Sequence

import msgspec
import numpy as np
import pyarrow.compute as pc

from sketchfit._base.weighted import Floats
from sketchfit._events.batch import Rejection
from sketchfit._events.rows import group_column, targets_of, times_of, weights_of
from sketchfit._events.spec import EventSpec, fields_in, weight_name
from sketchfit._events.trials import shares_of
from sketchfit._terms.arithmetic import Computed, computed_in
from sketchfit._terms.column_fields import ColumnFields
from sketchfit._terms.factors import TermFactor
from sketchfit._terms.sources import Read
from sketchfit._values.columns import Columns, from_records
from sketchfit._values.faults import Faults, Mask
from sketchfit._values.ids import read_keys

AWAITED = np.inf
"""The placeholder target of a table's row whose label is still null."""
_MISSING = np.inf  # a factor that the row lacks, unlike NaN for one that is bad or not known


class PartialRow(msgspec.Struct, omit_defaults=True):
    """What a partial version holds beside its values. Only `key` and `code` are stored."""

    key: list[str | None]
    """The value of each key field, or None where it is not known."""
    code: str | None = None
    """The rejection code, such as `missing_value`, if the version has been rejected."""
    time: int | None = None
    left_out: tuple[str, ...] = ()
    rejection: Rejection | None = None
    """The rejection to report if no earlier version has the values that were left out."""


class ValueLayout:
    """The layout of a version's array of values, with the methods that read it and fill in its gaps."""

    def __init__(self, spec: EventSpec) -> None:
        self._spec, encoding = spec, spec.feature_encoding
        self._terms = [
            (term, slice(2 + own.start, 2 + own.stop))
            for term, own in zip(encoding.terms, encoding.slices, strict=True)
        ]
        self._groups = {name: 2 + len(encoding.names) + at for at, name in enumerate(spec.group_fields)}
        self.in_model = 2 + len(encoding.names) + len(self._groups)
        """How many of the values, from the first, go into a sketch. The target and the weight are the first two."""
        self._computed = {each.text: own for each in encoding.factors if (own := computed_in(each))}
        products = [each for term in encoding.terms if len(term.factors) > 1 for each in term.factors]
        products += [encoding.label_factor] * bool(spec.trials_field)
        distinct = {each.text: each for each in products if each.text not in self._computed}
        operands = {name: each for own in self._computed.values() for name, each in own.operands.items()}
        self._kept: list[TermFactor] = [*distinct.values(), *operands.values()]
        self._factors = {text: self.in_model + at for at, text in enumerate(distinct)}
        self._operands = {text: self.in_model + len(distinct) + at for at, text in enumerate(operands)}
        self.width = self.in_model + len(self._kept)
        others = [each for each in encoding.factors if each.text not in self._computed]
        self._only_computed = {name for own in self._computed.values() for name in own.fields}.difference(
            (name for each in others for name in each.fields),
            fields_in(spec.key_field),
            [weight_name(spec), spec.time_field, *spec.group_fields],
        )

    def fields(self, present: Collection[str]) -> list[str]:
        """The fields that a whole row has, beside its id, in an input that has the columns in `present`."""
        spec = self._spec
        named = (
            *spec.feature_encoding.label_factor.needs(present),
            *spec.feature_encoding.needs(present),
            weight_name(spec),
            spec.time_field,
            *spec.group_fields,
        )
        return [name for name in dict.fromkeys((*named, *fields_in(spec.key_field, present))) if name]

    def left_out(self, absent: Sequence[str], is_sent: Callable[[str], bool]) -> list[str]:
        """The fields that an update inherits from the stored row, given those of `fields` that are `absent`.

        For a term with arithmetic, that depends on which of the term's own fields were sent.
        """
        names = [name for name in absent if name not in self._only_computed]
        for each in self._computed.values():
            if not (sent := {*filter(is_sent, each.fields)}).issuperset(each.needs(sent)):
                names += [name for name in _names_in(each) if name not in sent]
        return list(dict.fromkeys(names))

    def factors(self, columns: Columns) -> Floats:
        """Reads the factors and operands that are stored beside the features.

        A missing one is `_MISSING`, a bad one NaN.
        """
        values = np.empty((columns.size, len(self._kept)))
        for at, factor in enumerate(self._kept):
            read, missing = factor.read(rows := ColumnFields(columns.with_own_faults(), self._spec.decimal))
            values[:, at] = np.where(
                rows.faults.mask(rows.size), np.nan, read if missing is None else np.where(missing, _MISSING, read)
            )
        return values

    def read(self, columns: Columns, left_out: Sequence[Mapping[str, bool]]) -> tuple[Floats, list[PartialRow]]:
        """Reads versions field by field, so that a bad field spoils no other.

        `left_out` has the fields that each event leaves out. Such a field maps to True if it has a default, such as 0,
        that may be used when no value is stored. The faults (reasons to reject) of other fields are added to `columns`.
        """
        spec, size, encoding = self._spec, columns.size, self._spec.feature_encoding
        values, no_adds = np.zeros((size, self.width)), np.zeros(size, np.bool_)
        unavailable = defaultdict[str, list[int]](list)
        for event, out in enumerate(left_out):
            for name in out:
                unavailable[name] += [event] * (not out[name])

        def unknown(own: Columns, *names: str) -> Mask:
            """A mask of the events in which these fields are bad or unavailable. It also passes on their faults."""
            marks = own.faults.mask(size)
            marks[[event for name in names for event in unavailable[name]]] = True
            for event, code, reason in own.faults:
                if left_out[event].keys().isdisjoint(names):
                    columns.faults.add(event, code, reason)
            return marks

        values[:, 0] = targets_of(own := columns.with_own_faults(), no_adds, spec)[0]
        values[unknown(own, *encoding.label_factor.fields), 0] = np.nan
        for term, slot in self._terms:
            term.encode(ColumnFields(own := columns.with_own_faults(), spec.decimal), values[:, slot])
            values[unknown(own, *term.fields), slot] = np.nan
        for name, place in self._groups.items():
            values[:, place] = group_column(own := columns.with_own_faults(), name, spec)
            values[unknown(own, name), place] = np.nan
        values[:, self.in_model :] = self.factors(columns)
        if weight := weight_name(spec):
            values[:, 1] = weights_of(own := columns.with_own_faults(), no_adds, spec)
            values[unknown(own, weight), 1] = np.nan
        if spec.trials_field:
            values[:, 0] = shares_of(values[:, 0], values[:, 1], spec, columns.faults)
        times: list[int | None] = [None] * size
        if (read := times_of(own := columns.with_own_faults(), spec)) is not None:
            times = [
                None if bad else time
                for time, bad in zip(read.tolist(), unknown(own, spec.time_field or ""), strict=True)
            ]
        parts = []
        for name in fields_in(spec.key_field, columns.given):
            texts = read_keys(columns[name], name, (own := columns.with_own_faults()).faults, spec.verbatim)
            parts.append(pc.if_else(unknown(own, name), None, texts).to_pylist())
        keys = map(list, zip(*parts, strict=True)) if parts else ([] for _ in range(size))
        return values, [
            PartialRow(key, None, time, tuple(out)) for key, time, out in zip(keys, times, left_out, strict=True)
        ]

    def inherit(self, values: Floats, stored: Floats, left_out: Collection[str]) -> Faults:
        """Fills in `values` from the `stored` ones, for the fields that were left out.

        Returns the faults of the terms that had to be computed again.
        """
        spec, lacks, faults = self._spec, set(left_out), Faults()
        label = spec.feature_encoding.label_factor
        for at, names in enumerate((label.fields, [weight_name(spec)])):
            if not lacks.isdisjoint(names):
                values[at] = stored[at]
        for name in lacks.intersection(self._groups):
            values[self._groups[name]] = stored[self._groups[name]]
        for place, factor in enumerate(self._kept, self.in_model):
            if not lacks.isdisjoint(factor.fields):
                values[place] = stored[place]
        if self._is_partly_sent(label, lacks):
            columns = self._operands_of(label, values)
            values[0] = targets_of(columns, np.zeros(1, np.bool_), spec)[0][0]
            values[0] = np.nan if columns.faults else values[0]
            faults.adopt(columns.faults, [0])
        if spec.trials_field and np.isfinite(successes := self._factor(label, values, faults)) and not faults:
            values[:1] = shares_of(np.array([successes]), values[1:2], spec, faults)
        for term, slot in self._terms:
            if lacks.isdisjoint(term.fields):
                continue
            if not any(lacks.isdisjoint(each.fields) or self._is_partly_sent(each, lacks) for each in term.factors):
                values[slot] = stored[slot]
                continue
            own = Faults()
            read = np.array([self._factor(factor, values, own) for factor in term.factors])[:, None]
            reads: list[Read] = [(np.nan_to_num(each, posinf=0), each == _MISSING) for each in read]
            missing = term.fill(reads, values[None, slot], own)
            if own or np.isnan(read).any() or (term.missing == "reject" and np.any(missing)):
                values[slot] = np.nan
            faults.adopt(own, [0])
        return faults

    def _is_partly_sent(self, factor: TermFactor, lacks: set[str]) -> bool:
        """Whether a factor is arithmetic, of which an update has some operands and lacks others."""
        computed = self._computed.get(factor.text)
        return bool(computed and not lacks.isdisjoint(computed.fields) and not lacks.issuperset(_names_in(computed)))

    def _factor(self, factor: TermFactor, values: Floats, faults: Faults) -> float:
        """A factor's value in a version, as `factors` gives it. Arithmetic is computed again from its operands."""
        if (computed := self._computed.get(factor.text)) is None:
            return values[self._factors[factor.text]]
        read, missing = factor.read(ColumnFields(columns := self._operands_of(factor, values)))
        faults.adopt(columns.faults, [0])
        if missing is None or not missing[0]:
            return read[0]
        return np.nan if np.isnan(values[[self._operands[name] for name in computed.operands]]).any() else _MISSING

    def _operands_of(self, factor: TermFactor, values: Floats) -> Columns:
        """The known operands of a factor's arithmetic, as the columns of one event."""
        known = {name: float(values[self._operands[name]]) for name in self._computed[factor.text].operands}
        return from_records([{name: value for name, value in known.items() if np.isfinite(value)}], known)


def _names_in(computed: Computed) -> list[str]:
    """The fields that the operands of some arithmetic come from."""
    return [name for operand in computed.operands.values() for name in operand.sources]
