"""A pass over the files before the run, to find what the options leave open."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace

from sketchfit._base.errors import InputError
from sketchfit._changes.change_file import ChangeFile
from sketchfit._events.batch import Decoded, Rejection
from sketchfit._events.rejections import describe
from sketchfit._events.spec import EventSpec
from sketchfit._input.files.plan import FilePlan
from sketchfit._input.files.splits import Split, read_split
from sketchfit._sketch.rows import Rows
from sketchfit._terms.arithmetic import computed_in
from sketchfit._terms.factors import TermFactor
from sketchfit._values.faults import Reason, Subject

Resolve = Callable[[Iterable[Decoded], EventSpec], Iterable[Decoded]]
"""Turns what `--upsert` reads into its deletes and inserts."""


@dataclass
class Losses:
    """The events that a pass could not use. If it then finds too little, they are the likelier cause."""

    read: int = 0
    rejected: int = 0
    first: Rejection | None = None

    def counted(self, read: Iterable[Decoded], but_for: Subject | None = None) -> Iterator[Decoded]:
        """Counts the events on their way. `but_for` is a field that only this pass requires, and the run does not."""
        for decoded in read:
            rejections = [
                each for each in decoded.rejections if not but_for or Reason.of(each.reason).subject != but_for
            ]
            self.read += decoded.read - decoded.skipped
            self.rejected += len(rejections)
            self.first = self.first or next(iter(rejections), None)
            yield decoded

    def error(self, complaint: str, cure: str) -> InputError:
        """The complaint of a pass that has found too little, with what was rejected."""
        if self.first is None:
            return InputError(f"{complaint}: {cure}")
        example = f"One of them: {describe(self.first)}"
        if self.rejected == self.read:
            return InputError(f"no usable event in the input ({self.rejected:,} are rejected). {example}")
        lost = f"{self.rejected:,} of {self.read:,} events are rejected"
        if 2 * self.rejected > self.read:
            return InputError(f"{lost}, and in the rest {complaint}. {example}")
        return InputError(f"{complaint}: {cure}. Besides, {lost}. {example}")


def splits_for(plan: FilePlan, spec: EventSpec) -> list[Split]:
    return [
        replace(split, reader=replace(split.reader, spec=spec)) if isinstance(split.reader, ChangeFile) else split
        for split in plan.splits
    ]


def values_of(plan: FilePlan, number: TermFactor, resolve: Resolve, losses: Losses) -> Iterator[Rows]:
    """The changes of the rows that have a number, with it as their first feature."""
    is_bare = "*" not in number.text or not computed_in(number)
    term = number.text if is_bare else f"({number.text})"  # as a feature, `a*b>1` would be a product
    spec = replace(plan.spec, features=[term], categorical=(), hashed=(), missing="reject")
    whole = (decoded for split in splits_for(plan, spec) for decoded in read_split(split, spec))
    read = losses.counted(whole, Subject("feature", term) if plan.spec.missing != "reject" else None)
    return (decoded.batch.rows for decoded in (resolve(read, spec) if spec.upsert else read))
