"""Computes a snapshot's intervals, p-values and printed summary from its fields (a `Document`).

Intervals and p-values count both the standard error and the sketch error, which comes from fitting a sketch in place of
all rows. A sequential test is one that stays valid however often its result is looked at.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

from sketchfit._base.anytime import sequential_critical_value, sequential_p_value
from sketchfit._base.errors import InputError
from sketchfit._base.limits import ERRORS_WITHIN
from sketchfit._base.messages import counted
from sketchfit._base.student import critical_value, two_sided_p
from sketchfit._base.text_table import aligned, for_terminal
from sketchfit._losses import loss_kind
from sketchfit._snapshots.document import Document, by_parameter, cluster_field_of, feature_names, uses
from sketchfit._snapshots.fields import is_of_all_keys
from sketchfit._snapshots.precision import about_errors
from sketchfit._snapshots.sequential import effective_rows

INTERCEPT = "intercept"


class Parameter(NamedTuple):
    """The intercept or one coefficient, with its errors and degrees of freedom."""

    value: float
    standard_error: float | None
    sketch_error: float | None
    freedom: float
    rows: float | None = None
    """The sample size that a sequential test uses for this parameter (`sequential.py`). None for the ordinary test."""

    @property
    def error(self) -> float | None:
        """The standard error and the sketch error combined, or None if either is unknown."""
        if self.standard_error is None or self.sketch_error is None:
            return None
        return math.hypot(self.standard_error, self.sketch_error)

    @property
    def p_value(self) -> float | None:
        if (error := self.error) is None or not (error or self.value):
            return None
        size = self.value / error if error else math.inf
        return (
            two_sided_p(size, self.freedom) if self.rows is None else sequential_p_value(size, self.rows, self.freedom)
        )

    def interval(self, alpha: float) -> tuple[float, float] | None:
        if (error := self.error) is None:
            return None
        size = (
            critical_value(alpha, self.freedom)
            if self.rows is None
            else sequential_critical_value(alpha, self.rows, self.freedom)
        )
        return (-size, size) if size == math.inf else (self.value - size * error, self.value + size * error)


def parameters_of(document: Document, sequential: bool = False) -> dict[str, Parameter]:
    """A model's parameters by name, the intercept first. A feature named `intercept` gets `coefficients.intercept`."""
    if document["coefficients"] is None:
        return {}
    fields = document, document.get("standard_errors"), document.get("sketch_errors")
    values, standard, sketching = (by_parameter(document, each) for each in fields)
    sketching = [0.0 if error is None and document["exact"] else error for error in sketching]
    freedom = freedom_of(document)
    parameters = [Parameter(*own, freedom) for own in zip(values, standard, sketching, strict=True)]
    if sequential and "shrinkage" in document:
        raise InputError("a shrunk key has no sequential intervals, because its errors are those of a posterior")
    if sequential:
        pairs = zip(parameters, effective_rows(document, freedom, _is_robust(document)), strict=True)
        parameters = [each._replace(rows=own.rows, freedom=own.freedom) for each, own in pairs]
    names = (f"coefficients.{name}" if name == INTERCEPT else name for name in feature_names(document))
    return dict(zip([INTERCEPT, *names], parameters, strict=True))


def freedom_of(document: Document) -> float:
    """The degrees of freedom of Student's t, for all of a model's tests and intervals. Infinity means the normal."""
    if cluster_field_of(document):
        return max((document["clusters"]["groups"] or 0) - 1, 1e-3)
    if (
        not getattr(loss_kind(document["loss"]), "is_quadratic", False)
        or _is_robust(document)
        or "shrinkage" in document
    ):
        return math.inf
    weight = (document.get("quality") or {}).get("weight") or document["rows"]
    weight -= (document["absorbed"]["levels"] or 1) - 1 if "absorbed" in document else 0
    return max(weight - sum(each is not None for each in by_parameter(document, document.get("standard_errors"))), 1e-3)


def checked_alpha(alpha: float) -> float:
    if not isinstance(alpha, float) or not 0 < alpha < 1:
        raise InputError(f"alpha must be between 0 and 1, such as 0.05 for an interval of 95%, not {alpha!r}")
    return alpha


def intervals(parameters: dict[str, Parameter], alpha: float) -> dict[str, tuple[float, float] | None]:
    alpha = checked_alpha(alpha)
    return {name: each.interval(alpha) for name, each in parameters.items()}


def summary_of(document: Document, alpha: float, sequential: bool = False) -> str:
    """A snapshot as text: a title, a table of coefficients with their tests and intervals, and notes."""
    parameters, label = parameters_of(document, sequential), (document.get("encoding") or {}).get("label")
    title = loss_kind(document["loss"]).title.format(**document.get("options") or {})
    title += f" of {label}" * bool(label) + f", for the key {document['key']!r}" * (document["key"] is not None)
    title += ", for all keys" * is_of_all_keys(document)
    about = ["{start} to {end}".format(**document["window"])] if document["window"] else []
    about += [counted(document["rows"], "row"), *["not final"] * (not document.get("final", True))]
    if not parameters:
        about.append(f"no model ({document['status']})")
    else:
        about += ["exact" if document["exact"] else "not exact", *_kind_of_errors(document)]
    notes = [*_sequential_notes(parameters, alpha), *_notes(document, parameters)] if parameters else []
    notes += [f"Warning {each['code']}: {each['message']}." for each in document["warnings"]]
    if sentence := about_errors([document], subject="It"):
        notes.insert(0, f"The tests and intervals count both errors. {sentence}")
    parts = (
        for_terminal(title) + "\n" + ", ".join(about),
        _table(parameters, alpha),
        "\n".join(map(for_terminal, notes)),
    )
    return "\n\n".join(filter(None, parts))


def notes_on_model(document: Document) -> list[str]:
    """The sentences to show beside a model's coefficients, such as its kind of errors and any penalty."""
    kinds = [f"The model has {each}." for each in _kind_of_errors(document)]
    return [*kinds, *_notes(document, parameters_of(document))]


def _sequential_notes(parameters: dict[str, Parameter], alpha: float) -> Iterator[str]:
    if parameters[INTERCEPT].rows is not None:
        yield "The p-values and intervals are sequential: they hold however often you look, and whenever you stop."
        if (-math.inf, math.inf) in intervals(parameters, alpha).values():
            yield "An interval is unbounded until there are enough rows and events to estimate it."


def _notes(document: Document, parameters: dict[str, Parameter]) -> Iterator[str]:
    """The sentences that a summary prints below its table."""
    options, quality = document.get("options") or {}, document.get("quality") or {}
    if loss_kind(document["loss"]).has_log_link and quality.get("loss") is not None:
        weight = quality.get("weight") or document["rows"]
        freedom, dispersion = weight - sum(each.value != 0 for each in parameters.values()), quality.get("dispersion")
        figures = f"Deviance {_rounded(2 * weight * quality['loss'])}"
        figures += f" on {_rounded(freedom)} degrees of freedom" * (freedom > 0)
        figures += "" if dispersion is None else f", dispersion {_rounded(dispersion)}"
        yield figures + " (estimated from the sketch)" * (not document["exact"]) + "."
    if loss_kind(document["loss"]).has_trials and quality.get("weight"):
        dispersion = quality.get("dispersion")
        yield f"The rows have {counted(round(quality['weight']), 'trial')}" + (
            "." if dispersion is None else f", and their dispersion is {_rounded(dispersion)}."
        )
    if "absorbed" in document:
        yield mean_effect_note(document)
    if (clusters := document.get("clusters")) and clusters["groups"] and clusters["count"] is None:
        what = "clusters" if clusters["field"] else "rows"
        groups = clusters["groups"]
        yield f"The {what} are folded into {groups:,} groups, so errors may be off by {(2 * groups) ** -0.5:.0%}."
    elif (
        _is_robust(document)
        and document["exact"]
        and uses(document, "moments")
        and not (clusters or uses(document, "cells"))
    ):
        yield f"The coefficients are exact. Their errors are estimated from the sketch, to within {ERRORS_WITHIN:.0%}."
    if shrinkage := document.get("shrinkage"):
        share, keys = shrinkage["share"], counted(shrinkage["keys"], "key")
        yield f"The prior of {keys} decides {share:.0%} of this fit. The errors are those of the posterior."
    if options.get("auto_l2"):
        yield f"The ridge was chosen from this window: --l2 {options['l2']:g}."
    if any(options.get(name) for name in ("l2", "lasso", "variance_penalty")):
        choice = " and the lasso's choice of features" * bool(options.get("lasso"))
        yield f"The fit is penalised. Its p-values and intervals leave out the penalty's bias{choice}."


def _kind_of_errors(document: Document) -> list[str]:
    """A list of one phrase that names robust or clustered errors. It is empty for classical errors."""
    if not (field := cluster_field_of(document)):
        return ["robust standard errors"] * _is_robust(document)
    count = document["clusters"]["count"]
    return [f"standard errors by {field}" + (f" ({counted(count, 'cluster')})" if count else "")]


def mean_effect_note(document: Document) -> str:
    """The sentence that explains the intercept of a model with fixed effects (`--absorb`)."""
    field = document["absorbed"]["field"]
    return f"Each value of {field!r} has its own intercept, which is not stored. Predictions use their mean effect."


def _rounded(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 10_000 else f"{value:,.5g}"


def _table(parameters: dict[str, Parameter], alpha: float) -> str:
    """The summary's table of coefficients, as aligned text. It has no sketch errors if all are 0."""
    if not (own := list(parameters.values())):
        return ""
    ends, test = (
        [each or (None, None) for each in intervals(parameters, alpha).values()],
        "tz"[own[0].freedom == math.inf],
    )
    columns: dict[str, list[Any]] = {
        "": list(parameters),
        "coefficient": [each.value for each in own],
        "std error": [each.standard_error for each in own],
        "sketch error": [each.sketch_error for each in own],
        test: [f"{each.value / each.error:.2f}" if each.error else None for each in own],
        f"P>|{test}|" if own[0].rows is None else "sequential p": [
            None if each.p_value is None else f"{each.p_value:.3f}" for each in own
        ],
        f"[{alpha / 2:g}": [low for low, _ in ends],
        f"{1 - alpha / 2:g}]": [high for _, high in ends],
    }
    if all(each.sketch_error == 0 for each in own):
        del columns["sketch error"]
    return aligned(columns, left=[""])


def _is_robust(document: Document) -> bool:
    return bool((document.get("options") or {}).get("robust_errors") or cluster_field_of(document))
