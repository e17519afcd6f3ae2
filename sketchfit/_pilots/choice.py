"""The interfaces that all ways of choosing a pilot (an earlier model of similar data) follow.

## Choosing a pilot

A [pilot](docs/explanation/method.md#pilots) is an earlier model that makes a large window's fit more precise. Even a
wrong one seldom does harm. `--precise` finds pilots for you, or you can choose:

- `--passes N` reads every window that is not exact N times. With `--precise`, N is the limit.
- `--pilot auto` is what `--precise` does in a stream.
- `--pilot PATH` takes the pilots from an earlier run. One pass is then enough, and a stream gives bit-identical results
  on every runner and every replay.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Protocol

from sketchfit._regression.analysis import Analysis
from sketchfit._sketch.pilot import Pilot
from sketchfit._sketch.rows import Rows

Chooser = Callable[[Callable[[], Rows]], Sequence[Pilot] | None]
"""A function that returns the pilots for a window's rows, or None to wait for more rows.

It is called when the window becomes large, just before its rows are summed and can no longer be read one by one. Its
argument is a function that returns those rows, in their order of arrival.
"""


def no_pilots(rows: Callable[[], Rows]) -> Sequence[Pilot]:
    """The `Chooser` of a run without pilots."""
    return ()


class Pilots(Protocol):
    """A source of pilots for a stream's windows."""

    @property
    def why_none(self) -> str:
        """The reason that a snapshot gives if its window got no pilot."""

    def of_windows(self, key: str | None, starts: Sequence[int], rows: Callable[[], Rows]) -> Sequence[Pilot] | None:
        """The pilots for rows that belong to all the windows with these starts, or None to wait for more rows.

        `rows` returns those rows, in case a pilot must be fitted to them.
        """

    def learn(self, key: str | None, start: int, analysis: Analysis) -> None:
        """Takes note of a window's fit, which may become the pilot of later windows."""
