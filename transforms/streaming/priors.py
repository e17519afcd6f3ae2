"""The step at which a stream's sketches wait for the prior of their window, under `--shrink_keys`.

A prior is learnt from all keys of a window, and draws each key's coefficients towards those of the others. So all
sketches are sent to a single Beam key, where they share state. A window's final sketches wait for the watermark, which
says that all of its keys have come. Sketches of open or amended windows wait only for the rest of their burst, which is
the sketches that were sent at about the same time.
"""

from __future__ import annotations

import zlib
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import apache_beam as beam
import msgspec
from apache_beam.transforms.userstate import BagStateSpec, ReadModifyWriteStateSpec, TimerSpec, on_timer
from apache_beam.utils.timestamp import Timestamp

from sketchfit._base.times import BEGINNING, SECOND, now
from sketchfit._base.windows import Window
from sketchfit._regression.options import FitOptions
from sketchfit._regression.shrinking.prior import Prior
from sketchfit._sketch.sketch import Sketch
from sketchfit._snapshots.store import SnapshotStore
from sketchfit._stream.priors import StreamPriors
from sketchfit._stream.settings import StreamSettings
from sketchfit._stream.windows import END_OF_JOB
from transforms.elements import WindowSketch
from transforms.stateful import TIMESTAMP, with_state
from transforms.streaming.outputs import release_watermark
from transforms.windowing.coders import SketchCoder

_BURST = 2 * SECOND  # on a cluster, for how long the keys that have changed together may take to come
_SHARES = 256  # over how many groups the keys are spread again for their fits, on a cluster


@dataclass(eq=False)
class WithStreamPriors(beam.PTransform):
    """Holds each of a stream's sketches until its window's prior is known, and then attaches the prior."""

    options: FitOptions
    settings: StreamSettings

    def expand(self, sketches: beam.PCollection) -> beam.PCollection:
        keyed = sketches | "Gather" >> beam.Map(_with_one_key).with_output_types(tuple[int, bytes])
        ready = keyed | "AwaitPriors" >> beam.ParDo(_AwaitPriors(self.options, self.settings))
        if self.settings.local:
            return ready
        shared = ready | "Share" >> beam.Map(_with_share).with_output_types(tuple[int, WindowSketch])
        return shared | "Scatter" >> beam.ParDo(_InOrder()).with_output_types(WindowSketch)


class _WaitingSketch(msgspec.Struct, array_like=True):
    """A `WindowSketch` as it lies in state."""

    key: str | None
    window: Window
    final: bool
    changes: int | None
    amended: bool | None
    rejected: dict[str, int]
    partial: bool
    sketch: msgspec.Raw


class _Progress(msgspec.Struct, array_like=True):
    """What the step is waiting for."""

    closed_until: int = BEGINNING
    """The watermark up to which final windows have been given their prior."""
    latest: int | None = None
    """The watermark at which the last of the waiting windows becomes final, or None if none is waiting."""
    has_others: bool = False
    """Whether any sketches of open or amended windows are waiting."""


_BYTES, _WATERMARK = beam.coders.BytesCoder(), beam.TimeDomain.WATERMARK
_CLOSED, _JOB_ENDED = TimerSpec("closed", _WATERMARK), TimerSpec("job_ended", _WATERMARK)
_BURST_ENDED = TimerSpec("burst_ended", beam.TimeDomain.REAL_TIME)
_stateful = with_state(
    closing=BagStateSpec("closing", _BYTES),
    others=BagStateSpec("others", _BYTES),
    progress=ReadModifyWriteStateSpec("progress", _BYTES),
    priors=ReadModifyWriteStateSpec("priors", _BYTES),
    closed=_CLOSED,
    burst_ended=_BURST_ENDED,
    job_ended=_JOB_ENDED,
)


class _AwaitPriors(beam.DoFn):
    """Keeps final sketches in the state `closing` and all others in `others`, and releases them with their priors."""

    def __init__(self, options: FitOptions, settings: StreamSettings) -> None:
        self._options, self._settings = options, settings

    @_stateful
    def process(self, element: tuple[int, bytes], *, state: Any) -> Iterable[WindowSketch]:
        waiting, progress = _decoded(element[1]), _progress_in(state)
        if waiting.final and (expiry := self._expiry(waiting)) > progress.closed_until:
            state.closing.add(element[1])
            if progress.latest is None:  # the timer is never put off, or a backlog would keep it from firing
                state.closed.set(Timestamp(micros=expiry))
            progress.latest = max(expiry, progress.latest or expiry)
        else:
            state.others.add(element[1])
            if not progress.has_others and self._settings.local:
                state.burst_ended.set(Timestamp(micros=0))  # it fires after the clock timers of the steps before
            elif not progress.has_others:
                release_watermark(state.burst_ended)
                state.burst_ended.set(Timestamp(micros=now() + _BURST))
                state.job_ended.set(Timestamp(micros=END_OF_JOB + SECOND))
            progress.has_others = True
        state.progress.write(msgspec.msgpack.encode(progress))
        return ()

    @on_timer(_CLOSED)
    @_stateful
    def on_closed(self, at: Any = TIMESTAMP, *, state: Any) -> Iterator[WindowSketch]:
        """Learns the priors of the windows that are final by the time `at`, and releases their sketches."""
        progress, due, stored = _progress_in(state), list[_WaitingSketch](), list(state.closing.read())
        state.closing.clear()
        for data in stored:
            due.append(waiting) if self._expiry(waiting := _decoded(data)) <= at.micros else state.closing.add(data)
        progress.closed_until = max(progress.closed_until, at.micros)
        if progress.latest is not None and progress.latest > at.micros:
            state.closed.set(Timestamp(micros=progress.latest))
        else:
            progress.latest = None
        state.progress.write(msgspec.msgpack.encode(progress))
        priors = StreamPriors.decode(state.priors.read(), self._options)
        yield from _with_priors(due, priors.at_close)
        state.priors.write(priors.encode())

    @on_timer(_BURST_ENDED)
    @_stateful
    def on_burst_ended(self, *, state: Any) -> Iterator[WindowSketch]:
        return self._release_others(state)

    @on_timer(_JOB_ENDED)
    @_stateful
    def on_job_ended(self, *, state: Any) -> Iterator[WindowSketch]:
        state.burst_ended.clear()  # a job that is being drained would wait in vain for this wall-clock timer
        return self._release_others(state)

    def _release_others(self, state: Any) -> Iterator[WindowSketch]:
        """Releases the waiting sketches of open and amended windows, each with its window's prior as it stands."""
        due, progress = [*map(_decoded, state.others.read())], _progress_in(state)
        state.others.clear()
        state.progress.write(msgspec.msgpack.encode(msgspec.structs.replace(progress, has_others=False)))
        priors = StreamPriors.decode(before := state.priors.read(), self._options)
        yield from _with_priors(due, partial(priors.meanwhile, store=SnapshotStore(self._settings.output)))
        if (after := priors.encode()) != before:
            state.priors.write(after)

    def _expiry(self, waiting: _WaitingSketch) -> int:
        """The watermark at which a sketch's window becomes final."""
        return waiting.window.end + self._settings.windows.allowed_lateness


def _with_priors(
    due: Iterable[_WaitingSketch], prior_of: Callable[[Window, Mapping[str, Sketch]], Prior | None]
) -> Iterator[WindowSketch]:
    """Yields the last sketch that came for each key, with its window's prior, one window after another."""
    by_window = defaultdict[Window, dict[str | None, _WaitingSketch]](dict)
    for waiting in due:
        by_window[waiting.window][waiting.key] = waiting
    for window in sorted(by_window):
        elements = [_as_element(each) for each in by_window.pop(window).values()]
        prior = prior_of(window, {each.key: each.sketch for each in elements if each.key is not None})
        yield from (replace(each, _prior=prior) for each in elements)


def _with_one_key(own: WindowSketch) -> tuple[int, bytes]:
    """Encodes a sketch, and gives it the key 0, so that all sketches meet in one place."""
    assert own.window is not None
    sketch = msgspec.Raw(msgspec.msgpack.encode(SketchCoder().encode(own.sketch)))
    marks = own.final, own.changes, own.amended, dict(own.rejected), own.partial
    return 0, msgspec.msgpack.encode(_WaitingSketch(own.key, own.window, *marks, sketch))


def _decoded(data: bytes) -> _WaitingSketch:
    return msgspec.msgpack.decode(data, type=_WaitingSketch)


def _as_element(own: _WaitingSketch) -> WindowSketch:
    sketch = SketchCoder().decode(msgspec.msgpack.decode(own.sketch))
    return WindowSketch(own.key, own.window, sketch, own.final, own.changes, own.amended, own.rejected, own.partial)


def _progress_in(state: Any) -> _Progress:
    return msgspec.msgpack.decode(data, type=_Progress) if (data := state.progress.read()) else _Progress()


def _with_share(window: WindowSketch) -> tuple[int, WindowSketch]:
    """Keys a sketch by a hash of its model's key, so that the fits are spread over the workers."""
    return zlib.crc32((window.key or "").encode(errors="surrogatepass")) % _SHARES, window


class _InOrder(beam.DoFn):
    """Passes sketches on unchanged. Its unused state makes the runner spread the keys out, and keep each in order."""

    @with_state(unused=BagStateSpec("unused", _BYTES))
    def process(self, element: tuple[int, WindowSketch], *, state: Any) -> Iterator[WindowSketch]:
        yield element[1]
