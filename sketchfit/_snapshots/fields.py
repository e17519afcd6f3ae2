"""The fields of `model.json`, as one typed record.

The record is a dict at run time, because `Snapshot.fields` and `WriteSnapshots` hand it to users as one. A field that
is `NotRequired` is one that some snapshots lack, such as those of earlier releases. The table below is made from the
docstrings in `Document`.

## The fields of a snapshot

These are the fields of `model.json`. Every release reads the snapshots of all earlier ones, and may add fields.

<!-- table: fields -->

`model.avro` has the same fields, except `features`, `checksum`, `columns` and `reading`. Its schema is
`sketchfit/_snapshots/snapshot.avsc`. There, times are Avro timestamps, and `encoding`, `evaluation`, `shrinkage` and
`prior` are JSON text. `sketchfit/_sketch/FORMAT.md` defines `sketch.avro`.
"""

from collections.abc import Mapping
from typing import Any, NotRequired, TypedDict


class WindowFields(TypedDict):
    start: str
    end: str
    cumulative: NotRequired[bool]


class WarningFields(TypedDict):
    code: str
    message: str
    causes: NotRequired[list[str]]
    """Every cause of an `input_gap`, of which the message names only the first few."""


class ErrorFields(TypedDict):
    """One number, such as a standard error, for the intercept and for each coefficient."""

    intercept: float | None
    coefficients: dict[str, float | None]


class CovarianceFields(TypedDict):
    """The covariance matrices behind the standard errors and the sketch errors.

    Each is None, or a triangular square root of the matrix as text (see `_base/triangles.py`).
    """

    standard_root: str | None
    sketch_root: str | None


class AidFields(TypedDict):
    """Whether a fit used a pilot (an earlier model), or the moments (exact sums of products of columns)."""

    used: bool
    reason: str | None
    code: NotRequired[str]
    source: NotRequired[str | None]
    digest: NotRequired[str | None]


class CellFields(TypedDict):
    """Whether a large window was fitted on its distinct rows."""

    used: bool
    count: int | None
    reason: str | None


class ClusterFields(TypedDict):
    field: str | None
    """The cluster field, or None if each row is a cluster of its own."""
    count: int | None
    """The number of clusters, or None if there were so many that they were merged into groups."""
    groups: int | None
    """The number of those groups, or of the clusters if they were not merged."""


class AbsorbedFields(TypedDict):
    """The field of `--absorb`, each of whose values gets its own intercept, and how many of those values have rows."""

    field: str
    levels: int | None


class ShrinkageFields(TypedDict):
    """How far a key was drawn towards the others, and by the prior of which window."""

    share: float
    scale: float
    keys: int
    window: WindowFields | None


class SketchFields(TypedDict):
    """A sketch's size, its digest and its options, and how many rows were read from it and given to the solver."""

    stored_rows: int
    bytes: int
    digest: str
    sampled_rows: int
    solver_rows: int
    buckets: int
    copies: int
    level_ratio: int
    seed: int


class Document(TypedDict):
    """One snapshot: the model of one key and window, with its errors and warnings."""

    format_version: int
    """The file's [format](docs/reference/snapshots.md#format-versions). A release refuses one that is newer than its
    own, or has a loss that it does not know."""
    checksum: NotRequired[str]
    """Covers the other fields' values. If they do not match it, readers add the warning `damaged`. Comparing two
    `Snapshot`s with `==` ignores it."""
    key: str | None
    """The key. Null if the run has none, and for the model of all keys."""
    window: WindowFields | None
    """The window's `start`, its exclusive `end`, and `cumulative` if it is cumulative. Null if the run has no
    windows."""
    run: NotRequired[str]
    """The identity of the stream that wrote it, such as `20240501T100000Z-3fa9c2d1`, which begins with the time of its
    first start, so a later stream's `run` sorts after it. It survives restarts and rebuilds, but not `--overwrite`. A
    run on files has one only with `--publish_to`, so that the same files otherwise give the same bytes."""
    revision: int
    """1 at first, and higher each time the snapshot is replaced. Store it in 64 bits."""
    generation: NotRequired[int]
    """After a [rebuild or a restore](docs/reference/streams.md#generations), the `revision` from which the rebuilt or
    restored stream counts."""
    final: bool
    """Whether the watermark has passed the window's end, and any allowed lateness."""
    amended: NotRequired[bool | None]
    """Whether late events have changed it since it was first final. It is null for files, for cumulative windows and
    with `--allowed_lateness`, where late events cannot change a final snapshot, unless `replay` has changed it."""
    changes: int | None
    """In a stream, how many row changes have been added to the window."""
    rejected: NotRequired[dict[str, int]]
    """How many of the window's events were [rejected](docs/reference/codes.md#rejection-codes), by code."""
    status: str
    """`ok`, or [why there is no model](docs/reference/codes.md#statuses)."""
    loss: str
    """The name of the loss."""
    options: dict[str, Any]
    """The other options of the fit."""
    intercept: float | None
    """The model's intercept. Null unless the status is `ok`."""
    coefficients: dict[str, float] | None
    """The coefficients by feature, in the input's own units. They are matched by name, so their order is free."""
    rows: int
    """The number of inserts minus deletes."""
    exact: bool
    """Whether the fit is that of all rows."""
    warnings: list[WarningFields]
    """A list of [warnings](docs/reference/codes.md#warnings), each with a `code` and a `message`."""
    standard_errors: ErrorFields | None
    """The [standard errors](docs/explanation/accuracy.md#the-two-errors) of the intercept and of each coefficient."""
    sketch_errors: ErrorFields | None
    """How far the intercept and each coefficient are likely to be from their values in a fit on all rows."""
    sketch_error_ratio: NotRequired[float | None]
    """The largest ratio of a sketch error to its standard error. Null if a coefficient has a standard error but no
    sketch error."""
    covariance: NotRequired[CovarianceFields | None]
    """For up to 100 coefficients, the covariances of both errors, as `standard_root` and `sketch_root`. Each is null,
    or the upper triangle R for which the matrix is RᵀR: by rows, with the intercept first, as little-endian doubles in
    Base64. Ignore the column of a coefficient whose error is null."""
    balance: NotRequired[ErrorFields | None]
    """The share of the rows that decide each coefficient, which sequential intervals need. Only with robust errors."""
    quality: dict[str, Any] | None
    """The model's [scores on its own rows](docs/reference/snapshots.md#quality)."""
    quality_errors: NotRequired[dict[str, float | None] | None]
    """The sketch errors of those scores and of `mu_lower_bound`, if any is estimated."""
    mu_lower_bound: float | None
    """For logistic loss, a bound on [the paper's μ](docs/reference/estimators.md#the-papers-estimator)."""
    unseen_levels: NotRequired[dict[str, list[str]]]
    """For each category, the [levels that had no rows](docs/reference/models.md#levels-that-a-window-lacks)."""
    evaluation: NotRequired[dict[str, Any]]
    """In a stream's final snapshots, [how well the previous model predicted](docs/reference/command.md#evaluate) it."""
    sketch: SketchFields
    """The sketch's `digest`, `stored_rows` (buckets), `bytes`, `sampled_rows`, `solver_rows`, and the options of its
    size."""
    pilot: NotRequired[AidFields]
    """Whether an earlier model was `used` as a pilot: with its `source` and `digest`, or else with the
    [`reason`](docs/reference/codes.md#why-a-pilot-was-not-used)."""
    moments: NotRequired[AidFields]
    """Whether the exact moments were `used`, or else the
    [`reason`](docs/reference/codes.md#why-moments-were-not-used)."""
    cells: NotRequired[CellFields]
    """In a large window, whether its distinct rows were `used`, with their `count` or else the `reason`."""
    clusters: NotRequired[ClusterFields]
    """The `field`, `count` and `groups` of [clustered errors](docs/reference/statistics.md#clustered-errors)."""
    absorbed: NotRequired[AbsorbedFields]
    """The `field` of [fixed effects](docs/reference/statistics.md#fixed-effects), and how many of its `levels` have
    rows."""
    shrinkage: NotRequired[ShrinkageFields]
    """The `share` of a key's model that comes from the other keys, and its prior's `scale`, `keys` and `window`. Only
    with `--shrink_keys`."""
    prior: NotRequired[dict[str, Any]]
    """In the model of all keys, what was learnt about the keys: its `window`, `keys`, `rows`, `mean`, `spread`, `scale`
    and `dispersion`. `root` is the scaled covariance, stored as in `covariance`. `mean_root` stores the covariance of
    the mean's error in the same way, in coordinates in which the scaled covariance is the identity."""
    encoding: dict[str, Any] | None
    """How the features were made from the input's columns, and in what order. Null for a sketch of a bare `Shape`."""
    features: NotRequired[list[str]]
    """The features' names in order, if `encoding` is null."""
    columns: NotRequired[dict[str, Any]]
    """For writing SQL, each field that is not a plain column of that name in the files, with its `path` of names and
    list positions. If its numbers are stored as text, `text` is the decimal mark, `point` or `comma`. If a term reads
    it as a time, `time` says how that is stored."""
    reading: NotRequired[dict[str, Any]]
    """How the terms were interpreted, if one has arithmetic or a threshold such as 0.3. `names` lists the columns whose
    names look like terms, `floats` gives the bits of each 32-bit or 16-bit column, and `has_seen_columns` says whether
    the input was inspected for those. If `reading` is absent, terms are read as release 0.3 read them."""


def is_of_all_keys(document: Mapping[str, Any]) -> bool:
    """Whether a snapshot, or the metadata in a sketch's file, is that of all keys in a run with `--shrink_keys`."""
    return document.get("key") is None and bool((document.get("options") or {}).get("shrink_keys"))
