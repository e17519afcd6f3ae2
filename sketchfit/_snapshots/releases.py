"""Works out what the snapshots and the `run.json` of earlier releases lack, and what those releases can read.

Each file is written in the oldest format that earlier releases cannot misread. An encoding is the recipe for a model's
features. It consists of terms, such as `log(price)*shop`, and a term is a product of factors. An encoding's `reading`
records how its terms were interpreted. In a name, a suffix such as `_0_2` means release 0.2.

## Format versions

A snapshot's `format_version` is the first of these that applies:

- **3** for the model of all keys, and with `--cluster_field`, `--absorb` or `--trials_field`. Also if a feature or the
  offset has arithmetic, or a threshold that its column of 32-bit or 16-bit floats cannot hold exactly.
- **2** with an exposure, an offset, `--missing indicator`, or a loss or term that release 0.2 does not know.
- **1** otherwise.
"""

from __future__ import annotations

from collections.abc import Container
from math import inf
from typing import TYPE_CHECKING, Any

from sketchfit._snapshots.fields import AidFields, Document, ErrorFields, WarningFields, is_of_all_keys
from sketchfit._terms.arithmetic import computed_in
from sketchfit._terms.encoding import FeatureEncoding
from sketchfit._terms.expansions import Knotted
from sketchfit._terms.factors import Number
from sketchfit._values.short_floats import is_lost_in

if TYPE_CHECKING:
    from sketchfit._events.spec import EventSpec
    from sketchfit._regression.options import FitOptions

# What earlier releases can read

_LOSSES_OF_0_2 = ("logistic", "squared", "l1", "quantile")


def least_snapshot_format(document: Document, of_encoding: int) -> int:
    """The oldest format for a snapshot whose terms need the format `of_encoding`.

    Release 0.2 reads formats up to 1, and 0.3 up to 2.
    """
    has_groups = "absorbed" in document or ("clusters" in document and document["clusters"]["field"])
    # An earlier release would take the model of all keys for that of a run without keys, and use it for every row.
    return (
        3
        if has_groups or is_of_all_keys(document)
        else max(of_encoding, 1 if document["loss"] in _LOSSES_OF_0_2 else 2)
    )


def least_format_of_terms(encoding: FeatureEncoding, present: Container[str] = ()) -> int:
    """The oldest format for a snapshot with these terms. `present` has the terms that are simply columns' names."""
    return 3 if not is_known_to_0_3(encoding, label=False) else 1 if _is_known_to_0_2(encoding, present) else 2


def least_file_format(encoding: FeatureEncoding | None, of_snapshot: int) -> int:
    """The oldest format for a sketch's file, given its snapshot's format.

    Rows may be added to a saved sketch, so a release that opens it must also compute the same label.
    """
    return 4 if encoding and not is_known_to_0_3(encoding, label=True) else 3 if of_snapshot > 1 else 2


def is_known_to_0_3(encoding: FeatureEncoding, *, label: bool) -> bool:
    """Whether release 0.3 reads the encoding, and makes the same features and, with `label`, the same label."""
    if encoding.trials:
        return False
    factors = encoding.factors if label else encoding.factors[:-1]
    fields = {name for factor in factors for name in factor.sources}
    short = [(bits, encoding.thresholds.get(name, ())) for name, bits in encoding.reading.floats if name in fields]
    return not any(map(computed_in, factors)) and not any(is_lost_in(*each) for each in short)


def _is_known_to_0_2(encoding: FeatureEncoding, present: Container[str]) -> bool:
    """Whether release 0.2 makes the same features. `present` has the terms that are simply columns' names."""
    if encoding.exposure or encoding.offset or encoding.missing == "indicator":
        return False
    return all(
        term.text in present
        or (
            all(len(each.fields) == 1 and not isinstance(each, Knotted) for each in term.factors)
            and (len(term.factors) == 1 or all(type(each) is Number for each in term.factors))
        )
        for term in encoding.terms
    )


# Snapshots


def error_ratio_of_0_2(document: Document) -> float | None:
    """The largest ratio of a sketch error to its standard error, which releases 0.1 and 0.2 did not store."""
    own, sketching = _numbers(document.get("standard_errors")), _numbers(document.get("sketch_errors"))
    ratios = [sketching.get(name, inf) / error for name, error in own.items() if error]
    return 0.0 if document["exact"] else max(ratios) if ratios and inf not in ratios else None


def lacks_constant_of_0_1(document: Document) -> bool:
    """Whether a snapshot lacks the best constant prediction, an evaluation's baseline. Release 0.1 stored none."""
    return "constant" not in (document["quality"] or {})


def gap_causes_of_0_3(warning: WarningFields) -> list[str]:
    """Parses the causes of lost events from a warning of release 0.3 or earlier, whose message names up to three."""
    return warning["message"].removeprefix("this window may lack events, or hold some twice: ").split("; ")


def has_adds_by_0_3(moments: AidFields) -> bool:
    """Whether a snapshot says that its fit could not use the exact sums of products (moments) because of add events.

    An add event adds amounts to a row's values. Release 0.3 stored no `code`, so this goes by the reason's words.
    """
    return (moments["reason"] or "").startswith("the window has add events")


def _numbers(errors: ErrorFields | None) -> dict[str | None, float]:
    """The known errors by their feature's name, with the intercept's under None."""
    named = [(None, errors["intercept"]), *errors["coefficients"].items()] if errors else []
    return {name: error for name, error in named if error is not None}


# Runs

SETTINGS_OF_0_1: dict[str, Any] = {"verbatim": True}
"""The options that release 0.1 did not store, and in which it differs from today's defaults."""

ADDED_SETTINGS: dict[str, Any] = {
    "window_timezone": None,
    "upsert": False,
    "table": None,
    "delete_when": None,
    "default_value": {},
    "lasso": 0,
    "standardize": False,
    "robust_errors": False,
    "trials_field": None,
    "exposure_field": None,
    "offset_field": None,
    "cluster_field": [],
    "absorb": [],
    "shrink_keys": False,
    "auto_l2": False,
}
"""The values to assume where an older release's record lacks a setting. Other missing settings are not compared."""

ROW_SHARES_OF_0_2 = 1024
"""Over how many Beam keys release 0.2 spread the rows of `--upsert` on a cluster. It did not store that."""


def options_to_keep(spec: EventSpec, stored: EventSpec) -> dict[str, Any]:
    """The options to override in a resumed stream's `spec`, so that its deletes cancel the earlier inserts.

    `stored` is the spec that those inserts were read with. Release 0.1 kept keys and hashed values as they were
    written, 0.2 read dates in `timezone`, and 0.3 knew neither arithmetic in terms nor 16-bit and 32-bit floats.
    """
    options: dict[str, Any] = {"verbatim": True} if stored.verbatim else {}
    ours, theirs = spec.feature_encoding, stored.feature_encoding
    if ours.texts == theirs.texts and ours.reading != theirs.reading:
        options["_reading"] = theirs.reading
    return options | ({} if stored.date_timezone else {"date_timezone": None})


def least_run_format(spec: EventSpec | None, fit: FitOptions, streaming: bool) -> int:
    """The oldest format for a run's `run.json`. A release that would misread the run refuses that format."""
    if fit.shrink_keys or (fit.auto_l2 and streaming):
        return 3
    if spec is None:
        return 1
    encoding = spec.feature_encoding
    # Release 0.3 takes all of Debezium's ISO texts to be in UTC.
    has_iso_times = streaming and spec.format == "debezium" and not encoding.reading.is_earlier
    is_in_utc = {spec.timezone, spec.date_timezone} <= {"UTC", None}
    if spec.group_fields or not is_known_to_0_3(encoding, label=True) or (has_iso_times and not is_in_utc):
        return 3
    # Release 0.2 would look for the rows of `--upsert` under other keys of a savepoint.
    return 2 if streaming and spec.upsert else 1
