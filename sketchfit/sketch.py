"""The sketch, for a notebook: rows go in by name or as arrays, and a `Snapshot` comes out."""

from __future__ import annotations

import copy
import inspect
import json
import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa

from sketchfit._base.arguments import OF_EVENTS, as_arguments
from sketchfit._base.errors import InputError
from sketchfit._base.storage import split_path
from sketchfit._events.assemble import Parsed, assemble
from sketchfit._events.columns import Columns
from sketchfit._events.origins import RecordOrigin
from sketchfit._events.spec import DEFAULT_ID, EventSpec, shape_for
from sketchfit._events.values.text import column_of
from sketchfit._regression.model import fit_sketch
from sketchfit._regression.options import FitOptions
from sketchfit._sketch import sketch as core
from sketchfit._sketch.rows import Rows
from sketchfit._sketch.storage import read_sketch, to_avro
from sketchfit._snapshots.document import snapshot_document
from sketchfit._snapshots.layout import SKETCH
from sketchfit.features import as_matrix, by_name, encoding_of, is_array, named_columns
from sketchfit.snapshot import Snapshot


class Sketch:
    """A sketch to which you add rows yourself, and from which you can take them out again. It starts empty.

    With the same arguments and rows, it equals the sketch that the command stores, bit for bit.

    Args:
        features: The names of the numeric columns.
        label: The name of the column to predict.
        logistic: True for logistic loss. With False, the sketch serves squared loss, l1 loss and every quantile.

    The other arguments are the command's options of the same names.

    Example:
        >>> sketch = Sketch(["x"], logistic=False)
        >>> sketch.insert([{"id": n, "x": n, "y": 2 * n} for n in range(10)])
        >>> sketch.delete({"id": 0, "x": 0, "y": 0})
        >>> sketch.rows, round(sketch.fit().coefficients["x"], 6)
        (9, 2.0)
    """

    def __init__(
        self,
        features: Sequence[str],
        label: str = "y",
        *,
        logistic: bool = True,
        id_field: str | Sequence[str] = (),
        weight_field: str | None = None,
        positive: str | None = None,
        missing: str = "reject",
        categorical: Mapping[str, Sequence[str]] | None = None,
        hashed: Mapping[str, int] | None = None,
        buckets: int | None = None,
        copies: int = 3,
        seed: int = 0,
    ) -> None:
        self._spec = spec = EventSpec(
            label=label,
            features=features,
            logistic=logistic,
            id_field=id_field,
            weight_field=weight_field,
            positive=positive,
            missing=missing,
            categorical=categorical or (),
            hashed=hashed or (),
            op_field="",
        )
        self._sums = core.Sketch(shape_for(spec, buckets=buckets, copies=copies, seed=seed))

    def insert(self, rows: Any, labels: Any = None, ids: Any = None) -> None:
        """Adds all of the rows or, if one is invalid, none.

        Args:
            rows: A dict, a list of dicts, a DataFrame, an Arrow table, or an array with a column for each feature.
            labels: One for each row, if the rows do not hold them.
            ids: Likewise: integers or strings, such as a DataFrame's index. No two rows may share one.
        """
        self._sums.apply(self._decode(rows, labels, ids))

    def delete(self, rows: Any, labels: Any = None, ids: Any = None) -> None:
        """Takes rows out, given with the values and ids that they were inserted with."""
        inserts = self._decode(rows, labels, ids)
        self._sums.apply(replace(inserts, signs=-inserts.signs))

    def fit(self, loss: str | None = None, **options: Any) -> Snapshot:
        """Fits a model to the rows. `options` are those of the command, such as `quantile=0.9` or `l2=0.1`."""
        shape = self._sums.shape
        usual = "logistic" if shape.logistic else "l1" if options.get("quantile") is None else "quantile"
        model = fit_sketch(self._sums, FitOptions(loss or usual, **options))
        return Snapshot(snapshot_document(model, shape, None, None))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Writes a file like `sketch.avro`, with no key and no window."""
        folder, name = split_path(os.fspath(path))
        folder.write(name, to_avro(self._sums, {"key": None, "window": None, "final": True}))

    @staticmethod
    def load(path: str | os.PathLike[str], *, id_field: str | Sequence[str] = ()) -> Sketch:
        """Reads a sketch's file, or the one in a snapshot's folder. `id_field` is for rows that are yet to come."""
        path = os.path.expanduser(path)
        sums, _ = read_sketch(path if path.endswith(".avro") or os.path.isfile(path) else f"{path}/{SKETCH}")
        shape = sums.shape
        stored = encoding_of(json.loads(shape.encoding or "null"), shape.features)
        empty = Sketch(
            stored.columns,
            stored.label,
            logistic=shape.logistic,
            id_field=id_field,
            weight_field=stored.weight or ("weight" if shape.weighted else None),
            positive=stored.positive,
            missing=stored.missing,
            categorical=stored.levels,
            hashed=stored.widths,
        )
        empty._spec = replace(empty._spec, verbatim=not stored.by_value)
        return empty._holding(sums)

    @property
    def rows(self) -> int:
        """The number of rows inserted, less the number deleted."""
        return self._sums.rows

    @property
    def digest(self) -> str:
        """A hash of the contents. Two sketches of the same rows have the same digest."""
        return self._sums.digest

    def __add__(self, other: Sketch) -> Sketch:
        return self._holding(self._sums + other._sums) if isinstance(other, Sketch) else NotImplemented

    def __radd__(self, other: int) -> Sketch:
        """Lets `sum` start from its 0."""
        return self._holding(self._sums.copy()) if other == 0 else NotImplemented

    def __sub__(self, other: Sketch) -> Sketch:
        return self._holding(self._sums - other._sums) if isinstance(other, Sketch) else NotImplemented

    def __eq__(self, other: object) -> bool:
        return self._sums == other._sums if isinstance(other, Sketch) else NotImplemented

    def __repr__(self) -> str:
        return repr(self._sums)

    def _holding(self, sums: core.Sketch) -> Sketch:
        sketch = copy.copy(self)
        sketch._sums = sums
        return sketch

    def _decode(self, rows: Any, labels: Any, ids: Any) -> Rows:
        spec = self._spec
        names, id_names = spec.feature_encoding.columns, spec.id_names or (DEFAULT_ID,)
        if is_array(rows := by_name(rows, spec.feature_encoding)):
            matrix = as_matrix(rows, names)
            arrays = [pa.array(column, from_pandas=True) for column in matrix.T]
            columns = Columns(len(matrix), dict(zip(names, arrays, strict=True)))
        else:
            columns = named_columns(rows, spec.feature_encoding, spec.row_fields)
        if ids is not None and len(id_names) > 1:
            raise InputError("ids of several fields must be columns of the rows")
        for name, argument, values in ((spec.label, "labels", labels), (id_names[0], "ids", ids)):
            if values is not None:
                values = values.tolist() if hasattr(values, "tolist") else values
                values = [values] if np.isscalar(values) else list(values)
                if len(values) != columns.size:
                    raise InputError(f"there are {columns.size} rows and {len(values)} {argument}")
                columns.arrays[name] = column_of(values, name, columns.faults)
            elif name not in columns.arrays and columns.size:
                raise InputError(f"the rows have no column {name!r}: pass {argument}=")
        decoded = assemble(Parsed(columns, RecordOrigin("rows", range(columns.size))), spec)
        for bad in decoded.rejections:  # there is no rejected/ folder to take it
            reason = as_arguments(bad.reason, OF_EVENTS, known=inspect.signature(Sketch).parameters)
            raise InputError(f"row {bad.event} (counting from 0): {reason}")
        return decoded.batch.rows
