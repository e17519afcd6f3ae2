"""Says in plain words what is amiss with a key, and how grave that is."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from pipeline.commands.report.history import KeyHistory
from pipeline.commands.report.numbers import in_words, loss_ratio
from pipeline.commands.report.periods import Periods

RECENT = 8
"""So many of each key's last windows tell how busy the run has been."""

WITHOUT_MODEL = {
    "empty": "it has no rows",
    "single_class": "all of its rows have the same outcome",
    "all_zero": "all of its labels are 0",
    "no_sample": "too few rows could be read back from its sketch",
    "invalid_target": "some of its labels do not suit the loss",
    "failed": "the arithmetic broke down",
}

_USUAL = 30  # windows, that tell a key's usual rows and rejections
_FEWEST = 20  # rows. The lack of fewer may be chance, and so may their score
_FALLEN, _WORSE = 0.2, 1.05  # shares of the usual rows, and of a constant's loss
_FRESH = 3  # the windows for which an unusual one calls for attention

_WARNINGS = {  # those that call for attention. The key's own page lists all
    "input_gap": (6, "The model of {} may lack rows, because part of the input was not read."),
    "damaged": (6, "The file of the model of {} has changed since it was written."),
    "duplicate_ids": (3, "Some rows of {} were inserted twice."),
    "orphan_events": (3, "In {}, rows were deleted or changed that had never been inserted."),
    "separable": (3, "The rows of {} are too few or too uniform to bound every coefficient."),
    "few_rows": (3, "The model of {} has more coefficients than rows."),
    "not_converged": (3, "The fit of {} stopped before it had settled."),
    "ill_conditioned": (3, "In {}, some features are so alike that rounding hides their effects."),
    "uneven_weights": (3, "The model of {} cannot be trusted, because a few rows carry most of the weight."),
    "heavy_tails": (3, "The model of {} cannot be trusted, because its sample lacks the largest values."),
    "small_sample": (2, "The model of {} was estimated from very few of its rows."),
}


class Reason(NamedTuple):
    gravity: float
    text: str


class RunEnd(NamedTuple):
    """The last period that is over, by which every key is judged."""

    place: int
    share: float
    """How much of it the input covers, as far as the rows of all keys tell. Files may end at any time."""

    @staticmethod
    def of(histories: Iterable[KeyHistory]) -> RunEnd | None:
        totals, last, is_stream = Counter[int](), -1, False
        for key in histories:
            totals.update(dict(zip(key.places[1 - RECENT :], key.new_rows[1 - RECENT :].tolist(), strict=True)))
            last, is_stream = (
                max([last, *(key.places[at] for at in key.whole)]),
                key.series[-1].fields.get("changes") is not None,
            )
        before = [totals[place] for place in range(last - 4, last) if place in totals]
        share = totals[last] / max(float(np.median(before)), 1) if before and not is_stream else 1
        if share < _FALLEN:  # it has only just begun
            return RunEnd(last - 1, 1)
        return RunEnd(last, min(share, 1)) if last >= 0 else None


def reasons_for(key: KeyHistory, periods: Periods, end: RunEnd | None) -> list[Reason]:
    """The gravest first. A window that is open, or has only just begun, has had no fair chance and is not judged."""
    judged = [at for at in key.whole if end and key.places[at] <= end.place]
    if not judged or not end:
        return []
    found = [*_about_rows(key, judged, periods, end), *_about_model(key, judged, periods)]
    return sorted(found, key=lambda reason: -reason.gravity)


def _about_rows(key: KeyHistory, judged: Sequence[int], periods: Periods, end: RunEnd) -> Iterator[Reason]:
    last, recent = judged[-1], judged[-_USUAL:]
    steps, period = [periods[key.places[at]].step for at in recent], periods[key.places[last]]
    if missed := periods[end.place].step - period.step:
        rows = [*key.new_rows[recent].tolist(), *[0] * min(steps[-1] - steps[0] + 1 - len(steps), len(steps) + 1)]
        if (usual := float(np.median(rows))) * (missed - 1 + end.share) >= _FEWEST:
            before = f"Before that it had about {_roughly(usual)} in each window."
            yield Reason(7 if missed <= _USUAL else 1, f"It has had no rows after {period.name}. {before}")
    elif len(recent) > 1:
        usual, rows_now = float(np.quantile(key.new_rows[recent[:-1]], 0.75, method="lower")), key.new_rows[last]
        if usual * end.share >= 2 * _FEWEST and rows_now < _FALLEN * usual * end.share:
            yield Reason(
                6, f"Its rows fell from about {_roughly(usual)} in each window to {rows_now:,} in {period.name}."
            )
    rejected = [sum(key.series[at].rejected.values()) for at in recent]
    *before_shares, share = (
        count / (count + max(key.series[at].rows, 1)) for count, at in zip(rejected, recent, strict=True)
    )
    if rejected[-1] >= 5 and share >= min(0.1, max(0.02, 5 * float(np.median(before_shares or [1])))):
        yield Reason(2 + 4 * share, f"{share:.0%} of the events of {period.name} were rejected.")


def _about_model(key: KeyHistory, judged: Sequence[int], periods: Periods) -> Iterator[Reason]:
    last = judged[-1]
    snapshot, name, score = key.series[last], periods[key.places[last]].name, key.scores[last]
    if snapshot.coefficients is None:
        yield Reason(
            4, f"The window of {name} has no model, because {WITHOUT_MODEL.get(snapshot.status, snapshot.status)}."
        )
    if score and score["rows"] >= _FEWEST and (ratio := loss_ratio([score])) and ratio >= _WORSE:
        yield Reason(5 - 1 / ratio, f"The rows of {name} were predicted {in_words(ratio)} than by a constant.")
    if fresh := [at for at in judged[-_FRESH:] if at in key.marks]:
        term, size = next(iter(key.marks[fresh[-1]].items()))
        what = "The intercept" if term == "intercept" else f"The effect of {term}"
        yield Reason(2.5 - 1 / (2 + abs(size)), f"{what} changed sharply in {periods[key.places[fresh[-1]]].name}.")
    for gravity, text in (_WARNINGS[code] for code in snapshot.warnings if code in _WARNINGS):
        yield Reason(gravity, text.format(name))


def _roughly(rows: float) -> str:
    return f"{float(f'{rows:.2g}'):,.0f}"
