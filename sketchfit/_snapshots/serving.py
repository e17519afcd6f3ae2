"""Chooses the snapshot that serves a key's predictions. A `series` is one key's snapshots, with the latest first.

A key is shrunk if `--shrink_keys` has drawn its model towards those of the other keys.

## Which model serves

`predict`, the SQL, `latest`, `at` and `SnapshotHandler` all take the key's last window that has a model, but skip:

- A sliding window that reaches beyond the key's last event, because it holds only some of an earlier window's rows. So
  with `--window 28d --slide 1d` on files, the model is that of the last 28 days, and not of the last day alone. In a
  stream, a final window always counts as whole.
- An open window, if you pass `--final`.
- A window with fewer rows than `--min_rows`.
- A window in the future, whose events come from a wrong clock, provided that there is another window and you name no
  time.

A window is used with a warning if it has under 100 rows for each coefficient, and under a tenth of the rows of the
largest of the four before it. There is no warning with `--min_rows`, or for a shrunk key.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import chain, islice, pairwise
from typing import Generic, NamedTuple, Protocol, TypeVar

from sketchfit._base.messages import Message
from sketchfit._base.times import now
from sketchfit._base.windows import is_small
from sketchfit._snapshots.document import Document, is_from_stream, window_of

_COMPARED = 4  # how many earlier windows the chosen window's size is compared with


class HasFields(Protocol):
    """Anything that holds a snapshot's fields, such as a `Snapshot`."""

    @property
    def fields(self) -> Document: ...


S = TypeVar("S", bound=HasFields)


@dataclass(frozen=True)
class Choice(Generic[S]):
    """The model that was chosen to serve, with the warnings for its user."""

    model: S
    notes: dict[str, str]
    """The warnings, by code."""

    @staticmethod
    def of(model: S) -> Choice[S]:
        """The choice of this model, with the warnings that its snapshot has."""
        told = {
            each["code"]: f"{model!r} warns of {each['code']}: {each['message']}" for each in model.fields["warnings"]
        }
        return Choice(model, told)


class ModelCriteria(NamedTuple):
    """The conditions that a model must meet to serve. The methods take a key's snapshots with the latest first."""

    final: bool = False
    min_rows: int = 0

    def __str__(self) -> str:
        """The criteria as words for a message, such as "final model of 100 rows or more"."""
        return f"{'final ' * self.final}model" + f" of {self.min_rows:,} rows or more" * (self.min_rows > 0)

    def usable(self, series: Iterable[S]) -> list[S]:
        """All snapshots that may serve, the earliest first."""
        return [each for each in without_tail(series) if self._allows(each.fields)][::-1]

    def choose(self, series: Iterable[S], ended_by: int | None = None) -> Choice[S] | None:
        """Chooses the last snapshot that may serve, or returns None if there is none.

        With `ended_by`, only the windows that had ended by that time count. Otherwise those that have begun are
        preferred.
        """
        ahead, windows = list[S](), without_tail(series)
        for snapshot in filter(lambda each: self._allows(each.fields), windows):
            if ended_by is None and not _has_begun(snapshot.fields):
                ahead.append(snapshot)
            elif ended_by is None or ((window := window_of(snapshot.fields)) and window.end <= ended_by):
                return self._with_notes(snapshot, ahead, windows)
        return self._with_notes(ahead[0], ahead, ahead[1:]) if ahead else None

    def is_met_by(self, document: Document) -> bool:
        """Whether a snapshot is final enough and has enough rows, whether or not it has a model."""
        is_enough = not self.min_rows or document["rows"] >= self.min_rows
        return is_enough and (document.get("final", True) or not self.final)

    def _allows(self, document: Document) -> bool:
        return document["coefficients"] is not None and self.is_met_by(document)

    def _with_notes(self, chosen: S, ahead: list[S], earlier: Iterable[S]) -> Choice[S]:
        """The choice, with warnings if its window is unusually small, or if windows lie in the future (`ahead`)."""
        choice = Choice.of(chosen)
        if not self.min_rows and (usual := _far_more_rows(chosen.fields, (each.fields for each in earlier))):
            small = (
                "{!r} is small beside the {:,} rows of a window before it: pass {min_rows} to go back to a larger one"
            )
            choice.notes["small"] = Message(small, chosen, usual)
        if ahead:
            fate = "is used, because no usable window has begun" if chosen is ahead[0] else "is passed over"
            choice.notes["ahead"] = f"{ahead[0]!r} has not begun, and {fate}: check the clocks of its events"
        return choice


def without_tail(series: Iterable[S]) -> Iterator[S]:
    """Leaves out the sliding windows that reach beyond the key's last event, and so hold part of an earlier one.

    The last window that has rows starts less than one `--slide` before that event. So of the windows that end after
    this start, only the earliest is whole.
    """
    last_start, was_ahead = None, False
    for snapshot, before in pairwise(chain(series, [None])):
        assert snapshot is not None
        window, is_ahead = window_of(snapshot.fields), not _has_begun(snapshot.fields)
        if window and snapshot.fields["rows"] > 0 and (last_start is None or was_ahead > is_ahead):
            last_start, was_ahead = window.start, is_ahead
        if last_start is None or before is None or not _is_within(snapshot.fields, before.fields, last_start):
            yield snapshot


def _is_within(document: Document, before: Document, last_start: int) -> bool:
    """Whether a sliding window holds only a part of the rows of the window `before` it."""
    # A stream's final window is whole, even if the windows after it have not been written yet.
    if is_from_stream(document) and document.get("final", True):
        return False
    return (window := window_of(before)) is not None and window.end > last_start and before["rows"] >= document["rows"]


def _far_more_rows(document: Document, earlier: Iterable[Document]) -> int | None:
    """The most rows in the windows just before this one, if it has far fewer, and otherwise None.

    It is None for a shrunk key, which needs few rows.
    """
    rows, parameters = document["rows"], 1 + len(document["coefficients"] or ())
    if "shrinkage" in document or not is_small(rows, parameters, float("inf")):
        return None
    usual = max((each["rows"] for each in islice(earlier, _COMPARED)), default=0)
    return usual if is_small(rows, parameters, usual) else None


def _has_begun(document: Document) -> bool:
    """Whether a snapshot's window has begun. One in the future holds only the events of a clock that is wrong."""
    return (window := window_of(document)) is None or window.start <= now()
