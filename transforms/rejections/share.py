"""Stops a run that rejects too large a share of its events.

The run stops before it has stored anything of the events that took it over the limit.

## The limit on rejected events

For files, `--max_rejected_share` applies to all events together. The files are then read one more time beforehand, and
a run that stops writes no snapshot. For a stream it applies to about the last 1,000 events. Until 100 have been read,
the share is computed as if there had been 100.
"""

from __future__ import annotations

from collections import Counter, deque
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple

from sketchfit._base.errors import OptionError, SketchfitError
from sketchfit._base.messages import counted
from sketchfit._events.batch import Decoded, Rejection
from sketchfit._events.rejections import describe
from sketchfit._events.spec import EventSpec
from sketchfit._snapshots.document import listed_counts
from sketchfit._values.faults import Reason

_RECENT = 1_000  # how many events are checked: the first ones by `FirstLabels`, and the latest by `RecentShare`
_FEWEST = 100  # a share is of at least this many events, so that one bad event among the first few is harmless
_MOST_BAD_LABELS = 0.25  # the share of the first labels that may be neither class


class Tally(NamedTuple):
    """How many events were read, how many were rejected for each kind of reason, and one example of a rejection."""

    read: int
    rejected: Counter[str]
    example: str

    @staticmethod
    def of(read: int, rejections: Sequence[Rejection]) -> Tally:
        return Tally(read, Counter(each.code for each in rejections), describe(rejections[0]) if rejections else "")

    @staticmethod
    def total(tallies: Iterable[Tally]) -> Tally:
        read, rejected, example = 0, Counter[str](), ""
        for tally in tallies:
            read, example = read + tally.read, tally.example or example
            rejected.update(tally.rejected)
        return Tally(read, rejected, example)

    def require_within(self, share: float, advice: str, fewest: int = 0) -> None:
        """Raises an error if more than this `share` of the events is rejected. At least `fewest` count as read."""
        if self.rejected.total() > share * max(self.read, fewest):
            verb = "is" if self.rejected.total() == 1 else "are"
            raise SketchfitError(
                f"{self.rejected.total():,} of {counted(self.read, 'event')} {verb} rejected "
                f"({listed_counts(self.rejected)}), which is over --max_rejected_share {share:g}. "
                f"One of them: {self.example}. {advice}"
            )


class FirstLabels:
    """Stops a logistic run if many of its first labels are neither class, as when the label is a number."""

    def __init__(self, spec: EventSpec, share: float | None) -> None:
        """Sets up the check, which is off if the user has set `positive`, or a `share` that may be rejected."""
        self._watches = spec.logistic and spec.positive is None and share is None
        self._read = self._bad = 0

    def check(self, decoded: Decoded) -> None:
        if not self._watches or self._read >= _RECENT:
            return
        bad = [each for each in decoded.rejections if each.code == "bad_label"]
        self._read, self._bad = self._read + decoded.read - decoded.skipped, self._bad + len(bad)
        if bad and self._bad > _MOST_BAD_LABELS * max(self._read, _FEWEST):
            example = describe(replace(bad[0], reason=Reason.of(bad[0].reason).finding))
            raise OptionError.of(
                "logistic loss needs a label of two classes, and {:,} of {:,} events have another value ({}): "
                "only two classes are fitted, so to predict one value against the rest, name it with {positive}; "
                "to predict a number, pass {loss:squared}; for a share or a count of successes, make the label that "
                "count and name the trials with {trials_field}; "
                "to reject those events and go on, pass {max_rejected_share:1}",
                self._bad,
                self._read,
                example,
            ).on_a_worker()


class RecentShare:
    """Stops a stream that rejects too many of its latest events. A share of all events would hide a fault for days."""

    def __init__(self, share: float | None) -> None:
        self._share, self._recent, self._read = share, deque[Tally](), 0

    def check(self, read: int, rejections: Sequence[Rejection]) -> None:
        if self._share is None or not read:
            return
        self._recent.append(Tally.of(read, rejections))
        self._read += read
        while self._read - self._recent[0].read >= _RECENT:
            self._read -= self._recent.popleft().read
        if rejections:
            advice = "Nothing is lost: mend the cause, then resume with a higher share to move them into rejected/"
            Tally.total(self._recent).require_within(self._share, advice, _FEWEST)
