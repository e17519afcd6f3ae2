"""The fields of `model.json`, as one typed record. docs/reference/snapshots.md says what each means.

The record is a dict at run time, because `Snapshot.fields` and `WriteSnapshots` hand it to users as one. A field that
is `NotRequired` is one that some snapshots lack, such as those of earlier releases.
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
    intercept: float | None
    coefficients: dict[str, float | None]


class CovarianceFields(TypedDict):
    """The covariances of both errors, each as `_base/triangles.py` packs it, or None."""

    standard_root: str | None
    sketch_root: str | None


class AidFields(TypedDict):
    """Whether a fit used a pilot, or the moments."""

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
    """The number of clusters, or None if they are folded into groups."""
    groups: int | None


class AbsorbedFields(TypedDict):
    field: str
    levels: int | None


class ShrinkageFields(TypedDict):
    """How far a key was drawn towards the others, and by the prior of which window."""

    share: float
    scale: float
    keys: int
    window: WindowFields | None


class SketchFields(TypedDict):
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
    format_version: int
    checksum: NotRequired[str]
    key: str | None
    window: WindowFields | None
    run: NotRequired[str]
    revision: int
    generation: NotRequired[int]
    final: bool
    amended: NotRequired[bool | None]
    changes: int | None
    rejected: NotRequired[dict[str, int]]
    status: str
    loss: str
    options: dict[str, Any]
    intercept: float | None
    coefficients: dict[str, float] | None
    rows: int
    exact: bool
    warnings: list[WarningFields]
    standard_errors: ErrorFields | None
    sketch_errors: ErrorFields | None
    sketch_error_ratio: NotRequired[float | None]
    covariance: NotRequired[CovarianceFields | None]
    balance: NotRequired[ErrorFields | None]
    quality: dict[str, Any] | None
    quality_errors: NotRequired[dict[str, float | None] | None]
    mu_lower_bound: float | None
    unseen_levels: NotRequired[dict[str, list[str]]]
    evaluation: NotRequired[dict[str, Any]]
    sketch: SketchFields
    pilot: NotRequired[AidFields]
    moments: NotRequired[AidFields]
    cells: NotRequired[CellFields]
    clusters: NotRequired[ClusterFields]
    absorbed: NotRequired[AbsorbedFields]
    shrinkage: NotRequired[ShrinkageFields]
    prior: NotRequired[dict[str, Any]]
    encoding: dict[str, Any] | None
    features: NotRequired[list[str]]
    columns: NotRequired[dict[str, Any]]
    reading: NotRequired[dict[str, Any]]


def is_of_all_keys(document: Mapping[str, Any]) -> bool:
    """Whether a snapshot, or the metadata in a sketch's file, is that of all keys in a run with `--shrink_keys`."""
    return document.get("key") is None and bool((document.get("options") or {}).get("shrink_keys"))
