"""Turns snapshots into a table with one row for each."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

from sketchfit.snapshot import Snapshot

ABOUT = ("key", "start", "end", "status", "final", "rows", "exact", "warnings")
"""The columns that come before the coefficients."""
ERRORS = ("standard_errors", "sketch_errors")


def to_frame(snapshots: Iterable[Snapshot], *, errors: bool = False) -> Any:
    """Returns a pandas DataFrame with a row for each snapshot and a column for each coefficient.

    It needs pandas. The columns are those of `show --format csv`, without `amended`, `rejected`, `sketch_error_ratio`
    and `shrinkage`. A feature with the name of another column, such as `rows`, becomes `coefficients.rows`.

    Args:
        snapshots: A `SnapshotFolder`, or any snapshots.
        errors: Whether to add columns for each coefficient's standard error and sketch error. The sketch error is how
            far the coefficient may be from that of a fit on all rows.

    Example:
        >>> to_frame(SnapshotFolder("output"))["rows"].tolist()[:2]
        [1616, 12075]
    """
    import pandas as pd

    columns, rows = tabulate(snapshots, errors)
    frame = pd.DataFrame(rows, columns=columns).astype(dict.fromkeys(columns[len(ABOUT) :], float))
    return frame.assign(**{name: pd.to_datetime(frame[name], utc=True, format="ISO8601") for name in ("start", "end")})


def tabulate(snapshots: Iterable[Snapshot], errors: bool) -> tuple[list[str], list[list[Any]]]:
    """The table that `to_frame` makes, as the columns' names and rows of JSON values."""
    records = [_record(snapshot, errors) for snapshot in snapshots]
    columns = list(dict.fromkeys([*ABOUT, "intercept", *(name for record in records for name in record)]))
    return columns, [[record.get(name) for name in columns] for record in records]


def model_terms(snapshot: Snapshot) -> dict[str, float | None]:
    """A snapshot's intercept and coefficients, by their columns' names."""
    return terms({"intercept": snapshot.intercept, "coefficients": snapshot.coefficients})


def terms(fields: Mapping[str, Any] | None) -> dict[str, float | None]:
    """The intercept and coefficients in a snapshot's fields, or in its `standard_errors` or `sketch_errors`.

    The keys are the names of the table's columns.
    """
    if fields is None or fields["coefficients"] is None:
        return {}
    return {"intercept": fields["intercept"]} | {_column(name): value for name, value in fields["coefficients"].items()}


def _column(feature: str) -> str:
    """A coefficient's column name: its feature's, with a prefix if that would clash with another column."""
    taken = feature in (*ABOUT, "intercept") or feature.startswith(("coefficients.", *(f"{kind}." for kind in ERRORS)))
    return f"coefficients.{feature}" if taken else feature


def _record(snapshot: Snapshot, errors: bool) -> dict[str, Any]:
    """One snapshot's row of the table, as a dict by column."""
    fields: dict[str, Any] = {**snapshot.fields, **(snapshot.fields["window"] or {})}
    record = {name: fields.get(name) for name in ABOUT}
    record |= {"final": snapshot.final, "warnings": " ".join(snapshot.warnings)} | (own := model_terms(snapshot))
    for kind in ERRORS if errors else ():
        found = terms(fields.get(kind))
        record |= {f"{kind}.{name}": found.get(name) for name in own}
    return record
