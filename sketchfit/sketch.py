"""The public `Sketch`, for notebooks and scripts: rows go in by name or as arrays, and a `Snapshot` comes out.

The class wraps a `WindowSum` (its "sums"), which holds the sketch's contents, and an `EventSpec` (its "spec"), which
says how rows are read. A `Shape` is the features and sizes of a sketch. A pilot is an earlier model of similar data,
which tells a large sketch which rows to sample.
"""

from __future__ import annotations

import copy
import hashlib
import inspect
import json
import os
import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa

from sketchfit._base.errors import InputError, ModelWarning
from sketchfit._base.keywords import arguments_of, belonging_to, checks_keywords, require_known
from sketchfit._base.messages import counted, for_python
from sketchfit._base.storage import Folder, split_path
from sketchfit._events.inspection import SAMPLE_RECORDS, has_open_reading, with_first_rows
from sketchfit._events.origins import RecordOrigin
from sketchfit._events.own_ids import IdLedger, own_ids
from sketchfit._events.parsed import Parsed
from sketchfit._events.spec import DEFAULT_ID, EventSpec, shape_for, spec_with
from sketchfit._input.assemble import assemble
from sketchfit._losses import LOSSES
from sketchfit._pilots.given import in_order_of, require_alike
from sketchfit._regression.model import analyse
from sketchfit._regression.options import FitOptions, revised, usual_options
from sketchfit._regression.pilots import pilot_of
from sketchfit._sketch.pilot import Pilot
from sketchfit._sketch.rows import Rows
from sketchfit._sketch.shape import Shape
from sketchfit._sketch.storage import to_avro
from sketchfit._sketch.window_sum import WindowSum
from sketchfit._snapshots.document import about_sketch, gap_warnings, reading_of, with_reading
from sketchfit._snapshots.layout import SKETCH
from sketchfit._snapshots.releases import least_file_format, least_format_of_terms
from sketchfit._snapshots.run_record import read_settings
from sketchfit._snapshots.stored_sum import StoredSum, fitted
from sketchfit._terms.reading import TermReading
from sketchfit._values.categories import levels_in, spelt_levels
from sketchfit._values.columns import Columns
from sketchfit._values.paths import leaves
from sketchfit._values.spelling import UNLISTED
from sketchfit._values.text import column_of
from sketchfit.features import as_matrix, by_name, encoding_of, is_array, named_columns
from sketchfit.snapshot import Snapshot

_LOSS_IMPLIED_BY = {"quantile": "quantile", "power": "tweedie"}
# The advice for someone who passes one of these options of the command.
_FOR_PRECISION = dict.fromkeys(
    ("precise", "passes"), "for a precise fit, insert the rows again into a second `Sketch(..., pilot=first)`"
)


@dataclass(frozen=True, repr=False)
class Guidance:
    """A pilot as `Sketch.as_pilot` returns it, with the shape of the sketch that it was fitted on."""

    pilot: Pilot
    shape: Shape

    def __repr__(self) -> str:
        return f"<Pilot from {self.pilot.name}>"


@checks_keywords(belonging_to(FitOptions, "Sketch.fit") | _FOR_PRECISION)
class Sketch:
    """A compact summary of rows, from which a regression can be fitted. It starts empty.

    You insert and delete rows yourself, and can add and subtract sketches with `+` and `-`. A small sketch stores its
    rows, and its fit is exact. With the same arguments and rows, it equals the sketch that the command stores, bit for
    bit.

    Unlike the command `merge`, `+` and `-` ignore windows, and do not check whether the sketches overlap.

    Rows without ids get ids that are hashed from their values and from all earlier rows, so a script that is run again
    gives the same digest. Two sketches that begin with equal rows thus give them equal ids, and `+` gives one side new
    ones, so that all rows count. To be able to do that, a sketch remembers up to 32 MB of the rows that were inserted
    while it was small, and a small sketch's file stores them too. Beyond that limit, and in `merge`, such rows keep
    their equal ids, and the fit warns of `duplicate_ids`.

    Args:
        features: The numeric columns, or terms such as `log(price)`. Any collection of names will do, such as a
            DataFrame's `columns`.
        label: The name of the column to predict.
        logistic: True for logistic loss. With False, the sketch serves squared loss, l1 loss and every quantile.
        loss: The default loss of `fit`, such as "squared". Giving it also sets `logistic`.
        categorical: A dict from each categorical column to its levels, baseline first, or just a list of columns.
            With a list, the first `insert` sets the levels: those of the column's categorical type, or else its
            values, most common first.
        pilot: Another `Sketch` of the same or similar rows, or the result of its `as_pilot`. Its model tells this
            sketch which rows matter most, which makes a large sketch's fit about as precise as one on all rows.
            Squared loss needs none.
        robust_errors: Whether `fit` gives robust standard errors. A large sketch keeps extra sums for them.

    The other arguments are the command's options of the same names.

    Example:
        >>> sketch = Sketch(["x"], logistic=False)
        >>> sketch.insert([{"id": n, "x": n, "y": 2 * n} for n in range(10)])
        >>> sketch.delete({"id": 0, "x": 0, "y": 0})
        >>> sketch.rows, round(sketch.fit().coefficients["x"], 6)
        (9, 2.0)
    """

    _ledger = IdLedger()  # the batches of rows that were given generated ids, so that a sum can keep those distinct

    def __init__(
        self,
        features: Iterable[str],
        label: str = "y",
        *,
        logistic: bool = True,
        loss: str | None = None,
        id_field: str | Sequence[str] = (),
        weight_field: str | None = None,
        trials_field: str | None = None,
        exposure_field: str | None = None,
        offset_field: str | None = None,
        cluster_field: str | Sequence[str] = (),
        absorb: str | Sequence[str] = (),
        robust_errors: bool = False,
        timezone: str = "UTC",
        positive: str | None = None,
        negative: str | None = None,
        missing: str = "reject",
        categorical: Mapping[str, Iterable[Any]] | Iterable[str] | None = None,
        hashed: Mapping[str, int] | None = None,
        buckets: int | None = None,
        copies: int = 3,
        seed: int = 0,
        pilot: Sketch | Guidance | None = None,
    ) -> None:
        if loss is not None:
            if loss not in LOSSES or (LOSSES[loss].has_classes and not logistic):
                raise InputError(f"loss must be one of {', '.join(LOSSES)}, and agree with `logistic`, not {loss!r}")
            logistic = LOSSES[loss].has_classes
        if not isinstance(pilot := pilot.as_pilot() if isinstance(pilot, Sketch) else pilot, Guidance | None):
            raise InputError(f"pilot must be a Sketch, or what its as_pilot() gives, not a {type(pilot).__name__}")
        listed = categorical if isinstance(categorical, Mapping) else dict.fromkeys(_listed(categorical))
        # The categorical columns whose levels the first insert will set.
        self._unlisted = [name for name, levels in listed.items() if levels is None]
        self._spec = EventSpec(
            label=label,
            features=_listed(features),
            logistic=logistic,
            id_field=_listed(id_field),
            weight_field=weight_field,
            trials_field=trials_field,
            loss=loss,
            exposure_field=exposure_field,
            offset_field=offset_field,
            cluster_field=_listed(cluster_field),
            absorb=_listed(absorb),
            timezone=timezone,
            positive=positive,
            negative=negative,
            missing=missing,
            categorical={name: UNLISTED if own is None else spelt_levels(own) for name, own in listed.items()},
            hashed=hashed or (),
            op_field="",
            _reading=TermReading(),
        )
        _warn(self._spec.feature_encoding.advice_on_terms())
        self._options: dict[str, Any] | None = {"loss": loss} if loss else None
        self._sizes = {"buckets": buckets, "copies": copies, "seed": seed, "robust_errors": robust_errors}
        self._pilot, self._history = pilot, b""  # the history is a hash of the rows that were inserted without ids
        # The contents. Most methods read them through `_sums`, which first checks that all levels are known.
        self._made = self._empty_sums(self._spec, None if self._unlisted else pilot)

    def insert(self, rows: Any, labels: Any = None, ids: Any = None) -> None:
        """Adds rows to the sketch. If one is invalid, raises `InputError` and adds none.

        Args:
            rows: A dict, a list of dicts, a DataFrame, an Arrow table, or an array. Named tuples and dataclasses are
                read like dicts, by name. An array has a column for each of the `features` in order, then for any other
                categorical or hashed column, and then for any exposure or offset. A named tuple that lacks one of the
                names is read as an array.
            labels: The value to predict for each row, if the rows have no `label` column.
            ids: A unique integer or string for each row, such as a DataFrame's index, if the rows have no id column.
                Rows without ids get generated ones, and cannot be deleted.
        """
        is_first = not self.rows and has_open_reading(self._spec)
        spec = self._spec_for_first_rows(rows) if is_first else self._spec
        spec = self._with_levels(rows, spec) if self._unlisted else spec
        inserts, has_ids = self._decode(rows, labels, ids, spec, needs_ids=False)
        if not len(inserts) and not self._unlisted:
            return
        _warn(spec.feature_encoding.advice_on_names() if is_first else ())
        if self._unlisted:
            self._made, self._unlisted = self._empty_sums(spec, self._pilot), []
        self._spec = spec
        if has_ids:
            self._sums.apply(inserts)
        else:
            self._insert_with_own_ids(inserts)

    def delete(self, rows: Any, labels: Any = None, ids: Any = None) -> None:
        """Removes rows. Pass them as to `insert`, with the same values and ids that they were inserted with."""
        sums, (inserts, _) = self._sums, self._decode(rows, labels, ids, self._spec, needs_ids=True)
        sums.apply(replace(inserts, signs=-inserts.signs))

    def fit(self, loss: str | None = None, **options: Any) -> Snapshot:
        """Fits a model to the rows, and returns it as a `Snapshot`.

        A loaded sketch keeps its run's options, except those that you pass. Passing a `loss`, a `quantile` or a
        `power` discards all of the run's options.

        Args:
            loss: The loss to minimise. The default is the sketch's own `loss`, or else logistic loss, or l1 loss if
                `logistic` is False.
            options: The command's options for a fit, such as `quantile=0.9` or `l2=0.1`.
        """
        document = fitted(self._sums, self._fit_options("fit", loss, options), None, None)
        return Snapshot(with_reading(document, self._spec.feature_encoding.reading))

    def as_pilot(self, loss: str | None = None, *, same_rows: bool = False, **options: Any) -> Guidance:
        """Fits a model as `fit` does, and returns it in the form that the `pilot` of other sketches takes.

        Args:
            same_rows: Whether the other sketches will get the same rows as this one. For l1 and quantile loss, that
                allows more precision.
        """
        analysis = analyse(self._sums, self._fit_options("as_pilot", loss, options))
        if (pilot := pilot_of(analysis, f"a sketch of {counted(self.rows, 'row')}", same_rows)) is None:
            raise InputError(f"{self!r} cannot be a pilot, because it has no model ({analysis.model.status})")
        return Guidance(pilot, self._sums.shape)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Writes the sketch to a file in the format of `sketch.avro`, with no key and no window.

        `load` reads it back.
        """
        (folder, name), counts = split_path(os.fspath(path)), self._sums.counts
        known: dict[str, Any] = {"final": True, "options": self._options, "rejected": counts.rejected}
        known |= {"warnings": gap_warnings(counts.gaps), "reading": self._spec.feature_encoding.stored_reading}
        about = about_sketch(known) | {"negative": self._spec.negative}
        if self._ledger.batches and not self._sums.has_buckets:
            about["own_ids"] = self._ledger.stored()
        encoding = self._spec.feature_encoding
        least = least_file_format(encoding, least_format_of_terms(encoding))
        folder.write(name, to_avro(self._sums, about, least))

    @staticmethod
    def load(
        path: str | os.PathLike[str], *, id_field: str | Sequence[str] = (), negative: str | None = None
    ) -> Sketch:
        """Reads a `Sketch` that `save` or a run with `--save_sketch` wrote.

        Args:
            path: The sketch's file, or the snapshot's folder that holds it.
            id_field: The id column or columns of the rows that you will insert or delete.
            negative: The label of the negative class in those rows. The default is the run's, if the sketch is still
                in that run's folder.
        """
        path = os.path.expanduser(path)
        stored, sums = StoredSum.open(path if path.endswith(".avro") or os.path.isfile(path) else f"{path}/{SKETCH}")
        encoding = encoding_of(json.loads(sums.shape.encoding or "null"), sums.shape.features, reading_of(stored.about))
        if negative is None and encoding.positive is not None:
            negative = ((read_settings(Folder(stored.run)) or {}) | stored.about).get("negative")
        options, empty = stored.about.get("options"), Sketch(["x"])
        empty._options = options
        empty._spec = spec_with(
            encoding,
            logistic=sums.shape.logistic,
            loss=options and options.get("loss"),
            id_field=_listed(id_field),
            weight_field=encoding.weight or ("weight" if sums.shape.weighted and not encoding.trials else None),
            cluster_field=sums.shape.cluster_field,
            absorb=sums.shape.absorb,
            op_field="",
            negative=negative,
        )
        if "own_ids" in stored.about and (kept := sums.kept_changes()):
            empty._ledger = IdLedger.from_stored(stored.about["own_ids"], kept)
        return empty._with_sums(sums)

    @property
    def rows(self) -> int:
        """The number of rows inserted, minus the number deleted."""
        return self._made.rows

    @property
    def digest(self) -> str:
        """A hash of the contents. Two sketches of the same rows have the same digest."""
        return self._sums.digest

    def __add__(self, other: Sketch) -> Sketch:
        return self._combined(other, 1) if isinstance(other, Sketch) else NotImplemented

    def __radd__(self, other: int) -> Sketch:
        """Lets `sum` start from its 0."""
        return self._with_sums(self._sums.copy()) if other == 0 else NotImplemented

    def __sub__(self, other: Sketch) -> Sketch:
        return self._combined(other, -1) if isinstance(other, Sketch) else NotImplemented

    def __eq__(self, other: object) -> bool:
        return self._sums == other._sums if isinstance(other, Sketch) else NotImplemented

    def __repr__(self) -> str:
        return "<Sketch that awaits its first rows>" if self._unlisted else repr(self._sums)

    @property
    def _sums(self) -> WindowSum:
        """The sketch's contents. Raises `InputError` while some category's levels are still unknown."""
        if self._unlisted:
            raise InputError(f"the levels of {self._unlisted[0]!r} are not known yet: insert rows first, or list them")
        return self._made

    def _empty_sums(self, spec: EventSpec, pilot: Guidance | None) -> WindowSum:
        """Makes the contents of an empty sketch, which will sample its rows by the `pilot` if there is one."""
        sums = WindowSum(shape_for(spec, **self._sizes))
        if pilot:
            require_alike(pilot.shape, sums.shape, "pilot", "this sketch")
            sums.follow([in_order_of(sums.shape, pilot.pilot, pilot.shape)])
        return sums

    def _spec_for_first_rows(self, rows: Any) -> EventSpec:
        """The spec, completed with two facts from the first rows that are inserted.

        They are whether a text such as `a-b` is a column or a formula, and which columns are 16- or 32-bit floats.
        """
        columns = self._columns(rows, self._spec, is_checked=False)
        return with_first_rows(self._spec, columns, _column_names(by_name(rows, self._spec.feature_encoding)))

    def _with_levels(self, rows: Any, spec: EventSpec) -> EventSpec:
        """The spec with the levels that these rows have, for each category whose levels were not listed."""
        columns = self._columns(rows, spec)
        found = {name: levels_in(rows, name, columns[name]) for name in self._unlisted}
        return replace(spec, categorical=dict(spec.categorical) | found)

    def _fit_options(self, call: str, loss: str | None, options: Mapping[str, Any]) -> FitOptions:
        """Combines the sketch's own options with those that were passed to the method named `call`."""
        require_known(f"Sketch.{call}", options, arguments_of(FitOptions), belonging_to(Sketch) | _FOR_PRECISION)
        loss = loss or next((own for name, own in _LOSS_IMPLIED_BY.items() if options.get(name) is not None), None)
        if options.get("shrink_keys"):
            raise InputError("`shrink_keys` needs the sketches of all keys: use `FitModels`, or the command `merge`")
        usual = (self._options or usual_options(self._sums.shape)) | {"shrink_keys": False}
        is_robust = {"robust_errors": True} if self._sums.shape.robust_errors else {}
        return revised(is_robust | ({"loss": loss} if loss else usual), options)

    def _combined(self, other: Sketch, sign: int) -> Sketch:
        """The sum of two sketches, or with sign -1 their difference."""
        ledger, moves = self._ledger.plus(other._ledger, sign)
        _renumber(sums := self._sums + other._sums if sign > 0 else self._sums - other._sums, moves)
        sketch = self._with_sums(sums)
        sketch._ledger = ledger
        if not self.rows and other.rows:  # `other` already knows whether a text such as `a-b` is a column or a formula
            sketch._spec = replace(self._spec, _reading=other._spec.feature_encoding.reading)
        return sketch

    def _with_sums(self, sums: WindowSum) -> Sketch:
        """A sketch with this one's settings and these contents."""
        sketch = copy.copy(self)
        sketch._made, sketch._history = sums, b""
        return sketch

    @staticmethod
    def _columns(rows: Any, spec: EventSpec, is_checked: bool = True) -> Columns:
        """Reads the fields that the spec needs from the caller's rows, in any of the forms that `insert` takes."""
        encoding = spec.feature_encoding
        names = [*encoding.columns, *filter(None, (encoding.exposure, encoding.offset))]
        if not is_array(rows := by_name(rows, spec.feature_encoding)):
            return named_columns(rows, spec.feature_encoding, spec.row_fields, is_checked)
        matrix = as_matrix(rows, names)
        matrix = matrix.astype(np.float16) if getattr(rows, "dtype", None) == np.float16 else matrix
        arrays = [pa.array(column, from_pandas=True) for column in matrix.T]
        return Columns(len(matrix), dict(zip(names, arrays, strict=True)))

    def _decode(self, rows: Any, labels: Any, ids: Any, spec: EventSpec, needs_ids: bool) -> tuple[Rows, bool]:
        """Validates and encodes the caller's rows as inserts. Also returns whether they came with ids."""
        columns, id_names = self._columns(rows, spec), spec.id_names or (DEFAULT_ID,)
        label = spec.feature_encoding.label_factor
        if has_none := not needs_ids and ids is None and id_names[0] not in columns.arrays and not any(spec.id_field):
            ids = np.arange(columns.size)
        if ids is not None and len(id_names) > 1:
            raise InputError("with several id fields, pass them as columns of the rows, and not as ids=")
        for name, argument, values in ((spec.label, "labels", labels), (id_names[0], "ids", ids)):
            if values is not None:
                values = values.tolist() if hasattr(values, "tolist") else values
                values = [values] if np.isscalar(values) else list(values)
                if len(values) != columns.size:
                    given = counted(len(values), argument.removesuffix("s"))
                    raise InputError(f"got {counted(columns.size, 'row')} and {given}: pass one for each row")
                columns.arrays[name] = column_of(values, name, columns.faults)
            elif columns.size and columns.arrays.keys().isdisjoint(label.fields if argument == "labels" else [name]):
                raise InputError(f"the rows have no column {name!r}: pass {argument}=")
        decoded = assemble(Parsed(columns, RecordOrigin("rows", range(columns.size))), spec)
        for bad in decoded.rejections:  # there is no rejected/ folder to take it
            reason = for_python(bad.reason, known=inspect.signature(Sketch).parameters)
            raise InputError(f"row {bad.event} (counting from 0): {reason}")
        return decoded.batch.rows, not has_none

    def _insert_with_own_ids(self, rows: Rows) -> None:
        """Inserts rows that came without ids, under ids that are derived from the rows inserted so far."""
        history = hashlib.sha256(self._history or (self._made.digest.encode() if self.rows else b""))
        for values in (rows.features, rows.targets, rows.weights, rows.groups):
            history.update(b"" if values is None else values.tobytes())
        self._sums.apply(rows := replace(rows, ids=own_ids(history.hexdigest(), len(rows))))
        self._history = history.digest()
        if not self._made.has_buckets:  # only a small sketch remembers its rows, since a large one must not grow
            self._ledger, moves = self._ledger.plus(IdLedger.of(history.hexdigest(), rows), 1)
            _renumber(self._made, moves)


def _renumber(sums: WindowSum, moves: Sequence[Rows]) -> None:
    """Applies the changes that give rows other generated ids.

    It subtracts a sketch of the opposite changes, so that a small sketch does not keep the rows under their old ids.
    """
    step = sums.shape.most_kept  # subtracting a large sketch would make `sums` lose its pilot
    for rows in (whole[start : start + step] for whole in moves for start in range(0, len(whole), step)):
        opposite = WindowSum(sums.shape)
        opposite.apply(replace(rows, signs=-rows.signs))
        sums -= opposite


def _column_names(rows: Any) -> list[str]:
    """The names of a table's columns, or of the fields in the first few dicts."""
    if isinstance(rows, Mapping | list | tuple):
        records = [rows] if isinstance(rows, Mapping) else rows[:SAMPLE_RECORDS]
        return [name for record in records if isinstance(record, Mapping) for name, _ in leaves(record)]
    return _listed(getattr(rows, "column_names", None) or getattr(rows, "columns", None))


def _warn(messages: Iterable[str]) -> None:
    for message in messages:
        warnings.warn(message, ModelWarning, stacklevel=3)


def _listed(names: Any) -> list[Any]:
    """A list of names, from one name or from any collection of them, such as a DataFrame's columns."""
    return [names] if isinstance(names, str) else [] if names is None else [*map(str, names)]
