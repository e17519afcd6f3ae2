"""The public `Snapshot`, which is one window's model as `model.json` holds it, and `load`, which reads one.

A level is one value of a category. Absorbed effects are the fixed effects of `--absorb`: an intercept for each value of
a field. The encoding is the recipe for computing a model's features from a row. Under `--shrink_keys`, each key's
coefficients are drawn towards the mean of all keys, and one more model is fitted to the rows of all keys together.
"""

from __future__ import annotations

import os
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import datetime
from typing import Any, Literal
from warnings import warn

import numpy as np
from numpy.typing import NDArray

from sketchfit._base.errors import InputError, ModelWarning
from sketchfit._base.feature_names import OFFSET
from sketchfit._base.messages import counted, for_python
from sketchfit._base.storage import read_existing, split_path
from sketchfit._base.student import critical_value
from sketchfit._losses import Loss, loss_named
from sketchfit._snapshots.checksums import without_checksum
from sketchfit._snapshots.covariance import StoredCovariance, covariances_of
from sketchfit._snapshots.document import (
    Document,
    feature_names,
    parse_snapshot,
    reading_of,
    warn_of_files,
    with_unfinished,
)
from sketchfit._snapshots.fields import is_of_all_keys
from sketchfit._snapshots.inference import (
    checked_alpha,
    freedom_of,
    intervals,
    mean_effect_note,
    parameters_of,
    summary_of,
)
from sketchfit._snapshots.layout import MODEL
from sketchfit._snapshots.precision import error_ratio, in_words, remedy_for
from sketchfit._snapshots.sql import SqlTable, sql_of
from sketchfit._snapshots.unfinished import why_unfinished
from sketchfit._snapshots.unseen import level_checks, unseen_rows
from sketchfit._terms.encoding import FeatureEncoding
from sketchfit.contrast import Contrast, contrast_of
from sketchfit.features import by_name, encoding_of, feature_matrix, is_one_row


@dataclass(frozen=True, repr=False, eq=False)
class Snapshot:
    """The model of one key and window, as `model.json` holds it.

    The most used fields are attributes, and the dict `fields` has them all. Each coefficient has two errors: the
    standard error, from the noise in the data, and the sketch error, from fitting a sketch instead of all rows.

    Example:
        >>> model = SnapshotFolder("output").latest()
        >>> list(model.coefficients)
        ['dep_delay', 'distance', 'air_time', 'dep_hour']
        >>> model.predict({"dep_delay": 120, "distance": 1400, "air_time": 210, "dep_hour": 9}) > 0.99
        True
    """

    fields: Document

    def __eq__(self, other: object) -> bool:
        """Compares the fields except the checksum, which only a stored snapshot has."""
        if not isinstance(other, Snapshot):
            return NotImplemented
        return without_checksum(self.fields) == without_checksum(other.fields)

    @staticmethod
    def from_json(text: str | bytes, origin: str = "this text") -> Snapshot:
        """Parses the contents of `model.json`, or a message of `--publish_to`. `origin` names the text in errors."""
        return Snapshot(parse_snapshot(text, origin))

    @property
    def key(self) -> str | None:
        """The key, as text. None if the run has no key, and for the model of all keys under `--shrink_keys`."""
        return self.fields["key"]

    @property
    def start(self) -> datetime | None:
        """The window's start, in UTC. None if the run has no windows."""
        return datetime.fromisoformat(self.fields["window"]["start"]) if self.fields["window"] else None

    @property
    def end(self) -> datetime | None:
        """The window's end, in UTC, which is not part of it. None if the run has no windows."""
        return datetime.fromisoformat(self.fields["window"]["end"]) if self.fields["window"] else None

    @property
    def status(self) -> str:
        """The outcome of the fit: "ok", or a code for why the window has no model, such as "empty"."""
        return self.fields["status"]

    @property
    def final(self) -> bool:
        """Whether the window is closed: the watermark (the time up to which events have arrived) has passed its end."""
        return self.fields.get("final", True)

    @property
    def amended(self) -> bool:
        """Whether events have changed the snapshot after it was first written as final."""
        return bool(self.fields.get("amended"))

    @property
    def revision(self) -> int:
        """The snapshot's version number, which starts at 1 and rises each time it is replaced."""
        return self.fields.get("revision", 1)

    @property
    def shrinkage(self) -> float | None:
        """The share of a key's model that the other keys decide, from 0 to 1. None without `--shrink_keys`."""
        return self.fields["shrinkage"]["share"] if "shrinkage" in self.fields else None

    @property
    def rejected(self) -> dict[str, int]:
        """How many of the window's events were rejected, by code. The model was fitted without them."""
        return self.fields.get("rejected", {})

    @property
    def rows(self) -> int:
        """The number of inserts minus deletes."""
        return self.fields["rows"]

    @property
    def intercept(self) -> float | None:
        """The model's intercept, or None if the window has no model."""
        return self.fields["intercept"]

    @property
    def coefficients(self) -> dict[str, float] | None:
        """The coefficients by feature, in the input's own units and the features' order. None if there is no model."""
        if (stored := self.fields["coefficients"]) is None:
            return None
        if set(names := feature_names(self.fields)) != stored.keys():
            raise InputError(f"{self!r} is damaged: its coefficients are not those of its features")
        return {name: stored[name] for name in names}

    @property
    def exact(self) -> bool:
        """Whether the model is that of a fit on all of the window's rows."""
        return self.fields["exact"]

    @property
    def standard_errors(self) -> dict[str, float | None]:
        """The standard errors by name, with `intercept` first. An unknown one is None."""
        return {name: each.standard_error for name, each in parameters_of(self.fields).items()}

    @property
    def sketch_errors(self) -> dict[str, float | None]:
        """How far each parameter is likely to be from a fit on all rows, by name, with `intercept` first.

        All are 0 in an exact window.
        """
        return {name: each.sketch_error for name, each in parameters_of(self.fields).items()}

    @property
    def p_values(self) -> dict[str, float | None]:
        """The two-sided p-values for each parameter being 0, by name, with `intercept` first.

        They count both the standard error and the sketch error.
        """
        return {name: each.p_value for name, each in parameters_of(self.fields).items()}

    def conf_int(self, alpha: float = 0.05, *, sequential: bool = False) -> dict[str, tuple[float, float] | None]:
        """Returns the confidence intervals by name, with `intercept` first.

        An interval counts both the standard error and the sketch error, and is None if either is unknown.

        Args:
            alpha: The significance level. The default gives 95% intervals.
            sequential: Whether to give wider intervals, which hold however often you look at a growing window.
        """
        return intervals(parameters_of(self.fields, sequential), alpha)

    def summary(self, alpha: float = 0.05, *, sequential: bool = False) -> str:
        """Returns a table of the coefficients with their errors, tests and intervals, and any warnings.

        For Poisson, gamma and Tweedie loss it adds the deviance and the dispersion. The arguments are as in `conf_int`.
        """
        return _PrintedText(summary_of(self.fields, alpha, sequential))

    @property
    def covariance(self) -> NDArray[np.float64]:
        """The covariance matrix of the intercept and coefficients, in the order of `standard_errors`.

        Its diagonal has the squared standard errors. A coefficient whose error is unknown has a row and a column of
        NaN. Prefer `contrast` to your own matrix product, which loses precision for a feature that is far from 0, such
        as seconds since 1970.
        """
        return self._covariances()[0].matrix()

    @property
    def sketch_covariance(self) -> NDArray[np.float64]:
        """The covariance matrix of the `sketch_errors`, which is 0 in an exact window.

        Add it to `covariance` to count both errors.
        """
        return self._covariances()[1].matrix()

    def contrast(self, weights: Mapping[str, float], *, sequential: bool = False) -> Contrast:
        """Returns a sum of coefficients, such as `{"a": 1, "b": -1}`, with its errors, its test and its interval.

        Args:
            weights: What to multiply each coefficient by, under its name in `standard_errors`.
            sequential: Whether the test and the interval are to hold however often you look at a growing window.
        """
        self._model()
        return contrast_of(self.fields, weights, sequential, repr(self))

    @property
    def quality(self) -> dict[str, Any] | None:
        """The model's scores on the rows that it was fitted on, such as `loss` and `auc`. None without a model."""
        return dict(quality) if (quality := self.fields.get("quality")) else None

    @property
    def warnings(self) -> dict[str, str]:
        """The snapshot's warnings, as a dict from code to message."""
        return {warning["code"]: warning["message"] for warning in self.fields["warnings"]}

    @property
    def sketch_error_ratio(self) -> float | None:
        """The largest sketch error, in standard errors. It is 0 for an exact fit, and None if it is unknown."""
        return error_ratio(self.fields)

    def __repr__(self) -> str:
        key = " of all keys" * is_of_all_keys(self.fields) if self.key is None else f" of {self.key!r}"
        window = " from {start} to {end}".format(**self.fields["window"]) if self.fields["window"] else ""
        error = f", {in_words(ratio)}" if (ratio := self.sketch_error_ratio) != 0 and self.status == "ok" else ""
        remedy = f" ({remedy} would help)" if (remedy := remedy_for(self.fields)) else ""
        return f"<Snapshot{key}{window}: {self.status}, {counted(self.rows, 'row')}{error}{remedy}>"

    def predict(self, rows: Any, *, invalid: Literal["raise", "nan"] = "raise") -> Any:
        """Returns the probability of the positive class or, for the other losses, the fitted value.

        A model with absorbed effects uses their mean for every row, by default with a `ModelWarning`.

        Args:
            rows: One row (a dict, a named tuple, a dataclass or a 1-D array) gives a float. Several (a list, a
                DataFrame, an Arrow table or a 2-D array) give an array. Fields are matched by name, but an array's
                columns must be in the order of `coefficients`, with any offset last. A named tuple that lacks one of
                the names is read as an array.
            invalid: Whether a row that a fit would reject raises an error, or gives NaN. A row of a level that the
                model's window did not have always gives NaN, by default with a `ModelWarning`.
        """
        rows = by_name(rows, self._encoding())
        predictions = self._loss().predict(self._linear(self.encode(rows, invalid=invalid), invalid))
        return float(predictions[0]) if is_one_row(rows) else predictions

    def predict_interval(
        self, rows: Any, alpha: float = 0.05, *, invalid: Literal["raise", "nan"] = "raise"
    ) -> NDArray[np.float64]:
        """Returns the confidence interval of each value of `predict`, as an n × 2 array. One row gives its two ends.

        The interval is that of the fitted mean, and does not show how far a single row's target may lie from that mean.
        It counts both the standard error and the sketch error. It is NaN where the prediction is, and where it depends
        on a coefficient whose error is unknown, by default with a `ModelWarning`. `rows` and `invalid` are as in
        `predict`.
        """
        covariances, size = self._covariances(), critical_value(checked_alpha(alpha), freedom_of(self.fields))
        features = self.encode(rows := by_name(rows, self._encoding()), invalid=invalid)
        linear = self._linear(features, invalid)
        weights = np.column_stack([np.ones(len(features)), features[:, : len(self._model())]])
        errors = np.hypot(*(each.errors(weights) for each in covariances))
        if invalid == "raise" and len(lacking := np.flatnonzero(np.isnan(errors) & ~np.isnan(linear))):
            unknown = (covariances[0].unknown | covariances[1].unknown) & (weights[lacking[0]] != 0)
            reason = f"it depends on {[*self.standard_errors][unknown.argmax()]!r}, whose error is unknown"
            warn(f"row {lacking[0]} (counting from 0) gets NaN: {reason}", ModelWarning, stacklevel=2)
        ends = self._loss().predict(linear[:, None] + np.outer(errors, [-size, size]))
        return ends[0] if is_one_row(rows) else ends

    def encode(self, rows: Any, *, invalid: Literal["raise", "nan"] = "raise") -> NDArray[np.float64]:
        """Returns the matrix of features that the coefficients multiply, with categories expanded.

        The arguments are as in `predict`.
        """
        if invalid not in ("raise", "nan"):
            raise InputError(f"invalid must be 'raise' or 'nan', not {invalid!r}")
        encoding = self._encoding()
        matrix, reasons = feature_matrix(by_name(rows, encoding), encoding)
        if reasons and invalid == "raise":
            reason = for_python(reasons[min(reasons)], known=())
            raise InputError(f"cannot predict row {min(reasons)} (counting from 0): {reason}")
        return matrix

    def to_sklearn(self) -> Any:
        """Returns the model as a fitted scikit-learn estimator, which takes the columns of `encode(rows)`.

        It is a `LogisticRegression` with 1 as the positive class, a `LinearRegression`, a `QuantileRegressor` or a
        `TweedieRegressor`. It needs scikit-learn, and cannot hold an exposure or an offset.
        """
        model, loss = self._model(), self._loss()
        if OFFSET in self._encoding().names:
            raise InputError("scikit-learn's estimators take no exposure or offset: use `predict`")
        estimator, coefficients = loss.sklearn_estimator(), np.array([*model.values()])
        if loss.predicts_probability:
            estimator.classes_ = np.array([0, 1])
            estimator.coef_, estimator.intercept_ = coefficients[None], np.array([self.intercept])
        else:
            estimator.coef_, estimator.intercept_ = coefficients, self.intercept
        estimator.n_features_in_, estimator.feature_names_in_ = len(model), np.array([*model], dtype=object)
        return estimator

    def to_sql(self) -> str:
        """Returns a DuckDB or PostgreSQL expression that gives `predict`'s value for a table's row, or NULL."""
        table = SqlTable(self.fields.get("columns", {}), has_terms=self.fields["format_version"] > 1)
        checks = level_checks(self.fields.get("unseen_levels", {}), encoding := self._encoding())
        return sql_of(encoding, self._model(), self.intercept or 0.0, self._loss(), table, checks)

    def _linear(self, features: NDArray[np.float64], invalid: str) -> NDArray[np.float64]:
        """The linear predictor of encoded rows. It is NaN for a row with a level that the window did not have."""
        coefficients = [*self._model().values(), 1.0][: features.shape[1]]  # an offset's coefficient is 1
        linear = self.fields["intercept"] + features @ np.array(coefficients)
        if "absorbed" in self.fields and invalid == "raise":
            warn(mean_effect_note(self.fields), ModelWarning, stacklevel=3)
        if unseen := unseen_rows(self.fields.get("unseen_levels", {}), self._encoding(), features):
            linear[list(unseen)] = np.nan
            if invalid == "raise":
                warn(f"row {min(unseen)} (counting from 0) gets NaN: {unseen[min(unseen)]}", ModelWarning, stacklevel=3)
        return linear

    def _covariances(self) -> tuple[StoredCovariance, StoredCovariance]:
        """The covariance of the standard errors, and that of the sketch errors."""
        self._model()
        return covariances_of(self.fields, repr(self))

    def _loss(self) -> Loss:
        return loss_named(self.fields["loss"], self.fields.get("options") or {})

    def _encoding(self) -> FeatureEncoding:
        return encoding_of(self.fields.get("encoding"), [*self._model()], reading_of(self.fields))

    def _model(self) -> Mapping[str, float]:
        """The coefficients. Raises `InputError` if the window has no model."""
        if (coefficients := self.coefficients) is None:
            raise InputError(f"{self!r} has no model")
        return coefficients


class _PrintedText(str):
    """A string whose repr is the string itself, so that a notebook shows its line breaks."""

    __repr__ = str.__str__


def load(path: str | os.PathLike[str]) -> Snapshot:
    """Reads one `Snapshot`, from a `model.json` or from the folder that holds it.

    The path is a string or a `pathlib.Path`.

    Example:
        >>> load("output/20130103T000000Z_20130117T000000Z").rows
        12075
    """
    path = os.path.expanduser(path)
    if not path.endswith(".json") and not os.path.isfile(path):
        path = f"{path.rstrip('/')}/{MODEL}"
    document = with_unfinished(parse_snapshot(read_existing(path), path), why_unfinished(split_path(path)[0]))
    warn_of_files([document])
    return Snapshot(document)
