"""What a run says of itself: a status line while it lasts, and a summary at its end."""

from __future__ import annotations

import logging
import sys
import threading
import time
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from pipeline.logs import is_json, log
from sketchfit._base.reminders import Reminders
from sketchfit._base.sizes import format_bytes
from sketchfit._base.text_table import for_terminal
from sketchfit._snapshots.layout import GAPS, REJECTED, RETAINED
from transforms.metrics import IN_PROCESS, SLOW_SAVE_SECONDS, STALLS, unsaved_for


@contextmanager
def status_line(streaming: bool) -> Iterator[None]:
    """On standard error: in place on a terminal, and as a new line every few seconds in a log."""
    terminal, done = sys.stderr.isatty() and not is_json(), threading.Event()
    clear = "\r\033[K" if terminal else ""

    def show() -> None:
        events, then, reminders = 0, time.monotonic(), Reminders()
        while not done.wait(1 if terminal else 5):
            counts, present = IN_PROCESS.copy(), time.monotonic()
            if not streaming and not counts["events_read"]:
                continue  # still starting, and a run that fails then must say one line only
            if (unsaved := unsaved_for(SLOW_SAVE_SECONDS)) and reminders.is_due("unsaved"):
                log(f"{unsaved}, so a step is very slow or hangs. A restart loses nothing", logging.WARNING)
            line = _line(counts, (counts["events_read"] - events) / (present - then), streaming)
            if terminal:
                print(f"{clear}{line}", end="\r", file=sys.stderr, flush=True)
            else:
                log(line)
            events, then = counts["events_read"], present

    thread = threading.Thread(target=show, daemon=True)
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join()
        print(clear, end="", file=sys.stderr, flush=True)


def _line(counts: Counter[str], rate: float, streaming: bool) -> str:
    parts = [f"events {counts['events_read']:,} ({rate:,.0f}/s)", f"rejected {counts['events_rejected']:,}"]
    if streaming:
        lag = _roughly(counts["watermark_lag_ms"] / 1000) if "watermark_lag_ms" in counts else "-"
        refused = counts["events_rejected_late"]
        late = f"late {counts['events_late'] + refused:,}" + f" ({refused:,} rejected)" * bool(refused)
        parts += [late, f"watermark lag {lag}"]
    if STALLS:
        parts.append(f"stalled {len(STALLS):,}")
    if counts["events_read_again"]:
        parts.append(f"read again {counts['events_read_again']:,}")
    parts.append(f"snapshots {counts['snapshots_written']:,}")
    if "fit_ms" in counts:
        parts.append(f"last fit {counts['fit_ms']:,} ms")
    if counts["retained_bytes"]:
        parts.append(f"retained {format_bytes(counts['retained_bytes'])}")
    return " | ".join(parts)


def _roughly(seconds: float) -> str:
    units = (("d", 86_400), ("h", 3_600), ("m", 60))
    unit, length = next(((unit, length) for unit, length in units if abs(seconds) >= 2 * length), ("s", 1))
    return f"{seconds / length:,.1f}{unit}"


def summary(counts: Counter[str], output: str, seconds: float, streaming: bool, warnings: Sequence[str] = ()) -> str:
    """The lines that end a run. `warnings` are those that it has logged about its input."""

    def listed(main: str, **others: str) -> str:
        extras = [f"{counts[name]:,} {words}" for name, words in others.items() if counts[name]]
        return ", ".join([main, *extras])

    written = listed(
        f"{counts['snapshots_written']:,}",
        snapshots_without_model="without a model",
        snapshots_with_warnings="with warnings",
        snapshots_removed="of the last run removed, as the input no longer holds them",
    )
    read = f"{counts['events_read']:,} read, {counts['events_sketched']:,} sketched"
    lines = {
        "snapshots" if streaming else "windows": written,
        "rows": None if streaming else f"{counts['snapshot_rows']:,}, summed over the windows",
        "events": listed(read, events_skipped="skipped", events_late="late", events_read_again="read again"),
        "rejected": listed(f"{counts['events_rejected']:,}", events_rejected_late="of them as late")
        + f", in {output}/{REJECTED}" * bool(counts["events_rejected"]),
        "input": warnings and f"has warnings in the log, such as: {for_terminal(warnings[-1])}",
        "gaps": counts["input_gaps"] and f"{counts['input_gaps']:,}, in {output}/{GAPS}",
        "retained": counts["retained_bytes"] and f"{format_bytes(counts['retained_bytes'])}, in {output}/{RETAINED}",
        "output": output,
    }
    heading = f"Stopped after {_roughly(seconds)}." if streaming else f"Done in {_roughly(seconds)}."
    return "\n".join([heading, *(f"  {name:<10}{text}" for name, text in lines.items() if text)])
