"""Every status, warning and rejection code, with its meaning for the manual.

Each is a type, so mypy refuses a code that has no entry here. Codes are stored, so never rename one.

## Statuses

A snapshot has coefficients only if its `status` is `ok`.

<!-- table: statuses -->

## Warnings

<!-- table: warnings -->

## Why an error is null

An error is null with the warnings `uncertain_errors`, `thin_sample`, `collinear`, `absent_baseline`, `separable`,
`tied_residuals` and `crossed_clusters`. It is null without a warning if the lasso has set the coefficient to 0, and for
the intercept of a model with both fixed effects and clusters.

## Rejection codes

<!-- table: rejections -->
"""

from typing import Annotated, Literal, TypeAlias

_PRECISE = "Use `--precise`, or raise `--buckets`."
_ROBUST = "Pass `--robust_errors`."

Status: TypeAlias = (
    Annotated[Literal["ok"], "The window has a model."]
    | Annotated[Literal["empty"], "Every row has been deleted, or all weights are 0."]
    | Annotated[Literal["single_class"], "All rows are of one class, or all trials have one outcome."]
    | Annotated[Literal["all_zero"], "For Poisson or Tweedie loss, every target is 0."]
    | Annotated[
        Literal["no_sample"],
        "No row of one class could be read back from the sketch. That takes a very small `--buckets`, or very rare "
        "successes out of trials. Raise `--buckets`.",
    ]
    | Annotated[
        Literal["invalid_target"],
        "A row has a label that the loss cannot take, after an `add` event or in a sketch made for another loss.",
    ]
    | Annotated[
        Literal["failed"],
        "`--absorb` has too many values, or the fit failed numerically. In that case, look for a value, a weight or "
        "an offset that is far larger than the others.",
    ]
)

WarningCode: TypeAlias = (
    # About the input
    Annotated[
        Literal["rejected_events"],
        "The model lacks events that were rejected.",
        "Correct and [replay](docs/guides/input.md#replay-rejected-events) them.",
    ]
    | Annotated[
        Literal["input_gap"],
        "The source has lost events. The warning lists all of its `causes`.",
        "See [Kafka has lost events](docs/guides/operating.md#kafka-has-lost-events).",
    ]
    | Annotated[
        Literal["partial_window"],
        "A Dataflow job was drained before the window ended.",
        "See [Deploying](docs/guides/deploying.md#replace-or-end-a-dataflow-job).",
    ]
    | Annotated[
        Literal["duplicate_ids"],
        "An id was inserted more than once. Each insert counts as a row, with the mean of their values, or with its "
        "own values in a fit from [exact sums](docs/explanation/method.md#exact-sums-beside-the-buckets). A large "
        "window checks only its sampled rows and its groups, so a few duplicates can go unnoticed.",
        "Check `--id_field`, or pass `--event_id_field` or `--upsert`.",
    ]
    | Annotated[
        Literal["orphan_events"],
        "A delete or an `add` refers to a row that was never inserted. It is left out of the fit, but a fit from "
        "exact sums subtracts it. A large window can miss a few of these too.",
        "Check that deletes match their inserts.",
    ]
    | Annotated[
        Literal["damaged"], "The file does not match its checksum.", "[Restore or rebuild](docs/guides/recovery.md) it."
    ]
    | Annotated[
        Literal["unfinished_run"], "The run that writes this folder has not ended.", "Wait for it, or run it again."
    ]
    # About the features
    | Annotated[
        Literal["separable"],
        "Some coefficients have no finite best value, as when a category has only one class, or no counts above 0. "
        "They get finite values and null errors.",
        "Pass `--l2`.",
    ]
    | Annotated[
        Literal["collinear"],
        "The named features are constant, or combinations of earlier ones. They get the coefficient 0. In a large "
        "window, values below 10⁻¹⁶ are stored as 0.",
        "Leave them out, or pass `--l2`.",
    ]
    | Annotated[
        Literal["ill_conditioned"],
        "The named features are so nearly collinear that rounding errors prevent an accurate fit.",
        "Subtract a typical value, as in `(year-2020)^4`, or use a spline.",
    ]
    | Annotated[
        Literal["large_offset"],
        "In a large window, the named features are over 10¹³ times as large as their spread.",
        "Subtract a typical value.",
    ]
    | Annotated[
        Literal["tiny_values"],
        "Every value of the named columns is below 1.5 × 10⁻¹¹, so under five digits are kept.",
        "Multiply them by a power of ten.",
    ]
    | Annotated[
        Literal["absent_baseline"],
        "A category's baseline has no rows, so the levels are compared with another one.",
        "Make a common level the baseline.",
    ]
    | Annotated[
        Literal["pooled_levels"],
        "At least 5% of the rows are in a category's level `*`.",
        "List more levels, or use `--absorb` for least squares.",
    ]
    # About the fit and its errors
    | Annotated[Literal["few_rows"], "There are fewer rows than coefficients.", "Use longer windows or fewer features."]
    | Annotated[
        Literal["no_better_than_constant"],
        "The model's loss, plus the extra loss expected from sketch errors, is not below that of the best constant.",
        "Try other features or, if the model is not exact, `--precise`.",
    ]
    | Annotated[Literal["not_converged"], "The solver ran out of steps.", "Try `--l2`."]
    | Annotated[
        Literal["failed", "invalid_target"],
        "The message explains the status of the same name.",
        "See [the statuses](#statuses).",
    ]
    | Annotated[
        Literal["overdispersed"],
        "The counts vary more than the loss assumes, so the standard errors are too small.",
        _ROBUST,
    ]
    | Annotated[
        Literal["small_weights"],
        "The weights add up to far less than the number of rows, so the errors are too large or null.",
        _ROBUST,
    ]
    | Annotated[
        Literal["tied_residuals"],
        "For l1 or quantile loss, many residuals are almost equal, so errors are null.",
        "Use another loss.",
    ]
    | Annotated[
        Literal["few_clusters", "dominant_cluster"],
        "There are too few clusters, or one is too large.",
        "See [the guide](docs/guides/repeated-users.md#cluster-the-standard-errors).",
    ]
    | Annotated[
        Literal["crossed_clusters"],
        "An absorbed group has rows in several clusters, so the errors are null.",
        "Cluster by a field that contains the groups.",
    ]
    | Annotated[
        Literal["too_many_levels"], "`--absorb` has over 2,000,000 values in the window.", "Use shorter windows."
    ]
    # About a large window's sample
    | Annotated[
        Literal["uncertain_errors"], "Some standard errors cannot be estimated to within 15%, and are null.", _PRECISE
    ]
    | Annotated[
        Literal["thin_sample"],
        "So few sampled rows decide the named coefficients that their sketch errors are null.",
        _PRECISE,
    ]
    | Annotated[
        Literal["small_sample"],
        "The sketch gave under ten rows for each coefficient. With a log link or trials, only rows with a label above "
        "0 count.",
        _PRECISE,
    ]
    | Annotated[
        Literal["uneven_weights"],
        "A few rows carry so much weight that the sample does not represent the window. The model, its errors and "
        "its quality cannot be trusted.",
        "Use `--precise`.",
    ]
    | Annotated[
        Literal["heavy_tails"],
        "With a log link, the sample lacks the largest values of the label or a feature, overall or in some group. "
        "The model, its errors and its quality cannot be trusted.",
        "Use `--precise`.",
    ]
    | Annotated[
        Literal["no_moments"],
        "Least squares had to be estimated from a sample.",
        "See [the reasons](docs/reference/codes.md#why-moments-were-not-used).",
    ]
)

RejectionCode: TypeAlias = (
    Annotated[
        Literal["bad_json", "bad_csv", "bad_avro", "bad_encoding", "not_an_object"],
        "The event cannot be parsed, has the same field twice, or has another number of fields than the header.",
    ]
    | Annotated[Literal["missing_value", "missing_id"], "A field is missing."]
    | Annotated[
        Literal["not_a_number", "ambiguous_number", "not_finite", "out_of_range"],
        "A value is not [an accepted number](docs/reference/input.md#numbers).",
    ]
    | Annotated[
        Literal["bad_time", "ambiguous_time"],
        "A value is not [an accepted time](docs/reference/input.md#times).",
    ]
    | Annotated[
        Literal["bad_label", "bad_id", "unknown_level", "bad_value"],
        "A value is not an accepted class, id, level of its category, or other value of its field.",
    ]
    | Annotated[
        Literal["outside_domain"],
        "A term or the loss cannot take the value, such as `log(0)`, a negative count, or more successes than trials.",
    ]
    | Annotated[
        Literal["bad_op"],
        "An unknown operation, an update without the old row, or an `add` to a category, a term or a weight.",
    ]
    | Annotated[Literal["too_large", "too_deep"], "The event is over a [limit](docs/reference/input.md#limits)."]
    | Annotated[
        Literal["bad_change", "replica_identity", "truncate"],
        "A [change](docs/reference/changes.md) is unknown, lacks its old values, or is a truncate without `--upsert`.",
    ]
    | Annotated[
        Literal["several_tables"],
        "With `--upsert`, [another table](docs/reference/changes.md#several-tables) already has this row's id.",
    ]
    | Annotated[
        Literal["unordered"],
        "In [your own Beam job](docs/guides/beam.md#read-raw-messages-and-changes), nothing gives an upsert's order.",
    ]
    | Annotated[Literal["late"], "The event's window [can no longer be amended](docs/guides/late-events.md)."]
)
