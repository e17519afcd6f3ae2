"""Says in plain words what is amiss with a key, and how grave that is.

A period is a window of the run, which all keys share, and its step counts the windows since the first. `at` is an index
among one key's own snapshots, and `judged` lists the indices of those whose windows are over.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from pipeline.commands.report.activity import FALLEN, FEWEST, USUAL, Activity, Lull, RunEnd, lulls_between
from pipeline.commands.report.curves import plain_features
from pipeline.commands.report.history import KeyHistory
from pipeline.commands.report.numbers import in_words, loss_ratio, roughly
from pipeline.commands.report.periods import Periods
from pipeline.commands.report.rejections import Rejections

WITHOUT_MODEL = {
    "empty": "it has no rows",
    "single_class": "all of its rows have the same outcome",
    "all_zero": "all of its labels are 0",
    "no_sample": "too few rows could be read back from its sketch",
    "invalid_target": "some of its labels do not suit the loss",
    "failed": "the arithmetic broke down",
}

_WORSE = 1.05  # predictions are bad if their loss is this many times a constant's
_EXCESS = 10  # the log-likelihood that a model must lose against a constant, since chance alone loses a little
_FRESH = 3  # for how many windows an unusual one calls for attention
_STEADY = 6  # for how many windows a feature must have varied, before it is news that it does not

_OF_FEW_ROWS = {"separable", "few_rows", "not_converged", "ill_conditioned"}
_WARNINGS = {  # the gravity and the sentence of each warning that calls for attention
    "input_gap": (6, "The model of {} may lack rows, because part of the input was not read."),
    "damaged": (6, "The file of the model of {} has changed since it was written."),
    "duplicate_ids": (3, "Some rows of {} were inserted twice."),
    "orphan_events": (3, "In {}, rows were deleted or changed that had never been inserted."),
    "separable": (3, "In {}, some coefficients have no finite value, because the features separate the outcomes."),
    "few_rows": (3, "The model of {} has more coefficients than rows."),
    "not_converged": (3, "The fit of {} stopped before it had settled."),
    "ill_conditioned": (3, "In {}, some features are so alike that rounding hides their effects."),
    "uneven_weights": (3, "The model of {} cannot be trusted, because a few rows carry most of the weight."),
    "heavy_tails": (3, "The model of {} cannot be trusted, because its sketch has lost its most extreme rows."),
    "small_sample": (2, "The model of {} was estimated from very few of its rows."),
}


class Concern(NamedTuple):
    """One reason why a key needs attention. Its gravity runs from 1 to 9."""

    gravity: float
    text: str


def concerns_of(
    key: KeyHistory, rows: Mapping[int, int], activity: Activity, periods: Periods, rejections: Rejections
) -> list[Concern]:
    """The reasons why a key needs attention, the gravest first. `rows` are the key's rows at each step.

    A window that is open, or has only just begun, has had no fair chance and is not judged.
    """
    end = activity.end
    judged = [at for at in key.complete if end and periods[key.places[at]].step <= end.step]
    if not judged or not end:
        return []
    found = [*_about_later_rejections(key, rows, judged, periods, rejections)]
    if not found:  # otherwise the rejections explain what these checks would find
        found += [*_about_rows(rows, activity, end, periods), *_about_rejections(key, judged, periods)]
    found += [*_about_model(key, judged, periods), *_about_changes(key, judged, periods, len(activity.rows))]
    found += _about_lost_features(key, judged, periods)
    return sorted(found, key=lambda concern: -concern.gravity)


def _about_later_rejections(
    key: KeyHistory, rows: Mapping[int, int], judged: Sequence[int], periods: Periods, rejections: Rejections
) -> Iterator[Concern]:
    """Says if most of the key's events after its last judged window were rejected.

    Rejected events make no new window, so the checks of the last window would not see them.
    """
    has_later, period = judged[-1] < len(key.series) - 1, periods[key.places[judged[-1]]]
    accepted = int(key.new_rows[-1]) * has_later
    rejected = rejections.after_the_end + int(key.new_rejections[-1]) * has_later
    if rejected >= max(FEWEST, accepted):
        # Sliding windows overlap, so the rows of a later one may all be old rows, and none newly accepted.
        are_new = not (periods.slides_in_a_window and key.series[-1].final) or max(rows, default=0) > period.step
        amount = "Most" if accepted and are_new else "All"
        if 2 * key.new_rejections[judged[-1]] < rejected:
            yield Concern(9, f"{amount} of its events have been rejected after {period.last}.")
        else:  # the judged window has many of them too, so they began earlier than its end
            yield Concern(9, "Most of its latest events have been rejected.")


def _about_rows(rows: Mapping[int, int], activity: Activity, end: RunEnd, periods: Periods) -> Iterator[Concern]:
    """Says if the key has stopped or has far fewer rows, unless it has had such lulls before, as at weekends.

    A step that the input covers only in part can clear a key, but does not count against it, since the key's rows may
    come later in the day.
    """
    if sum(rows.values()) < FEWEST or not (steps := sorted(step for step in rows if step <= end.step)):
        return
    recent = [rows.get(step, 0) for step in range(max(steps[0], steps[-1] - USUAL), steps[-1] + 1)]
    usual = float(np.median(recent) if steps[-1] < end.step else np.quantile(recent[:-1] or [0], 0.75, method="lower"))
    busy = [step for step in steps if rows[step] >= FALLEN * usual * (end.share if step == end.step else 1)]
    last_whole = end.step if end.share == 1 else end.step - 1
    if not busy or busy[-1] >= last_whole:
        return
    lull, missed = Lull(busy[-1], last_whole - busy[-1]), last_whole - max(rows)
    if activity.is_regular(lull, lulls_between(busy)):
        return
    has_stopped = missed > 0 and usual * missed >= FEWEST
    # A key that stops partway through a step has few rows in it, which is not reported as a fall too.
    has_fallen = usual * lull.length >= 2 * FEWEST and not (has_stopped and lull.length <= missed + 1)
    is_dated = activity.unit == "slide" or not periods.are_sliding  # a sliding window ends long after most of its rows
    its_rows, before = "new rows" if periods.are_cumulative else "rows", f"{roughly(usual)} in each {activity.unit}"
    is_old = missed > activity.lately
    if has_stopped:
        last = periods.at(max(rows))
        stop = f"It has had no {its_rows} after {last.last}." if is_dated else f"Its last rows are in {last.name}."
        yield Concern(1 if is_old else 7, stop if has_fallen else f"{stop} Before that it had about {before}.")
    if has_fallen and not is_old:
        few = sum(rows[step] for step in steps if lull.after < step <= last_whole) / lull.length
        when = f" after {periods.at(lull.after).last}," if is_dated else ""
        yield Concern(6, f"Its {its_rows} fell{when} from about {before} to about {roughly(few)}.")


def _about_rejections(key: KeyHistory, judged: Sequence[int], periods: Periods) -> Iterator[Concern]:
    """Says if a tenth of the last window's events were rejected. 2% are enough if that is five times the usual."""
    rejected = key.new_rejections[recent := list(judged[-USUAL:])]
    *before, share = (rejected / np.maximum(rejected + key.new_rows[recent].clip(min=0), 1)).tolist()
    if rejected[-1] >= 5 and share >= min(0.1, max(0.02, 5 * float(np.median(before or [1])))):
        yield Concern(1 + 8 * share, f"{share:.0%} of the events of {_naming(key, recent[-1], periods)} were rejected.")


def _about_model(key: KeyHistory, judged: Sequence[int], periods: Periods) -> Iterator[Concern]:
    """Says if the last window has no model, was predicted badly, or has a grave warning.

    A key that usually has few rows is excused a missing model, the warnings in `_OF_FEW_ROWS`, and predictions that are
    less than twice as bad as a constant's.
    """
    last = judged[-1]
    snapshot, name, score = key.series[last], _naming(key, last, periods), key.scores[last]
    if snapshot.coefficients is None and not key.has_few_rows:
        why = WITHOUT_MODEL.get(snapshot.status, snapshot.status)
        yield Concern(5, f"The window of {name} has no model, because {why}.")
    elif not (key.estimates[last] or key.has_few_rows or key.is_too_small[last]):
        yield Concern(5, f"The model of {name} has no known effect, as in a quantile fit of mostly zeros.")
    if score and score["rows"] >= FEWEST and (ratio := loss_ratio([score])) and ratio >= _WORSE:
        worse = f"The rows of {name} were predicted {in_words(ratio)} than by a constant"
        if key.has_few_rows and ratio >= 2:
            yield Concern(2 - 1 / ratio, f"{worse}: it has too few rows for a model of its own.")
        elif not key.has_few_rows and score["rows"] * (ratio - 1) / 2 >= _EXCESS:
            yield Concern(6 - 1 / ratio, f"{worse}.")
    for code in sorted(snapshot.warnings.keys() & _WARNINGS.keys() - (_OF_FEW_ROWS if key.has_few_rows else set())):
        yield Concern(_WARNINGS[code][0], _WARNINGS[code][1].format(name))


def _about_changes(key: KeyHistory, judged: Sequence[int], periods: Periods, keys: int) -> Iterator[Concern]:
    """Names a recent window in which a coefficient changed sharply.

    Among many keys some are unusual by chance, so the more `keys` the run has, the larger the change must be.
    """
    least = 3 + 0.8 * np.log10(keys) if keys > 1 else 0
    fresh = [at for at in judged[-_FRESH:] if at in key.moves and key.series[at].rows >= FEWEST]
    moves = [(at, *next(iter(key.moves[at].items()))) for at in fresh]
    for at, term, size in [move for move in moves if abs(move[2]) >= least][-1:]:
        while term in key.moves.get(at - 1, ()):  # a cumulative or sliding model takes in one change over many windows
            at -= 1
        what = "The intercept" if term == "intercept" else f"The effect of {term}"
        yield Concern(2 + min(abs(size), 12) / 4, f"{what} changed sharply in {_naming(key, at, periods)}.")


def _about_lost_features(key: KeyHistory, judged: Sequence[int], periods: Periods) -> Iterator[Concern]:
    """Names a feature whose effect was estimated until lately and is now unknown, as when a producer sends zeros.

    The levels of a category are left out, since a rare one is often absent.
    """
    fitted = [at for at in judged[-USUAL:] if key.estimates[at] and not key.is_too_small[at]]
    if key.has_few_rows or not fitted:
        return
    for name in plain_features(key.series[fitted[-1]]):
        are_known = [name in key.estimates[at] for at in fitted]
        if _STEADY <= (known := sum(are_known)) < len(fitted) and all(are_known[:known]):
            since, cause = _naming(key, fitted[known], periods), "It is constant, or a copy of other features."
            yield Concern(5.5, f"The effect of {name} has been unknown since the window of {since}. {cause}")
            return


def _naming(key: KeyHistory, at: int, periods: Periods) -> str:
    """A window's name in a sentence. A cumulative one is named by the period that it adds."""
    period = periods[key.places[at]]
    return period.last if periods.are_cumulative else period.name
