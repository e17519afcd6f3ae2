"""Says in plain words what is amiss with a key, and how grave that is.

A period is a window of the run, which all keys share, and `place` is its index among them. `at` is an index among one
key's own snapshots, and `judged` lists the indices of those whose windows are over.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from itertools import groupby
from typing import NamedTuple

import numpy as np

from pipeline.commands.report.curves import plain_features
from pipeline.commands.report.history import KeyHistory
from pipeline.commands.report.numbers import in_words, loss_ratio
from pipeline.commands.report.periods import Periods
from pipeline.commands.report.rejections import Rejections
from sketchfit._base.messages import counted
from sketchfit._snapshots.document import is_cumulative

RECENT = 8
"""How many of each key's last windows are read to find how busy the run has been."""

WITHOUT_MODEL = {
    "empty": "it has no rows",
    "single_class": "all of its rows have the same outcome",
    "all_zero": "all of its labels are 0",
    "no_sample": "too few rows could be read back from its sketch",
    "invalid_target": "some of its labels do not suit the loss",
    "failed": "the arithmetic broke down",
}

_USUAL = 30  # how many windows tell a key's usual rows and rejections
_FEWEST = 20  # fewer rows than this may be missing, or badly predicted, by chance
_FALLEN = 0.2  # rows have fallen if they are under this share of the usual number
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


class RunEnd(NamedTuple):
    """The last period that is over, by which every key is judged."""

    place: int
    share: float
    """How much of its last slide the input covers, as far as the rows of all keys tell. Files may end at any time.

    A window that does not slide counts as one slide.
    """
    usual_rows: float = 0
    """How many rows all keys together had in a typical one of the slides before."""
    rows_after: int | None = None
    """The rows of a later slide that has too few to count as over, or None if there is no such slide."""
    unit: str = "window"
    """What the page calls a slide."""

    @staticmethod
    def of(histories: Iterable[KeyHistory]) -> RunEnd | None:
        """Finds the last period that is over, from all keys' recent windows. None if no window is over yet."""
        totals, last, is_stream = Counter[int](), -1, False
        for key in histories:
            totals.update(dict(zip(key.places[1 - RECENT :], key.new_rows[1 - RECENT :].tolist(), strict=True)))
            last, is_stream = (
                max([last, *(key.places[at] for at in key.complete)]),
                key.series[-1].fields.get("changes") is not None,  # only a stream's snapshots have that field
            )
        before = [totals[place] for place in range(last - 4, last) if place in totals]
        usual = float(np.median(before or [totals[last]]))
        if last < 0 or is_stream:
            return RunEnd(last, 1, usual) if last >= 0 else None
        newest, unit = totals[tail := max(totals)], "window"
        if tail > last:  # sliding windows go on past the end of the files, and the very last holds only the last slide
            slides = min(tail - last, RECENT - 2)
            usual, unit = (totals[tail - slides] - newest) / slides, "slide"
        share = newest / usual if usual > 0 else 1
        if share < _FALLEN:
            return RunEnd(last - 1, 1, usual, newest, unit)
        return RunEnd(last, min(share, 1), usual, unit=unit)


def notices_of(periods: Periods, end: RunEnd | None, rejections: Rejections) -> Iterator[str]:
    """Sentences about troubles of the whole run, which no key's own windows show."""
    if end and end.rows_after is not None:
        period = periods[end.place + 1]
        name = period.name if end.unit == "window" else f"up to {period.last}"
        yield (
            f"The last {end.unit}, {name}, has {counted(end.rows_after, 'row')}, where those before had about "
            f"{_roughly(end.usual_rows)}. Either the input ends early in that {end.unit}, or most of its rows "
            "are missing. The page judges the window before it instead."
        )
    if end and rejections.unplaced >= max(_FEWEST, 0.1 * end.usual_rows):
        yield (
            f"{rejections.unplaced:,} rejected events belong to no window, because their key or their time could not "
            f"be read. A {end.unit} has about {_roughly(end.usual_rows)} rows."
        )


def concerns_of(
    key: KeyHistory, periods: Periods, end: RunEnd | None, rejections: Rejections, keys: int
) -> list[Concern]:
    """The reasons why a key needs attention, the gravest first. `keys` is how many keys the run has.

    A window that is open, or has only just begun, has had no fair chance and is not judged.
    """
    judged = [at for at in key.complete if end and key.places[at] <= end.place]
    if not judged or not end:
        return []
    found = [*_about_outage(key, judged, periods, rejections)] or [*_about_rows(key, judged, periods, end)]
    found += _about_rejections(key, judged, periods)
    found += [*_about_model(key, judged, periods), *_about_changes(key, judged, periods, keys)]
    found += _about_lost_features(key, judged, periods)
    return sorted(found, key=lambda concern: -concern.gravity)


def _about_outage(
    key: KeyHistory, judged: Sequence[int], periods: Periods, rejections: Rejections
) -> Iterator[Concern]:
    """Says if most of the events since the last judged window were rejected, which leaves no window to judge."""
    has_later = judged[-1] < len(key.series) - 1
    rows = int(key.new_rows[-1]) * has_later
    rejected = rejections.after_the_end + int(key.new_rejections[-1]) * has_later
    if rejected >= max(_FEWEST, rows):
        amount, since = "Most" if rows else "All", periods[key.places[judged[-1]]].last
        if 2 * key.new_rejections[judged[-1]] < rejected:
            yield Concern(9, f"{amount} of its events have been rejected after {since}.")
        else:  # the judged window has many of them too, so they began earlier than its end
            yield Concern(9, f"{amount} of its latest events have been rejected.")


def _about_rows(key: KeyHistory, judged: Sequence[int], periods: Periods, end: RunEnd) -> Iterator[Concern]:
    """Says if the key has stopped or has far fewer rows, unless it has had such lulls before, as at weekends."""
    last, period = judged[-1], periods[key.places[judged[-1]]]
    by_step = {periods[key.places[at]].step: int(key.new_rows[at]) for at in judged}
    rows = [by_step.get(step, 0) for step in range(max(min(by_step), period.step - _USUAL), period.step + 1)]
    missed = periods[end.place].step - period.step
    usual = float(np.median(rows) if missed else np.quantile(rows[:-1] or [0], 0.75, method="lower"))
    are_low = [each < _FALLEN * usual for each in rows] + [True] * min(missed, _USUAL)
    *earlier, lull = [len([*run]) for is_low, run in groupby(are_low) if is_low] or [0]
    if sum(each >= lull for each in earlier) >= 2:
        return
    expected = usual * (key.stride - 1 + end.share) / key.stride  # in a last window that the input only partly covers
    if missed and usual / key.stride * (missed - 1 + end.share) >= _FEWEST:
        before = f"Before that it had about {_roughly(usual)} rows in each window."
        yield Concern(7 if missed <= _USUAL else 1, f"It has had no rows after {period.last}. {before}")
    elif not missed and expected >= 2 * _FEWEST and rows[-1] < _FALLEN * expected:
        fall = f"from about {_roughly(usual)} in each window to {rows[-1]:,}"
        yield Concern(6, f"Its rows fell {fall} in {_naming(key, last, periods)}.")


def _about_rejections(key: KeyHistory, judged: Sequence[int], periods: Periods) -> Iterator[Concern]:
    """Says if a tenth of the last window's events were rejected. 2% are enough if that is five times the usual."""
    rejected = key.new_rejections[recent := list(judged[-_USUAL:])]
    *before, share = (rejected / np.maximum(rejected + key.new_rows[recent].clip(min=0), 1)).tolist()
    if rejected[-1] >= 5 and share >= min(0.1, max(0.02, 5 * float(np.median(before or [1])))):
        yield Concern(1 + 8 * share, f"{share:.0%} of the events of {_naming(key, recent[-1], periods)} were rejected.")


def _about_model(key: KeyHistory, judged: Sequence[int], periods: Periods) -> Iterator[Concern]:
    """Says if the last window has no model, was predicted badly, or has a grave warning.

    A key that always has few rows is expected to have such faults, and is named only for very bad predictions.
    """
    last = judged[-1]
    snapshot, name, score = key.series[last], _naming(key, last, periods), key.scores[last]
    if snapshot.coefficients is None and not key.has_few_rows:
        why = WITHOUT_MODEL.get(snapshot.status, snapshot.status)
        yield Concern(5, f"The window of {name} has no model, because {why}.")
    elif not (key.estimates[last] or key.has_few_rows or key.is_too_small[last]):
        yield Concern(5, f"The model of {name} has no known effect, as in a quantile fit of mostly zeros.")
    if score and score["rows"] >= _FEWEST and (ratio := loss_ratio([score])) and ratio >= _WORSE:
        worse = f"The rows of {name} were predicted {in_words(ratio)} than by a constant"
        if key.has_few_rows and ratio >= 2:
            yield Concern(2 - 1 / ratio, f"{worse}: it has too few rows for a model of its own.")
        elif not key.has_few_rows and score["rows"] * (ratio - 1) / 2 >= _EXCESS:
            yield Concern(6 - 1 / ratio, f"{worse}.")
    for code in sorted(snapshot.warnings.keys() & _WARNINGS.keys() - (_OF_FEW_ROWS if key.has_few_rows else set())):
        yield Concern(_WARNINGS[code][0], _WARNINGS[code][1].format(name))


def _about_changes(key: KeyHistory, judged: Sequence[int], periods: Periods, keys: int) -> Iterator[Concern]:
    """Names a recent window in which a coefficient moved by `least` of its usual deviations or more.

    Among many keys some are unusual by chance, so that threshold rises with `keys`.
    """
    least = 3 + 0.8 * np.log10(keys) if keys > 1 else 0
    moves = [(at, *next(iter(key.moves[at].items()))) for at in judged[-_FRESH:] if at in key.moves]
    for at, term, size in [move for move in moves if abs(move[2]) >= least][-1:]:
        while term in key.moves.get(at - 1, ()):  # a cumulative or sliding model takes in one change over many windows
            at -= 1
        what = "The intercept" if term == "intercept" else f"The effect of {term}"
        yield Concern(2 + min(abs(size), 12) / 4, f"{what} changed sharply in {_naming(key, at, periods)}.")


def _about_lost_features(key: KeyHistory, judged: Sequence[int], periods: Periods) -> Iterator[Concern]:
    """Names a feature whose effect could always be estimated and no longer can, as when a producer sends only zeros.

    The levels of a category are left out, since a rare one is often absent.
    """
    fitted = [at for at in judged[-_USUAL:] if key.estimates[at] and not key.is_too_small[at]]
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
    return period.last if is_cumulative(key.series[at].fields) else period.name


def _roughly(rows: float) -> str:
    return f"{float(f'{rows:.2g}'):,.0f}"
